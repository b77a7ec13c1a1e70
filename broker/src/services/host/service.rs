//! What a service is to the host, and the events that it gets.

use std::task::{self, Poll};
use std::time::Instant;

use shvhub_chainpack::Raw;
use shvhub_protocol::{Access, Header};

use super::context::Context;
use super::health::StatusRow;
use super::request::Request;
use crate::client::Answer;
use crate::config::Config;
use crate::router::{LeaveReason, MissedSignals, Mount, ServiceSession};

/// All clocks at one moment.
#[derive(Clone, Copy, Debug)]
pub(in crate::services) struct Clocks {
    /// For every time-out and every age.
    pub(in crate::services) monotonic: Instant,
    /// Unix milliseconds. It may be wrong, and may be stepped at any moment.
    pub(in crate::services) wall_ms: i64,
    /// Unlike the monotonic clock, this means the same to the next run of the broker.
    pub(in crate::services) since_boot_ms: i64,
}

impl Clocks {
    /// A wall clock that says less has not been set. This is the start of 2010.
    pub(in crate::services) const EARLIEST_PLAUSIBLE_MS: i64 = 1_262_304_000_000;
}

/// What the host lends to every service. After each event, it tells all services what has changed there.
pub(in crate::services) trait Shared: 'static {
    type Change;

    fn next_change(&mut self) -> Option<Self::Change>;
}

/// A state machine that does no I/O and reads no clock. Events go in. Calls, answers and commands for its
/// [`Backend`] go out through the [`Context`].
pub(in crate::services) trait Service: Sized + 'static {
    type Shared: Shared;
    /// All of the configuration that matters to it.
    type Settings: Clone + PartialEq;
    /// What a call is made for. It comes back with the answer.
    type Purpose;
    /// What it asks of its disk or its server, and what it hears from there.
    type Command;
    type Report;

    /// How many requests it works on at once, in all and for one user.
    const REQUESTS_AT_ONCE: usize = 2;
    const REQUESTS_OF_ONE_USER: usize = 1;

    /// `None` if the configuration does not ask for this service.
    fn settings(config: &Config) -> Option<Self::Settings>;

    fn start(settings: Self::Settings, context: &mut Context<Self>, shared: &mut Self::Shared) -> Self;

    /// Takes on other settings. If it returns false, it is stopped and started anew with them.
    fn reload(&mut self, _settings: Self::Settings, _context: &mut Context<Self>, _shared: &mut Self::Shared) -> bool {
        false
    }

    /// This is asked again after each reload.
    fn session(&self, shared: &Self::Shared) -> ServiceSession;

    fn on_event(&mut self, event: Event<'_, Self>, context: &mut Context<Self>, shared: &mut Self::Shared);

    /// When it wants [`Event::Deadline`].
    fn next_deadline(&self, _shared: &Self::Shared) -> Option<Instant> {
        None
    }

    /// While this is false its link is not read, which makes it a slow peer.
    fn takes_input(&self) -> bool {
        true
    }

    /// Its rows in `.broker:status`.
    fn status(&self, _now: Instant, _shared: &Self::Shared) -> Vec<StatusRow> {
        Vec::new()
    }

    /// After [`Event::Stop`]: whether it has written all that it can.
    fn has_stopped(&self) -> bool {
        true
    }
}

/// A service's disk or server. It is the only part of a service that does I/O, and the simulation has its own.
pub(in crate::services) trait Backend<S: Service> {
    /// It never waits.
    fn submit(&mut self, command: S::Command);

    fn poll_report(&mut self, context: &mut task::Context<'_>) -> Poll<S::Report>;

    /// Asked at a reload: whether files that it has read at its start have changed since.
    fn is_outdated(&self) -> bool {
        false
    }
}

pub(in crate::services) struct Signal<'a> {
    pub(in crate::services) path: &'a str,
    pub(in crate::services) source: &'a str,
    pub(in crate::services) name: &'a str,
    pub(in crate::services) value: Raw<'a>,
    pub(in crate::services) header: &'a Header<'a>,
}

impl Signal<'_> {
    /// The level that it takes to get this signal.
    pub(in crate::services) fn access(&self) -> Access {
        self.header.access.unwrap_or(Access::READ)
    }
}

pub(in crate::services) enum Event<'a, S: Service> {
    /// These three come in order with the signals, to a session that hears of mounts.
    Mounted(Mount),
    Left {
        mount_point: &'a str,
        reason: LeaveReason,
    },
    /// All devices that were mounted when the link was opened have been told of.
    Listed,
    Signal(Signal<'a>),
    /// The router has dropped signals, as the service was too far behind.
    Missed(MissedSignals),
    /// It is this request's turn. Give it to [`Context::answer`], now or later.
    Request(Request),
    Answer(S::Purpose, Answer<'a>),
    Report(S::Report),
    Change(&'a <S::Shared as Shared>::Change),
    Deadline,
    /// The router has ended the link. Unless the broker is stopping, the host opens another.
    LinkEnded,
    /// The link is closed for good. Only reports and deadlines follow.
    Stop,
}
