//! What is known of each serial line and bus, open or not.

mod join_problems;

use std::collections::{BTreeMap, HashSet};
use std::time::Instant;

use shvhub_protocol::rs485::Status;
use tracing::{info, warn};

use self::join_problems::JoinProblems;
use super::links::Traffic;
use crate::router::message::LinkId;
use crate::router::origin::Origin;

/// What the system says of an open port.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PortStatus {
    /// Whether the driver has taken the request for low latency. `None` if it has no such setting.
    pub(crate) low_latency: Option<bool>,
    /// How often another program's changes to the settings were undone.
    pub(crate) settings_restored: u64,
    /// How often the gateway's own UART or its buffer had no room for a byte.
    pub(crate) overruns: u64,
    /// Something that was asked for and could not be done.
    pub(crate) warning: Option<String>,
}

/// The table lends these out for reading only.
#[derive(Default)]
pub(in crate::router) struct Line {
    pub(in crate::router) link: Option<LinkId>,
    /// The latest report of an RS-485 bus that is running.
    pub(in crate::router) bus: Option<Status>,
    /// Why the port is not open.
    pub(in crate::router) problem: Option<String>,
    pub(in crate::router) is_released: bool,
    pub(in crate::router) times_opened: u64,
    pub(in crate::router) port: PortStatus,
    /// The link has these two while the port is open.
    pub(in crate::router) traffic: Traffic,
    pub(in crate::router) retry_at: Option<Instant>,
    /// By a bus device's unique ID. A serial line has one entry, under the empty name.
    join_problems: BTreeMap<String, JoinProblems>,
}

impl Line {
    pub(in crate::router) fn join_problem(&self, place: &str) -> Option<&str> {
        self.join_problems.get(place)?.describe()
    }

    fn note_open(&mut self, name: &str) {
        self.problem = None;
        self.is_released = false;
        self.times_opened += 1;
        info!(line = name, "line open");
    }
}

#[derive(Default)]
pub(in crate::router) struct Lines(BTreeMap<String, Line>);

impl Lines {
    pub(in crate::router) fn iter(&self) -> impl Iterator<Item = (&str, &Line)> {
        self.0.iter().map(|(name, line)| (name.as_str(), line))
    }

    fn entry(&mut self, name: &str) -> &mut Line {
        self.0.entry(name.into()).or_default()
    }

    pub(in crate::router) fn note_open(&mut self, name: &str, link: LinkId) -> &Line {
        let line = self.entry(name);
        line.link = Some(link);
        line.join_problems.clear();
        line.note_open(name);
        line
    }

    /// Keeps the link's counts and its login delay for the next one.
    pub(in crate::router) fn note_closed(
        &mut self,
        name: &str,
        traffic: Traffic,
        retry_at: Option<Instant>,
        reason: &str,
    ) {
        let Some(line) = self.0.get_mut(name) else { return };
        line.link = None;
        line.traffic = traffic;
        line.retry_at = retry_at;
        self.note_down(name, reason);
    }

    /// The same cause is logged once, however often it is reported.
    pub(in crate::router) fn note_down(&mut self, name: &str, problem: &str) {
        let line = self.entry(name);
        line.bus = None;
        line.is_released = false;
        if line.link.is_some() {
            return;
        }
        line.port = PortStatus::default();
        if line.problem.replace(problem.into()).as_deref() != Some(problem) {
            warn!(line = name, "line down: {problem}");
        }
    }

    pub(in crate::router) fn note_released(&mut self, name: &str) {
        let line = self.entry(name);
        line.bus = None;
        line.problem = Some("released for another program; `shvhub resume` takes it back".into());
        line.is_released = true;
        line.port = PortStatus::default();
    }

    pub(in crate::router) fn note_port_status(&mut self, name: &str, status: PortStatus) {
        self.entry(name).port = status;
    }

    /// Logs each problem when it begins.
    pub(in crate::router) fn note_bus_status(&mut self, name: &str, status: Status) {
        let line = self.entry(name);
        if line.bus.is_none() {
            line.note_open(name);
        }
        let before = line.bus.take().unwrap_or_default();
        if let Some(problem) = status.problem.filter(|_| status.problem != before.problem) {
            warn!(line = name, "{problem}");
        }
        for device in &status.devices {
            let earlier = before.devices.binary_search_by(|earlier| earlier.uid.cmp(&device.uid));
            let earlier = earlier.ok().and_then(|index| before.devices[index].problem);
            if let Some(problem) = device.problem.filter(|_| device.problem != earlier) {
                warn!(line = name, uid = %device.uid, "a device on the bus has a fault: {problem}");
            }
        }

        if line.join_problems.len() > status.devices.len() {
            let known: HashSet<_> = status.devices.iter().map(|device| device.uid.to_string()).collect();
            line.join_problems.retain(|uid, _| known.contains(uid));
        }
        line.bus = Some(status);
    }

    pub(in crate::router) fn forget(&mut self, name: &str) {
        self.0.remove(name);
    }

    /// `None` unless the link is on a serial line or a bus.
    pub(in crate::router) fn join_problems(&mut self, origin: &Origin) -> Option<&mut JoinProblems> {
        let (line, place) = origin.place_on_line()?;
        Some(self.0.get_mut(line)?.join_problems.entry(place.into()).or_default())
    }

    /// `None` says that all is well.
    pub(in crate::router) fn note_join_problem(&mut self, origin: &Origin, problem: Option<&str>) {
        if let Some(problems) = self.join_problems(origin) {
            problems.set(problem);
        }
    }
}

#[test]
fn a_line_keeps_its_counts_while_its_port_is_closed() {
    let ([link], mut lines) = (super::some_links(), Lines::default());
    lines.note_open("a", link);
    lines.note_down("a", "a late report of an earlier failure");
    assert_eq!(lines.0["a"].problem, None);

    lines.note_closed("a", Traffic { crc_errors: 2, ..Traffic::default() }, None, "unplugged");
    assert_eq!(lines.0["a"].problem.as_deref(), Some("unplugged"));
    let reopened = lines.note_open("a", link);
    assert_eq!((reopened.traffic.crc_errors, reopened.times_opened, &reopened.problem), (2, 2, &None));
}
