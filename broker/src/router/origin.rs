//! Where a link comes from.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::service::ServiceLink;
use crate::auth::{Admission, Entrance};
use crate::config::Connect;
use crate::url::{Framing, Window};

/// A listening socket, a service, one serial port, one device's place on a bus, or a `[[connect]]` entry.
#[derive(Clone)]
pub(crate) struct Listener {
    pub(crate) name: String,
    /// What the configuration calls it.
    pub(crate) label: String,
    pub(crate) admission: Admission,
    pub(crate) framing: Framing,
    /// The speed of a serial line or a bus.
    pub(crate) line_bytes_per_second: Option<usize>,
    /// How much may be on its way down a serial line, whatever its peer says.
    pub(crate) window: Option<Window>,
    /// Every request comes as a new link, so failed tokens are counted by address, like passwords.
    pub(crate) is_http: bool,
    /// The group that a Unix socket is given to.
    pub(crate) group: Option<u32>,
    /// This broker is the one that logs in.
    pub(crate) connect: Option<Connect>,
    pub(crate) service: Option<Box<ServiceLink>>,
    /// Shared by all that come from one entry of the configuration.
    pub(crate) retired: Arc<AtomicBool>,
}

impl Listener {
    pub(crate) fn new(name: String, admission: Admission) -> Self {
        let (label, retired) = (name.clone(), Arc::default());
        Self {
            name,
            label,
            admission,
            framing: Framing::Block,
            line_bytes_per_second: None,
            window: None,
            is_http: false,
            group: None,
            connect: None,
            service: None,
            retired,
        }
    }

    /// Makes it a serial line.
    pub(crate) fn at_speed(self, bytes_per_second: usize) -> Self {
        Self { framing: Framing::Line, line_bytes_per_second: Some(bytes_per_second), ..self }
    }

    /// Whether a reload has removed its entry.
    pub(crate) fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Relaxed)
    }
}

#[derive(Clone)]
pub(crate) struct Origin {
    pub(crate) listener: Arc<Listener>,
    pub(crate) peer: Option<SocketAddr>,
    /// The name in its client certificate.
    pub(crate) certified: Option<Arc<str>>,
}

impl Origin {
    pub(crate) fn new(listener: Arc<Listener>, peer: Option<SocketAddr>) -> Self {
        Self { listener, peer, certified: None }
    }

    pub(super) fn entrance(&self) -> Entrance<'_> {
        let Listener { name, label, admission, line_bytes_per_second, .. } = &*self.listener;
        Entrance {
            admission,
            label,
            line: line_bytes_per_second.map(|_| name.as_str()),
            certified: self.certified.as_deref(),
        }
    }

    pub(super) fn is_line(&self) -> bool {
        self.listener.framing == Framing::Line
    }

    pub(super) fn is_on_bus(&self) -> bool {
        self.listener.line_bytes_per_second.is_some() && !self.is_line()
    }

    /// The name of its line or bus, and on a bus its unique ID. `None` for a socket.
    pub(super) fn place_on_line(&self) -> Option<(&str, &str)> {
        if self.is_on_bus() {
            return self.listener.name.rsplit_once('#');
        }
        self.is_line().then_some((&self.listener.name, ""))
    }

    #[inline]
    pub(super) fn service(&self) -> Option<&ServiceLink> {
        self.listener.service.as_deref()
    }

    pub(super) fn is_outgoing(&self) -> bool {
        self.listener.connect.is_some()
    }

    /// The subtree that the peer sees as the root.
    #[inline]
    pub(super) fn export(&self) -> Option<&str> {
        self.listener.connect.as_ref()?.export.as_deref()
    }

    /// The operator, other brokers that it connects to, and the devices on the gateway's own ports
    /// get in however full the broker is.
    pub(super) fn is_privileged(&self) -> bool {
        self.listener.line_bytes_per_second.is_some()
            || self.is_outgoing()
            || self.listener.admission == Admission::Administrator
    }

    /// What failed logins are counted by.
    pub(super) fn address(&self) -> String {
        self.peer.map_or_else(|| self.listener.name.clone(), |peer| peer.ip().to_canonical().to_string())
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.peer {
            Some(peer) => write!(f, "{}://{peer}", self.listener.name.split(':').next().unwrap_or_default()),
            None => f.write_str(&self.listener.name),
        }
    }
}
