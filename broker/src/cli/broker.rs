//! The broker that a command talks to, and what to tell the operator when that fails.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;
use tokio::time::Instant;

use super::output;
use crate::client::{Call, Client, Failure, Signal};
use crate::store::ADMIN_SOCKET;
use crate::url::{Address, ConnectUrl, Framing};

/// Signals that arrive during a call are kept for `watch`, up to this many.
const KEPT_SIGNALS: usize = 100_000;

/// A call that did not succeed, on a connection that is still good.
#[derive(Debug)]
pub(super) struct CallFailed {
    target: String,
    failure: Failure,
}

impl CallFailed {
    /// `None` if no answer came in time.
    pub(super) fn code(&self) -> Option<ErrorCode> {
        if let Failure::Refused { code, .. } = self.failure { Some(code) } else { None }
    }
}

impl fmt::Display for CallFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let advice = match self.code() {
            Some(ErrorCode::METHOD_NOT_FOUND) => "; `shvhub ls` and `shvhub dir` show what there is",
            Some(_) => "",
            None => "; check the device, or raise --timeout",
        };
        write!(f, "{}: {}{advice}", self.target, self.failure)
    }
}

impl std::error::Error for CallFailed {}

/// Connects when it is first needed, and again after the connection has failed.
pub(super) struct Broker {
    url: ConnectUrl,
    advice: &'static str,
    timeout: Duration,
    client: Option<Client>,
}

impl Broker {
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
        if let Some(warning) = url.warning() {
            output::note(&format!("warning: {warning}"));
        }
        Ok(Self { url, advice, timeout, client: None })
    }

    /// Fails with [`CallFailed`] unless the connection itself is at fault.
    pub(super) async fn call(&mut self, path: &str, method: &str, param: impl Into<Value>) -> Result<Value> {
        let mut client = match self.client.take() {
            Some(client) => client,
            None => self.connect().await?,
        };
        let param = param.into();
        let mut outcome = client.call(Call::new(path, method, &param)).await;
        if let Err(Failure::Refused { code: ErrorCode::USER_ID_REQUIRED, .. }) = outcome {
            outcome = client.call(Call::new(path, method, &param).with_user_id()).await;
        }

        if let Err(failure @ (Failure::Link(_) | Failure::Unreadable(_))) = outcome {
            return Err(failure.into());
        }
        self.client = Some(client);
        Ok(outcome.map_err(|failure| CallFailed { target: format!("{path}:{method}"), failure })?)
    }

    /// Returns `None` at the deadline.
    pub(super) async fn next_signal(&mut self, deadline: Instant) -> Result<Option<Signal>> {
        let mut client = self.client.take().context("not connected")?;
        let signal = client.next_signal(deadline).await?;
        self.client = Some(client);
        Ok(signal)
    }

    async fn connect(&self) -> Result<Client> {
        let address = &self.url.address;
        let connected = Client::connect(address, self.timeout).await;
        let mut client =
            connected.map_err(|error| anyhow!("cannot connect to {address}: {error:#}; {}", self.advice))?;
        client.keep_signals(KEPT_SIGNALS);
        client.log_in(&self.url).await.map_err(|failure| match failure {
            Failure::Refused { message, .. } => {
                anyhow!("{address} refused the login: {message}; check the URL's user, password and options")
            }
            Failure::NoAnswer(patience) => {
                anyhow!("{address} does not answer within {patience:?}; check that a broker is there")
            }
            failure => failure.into(),
        })?;
        Ok(client)
    }
}

/// Sets a failed call apart from a failed connection, for commands that go on after the former.
pub(super) fn tolerating<T>(outcome: Result<T>) -> Result<Result<T, CallFailed>> {
    outcome.map(Ok).or_else(|error| error.downcast().map(Err))
}
