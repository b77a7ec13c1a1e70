//! The state machine: bytes and the time go in, bytes and the next deadline come out.

mod calls;
mod connection;
mod later;
mod queued;
mod serve;
mod signals;
mod subscriptions;

use shvhub_protocol::{Body, Header, RESET_SESSION};

use self::calls::Calls;
use self::later::Later;
use self::subscriptions::Subscriptions;
use crate::chainpack::MAX_DEPTH;
use crate::link::{Draft, Inbox, Outbox, count};
use crate::session::{Phase, Session};
use crate::tree::Changes;
use crate::{Application, Block, Faults, Framing, Login, SendError, Serial};

/// An SHV device: an [`Application`], two buffers and the session with a broker.
///
/// The drivers do no more than this:
///
/// 1. Call [`poll`](Self::poll).
/// 2. If there is [`output`](Self::output), write it, report that with [`sent`](Self::sent), and
///    go back to 1.
/// 3. Wait for input, at most as long as `poll` said, and pass it to [`receive`](Self::receive).
///
/// Time is milliseconds from any starting point, in a `u32` that may wrap.
///
/// `CALLS`, `LATER` and `SUBSCRIPTIONS` are zero until [`with_calls`](Self::with_calls),
/// [`with_late_replies`](Self::with_late_replies) and
/// [`with_subscriptions`](Self::with_subscriptions) make room. At zero their code is left out.
pub struct Device<'a, A, F, const CALLS: usize = 0, const LATER: usize = 0, const SUBSCRIPTIONS: usize = 0> {
    inbox: Inbox<'a, F>,
    core: Core<'a, A, F>,
    calls: Calls<CALLS>,
    later: Later<LATER>,
    subscriptions: Subscriptions<'a, SUBSCRIPTIONS>,
}

/// What a message, which borrows the inbox, can act on.
struct Core<'a, A, F> {
    session: Session,
    outbox: Outbox<'a, F>,
    login: &'a Login<'a>,
    clock: Clock,
    changes: Changes,
    faults: Faults,
    app: A,
}

#[derive(Default)]
struct Clock {
    last: Option<u32>,
    uptime_seconds: u32,
    spare_millis: u32,
}

impl Clock {
    /// Returns the milliseconds since the last reading.
    fn advance(&mut self, now: u32) -> u32 {
        let elapsed = now.wrapping_sub(self.last.unwrap_or(now));
        if elapsed > u32::MAX / 2 {
            // A reading from just before the last one, not from 25 days after it.
            return 0;
        }
        self.last = Some(now);
        self.spare_millis += elapsed;
        // Small processors cannot divide, and this seldom runs twice.
        while let Some(spare) = core::hint::black_box(self.spare_millis).checked_sub(1000) {
            (self.spare_millis, self.uptime_seconds) = (spare, self.uptime_seconds.wrapping_add(1));
        }
        elapsed
    }
}

impl<'a, A: Application> Device<'a, A, Serial> {
    /// A device on a UART or USB serial line.
    ///
    /// `rx` holds one request: 96 bytes and its path and parameter. `tx` holds one framed response;
    /// the longest is usually that of `dir`, and 320 bytes suit `.app` and `.device`.
    pub fn serial(app: A, login: &'a Login<'a>, rx: &'a mut [u8], tx: &'a mut [u8]) -> Self {
        Self::new(app, login, rx, tx)
    }
}

impl<'a, A: Application> Device<'a, A, Block> {
    /// A device on a TCP connection that is open; see [`link_closed`](Self::link_closed) for the
    /// next one. Also one on an RS-485 [`Bus`](crate::Bus). The buffers are as for [`serial`](Device::serial).
    pub fn block(app: A, login: &'a Login<'a>, rx: &'a mut [u8], tx: &'a mut [u8]) -> Self {
        Self::new(app, login, rx, tx)
    }
}

impl<'a, A: Application, F: Framing> Device<'a, A, F> {
    #[inline(always)] // Built in place: a second copy on the stack would count against small RAM.
    fn new(app: A, login: &'a Login<'a>, rx: &'a mut [u8], tx: &'a mut [u8]) -> Self {
        let core = Core {
            session: Session::new(login.seed()),
            outbox: Outbox::new(tx),
            login,
            clock: Clock::default(),
            changes: Changes::default(),
            faults: Faults::default(),
            app,
        };
        Self {
            inbox: Inbox::new(rx),
            core,
            calls: Calls::new(),
            later: Later::new(),
            subscriptions: Subscriptions::new(),
        }
    }
}

impl<'a, A: Application, F: Framing, const C: usize, const L: usize, const S: usize> Device<'a, A, F, C, L, S> {
    /// The application's state.
    pub fn app(&self) -> &A {
        &self.core.app
    }

    /// The application's state. To signal a change as well, use [`update`](Self::update).
    pub fn app_mut(&mut self) -> &mut A {
        &mut self.core.app
    }

    /// For the C library, whose one set of functions serves devices with and without slots.
    #[doc(hidden)]
    pub fn with_slots<const C2: usize, const L2: usize, const S2: usize>(self) -> Device<'a, A, F, C2, L2, S2> {
        let Self { inbox, core, .. } = self;
        Device { inbox, core, calls: Calls::new(), later: Later::new(), subscriptions: Subscriptions::new() }
    }

    /// Whether the device is logged in.
    pub fn is_online(&self) -> bool {
        self.core.is_online()
    }

    /// Counts of damaged and oversized messages.
    pub fn faults(&self) -> Faults {
        self.core.faults
    }

    /// The bytes that wait to be written to the link.
    pub fn output(&self) -> &[u8] {
        self.core.outbox.pending()
    }

    /// Drops the first `count` bytes of the [`output`](Self::output).
    pub fn sent(&mut self, count: usize) {
        self.core.outbox.consume(count);
        if count > 0 {
            self.core.session.note_sending(!self.core.outbox.is_empty());
        }
    }

    /// Takes bytes from the link and returns how many. It takes fewer than all when a message has
    /// to wait for the [`output`](Self::output) to drain; offer the rest again after that.
    pub fn receive(&mut self, bytes: &[u8], now: u32) -> usize {
        self.elapse(now);
        let mut taken = 0;
        while self.handle_waiting_message()
            && let Some(&byte) = bytes.get(taken)
        {
            taken += 1;
            if self.core.session.phase != Phase::Closed && !self.inbox.push(byte) {
                self.lose_frame();
            }
        }
        taken
    }

    /// Does whatever is due. Returns the milliseconds after which it must be called again, unless
    /// there is input, output or a call from the application before that.
    pub fn poll(&mut self, now: u32) -> u32 {
        self.receive(&[], now);
        if self.inbox.patience() == Some(0) {
            self.inbox.clear();
            self.lose_frame();
        }
        if self.core.session.timer == 0 {
            self.on_session_timer();
        }
        let calls = self.calls.expire(&mut self.core);
        let is_receiving = self.is_receiving();
        let subscriptions = self.subscriptions.pursue(&mut self.core, is_receiving);
        let changes = if self.output().is_empty() { self.core.signal_changes() } else { u32::MAX };
        while self.send_queued() && self.output().is_empty() {}
        let sleep = self.core.session.sleep().min(self.inbox.patience().unwrap_or(u32::MAX));
        sleep.min(calls).min(subscriptions).min(changes)
    }

    /// Whether a frame has begun to arrive, and has not ended.
    pub(crate) fn is_receiving(&self) -> bool {
        self.inbox.patience().is_some()
    }

    /// Puts the changes that wait behind the output, unless a request needs the buffer. Returns
    /// whether the output has grown.
    pub(crate) fn queue_changes(&mut self) -> bool {
        let before = self.output().len();
        if !self.inbox.is_complete() {
            self.core.signal_changes();
        }
        self.output().len() > before
    }

    /// For a link that loses no bytes, and has a time-out of its own.
    pub(crate) fn keep_waiting(&mut self) {
        self.inbox.renew_patience();
        self.core.session.link_is_busy = true;
    }

    /// Changes with every message that has been dealt with.
    #[cfg(feature = "blocking")]
    pub(crate) fn messages_handled(&self) -> u8 {
        self.inbox.times_cleared()
    }

    fn elapse(&mut self, now: u32) {
        let millis = self.core.clock.advance(now);
        self.core.session.elapse(millis);
        self.inbox.elapse(millis);
        self.calls.elapse(millis);
        self.subscriptions.elapse(millis);
    }

    fn lose_frame(&mut self) {
        count(&mut self.core.faults.bad_frames);
        if !F::IS_LINE {
            self.end_session(Phase::Closed);
        }
    }

    /// Returns whether the inbox is free.
    fn handle_waiting_message(&mut self) -> bool {
        if !self.inbox.is_complete() {
            return true;
        }
        self.core.session.heard = true;
        let next_phase = if self.inbox.payload() == RESET_SESSION {
            Some(Phase::Invited)
        } else if self.core.outbox.is_empty() {
            self.handle_message()
        } else {
            // Waiting gives every answer the whole transmit buffer.
            return false;
        };
        self.inbox.clear();
        if let Some(phase) = next_phase {
            self.end_session(phase);
        }
        true
    }

    /// Returns the phase to go on in, if the message ends the session.
    fn handle_message(&mut self) -> Option<Phase> {
        let mut header = Header::default();
        let encoded = header.read(self.inbox.payload());
        let body = encoded.and_then(|encoded| Body::read(&header, encoded, MAX_DEPTH)).ok();
        let too_large = self.inbox.is_cut_short();
        if too_large {
            count(&mut self.core.faults.oversized);
        }
        let is_request = match body {
            Some(body) => matches!(body, Body::Request(_) | Body::Abort(_)),
            // A header that is cut short may have had a method further on.
            None => header.method.is_some() || encoded.is_err(),
        };
        let hears_signals = S > 0 || !A::SHV_SIGNALS_NEED_SLOTS;
        match (header.request_id, body) {
            (Some(_), _) if is_request && self.core.is_online() => {
                let request = serve::Request { header: &header, body, too_large, rx_capacity: self.inbox.capacity() };
                self.core.serve(&request, &mut self.later);
            }
            (Some(id), _) if !is_request => {
                let id = id.try_into().ok()?;
                let next_phase = self.core.on_response(id, body, too_large);
                if next_phase.is_none() {
                    self.calls.on_response(&mut self.core.app, id, body);
                    if S > 0 {
                        self.subscriptions.on_response(&mut self.core.app, id, body);
                    }
                }
                return next_phase;
            }
            (None, Some(Body::Signal(value))) if hears_signals && self.core.is_online() => {
                self.core.on_signal(&header, value)
            }
            _ => {}
        }
        None
    }

    fn send(&mut self, write: impl FnOnce(&mut Draft<'_>)) -> Result<(), SendError> {
        self.core.send_own(&self.inbox, write)
    }
}

impl<A, F: Framing> Core<'_, A, F> {
    /// Queues a message of the application's, which never overtakes an answer that is owed.
    fn send_own(&mut self, inbox: &Inbox<'_, F>, write: impl FnOnce(&mut Draft<'_>)) -> Result<(), SendError> {
        match (self.is_online(), inbox.is_complete()) {
            (false, _) => Err(SendError::Offline),
            (true, true) => Err(SendError::Busy),
            (true, false) => self.send(write),
        }
    }

    fn is_online(&self) -> bool {
        self.session.phase == Phase::Online
    }

    fn send(&mut self, write: impl FnOnce(&mut Draft<'_>)) -> Result<(), SendError> {
        let queued = self.outbox.push(write);
        self.note(queued)
    }

    fn note(&mut self, queued: Result<(), SendError>) -> Result<(), SendError> {
        match queued {
            Ok(()) => self.session.sent = true,
            Err(SendError::TooLarge) => count(&mut self.faults.oversized),
            Err(_) => {}
        }
        queued
    }
}
