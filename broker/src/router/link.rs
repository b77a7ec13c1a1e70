//! What the router knows about one connection or line.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Origin;
use super::calls::Calls;
use super::children::Kind;
use super::inbox::Inbox;
use super::login::Login;
use super::outbox::Outbox;
use super::pacer::{Moment, Pacer};
use super::subscriptions::Subscriptions;
use super::transit::Transit;
use crate::auth::Grant;
use crate::config::Limits;

/// A frame whose bytes are further apart than this is not moving.
const PAUSE_IN_A_FRAME: Duration = Duration::from_secs(1);

slotmap::new_key_type! {
    /// Never names a later link.
    pub(crate) struct LinkId;
}

/// The number of a session in `.broker` and in CallerIds. Zero is the broker itself.
pub(super) type ClientId = i64;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Traffic {
    pub(super) bytes_in: u64,
    pub(super) bytes_out: u64,
    pub(super) frames_in: u64,
    pub(super) frames_out: u64,
    pub(super) crc_errors: u64,
    /// Frames that were aborted, interrupted or left unfinished.
    pub(super) broken_frames: u64,
    pub(super) noise_bytes: u64,
    pub(super) bytes_since_frame: u64,
    /// These two are of the sessions that have ended. The pacer has those of the present one.
    pub(super) unanswered_calls: u64,
    pub(super) overruns: u64,
}

impl Traffic {
    pub(super) fn damaged_frames(&self) -> u64 {
        self.crc_errors + self.broken_frames
    }

    pub(super) fn frames_ended(&self) -> u64 {
        self.frames_in + self.damaged_frames()
    }

    pub(super) fn count_input(&mut self, bytes: usize) {
        self.bytes_in += bytes as u64;
        self.bytes_since_frame += bytes as u64;
    }
}

pub(super) struct Link {
    pub(super) origin: Origin,
    pub(super) state: State,
    /// Counts the sessions on this link, so that a late answer cannot reach the next one.
    pub(super) epoch: u32,
    pub(super) inbox: Inbox,
    pub(super) outbox: Outbox,
    /// On a serial line or a bus.
    pub(super) transit: Option<Box<Transit>>,
    /// On a serial line that has a session. It says how much of the outbox may be written.
    pub(super) pacer: Option<Box<Pacer>>,
    pub(super) traffic: Traffic,
    pub(super) last_byte: Instant,
    pub(super) last_message: Instant,
    /// No login before this; it outlasts a reset.
    pub(super) retry_at: Option<Instant>,
    /// This link's entry in the router's timers.
    pub(super) wake_at: Option<Instant>,
    pub(super) dirty: bool,
    pub(super) doomed: bool,
    /// What the transport holds.
    pub(super) in_transport: usize,
    /// This link's share of the router's `buffered_bytes`.
    pub(super) reckoned: usize,
}

pub(super) enum State {
    Login(Box<Login>),
    Active(Box<Session>),
}

impl State {
    #[inline]
    pub(super) fn session_mut(&mut self) -> Option<&mut Session> {
        if let Self::Active(session) = self { Some(session) } else { None }
    }
}

pub(super) struct Session {
    pub(super) client: ClientId,
    pub(super) grant: Grant,
    pub(super) device_id: Option<Arc<str>>,
    pub(super) asked_mount_point: Option<Box<str>>,
    pub(super) mount_point: Option<String>,
    pub(super) idle_timeout: Duration,
    pub(super) since: Instant,
    /// The ID of the `login` request, if it may be answered again.
    pub(super) login_id: Option<i64>,
    pub(super) subscriptions: Subscriptions,
    pub(super) kind: Kind,
    /// Only other brokers are pinged.
    pub(super) ping_at: Option<Instant>,
    /// The watchdog waits until then, as the answer to a ping behind a slow line's queue needs that long.
    pub(super) ping_answer_due: Option<Instant>,
    /// It wants a Delay while its calls wait for a slow line.
    pub(super) wants_line_progress: bool,
    /// A port stays released until this session ends.
    pub(super) holds_ports: bool,
    /// The calls that this peer has yet to answer.
    pub(super) owed: Calls,
    /// How many calls it waits on.
    pub(super) open_calls: usize,
    /// Logins that want its mount point, and wait to see whether it is alive.
    pub(super) challengers: Vec<LinkId>,
    pub(super) dropped_signals: u64,
    /// The link's traffic before this session, if that is counted for somebody.
    pub(super) earlier_traffic: Option<Box<Traffic>>,
}

impl Session {
    pub(super) fn new(client: ClientId, grant: Grant, idle_timeout: Duration, since: Instant) -> Self {
        Self {
            client,
            grant,
            device_id: None,
            asked_mount_point: None,
            mount_point: None,
            idle_timeout,
            since,
            login_id: None,
            subscriptions: Subscriptions::default(),
            kind: Kind::Device,
            ping_at: None,
            ping_answer_due: None,
            wants_line_progress: false,
            holds_ports: false,
            owed: Calls::default(),
            open_calls: 0,
            challengers: Vec::new(),
            dropped_signals: 0,
            earlier_traffic: None,
        }
    }
}

impl Link {
    #[inline]
    pub(super) fn session(&self) -> Option<&Session> {
        if let State::Active(session) = &self.state { Some(session) } else { None }
    }

    #[inline]
    pub(super) fn session_mut(&mut self) -> Option<&mut Session> {
        self.state.session_mut()
    }

    /// What the system can be given now.
    #[inline]
    pub(super) fn output(&self) -> &[u8] {
        let pending = self.outbox.pending();
        self.pacer.as_ref().map_or(pending, |pacer| pacer.output(pending))
    }

    pub(super) fn moment(&self, now: Instant) -> Moment {
        Moment { now, damaged_frames: self.traffic.damaged_frames(), good_frames: self.traffic.frames_in }
    }

    /// What the speed of a line or a bus adds to the wait for the answer to a request queued now.
    pub(super) fn exchange_time(&self, now: Instant) -> Duration {
        let queued = self.outbox.pending().len();
        self.transit.as_ref().map_or(Duration::ZERO, |transit| transit.exchange_time(queued, now))
    }

    /// How long `bytes` take on a line or a bus.
    pub(super) fn time_of(&self, bytes: usize) -> Duration {
        self.transit.as_ref().map_or(Duration::ZERO, |transit| transit.time_of(bytes))
    }

    /// Moves a deadline for an answer past the wait for a turn on a bus, and past a frame that has
    /// begun in time and is still arriving.
    pub(super) fn allow_for_line(&self, deadline: Instant) -> Instant {
        let Some(transit) = &self.transit else { return deadline };
        let deadline = deadline + transit.turn_time();
        let began_in_time = transit.frame_began_at().is_some_and(|at| at <= deadline);
        if !(self.inbox.in_frame() && began_in_time) {
            return deadline;
        }
        deadline.max(self.last_byte + PAUSE_IN_A_FRAME + transit.turn_time())
    }

    #[inline]
    pub(super) fn message_limit(&self, limits: &Limits) -> usize {
        let of_session = |session: &Session| limits.message_size.min(session.grant.rights.terms.message_size);
        self.session().map_or(limits.login_message_size, of_session)
    }

    pub(super) fn login_mut(&mut self) -> Option<&mut Login> {
        if let State::Login(login) = &mut self.state { Some(login) } else { None }
    }

    #[inline]
    pub(super) fn held(&self) -> usize {
        self.in_transport + self.inbox.held() + self.outbox.held()
    }

    /// Brings `total` up to date with what this link's buffers hold.
    #[inline]
    pub(super) fn reckon(&mut self, total: &mut usize) {
        let held = self.held();
        *total = *total + held - std::mem::replace(&mut self.reckoned, held);
    }
}
