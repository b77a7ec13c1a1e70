//! The HTTP exchange that opens a WebSocket.

use std::future::poll_fn;
use std::io::{self, ErrorKind, Read, Write};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use anyhow::Context as _;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tungstenite::client::IntoClientRequest;
use tungstenite::error::{ProtocolError, SubProtocolError};
use tungstenite::handshake::machine::TryParse;
use tungstenite::handshake::server::{ErrorResponse, Request, Response};
use tungstenite::handshake::{HandshakeError, HandshakeRole, MidHandshake, client};
use tungstenite::http::header::{HOST, ORIGIN, SEC_WEBSOCKET_PROTOCOL};
use tungstenite::http::{HeaderValue, StatusCode};
use tungstenite::protocol::{Role, WebSocketConfig};
use tungstenite::{ClientHandshake, Error, ServerHandshake};

use super::{Content, WebSocket};
use crate::server::stream::Stream;

const SUBPROTOCOL: &str = "shv3";

/// A stream as tungstenite takes it.
struct Blocking {
    stream: Box<dyn Stream>,
    waker: Waker,
    /// tungstenite bounds this, but does not give back what it has read past the handshake.
    received: Vec<u8>,
}

impl Blocking {
    fn attempt<T>(
        &mut self,
        poll: impl FnOnce(Pin<&mut Box<dyn Stream>>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> io::Result<T> {
        match poll(Pin::new(&mut self.stream), &mut Context::from_waker(&self.waker)) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => Err(ErrorKind::WouldBlock.into()),
        }
    }
}

impl Read for Blocking {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut buffer = ReadBuf::new(buffer);
        self.attempt(|stream, context| stream.poll_read(context, &mut buffer))?;
        self.received.extend_from_slice(buffer.filled());
        Ok(buffer.filled().len())
    }
}

impl Write for Blocking {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.attempt(|stream, context| stream.poll_write(context, bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.attempt(|stream, context| stream.poll_flush(context))
    }
}

fn without_buffer() -> Option<WebSocketConfig> {
    Some(WebSocketConfig::default().read_buffer_size(0))
}

fn content(is_shv3: bool) -> Content {
    if is_shv3 { Content::Messages } else { Content::Blocks }
}

async fn blocking(stream: Box<dyn Stream>) -> Blocking {
    Blocking { stream, waker: poll_fn(|context| Poll::Ready(context.waker().clone())).await, received: Vec::new() }
}

async fn shake_hands<R: HandshakeRole>(handshake: MidHandshake<R>) -> Result<R::FinalResult, Error> {
    let mut waiting = Some(handshake);
    poll_fn(|_| match waiting.take().map(MidHandshake::handshake) {
        Some(Ok(done)) => Poll::Ready(Ok(done)),
        Some(Err(HandshakeError::Failure(error))) => Poll::Ready(Err(error)),
        Some(Err(HandshakeError::Interrupted(rest))) => {
            waiting = Some(rest);
            Poll::Pending
        }
        None => Poll::Pending,
    })
    .await
}

/// The status for a request that cannot be upgraded, and the headers that go with it (RFC 6455, section 4.2.2).
pub(crate) fn refusal_of_upgrade(error: &Error) -> (StatusCode, &'static [(&'static str, &'static str)]) {
    use ProtocolError::*;
    match error {
        Error::Protocol(WrongHttpMethod) => (StatusCode::METHOD_NOT_ALLOWED, &[("allow", "GET")]),
        Error::Protocol(
            MissingSecWebSocketVersionHeader | MissingConnectionUpgradeHeader | MissingUpgradeWebSocketHeader,
        ) => (StatusCode::UPGRADE_REQUIRED, &[("upgrade", "websocket"), ("sec-websocket-version", "13")]),
        _ => (StatusCode::BAD_REQUEST, &[]),
    }
}

async fn refuse(stream: &mut Box<dyn Stream>, error: &Error) {
    // In these cases nobody is there any more, or the refusal has been sent.
    if matches!(error, Error::Io(_) | Error::Http(_) | Error::Protocol(ProtocolError::HandshakeIncomplete)) {
        return;
    }
    let (status, headers) = refusal_of_upgrade(error);
    let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    let body = "This port takes only WebSocket connections from SHV clients.\n";
    let length = body.len();
    let response = format!("HTTP/1.1 {status}\r\n{headers}connection: close\r\ncontent-length: {length}\r\n\r\n{body}");
    stream.write_all(response.as_bytes()).await.ok();
    stream.shutdown().await.ok();
}

/// Where a peer gets in without a secret, any web page that its browser shows could too. There
/// `same_origin_only` keeps those out.
pub(crate) async fn accept(stream: Box<dyn Stream>, same_origin_only: bool) -> io::Result<Box<dyn Stream>> {
    let mut is_shv3 = false;
    #[allow(clippy::result_large_err, reason = "tungstenite gives the signature")]
    let negotiate = |request: &Request, mut response: Response| {
        let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        if same_origin_only
            && header(ORIGIN).is_some_and(|origin| origin.split_once("://").map(|(_, host)| host) != header(HOST))
        {
            let mut refusal = ErrorResponse::new(None);
            *refusal.status_mut() = StatusCode::FORBIDDEN;
            return Err(refusal);
        }
        let offers = request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).iter().flat_map(HeaderValue::to_str);
        is_shv3 = offers.flat_map(|offers| offers.split(',')).any(|offer| offer.trim() == SUBPROTOCOL);
        if is_shv3 {
            response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(SUBPROTOCOL));
        }
        Ok(response)
    };
    let mut lent = blocking(stream).await;
    let outcome = shake_hands(ServerHandshake::start(&mut lent, negotiate, without_buffer())).await.map(drop);
    if let Err(error) = outcome {
        refuse(&mut lent.stream, &error).await;
        return Err(io::Error::other(error));
    }
    Ok(Box::new(WebSocket::new(lent.stream, Role::Server, content(is_shv3))))
}

/// `None` if the server does not know `shv3`; connect again without offering it.
pub(crate) async fn connect(
    stream: Box<dyn Stream>,
    url: &str,
    is_shv3: bool,
) -> anyhow::Result<Option<Box<dyn Stream>>> {
    let mut request = url.into_client_request()?;
    if is_shv3 {
        request.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(SUBPROTOCOL));
    }
    match shake_hands(ClientHandshake::start(blocking(stream).await, request, without_buffer())?).await {
        Err(Error::Protocol(ProtocolError::SecWebSocketSubProtocolError(SubProtocolError::NoSubProtocol))) => Ok(None),
        other => {
            let Blocking { stream, received, .. } = other?.0.into_inner();
            let (length, _) = client::Response::try_parse(&received)?.context("the handshake is incomplete")?;
            let mut socket = WebSocket::new(stream, Role::Client, content(is_shv3));
            socket.decoder.push(&received[length..])?;
            Ok(Some(Box::new(socket)))
        }
    }
}
