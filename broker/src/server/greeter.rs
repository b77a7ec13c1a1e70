//! Connections that need more than being accepted before the router can have them.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tracing::warn;

use super::event::Event;
use super::layers::Layers;
use super::service::{Gate, HttpConnection, HttpService};
use super::stream::Stream;
use crate::auth::Admission;
use crate::config::HttpSettings;
use crate::router::Origin;

const MOST_HANDSHAKES: usize = 1024;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub(super) struct Greeter {
    pub(super) layers: Layers,
    pub(super) http: Option<(HttpService, HttpSettings)>,
}

impl Greeter {
    pub(super) fn is_needed(&self) -> bool {
        self.http.is_some() || self.layers.need_handshake()
    }

    pub(super) async fn greet(self, origin: Origin, stream: Box<dyn Stream>, events: mpsc::Sender<Event>) {
        let accepting = self.layers.accept(stream, origin.listener.admission != Admission::Credentials);
        match tokio::time::timeout(HANDSHAKE_TIME, accepting).await.unwrap_or_else(|late| Err(late.into())) {
            Ok((stream, _)) if let Some((serve, settings)) = self.http => {
                serve(HttpConnection { stream, origin, settings, gate: Gate::new(events) }).await;
            }
            Ok((stream, certified)) => drop(events.send(Event::Opened(Origin { certified, ..origin }, stream)).await),
            Err(error) => warn!(from = %origin, "a handshake has failed: {error}"),
        }
    }
}

/// The greetings in progress on one socket, oldest first. They end with it.
#[derive(Default)]
pub(super) struct Handshakes(VecDeque<AbortHandle>);

impl Handshakes {
    /// The oldest gives way, so that peers who never finish cannot keep real ones out.
    pub(super) fn add(&mut self, handshake: AbortHandle) {
        self.0.push_back(handshake);
        self.keep_newest(MOST_HANDSHAKES);
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn keep_newest(&mut self, count: usize) {
        self.0.retain(|handshake| !handshake.is_finished());
        self.0.drain(..self.0.len().saturating_sub(count)).for_each(|oldest| oldest.abort());
    }
}

impl Drop for Handshakes {
    fn drop(&mut self) {
        self.keep_newest(0);
    }
}
