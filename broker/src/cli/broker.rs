//! The broker that a command talks to, and what to tell the operator when that fails.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use anyhow::{Context, Result, anyhow};
use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;
use tokio::time::Instant;

use super::output;
use crate::client::{Call, Caller, Client, Failure, Signal};
use crate::config::doubts;
use crate::files;
use crate::store::ADMIN_SOCKET;
use crate::url::{Address, ConnectUrl, Framing};

/// Signals that arrive during a call are kept for `watch`, up to this many.
const KEPT_SIGNALS: usize = 100_000;

/// A call that did not succeed, on a connection that is still good.
#[derive(Debug)]
pub(super) struct CallFailed {
    path: String,
    method: String,
    failure: Failure,
    advice: Option<String>,
}

impl CallFailed {
    /// `None` unless the answer was an error.
    pub(super) fn code(&self) -> Option<ErrorCode> {
        self.failure.code()
    }

    pub(super) fn failure(&self) -> &Failure {
        &self.failure
    }

    pub(super) fn target(&self) -> (&str, &str) {
        (&self.path, &self.method)
    }

    pub(super) fn advise(&mut self, advice: String) {
        self.advice = Some(advice);
    }
}

impl fmt::Display for CallFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let usual_advice = match self.failure {
            Failure::Refused { code: ErrorCode::METHOD_NOT_FOUND, .. } => {
                Some("`shvhub ls` and `shvhub dir` show what there is")
            }
            Failure::NoAnswer(_) => Some("check the device, or raise --timeout"),
            _ => None,
        };
        write!(f, "{}:{}: {}", self.path, self.method, self.failure)?;
        self.advice.as_deref().or(usual_advice).map_or(Ok(()), |advice| write!(f, "; {advice}"))
    }
}

impl std::error::Error for CallFailed {}

#[derive(Debug)]
pub(super) struct LoginRefused {
    code: ErrorCode,
    text: String,
}

impl LoginRefused {
    /// Whether another try would be refused too.
    pub(super) fn is_final(&self) -> bool {
        self.code != ErrorCode::TRY_AGAIN_LATER
    }
}

impl fmt::Display for LoginRefused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for LoginRefused {}

/// Connects when it is first needed, and again after the connection has failed.
pub(super) struct Broker {
    url: ConnectUrl,
    /// For when it cannot be reached.
    advice: String,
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
            Some(text) => {
                let url = ConnectUrl::parse(text, Path::new("")).context("the URL is not valid")?;
                let advice = doubts::of_address(text, &url.address).unwrap_or("check the URL".into());
                (url, advice)
            }
            None => {
                let socket = Address::Unix(state_folder()?.join(ADMIN_SOCKET), Framing::Block);
                (ConnectUrl::new(socket), "start `shvhub serve`, or name a broker with --state-dir or --url".into())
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

        if let Err(failure @ Failure::Link(_)) = outcome {
            return Err(failure.into());
        }
        self.client = Some(client);
        Ok(outcome.map_err(|failure| CallFailed { path: path.into(), method: method.into(), failure, advice: None })?)
    }

    /// Lends the session to work that makes many calls at once. The next call starts a new one.
    pub(super) async fn with_caller<T>(&mut self, work: impl AsyncFnOnce(&Caller) -> Result<T>) -> Result<T> {
        let client = match self.client.take() {
            Some(client) => client,
            None => self.connect().await?,
        };
        let (caller, inbox) = client.into_caller();
        inbox.drive(work(&caller)).await.context("the connection to the broker is lost")?
    }

    /// The next call starts a new session.
    pub(super) fn disconnect(&mut self) {
        self.client = None;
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
        let mut client = connected.map_err(|error| match (address, error.downcast_ref::<io::Error>()) {
            // A broker may well be running there, and a second one would not help.
            (Address::Unix(path, _), Some(cause)) if cause.kind() == io::ErrorKind::PermissionDenied => {
                anyhow!("cannot connect to {address}: {}; use sudo, or log in with --url", files::cause(path, cause))
            }
            _ => anyhow!("cannot connect to {address}: {error:#}; {}", self.advice),
        })?;
        client.keep_signals(KEPT_SIGNALS);
        client.log_in(&self.url).await.map_err(|failure| match failure {
            Failure::Refused { code, message } => {
                let text = format!("{address} refused the login: {message}; {}", self.url.advice_on_refusal());
                LoginRefused { code, text }.into()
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
