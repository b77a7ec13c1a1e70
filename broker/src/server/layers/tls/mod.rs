//! TLS, through rustls.

mod any_server;
mod causes;
mod files;

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context as TaskContext, Poll};

use anyhow::{Context, Result, anyhow, ensure};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::{ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use self::any_server::AnyServer;
use self::causes::explain;
use self::files::{Trust, identity};
use crate::der;
use crate::server::stream::{Stream, delegate_io};
use crate::url::TlsFiles;

#[allow(
    deprecated,
    reason = "it lacks post-quantum key exchange, but the alternative is far larger and harder to cross-build"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// What a reload replaces, under the connections that use it.
pub(super) struct Renewable<T>(Arc<Mutex<Arc<T>>>);

impl<T> Clone for Renewable<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Renewable<T> {
    fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(Arc::new(value))))
    }

    fn get(&self) -> Arc<T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn replace_with(&self, newer: &Self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = newer.get();
    }
}

pub(super) struct Loaded {
    acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
    trust: Arc<Trust>,
}

/// A listener's keys and certificates.
#[derive(Clone)]
pub(crate) struct Server(pub(super) Renewable<Loaded>);

impl Server {
    pub(crate) fn load(files: &TlsFiles) -> Result<Self> {
        let (trust, identity) = (Trust::read(files)?, identity(files)?.context("`cert` and `key` are required")?);
        let mut verifier = WebPkiClientVerifier::builder_with_provider(trust.roots(), provider())
            .with_crls(trust.revoked.clone())
            .only_check_end_entity_revocation();
        if trust.allows_missing_lists {
            verifier = verifier.allow_unknown_revocation_status();
        }
        let verifier = match files.verify {
            Some(true) => verifier.build()?,
            None if files.ca.is_some() => verifier.allow_unauthenticated().build()?,
            _ => WebPkiClientVerifier::no_client_auth(),
        };
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(identity);
        let acceptor = Arc::new(config).into();
        Ok(Self(Renewable::new(Loaded { acceptor, verifier, trust: Arc::new(trust) })))
    }

    /// Also returns the common name in the client's certificate.
    pub(crate) async fn accept(&self, stream: Box<dyn Stream>) -> io::Result<(Box<dyn Stream>, Option<Arc<str>>)> {
        let loaded = self.0.get();
        let stream = loaded.acceptor.accept(stream).await.map_err(explain)?;
        let certificate =
            stream.get_ref().1.peer_certificates().and_then(|chain| der::Certificate::parse(chain.first()?));
        let name = certificate.and_then(|certificate| certificate.common_name()).map(Into::into);
        Ok((Box::new(Accepted { stream, server: self.clone(), checked_with: loaded.trust.clone() }), name))
    }
}

struct Accepted {
    stream: server::TlsStream<Box<dyn Stream>>,
    server: Server,
    checked_with: Arc<Trust>,
}

impl Stream for Accepted {
    fn is_still_trusted(&mut self) -> bool {
        let (loaded, chain) = (self.server.0.get(), self.stream.get_ref().1.peer_certificates());
        let is_unchanged = std::mem::replace(&mut self.checked_with, loaded.trust.clone()) == loaded.trust;
        match chain.and_then(<[_]>::split_first) {
            Some((own, rest)) => is_unchanged || loaded.verifier.verify_client_cert(own, rest, UnixTime::now()).is_ok(),
            None => !loaded.verifier.client_auth_mandatory(),
        }
    }
}

delegate_io!(Accepted);

struct Connected {
    stream: client::TlsStream<Box<dyn Stream>>,
    client: Client,
    name: ServerName<'static>,
}

impl Stream for Connected {
    fn is_still_trusted(&mut self) -> bool {
        let (verifier, chain) = (self.client.0.get().1.clone(), self.stream.get_ref().1.peer_certificates());
        let holds = |(own, rest)| verifier.verify_server_cert(own, rest, &self.name, &[], UnixTime::now()).is_ok();
        chain.and_then(<[_]>::split_first).is_some_and(holds)
    }
}

impl AsyncRead for Connected {
    /// In TLS 1.3, a client learns only here that its certificate was refused.
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut TaskContext<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, into).map_err(explain)
    }
}

impl AsyncWrite for Connected {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut TaskContext<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut TaskContext<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut TaskContext<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// Without `ca`, the system's authorities count.
fn server_verifier(files: &TlsFiles) -> Result<Arc<dyn ServerCertVerifier>> {
    if files.verify == Some(false) {
        return Ok(Arc::new(AnyServer(provider().signature_verification_algorithms)));
    }
    let mut trust = Trust::read(files)?;
    if files.ca.is_none() {
        trust.authorities = rustls_native_certs::load_native_certs().certs;
    }
    ensure!(!trust.authorities.is_empty(), "this system has no certificate authorities; name one with `ca`");
    let verifier = WebPkiServerVerifier::builder_with_provider(trust.roots(), provider())
        .with_crls(trust.revoked)
        .only_check_end_entity_revocation();
    Ok(if trust.allows_missing_lists { verifier.allow_unknown_revocation_status() } else { verifier }.build()?)
}

fn config_with(verifier: Arc<dyn ServerCertVerifier>, files: &TlsFiles) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    Ok(match identity(files)? {
        Some(identity) => builder.with_client_cert_resolver(identity),
        None => builder.with_no_client_auth(),
    })
}

/// For a library that makes its own connections.
#[cfg(any(feature = "mqtt", feature = "nats"))]
pub(crate) fn client_config(files: &TlsFiles) -> Result<ClientConfig> {
    config_with(server_verifier(files)?, files)
}

#[derive(Clone)]
pub(crate) struct Client(pub(super) Renewable<(TlsConnector, Arc<dyn ServerCertVerifier>)>);

impl Client {
    pub(crate) fn load(files: &TlsFiles) -> Result<Self> {
        let verifier = server_verifier(files)?;
        let config = config_with(verifier.clone(), files)?;
        Ok(Self(Renewable::new((Arc::new(config).into(), verifier))))
    }

    pub(crate) async fn connect(&self, host: &str, stream: Box<dyn Stream>) -> Result<Box<dyn Stream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(|_| anyhow!("no certificate can name that host"))?;
        let stream = self.0.get().0.connect(name.clone(), stream).await.map_err(explain)?;
        Ok(Box::new(Connected { stream, client: self.clone(), name }))
    }
}
