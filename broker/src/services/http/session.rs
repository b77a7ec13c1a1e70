//! One HTTP connection, and its sessions with the router.

use std::sync::Arc;

use hyper::header;
use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;
use subtle::ConstantTimeEq;
use tokio::sync::{Mutex, Notify};

use super::web::{self, Refusal, Request, TIMEOUT};
use crate::auth::Admission;
use crate::client::{self, Call, Client, MemoryAccount};
use crate::config::HttpSettings;
use crate::router::{Listener, Origin};
use crate::server::Gate;
use crate::services::json::Failure;

pub(super) struct HttpSession {
    origin: Origin,
    settings: HttpSettings,
    gate: Gate,
    eviction: Arc<Notify>,
    /// The token of its last request that had one, and the session of that.
    kept: Mutex<Option<(String, Client)>>,
}

pub(super) fn by_token(token: &str) -> Value {
    Value::map([("type", "TOKEN".into()), ("token", token.into())])
}

/// Returns the session token, if one was asked for.
async fn log_in(client: &mut Client, credentials: Value, wants_session: bool) -> Result<Value, Refusal> {
    let options = Value::map([("session", wants_session.into()), ("lineProgress", true.into())]);
    let login = Call::new("", "login", &Value::map([("login", credentials), ("options", options)]));
    client.call(login).await.map_err(|failure| match failure {
        // That says nothing of the credentials.
        client::Failure::NoAnswer(_) => failure.into(),
        _ => Refusal::of_login(failure.into()),
    })
}

impl HttpSession {
    pub(super) fn new(origin: Origin, settings: HttpSettings, gate: Gate) -> Self {
        Self { origin, settings, gate, eviction: Arc::default(), kept: Mutex::default() }
    }

    pub(super) fn settings(&self) -> &HttpSettings {
        &self.settings
    }

    pub(super) fn port(&self) -> &str {
        self.origin.listener.name.rsplit(':').next().unwrap_or_default()
    }

    /// Returns when the router has ended a session for which this connection holds buffers.
    pub(super) async fn evicted(&self) {
        self.eviction.notified().await;
    }

    pub(super) async fn open(&self) -> Client {
        self.open_as(self.origin.clone()).await
    }

    async fn open_as(&self, origin: Origin) -> Client {
        Client::in_memory(&self.gate, origin, MemoryAccount::new(self.eviction.clone()), TIMEOUT).await
    }

    pub(super) async fn log_in(&self, token: &str) -> Result<Client, Refusal> {
        let mut client = self.open().await;
        log_in(&mut client, by_token(token), false).await?;
        Ok(client)
    }

    /// For metrics that are public, and so have no credentials of their own.
    pub(super) async fn log_in_for_metrics(&self) -> Result<Client, Refusal> {
        let listener = Listener::new("metrics".into(), Admission::Administrator);
        let mut client = self.open_as(Origin::new(Arc::new(listener), None)).await;
        log_in(&mut client, Value::Null, false).await?;
        Ok(client)
    }

    pub(super) async fn session_token(&self, credentials: Value) -> Result<Value, Refusal> {
        log_in(&mut self.open().await, credentials, true).await
    }

    /// Goes by the header alone, as no other site can make a browser send that. Also returns the token.
    pub(super) async fn authorise(&self, request: &Request) -> Result<(String, Client), Refusal> {
        let given = web::header(request, header::AUTHORIZATION).and_then(|value| value.split_once(' '));
        let given = given.filter(|(scheme, _)| ["token", "bearer"].contains(&scheme.to_ascii_lowercase().as_str()));
        let Some((_, token)) = given else {
            let advice = "send the header `Authorization: Bearer TOKEN`";
            return Err(Refusal::of_login(Failure::new(ErrorCode::LOGIN_REQUIRED, advice)));
        };

        let token = crate::text::bare_token(token);
        let client = match self.take_kept(token).await {
            Some(client) => client,
            None => self.log_in(token).await?,
        };
        Ok((token.into(), client))
    }

    /// Saves the next request with the same token its login.
    pub(super) async fn keep(&self, token: String, client: Client) {
        *self.kept.lock().await = Some((token, client));
    }

    async fn take_kept(&self, token: &str) -> Option<Client> {
        let (kept_token, mut client) = self.kept.lock().await.take()?;
        // The session would outlast a shared-key token, which has to be young at every request.
        let is_shared_key = token.to_ascii_lowercase().starts_with(&hex::encode("Salted__"));
        if is_shared_key || !bool::from(kept_token.as_bytes().ct_eq(token.as_bytes())) {
            return None;
        }
        client.call(Call::new(".app", "ping", &Value::Null)).await.ok()?;
        Some(client)
    }
}
