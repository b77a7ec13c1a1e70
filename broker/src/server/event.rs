//! What the rest of the server tells the hub.

use std::sync::Arc;

use super::stream::Stream;
use crate::config::{Config, RevocationLists};
use crate::router::{Listener, Origin, PartKind, PortStatus};

pub(super) enum Event {
    Opened(Origin, Box<dyn Stream>),
    OutOfDescriptors,
    /// With its problem, if it has one.
    Report(PartKind, Arc<Listener>, Option<String>),
    LineDown(Arc<Listener>, String),
    LineReleased(Arc<Listener>),
    ForgetLine(String),
    PortStatus(Arc<Listener>, PortStatus),
    BusStatus(Arc<Listener>, shvhub_protocol::rs485::Status),
    PortAnswered(u64, Result<bool, String>),
    RevocationLists(RevocationLists),
    Saved(Result<(), String>),
    Reloaded {
        outcome: Result<Arc<Config>, String>,
        was_asked: bool,
    },
    Stop,
}
