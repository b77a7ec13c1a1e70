//! TLS and WebSocket on top of a TCP connection.

#[cfg(feature = "tls")]
pub(super) mod tls;
#[cfg(feature = "websocket")]
pub(super) mod web_socket;

use std::io;
use std::sync::Arc;

use anyhow::Result;

use super::addresses;
use super::stream::Stream;
use crate::url::{Address, Net};

/// What a listener, or the side that connects, puts on each connection.
#[derive(Clone, Default)]
pub(super) struct Layers {
    #[cfg(feature = "tls")]
    tls: Option<tls::Server>,
    #[cfg(feature = "tls")]
    tls_client: Option<tls::Client>,
    is_web_socket: bool,
}

#[cfg_attr(not(all(feature = "tls", feature = "websocket")), allow(unused))]
impl Layers {
    /// Reads the keys and certificates.
    pub(super) fn load(net: &Net) -> Result<Self> {
        Ok(Self {
            #[cfg(feature = "tls")]
            tls: net.tls.as_ref().map(tls::Server::load).transpose()?,
            is_web_socket: net.web_socket.is_some(),
            #[cfg(feature = "tls")]
            tls_client: None,
        })
    }

    pub(super) fn load_client(address: &Address) -> Result<Self> {
        let mut layers = Self::default();
        #[cfg(feature = "tls")]
        if let Some(files) = address.net().and_then(|net| net.tls.as_ref()) {
            layers.tls_client = Some(tls::Client::load(files)?);
        }
        Ok(layers)
    }

    pub(super) async fn connect(&self, net: &Net) -> Result<Box<dyn Stream>> {
        #[cfg(feature = "websocket")]
        if let Some(path) = &net.web_socket {
            let url = format!("ws://{}{path}", net.authority());
            for is_shv3 in [true, false] {
                if let Some(stream) = web_socket::connect(self.connect_stream(net).await?, &url, is_shv3).await? {
                    return Ok(stream);
                }
            }
            anyhow::bail!("the server takes no subprotocol, and does not go without");
        }
        self.connect_stream(net).await
    }

    async fn connect_stream(&self, net: &Net) -> Result<Box<dyn Stream>> {
        let stream = addresses::connect(&net.host, net.port).await?;
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls_client {
            return tls.connect(&net.host, Box::new(stream)).await;
        }
        Ok(Box::new(stream))
    }

    pub(super) fn renew(&self, newer: &Self) {
        #[cfg(feature = "tls")]
        self.tls.iter().zip(&newer.tls).for_each(|(tls, newer)| tls.0.replace_with(&newer.0));
        #[cfg(feature = "tls")]
        self.tls_client.iter().zip(&newer.tls_client).for_each(|(tls, newer)| tls.0.replace_with(&newer.0));
    }

    pub(super) fn need_handshake(&self) -> bool {
        #[cfg(feature = "tls")]
        if self.tls.is_some() {
            return true;
        }
        self.is_web_socket
    }

    /// Also returns the name in the client's certificate.
    pub(super) async fn accept(
        &self,
        mut stream: Box<dyn Stream>,
        is_anonymous: bool,
    ) -> io::Result<(Box<dyn Stream>, Option<Arc<str>>)> {
        let mut certified = None;
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            (stream, certified) = tls.accept(stream).await?;
        }
        #[cfg(feature = "websocket")]
        if self.is_web_socket {
            stream = web_socket::accept(stream, is_anonymous || certified.is_some()).await?;
        }
        Ok((stream, certified))
    }
}
