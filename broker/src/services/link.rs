//! A service's link to the router, what arrives on it, and its row in `.broker:status`.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use shvhub_chainpack::Raw;
use shvhub_protocol::{Body, Header, Message};
use tracing::{info, warn};

use super::request::Request;
use super::supervisor::Surroundings;
use crate::auth::Admission;
use crate::client::{Caller, Client, Inbox, Tab};
use crate::router::{Listener, Origin, Service};
use crate::server::Gate;

const PATIENCE: Duration = Duration::from_secs(30);

impl Surroundings {
    pub(super) async fn open(&mut self, service: Service) -> (Caller, Inbox) {
        let listener = Listener::new(service.name.into(), Admission::Administrator);
        let origin = Origin::new(Arc::new(Listener { service: Some(Box::new(service)), ..listener }), None);
        let client = Client::in_memory(&self.gate, origin, Tab::default(), PATIENCE).await;
        self.starting = None;
        client.into_caller()
    }

    /// For after a link has ended. Returns whether the broker still runs.
    pub(super) async fn pause(&mut self) -> bool {
        let changed = tokio::time::timeout(Duration::from_secs(1), self.config.changed()).await;
        !matches!(changed, Ok(Err(_)))
    }
}

pub(super) struct Mount {
    pub(super) mount_point: String,
    pub(super) device_id: Option<String>,
    /// Its host, its port, or its place on a bus.
    pub(super) address: String,
    /// The serial line or the bus that it is on.
    pub(super) line: Option<String>,
    /// A broker is told of twice, as this takes a moment to find out.
    pub(super) is_broker: bool,
}

pub(super) struct Signal<'a> {
    pub(super) path: &'a str,
    pub(super) source: &'a str,
    pub(super) name: &'a str,
    pub(super) value: Raw<'a>,
    pub(super) header: Header<'a>,
}

pub(super) enum Arrival<'a> {
    Mounted(Mount),
    Left {
        mount_point: &'a str,
        reason: &'a str,
    },
    /// All that were mounted when the link was opened have been told of.
    Listed,
    Signal(Signal<'a>),
    Request(Request),
}

impl<'a> Arrival<'a> {
    pub(super) fn read(payload: &'a [u8]) -> Option<Self> {
        let Message { header, body, .. } = Message::parse(payload).ok()?;
        let value = match body {
            Body::Signal(value) => value,
            Body::Request(param) => return Request::new(&header, param).map(Self::Request),
            _ => return None,
        };
        let text = |bytes| str::from_utf8(bytes).ok();
        let (path, source, name) = (text(header.path)?, text(header.source?)?, text(header.method?)?);
        Some(match (path, name) {
            (".broker", "mounted") => {
                let (device_id, address, line, is_broker) = value.decode().ok()?;
                Self::Mounted(Mount { mount_point: source.into(), device_id, address, line, is_broker })
            }
            (".broker", "left") => Self::Left { mount_point: source, reason: value.as_str()? },
            (".broker", "listed") => Self::Listed,
            _ => Self::Signal(Signal { path, source, name, value, header }),
        })
    }
}

/// The row goes when this is dropped.
pub(super) struct Status {
    gate: Gate,
    row: Arc<Listener>,
    /// `None` before the first report.
    reported: RefCell<Option<Option<String>>>,
}

impl Status {
    pub(super) fn new(gate: &Gate, name: impl Into<String>) -> Self {
        let row = Arc::new(Listener::new(name.into(), Admission::Credentials));
        Self { gate: gate.clone(), row, reported: RefCell::default() }
    }

    /// That is no news for the log.
    pub(super) async fn report_connecting(&self) {
        let problem = Some("it is connecting".to_owned());
        self.reported.replace(Some(problem.clone()));
        self.gate.report(&self.row, problem).await;
    }

    /// `None` says that it works. Only a change is logged.
    pub(super) async fn report(&self, problem: Option<String>) {
        let before = self.reported.replace(Some(problem.clone()));
        match (&problem, before) {
            (_, Some(before)) if before == problem => return,
            (Some(problem), _) => warn!("{}: {problem}", self.row.name),
            (None, Some(_)) => info!("{} works", self.row.name),
            (None, None) => {}
        }
        self.gate.report(&self.row, problem).await;
    }
}

impl Drop for Status {
    fn drop(&mut self) {
        self.row.retired.store(true, Ordering::Relaxed);
    }
}
