//! One call at a time, and the signals that arrive meanwhile.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::time::Duration;

use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::framing::serial;
use shvhub_protocol::{Body, Header, Message, RESET_SESSION};
use tokio::io::AsyncWriteExt;
use tokio::time::{self, Instant, timeout_at};

use super::call::{Call, Failure, Signal, refusal_of_request};
use super::caller::{Caller, Inbox};
use super::framed::{Receiver, Sender, split};
use super::memory_account::{AccountedBytes, MemoryAccount};
use crate::router::Origin;
use crate::server::{self, Gate, Stream};
use crate::url::{Address, ConnectUrl, Framing};

const LARGEST_MESSAGE: usize = 256 << 20;
const LARGE_RESULT: usize = 32 * 1024;

pub(crate) struct Client {
    receiver: Receiver,
    sender: Sender,
    account: MemoryAccount,
    /// A call fails when nothing has been heard of it for so long.
    timeout: Duration,
    last_request_id: i64,
    signals: VecDeque<Signal>,
    most_signals: usize,
}

fn session_ended() -> io::Error {
    io::Error::new(ErrorKind::ConnectionReset, "the broker ended the session")
}

/// Whether it starts like the usual response with a result.
fn is_result_for(payload: &[u8], request_id: i64) -> bool {
    const IMAP_WITH_KEY_2: &[u8] = &[0x8a, 0x42];
    let mut header = Header::default();
    let has_result = header.read(payload).is_ok_and(|body| body.starts_with(IMAP_WITH_KEY_2));
    has_result && header.request_id == Some(request_id) && payload.len() > LARGE_RESULT
}

/// For what [`Client::call_for_response`] has returned.
pub(crate) fn result_of(response: &[u8]) -> Result<Raw<'_>, Failure> {
    match Message::parse(response).map_err(io::Error::other)?.body {
        Body::Response(result) => Ok(result),
        Body::Error(error) => Err(error.into()),
        _ => Err(io::Error::other("the response has no result").into()),
    }
}

impl Client {
    pub(super) fn new(
        stream: Box<dyn Stream>,
        framing: Framing,
        size_limit: usize,
        account: MemoryAccount,
        timeout: Duration,
    ) -> Self {
        let (receiver, sender) = split(stream, framing, size_limit, &account);
        Self { receiver, sender, account, timeout, last_request_id: 0, signals: VecDeque::new(), most_signals: 0 }
    }

    /// It has yet to log in.
    pub(crate) async fn connect(address: &Address, timeout: Duration) -> anyhow::Result<Self> {
        let mut stream = time::timeout(timeout, server::connect(address)).await??;
        if address.framing() == Framing::Line {
            stream.write_all(serial::OPENING).await?;
        }
        stream.limit_messages(LARGEST_MESSAGE);
        let mut client = Self::new(stream, address.framing(), LARGEST_MESSAGE, MemoryAccount::default(), timeout);
        if let Address::Serial(_, line) = address {
            client.sender.set_speed(line.bytes_per_second());
        }
        Ok(client)
    }

    /// A client of this program's own router, which limits its messages. It has yet to log in.
    pub(crate) async fn in_memory(gate: &Gate, origin: Origin, account: MemoryAccount, timeout: Duration) -> Self {
        let (own_end, routers_end) = account.link();
        gate.open(origin, routers_end).await;
        Self::new(own_end, Framing::Block, usize::MAX, account, timeout)
    }

    pub(crate) fn account(&self) -> &MemoryAccount {
        &self.account
    }

    /// Keeps up to so many for [`next_signal`](Self::next_signal). Without this, signals are dropped.
    pub(crate) fn keep_signals(&mut self, most: usize) {
        self.most_signals = most;
    }

    /// For a user that has many calls open at once, and matches the answers itself.
    pub(crate) fn into_halves(self) -> (Receiver, Sender) {
        (self.receiver, self.sender)
    }

    /// For many calls at once, from one thread.
    pub(crate) fn into_caller(self) -> (Caller, Inbox) {
        super::caller::pair(self.receiver, self.sender, self.timeout, self.last_request_id)
    }

    pub(crate) async fn log_in(&mut self, url: &ConnectUrl) -> Result<(), Failure> {
        let hello = self.call(Call::new("", "hello", &Value::Null)).await?;
        let nonce = hello.field("nonce").and_then(Value::as_str).unwrap_or_default();
        // Nothing is sent during a call, so the watchdog has to outlast the longest.
        let idle_seconds = 2 * self.timeout.as_secs().clamp(3600, i32::MAX as u64 / 2) as i64;
        self.call(Call::new("", "login", &url.login_param(nonce, idle_seconds, true))).await?;
        Ok(())
    }

    pub(crate) async fn call(&mut self, call: Call) -> Result<Value, Failure> {
        result_of(&self.call_for_response(call).await?)?.decode().map_err(Failure::Unreadable)
    }

    /// Returns the payload of the response, for a result that could be too large as a tree.
    pub(crate) async fn call_for_response(&mut self, call: Call) -> Result<AccountedBytes, Failure> {
        self.last_request_id += 1;
        // A broker that opens its port just now sends a reset, and still answers `hello`.
        let outlasts_reset = call.is_hello();
        let request = self.account.hold(call.payload(self.last_request_id));
        let line_time = self.sender.send(request, self.timeout).await?;

        let mut deadline = Instant::now() + line_time + self.timeout;
        while let Some(payload) = self.receiver.receive_by(deadline, self.timeout).await? {
            if *payload == *RESET_SESSION && !outlasts_reset {
                return Err(session_ended().into());
            }
            // Looking through a large result takes long, and is left to whoever wants it.
            if is_result_for(&payload, self.last_request_id) {
                return Ok(payload);
            }
            let Ok(message) = Message::parse(&payload) else { continue };
            let is_about_the_call = message.header.request_id == Some(self.last_request_id);
            match message.body {
                Body::Response(_) if is_about_the_call => return Ok(payload),
                Body::Error(error) if is_about_the_call => return Err(error.into()),
                Body::Delay(_) if is_about_the_call => deadline = Instant::now() + self.timeout,
                _ => self.on_unasked(&message).await?,
            }
        }
        Err(Failure::NoAnswer(self.timeout))
    }

    /// Returns `None` at the deadline.
    pub(crate) async fn next_signal(&mut self, deadline: Instant) -> io::Result<Option<Signal>> {
        while self.signals.is_empty() {
            let Ok(payload) = timeout_at(deadline, self.receiver.receive()).await else { break };
            let payload = payload?;
            if *payload == *RESET_SESSION {
                return Err(session_ended());
            }
            if let Ok(message) = Message::parse(&payload) {
                self.on_unasked(&message).await?;
            }
        }
        Ok(self.signals.pop_front())
    }

    async fn on_unasked(&mut self, message: &Message<'_>) -> io::Result<()> {
        match message.body {
            Body::Request(_) | Body::Abort(_) => {
                self.sender.send(self.account.hold(refusal_of_request(&message.header)), self.timeout).await?;
            }
            Body::Signal(value) if self.signals.len() < self.most_signals => {
                self.signals.push_back(Signal::new(&message.header, value));
            }
            _ => {}
        }
        Ok(())
    }
}
