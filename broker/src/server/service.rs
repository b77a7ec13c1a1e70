//! What the server gives to the services, of which it knows nothing else.

use std::pin::Pin;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::event::Event;
use super::stream::Stream;
use crate::config::HttpSettings;
use crate::router::{Listener, Origin, PartKind};

/// The router's end of a [`Gate`]. Links that are opened before the server starts are its first.
pub(crate) struct Inlet(pub(super) mpsc::Receiver<Event>);

/// Makes links to the router from within the program.
#[derive(Clone)]
pub(crate) struct Gate(pub(super) mpsc::Sender<Event>);

impl Gate {
    pub(crate) fn with_inlet() -> (Self, Inlet) {
        let (events, inbox) = mpsc::channel(64);
        (Self(events), Inlet(inbox))
    }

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

    /// For `.broker:status`. `None` says that the service works.
    pub(crate) async fn report(&self, kind: PartKind, service: &Arc<Listener>, problem: Option<String>) {
        self.0.send(Event::Report(kind, service.clone(), problem)).await.ok();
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
