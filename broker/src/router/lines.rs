//! What is known of each serial line, open or not; the result of `.broker:lines`.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use shvhub_chainpack::Value;
use shvhub_protocol::rs485::Status;
use tracing::{info, warn};

use super::join_problems::JoinProblems;
use super::link::{Link, Traffic};
use super::{LinkId, Router};
use crate::url::Window;

/// With no frame ever, a few bytes are suspicious; after one, it takes more than a boot message.
const NOISE_BEFORE_ANY_FRAME: u64 = 8;
const NOISE_AFTER_A_FRAME: u64 = 256;
/// Longer than a board takes to boot and to repeat its `hello`.
const SUSPICIOUS_SILENCE: Duration = Duration::from_secs(10);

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

#[derive(Default)]
pub(super) struct Line {
    link: Option<LinkId>,
    /// The latest report of an RS-485 bus that is running.
    pub(super) bus: Option<Status>,
    /// Why the port is not open.
    pub(super) problem: Option<String>,
    pub(super) is_released: bool,
    pub(super) opened: u64,
    pub(super) port: PortStatus,
    /// By a bus device's unique ID. A serial line has one entry, under the empty name.
    pub(super) join_problems: BTreeMap<String, JoinProblems>,
    /// The link has these while the port is open.
    traffic: Traffic,
    retry_at: Option<Instant>,
}

impl Line {
    pub(super) fn describe_port(&self) -> [(&'static str, Value); 4] {
        [
            ("opened", Value::Int(self.opened as i64)),
            ("lowLatency", self.port.low_latency.into()),
            ("settingsRestored", Value::Int(self.port.settings_restored as i64)),
            ("portOverruns", Value::Int(self.port.overruns as i64)),
        ]
    }

    pub(super) fn join_problem(&self, place: &str) -> Option<&str> {
        self.join_problems.get(place)?.describe()
    }
}

impl Router {
    /// The port cannot be opened. The same cause is logged once, however often it is reported.
    pub(crate) fn line_down(&mut self, name: &str, problem: &str) {
        let line = self.lines.entry(name.into()).or_default();
        line.bus = None;
        line.is_released = false;
        if line.link.is_none() {
            line.port = PortStatus::default();
        }
        if line.link.is_none() && line.problem.replace(problem.into()).as_deref() != Some(problem) {
            warn!(line = name, "line down: {problem}");
        }
    }

    /// The port is closed, and stays so for another program.
    pub(crate) fn line_released(&mut self, name: &str) {
        let line = self.lines.entry(name.into()).or_default();
        line.bus = None;
        line.problem = Some("released for another program; `shvhub resume` takes it back".into());
        line.is_released = true;
        line.port = PortStatus::default();
    }

    pub(crate) fn port_status(&mut self, name: &str, status: PortStatus) {
        self.lines.entry(name.into()).or_default().port = status;
    }

    /// A port that a pattern had found is gone, or a pattern that had found none now has.
    pub(crate) fn forget_line(&mut self, name: &str) {
        self.lines.remove(name);
    }

    pub(super) fn line_opened(&mut self, id: LinkId) {
        let link = &mut self.links[id];
        let line = self.lines.entry(link.origin.listener.name.clone()).or_default();
        line.link = Some(id);
        line.problem = None;
        line.is_released = false;
        line.opened += 1;
        line.join_problems.clear();
        link.traffic = line.traffic;
        link.retry_at = line.retry_at;
        info!(line = link.origin.listener.name, "line open");
    }

    pub(super) fn line_closed(&mut self, id: LinkId, reason: &str) {
        let link = &self.links[id];
        if let Some(line) = self.lines.get_mut(&link.origin.listener.name) {
            (line.link, line.traffic, line.retry_at) = (None, link.traffic, link.retry_at);
            self.line_down(&link.origin.listener.clone().name, reason);
        }
    }

    /// `None` unless the link is on a serial line or a bus.
    pub(super) fn join_problems(&mut self, id: LinkId) -> Option<&mut JoinProblems> {
        let (line, place) = self.links.get(id)?.origin.place_on_line()?;
        Some(self.lines.entry(line.into()).or_default().join_problems.entry(place.into()).or_default())
    }

    pub(super) fn note_join_problem(&mut self, id: LinkId, problem: Option<&str>) {
        if let Some(problems) = self.join_problems(id) {
            problems.set(problem);
        }
    }

    pub(super) fn describe_lines(&self) -> Value {
        self.lines.iter().map(|(name, line)| self.describe_line(name, line)).collect()
    }

    fn describe_line(&self, name: &str, line: &Line) -> Value {
        if let Some(status) = &line.bus {
            return self.describe_bus(name, line, status);
        }
        let link = line.link.map(|id| &self.links[id]);
        let session = link.and_then(|link| link.session());
        let traffic = link.map_or(line.traffic, |link| link.traffic);
        let pacer = link.and_then(|link| link.pacer.as_ref());
        let losses = pacer.map(|pacer| pacer.losses(pacer.is_stuck(self.now.monotonic))).unwrap_or_default();
        let (state, problem) = match link {
            None if line.is_released => ("released", line.problem.as_deref()),
            None => ("down", line.problem.as_deref()),
            Some(link) if session.is_none() => ("waiting", self.why_waiting(line, link)),
            Some(link) => ("online", why_unhealthy(line, link, self.now.monotonic)),
        };
        let counts = [
            ("bytesIn", traffic.bytes_in),
            ("bytesOut", traffic.bytes_out),
            ("framesIn", traffic.frames_in),
            ("framesOut", traffic.frames_out),
            ("crcErrors", traffic.crc_errors),
            ("brokenFrames", traffic.broken_frames),
            ("noiseBytes", traffic.noise_bytes),
            ("unansweredCalls", traffic.unanswered_calls + losses.unanswered_calls),
            ("overruns", traffic.overruns + losses.overruns),
        ];
        let window = pacer.and_then(|pacer| match pacer.window() {
            Window::Bytes(bytes) => Some(bytes as i64),
            Window::Unlimited => None,
        });
        let speed = link.and_then(|link| link.origin.listener.line_bytes_per_second);
        let facts = [
            ("line", name.into()),
            ("state", state.into()),
            ("problem", problem.into()),
            ("bytesPerSecond", speed.map(|speed| speed as i64).into()),
            ("window", window.into()),
            ("clientId", session.map(|session| session.client).into()),
            ("mountPoint", session.and_then(|session| session.mount_point.as_deref()).into()),
        ];
        let counts = counts.map(|(name, count)| (name, Value::Int(count as i64)));
        Value::map(facts.into_iter().chain(counts).chain(line.describe_port()))
    }

    fn why_waiting<'a>(&self, line: &'a Line, link: &Link) -> Option<&'a str> {
        let too_much = if link.traffic.frames_in == 0 { NOISE_BEFORE_ANY_FRAME } else { NOISE_AFTER_A_FRAME };
        if link.traffic.bytes_since_frame >= too_much {
            return Some("only noise arrives: check the baud rate and the wiring");
        }
        let is_silent = link.last_byte + SUSPICIOUS_SILENCE <= self.now.monotonic;
        let silence = is_silent.then_some(
            "nothing arrives: check the wiring, that the firmware runs, and whether the board needs `dtr` or `rts` set",
        );
        line.join_problem("").or(line.port.warning.as_deref()).or(silence)
    }
}

fn why_unhealthy<'a>(line: &'a Line, link: &Link, now: Instant) -> Option<&'a str> {
    let pacer = link.pacer.as_ref();
    if pacer.is_some_and(|pacer| pacer.is_stuck(now)) {
        return Some("the device has stopped answering");
    }
    let overruns = pacer.is_some_and(|pacer| pacer.losses(false).overruns > 0).then_some(
        "calls were lost on their way to the device: its receive buffer is smaller than the `window`, or the wire is noisy",
    );
    line.join_problem("").or(overruns).or(line.port.warning.as_deref())
}
