//! What the server gives to the services, of which it knows nothing else.

#![cfg_attr(not(feature = "console"), allow(dead_code))]

use std::pin::Pin;

use tokio::sync::mpsc;

use super::event::Event;
use super::stream::Stream;
use crate::config::HttpSettings;
use crate::router::Origin;

/// Makes links to the router from within the program.
#[derive(Clone)]
pub(crate) struct Gate(mpsc::Sender<Event>);

impl Gate {
    pub(super) fn new(events: mpsc::Sender<Event>) -> Self {
        Self(events)
    }

    #[cfg(feature = "fuzzing")]
    pub(crate) fn closed() -> Self {
        Self(mpsc::channel(1).0)
    }

    /// If the broker is shutting down, the stream is dropped, which its other end notices.
    pub(crate) async fn open(&self, origin: Origin, stream: Box<dyn Stream>) {
        self.0.send(Event::Opened(origin, stream)).await.ok();
    }
}

/// A connection to the `[http]` listener, after its TLS handshake.
pub(crate) struct HttpConnection {
    pub(crate) stream: Box<dyn Stream>,
    pub(crate) origin: Origin,
    pub(crate) settings: HttpSettings,
    pub(crate) gate: Gate,
}

/// Serves one connection to its end.
pub(crate) type HttpService = fn(HttpConnection) -> Pin<Box<dyn Future<Output = ()> + Send>>;
