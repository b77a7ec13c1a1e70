//! The client behind the commands. It has no powers but those of the RPC methods that it calls.

use std::collections::VecDeque;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use shvhub_chainpack::{Value, Writer};
use shvhub_protocol::framing::{Event, block, serial};
use shvhub_protocol::{Body, Envelope, ErrorCode, Message, RESET_SESSION};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::time::{Instant, timeout, timeout_at};

use crate::server::{self, Stream};
use crate::store::ADMIN_SOCKET;
use crate::url::{Address, ConnectUrl, Framing};

const LARGEST_MESSAGE: usize = 256 << 20;
/// What a serial driver takes before it makes a program wait.
const SYSTEM_BUFFER: usize = 4096;
/// Signals that arrive during a call are kept for `watch`, up to this many.
const KEPT_SIGNALS: usize = 100_000;

/// A call that did not succeed, on a connection that is still good.
#[derive(Debug)]
pub(super) struct CallFailed {
    target: String,
    /// `None` if no answer came in time.
    pub(super) code: Option<ErrorCode>,
    message: String,
}

impl fmt::Display for CallFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code {
            Some(code @ ErrorCode::METHOD_NOT_FOUND) => {
                write!(f, "{}: {code}: {}; `shvhub ls` and `shvhub dir` show what there is", self.target, self.message)
            }
            Some(code) => write!(f, "{}: {code}: {}", self.target, self.message),
            None => write!(f, "{}: no answer {}; check the device, or raise --timeout", self.target, self.message),
        }
    }
}

impl std::error::Error for CallFailed {}

pub(super) struct Signal {
    pub(super) path: String,
    pub(super) source: String,
    pub(super) name: String,
    pub(super) value: Value,
}

struct Connection {
    stream: BufReader<Box<dyn Stream>>,
    framing: Framing,
    decoders: (block::Decoder, serial::Decoder),
    payload: Vec<u8>,
    last_byte_at: Instant,
    /// Zero on anything but a serial line.
    byte_time: Duration,
}

impl Connection {
    /// Cancel-safe.
    async fn receive(&mut self) -> Result<Vec<u8>> {
        loop {
            let input = self.stream.fill_buf().await?;
            ensure!(!input.is_empty(), "the broker closed the connection");
            ensure!(self.payload.len() < LARGEST_MESSAGE, "the broker sent a message of over 256 MiB");
            self.last_byte_at = Instant::now();
            let mut used = 0;
            let event = input.iter().inspect(|_| used += 1).find_map(|&byte| match self.framing {
                Framing::Block => self.decoders.0.push(byte, &mut self.payload),
                Framing::Escaped => self.decoders.1.push_without_crc(byte, &mut self.payload),
                Framing::Line => self.decoders.1.push(byte, &mut self.payload),
            });
            self.stream.consume(used);
            match event {
                Some(Event::Frame) => return Ok(std::mem::take(&mut self.payload)),
                Some(Event::Lost) => bail!("the other end does not speak SHV"),
                Some(_) => self.payload.clear(),
                None => {}
            }
        }
    }

    /// Returns `None` at the deadline, unless a message is arriving then. That one may be the
    /// answer, so it gets for as long as it does not pause for `patience`.
    async fn receive_by(&mut self, deadline: Instant, patience: Duration) -> Result<Option<Vec<u8>>> {
        if Instant::now() >= deadline {
            return Ok(None);
        }
        let mut wait_until = deadline;
        loop {
            if let Ok(payload) = timeout_at(wait_until, self.receive()).await {
                return payload.map(Some);
            }
            wait_until = self.last_byte_at + patience;
            if self.payload.is_empty() || wait_until <= Instant::now() {
                return Ok(None);
            }
        }
    }

    /// Fails if nothing is taken for `patience`. Returns how long the line may still need to send it.
    async fn send(&mut self, patience: Duration, write: impl FnOnce(&mut Writer<Vec<u8>>)) -> Result<Duration> {
        let mut writer = Writer::new(Vec::new());
        write(&mut writer);
        let mut frame = Vec::new();
        self.framing.append(&mut frame, writer.sink(), &[]);

        let line_time = self.byte_time * frame.len().min(SYSTEM_BUFFER) as u32;
        for piece in frame.chunks(SYSTEM_BUFFER) {
            let written = timeout(patience + 2 * line_time, self.stream.write_all(piece)).await;
            written.context("the broker does not take the request")??;
        }
        timeout(patience, self.stream.flush()).await.context("the broker does not take the request")??;
        Ok(line_time)
    }
}

/// Connects when it is first needed, and again after the connection has failed.
pub(super) struct Client {
    url: ConnectUrl,
    advice: &'static str,
    pub(super) timeout: Duration,
    connection: Option<Connection>,
    last_id: i64,
    signals: VecDeque<Signal>,
}

impl Client {
    pub(super) fn new(
        url: Option<&str>,
        state_folder: impl FnOnce() -> Result<PathBuf>,
        timeout: Duration,
    ) -> Result<Self> {
        let (url, advice) = match url.filter(|url| !url.is_empty()) {
            Some(text) => (ConnectUrl::parse(text, Path::new("")).context("the URL is not valid")?, "check the URL"),
            None => {
                let socket = Address::Unix(state_folder()?.join(ADMIN_SOCKET), Framing::Block);
                (ConnectUrl::new(socket), "start `shvhub serve`, or name a broker with --state-dir or --url")
            }
        };
        url.warning().into_iter().for_each(|warning| super::output::note(&format!("warning: {warning}")));
        Ok(Self { url, advice, timeout, connection: None, last_id: 0, signals: VecDeque::new() })
    }

    /// Fails with [`CallFailed`] unless the connection itself is at fault.
    pub(super) async fn call(&mut self, path: &str, method: &str, param: impl Into<Value>) -> Result<Value> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let param = param.into();
        let mut outcome = self.exchange(&mut connection, (path, method), &param, false).await?;
        if outcome.as_ref().is_err_and(|failed| failed.code == Some(ErrorCode::USER_ID_REQUIRED)) {
            outcome = self.exchange(&mut connection, (path, method), &param, true).await?;
        }
        self.connection = Some(connection);
        Ok(outcome?)
    }

    /// Returns `None` at the deadline.
    pub(super) async fn next_signal(&mut self, deadline: Instant) -> Result<Option<Signal>> {
        let mut connection = self.connection.take().context("not connected")?;
        while self.signals.is_empty()
            && let Ok(payload) = timeout_at(deadline, connection.receive()).await
        {
            let payload = payload?;
            ensure!(payload != RESET_SESSION, "the broker ended the session");
            self.on_unasked(&mut connection, &payload).await?;
        }
        self.connection = Some(connection);
        Ok(self.signals.pop_front())
    }

    async fn connect(&mut self) -> Result<Connection> {
        let address = self.url.address.clone();
        let stream = timeout(self.timeout, server::connect(&address)).await.unwrap_or_else(|late| Err(late.into()));
        let mut stream = stream.map_err(|error| anyhow!("cannot connect to {address}: {error:#}; {}", self.advice))?;
        if address.framing() == Framing::Line {
            stream.write_all(serial::OPENING).await?;
        }
        stream.limit_messages(LARGEST_MESSAGE);
        let (stream, framing) = (BufReader::new(stream), address.framing());
        let byte_time = match &address {
            Address::Serial(_, line) => Duration::from_secs(1) / line.bytes_per_second().max(1) as u32,
            _ => Duration::ZERO,
        };
        let mut connection = Connection {
            stream,
            framing,
            decoders: Default::default(),
            payload: Vec::new(),
            last_byte_at: Instant::now(),
            byte_time,
        };
        let refused = |failed: CallFailed| match failed.code {
            Some(_) => {
                anyhow!("{address} refused the login: {}; check the URL's user, password and options", failed.message)
            }
            None => anyhow!("{address} does not answer {}; check that a broker is there", failed.message),
        };
        let hello = self.exchange(&mut connection, ("", "hello"), &Value::Null, false).await?.map_err(refused)?;
        // Nothing is sent during a call, so the watchdog has to outlast the longest.
        let idle_seconds = self.timeout.as_secs().clamp(3600, i32::MAX as u64 / 2) as i64 * 2;
        let login =
            self.url.login_param(hello.field("nonce").and_then(Value::as_str).unwrap_or_default(), idle_seconds, true);
        self.exchange(&mut connection, ("", "login"), &login, false).await?.map_err(refused)?;
        Ok(connection)
    }

    async fn exchange(
        &mut self,
        connection: &mut Connection,
        (path, method): (&str, &str),
        param: &Value,
        with_user_id: bool,
    ) -> Result<Result<Value, CallFailed>> {
        self.last_id += 1;
        let id = self.last_id;
        let sending = connection.send(self.timeout, |out| {
            let head = Envelope::begin(out).request_id(id).method(method).path(path);
            let head = if with_user_id { head.user_id("") } else { head };
            if *param == Value::Null { head.empty() } else { head.param(param) }
        });
        let line_time = sending.await?;

        let failed = |code, message| Ok(Err(CallFailed { target: format!("{path}:{method}"), code, message }));
        let mut deadline = Instant::now() + line_time + self.timeout;
        while let Some(payload) = connection.receive_by(deadline, self.timeout).await? {
            // A broker that opens its port just now sends one too; `hello` is then still answered.
            ensure!(payload != RESET_SESSION || method == "hello", "the broker ended the session");
            match Message::parse(&payload)
                .ok()
                .filter(|message| message.header.request_id == Some(id))
                .map(|message| message.body)
            {
                Some(Body::Response(result)) => {
                    return Ok(Ok(result.decode().context("the result cannot be decoded")?));
                }
                Some(Body::Error(error)) => return failed(Some(error.code()), error.message().into()),
                Some(Body::Delay(_)) => deadline = Instant::now() + self.timeout,
                _ => self.on_unasked(connection, &payload).await?,
            }
        }
        failed(None, format!("within {:?}", self.timeout))
    }

    async fn on_unasked(&mut self, connection: &mut Connection, payload: &[u8]) -> Result<()> {
        let Ok(Message { header, body, .. }) = Message::parse(payload) else { return Ok(()) };
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match body {
            Body::Request(_) | Body::Abort(_) => {
                connection
                    .send(self.timeout, |out| {
                        Envelope::reply(out, &header).error(ErrorCode::METHOD_NOT_FOUND, "this client has no nodes")
                    })
                    .await?;
            }
            Body::Signal(value) if self.signals.len() < KEPT_SIGNALS => self.signals.push_back(Signal {
                path: text(header.path),
                source: text(header.source.unwrap_or(b"get")),
                name: text(header.method.unwrap_or(b"chng")),
                value: value.decode().unwrap_or_else(|error| format!("(unreadable: {error})").into()),
            }),
            _ => {}
        }
        Ok(())
    }
}

/// Sets a failed call apart from a failed connection, for commands that go on after the former.
pub(super) fn tolerating<T>(outcome: Result<T>) -> Result<Result<T, CallFailed>> {
    outcome.map(Ok).or_else(|error| error.downcast().map(Err))
}
