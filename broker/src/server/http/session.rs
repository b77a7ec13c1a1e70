//! HTTP's way to the router: a link like any other, through a pipe in memory.

use std::io;
use std::sync::Arc;

use shvhub_chainpack::{Error, Raw, Value};
use shvhub_protocol::framing::block;
use shvhub_protocol::{ErrorCode, Message};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, DuplexStream};
use tokio::sync::{Notify, mpsc};

use super::json::{self, Call, Failure};
use super::tab::{Held, Pipe, Tab};
use crate::router::Origin;
use crate::server::event::Event;

pub(super) async fn read_block(stream: &mut (impl AsyncBufRead + Unpin), limit: usize, tab: &Tab) -> io::Result<Held> {
    let mut prefix = Vec::new();
    let length = loop {
        prefix.push(stream.read_u8().await?);
        match block::split_length(&prefix) {
            Err(Error::Truncated) => {}
            Ok((length, _)) if length <= limit as u64 => break length as usize,
            _ => return Err(io::ErrorKind::InvalidData.into()),
        }
    };
    let mut payload = tab.hold(Vec::new());
    while payload.len() < length {
        let arrived = stream.fill_buf().await?;
        let count = arrived.len().min(length - payload.len());
        if count == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        payload.extend(&arrived[..count]);
        stream.consume(count);
    }
    Ok(payload)
}

pub(super) async fn write_block(stream: &mut (impl AsyncWrite + Unpin), payload: Held) -> io::Result<()> {
    let mut prefix = Vec::new();
    block::write_length(payload.len(), &mut prefix);
    stream.write_all(&prefix).await?;
    stream.write_all(&payload).await?;
    stream.flush().await
}

pub(super) struct Session {
    pub(super) stream: BufReader<DuplexStream>,
    pub(super) tab: Tab,
    /// Notified of each Delay.
    progress: Arc<Notify>,
    last_id: i64,
}

impl Session {
    pub(super) async fn open(
        origin: Origin,
        events: &mpsc::Sender<Event>,
        eviction: Arc<Notify>,
        progress: Arc<Notify>,
    ) -> Self {
        let ((ours, stream), tab) = (tokio::io::duplex(32 * 1024), Tab::new(eviction));
        events.send(Event::Opened(origin, Box::new(Pipe { stream, tab: tab.clone() }))).await.ok();
        Self { stream: BufReader::new(ours), tab, progress, last_id: 0 }
    }

    /// For the broker's own methods. A device's result could be too large as a tree.
    pub(super) async fn call(&mut self, call: Call) -> Result<Value, Failure> {
        self.call_with(call, |result| result.decode().map_err(json::unreadable)).await
    }

    pub(super) async fn call_with<T>(
        &mut self,
        call: Call,
        convert: fn(Raw<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let ended = |_| Failure::new(ErrorCode::TRY_AGAIN_LATER, "the broker has ended the session");
        self.last_id += 1;
        write_block(&mut self.stream, self.tab.hold(call.into_payload(self.last_id))).await.map_err(ended)?;
        loop {
            let payload = read_block(&mut self.stream, usize::MAX, &self.tab).await.map_err(ended)?;
            let message =
                Message::parse(&payload).ok().filter(|message| message.header.request_id == Some(self.last_id));
            let Some(message) = message else { continue };
            match json::outcome(message.body) {
                Some(outcome) => return outcome.and_then(convert),
                None => self.progress.notify_waiters(),
            }
        }
    }

    /// Returns the session token, if one was asked for.
    pub(super) async fn log_in(&mut self, credentials: Value, wants_session: bool) -> Result<Value, Failure> {
        let options = Value::map([("session", wants_session.into()), ("lineProgress", true.into())]);
        self.call(Call::new("", "login", Value::map([("login", credentials), ("options", options)]))).await
    }
}

pub(super) fn by_token(token: &str) -> Value {
    Value::map([("type", "TOKEN".into()), ("token", token.into())])
}
