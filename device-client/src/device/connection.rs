//! Logging in, keeping alive, and starting over.

use shvhub_protocol::framing::serial;
use shvhub_protocol::{Body, Envelope};

use super::{Core, Device};
use crate::chainpack::Raw;
use crate::session::{ANSWER_MILLIS, Phase, Pulse};
use crate::{Application, ErrorCode, Event, Framing};

/// How often a login that has timed out looks whether the frame that was arriving has ended.
const FRAME_CHECK_MILLIS: u32 = 100;

impl<A: Application, F: Framing, const C: usize, const L: usize, const S: usize> Device<'_, A, F, C, L, S> {
    /// With block framing: whether the device has given its connection up. Close it and call
    /// [`link_closed`](Self::link_closed). A serial line is never given up.
    pub fn wants_new_link(&self) -> bool {
        self.core.session.phase == Phase::Closed
    }

    /// Ends the session because the connection closed, could not be made, or USB was unplugged.
    /// Returns how many milliseconds to wait before connecting again.
    pub fn link_closed(&mut self) -> u32 {
        self.inbox.clear();
        self.end_session(Phase::Closed);
        self.core.back_off()
    }

    /// Starts the login on a new connection.
    pub fn link_opened(&mut self) {
        self.inbox.clear();
        self.end_session(Phase::Waiting);
        self.core.session.enter(Phase::Waiting, 0);
    }

    pub(super) fn end_session(&mut self, next: Phase) {
        let core = &mut self.core;
        core.outbox.clear();
        if core.is_online() {
            log!("shv: offline");
            self.calls.fail_all(&mut core.app);
            self.later.abort_all(&mut core.app);
            self.subscriptions.forget_progress();
            core.app.event(Event::Offline);
        }
        match next {
            Phase::Invited => core.session.enter(Phase::Invited, 0),
            // Peers differ on a reset in block framing; a new connection suits them all.
            _ if !F::IS_LINE => core.session.enter(Phase::Closed, u32::MAX),
            _ => {
                let pause = core.back_off();
                core.session.enter(Phase::Waiting, pause);
            }
        }
    }

    pub(super) fn on_session_timer(&mut self) {
        // The frame that is arriving may be the answer, or the answer may wait behind it.
        let is_receiving = self.is_receiving();
        let core = &mut self.core;
        core.session.link_is_busy |= is_receiving;
        match core.session.phase {
            _ if is_receiving && core.session.is_logging_in() => core.session.timer = FRAME_CHECK_MILLIS,
            Phase::Online => match core.session.end_quarter(core.login.idle_millis()) {
                Pulse::Fine => {}
                Pulse::Ping => core.ask(".app", "ping"),
                Pulse::Dead => self.end_session(Phase::Waiting),
            },
            Phase::Closed | Phase::AwaitingNonce | Phase::AwaitingLogin if !F::IS_LINE => {
                self.end_session(Phase::Closed)
            }
            _ => core.greet(),
        }
    }
}

impl<A: Application, F: Framing> Core<'_, A, F> {
    fn back_off(&mut self) -> u32 {
        self.session.back_off(self.clock.last.unwrap_or(0))
    }

    fn greet(&mut self) {
        let opening = match self.session.phase {
            _ if !F::IS_LINE => &[][..],
            Phase::Invited => &[serial::ATX],
            _ => serial::OPENING,
        };
        self.outbox.replace(opening);
        self.ask("", "hello");
        self.session.link_is_busy = false;
        // A line may have nobody on it, so there `hello` is repeated until somebody is.
        let patience = if F::IS_LINE { self.back_off() } else { ANSWER_MILLIS };
        self.session.enter(Phase::AwaitingNonce, patience);
    }

    /// A request that does not fit is treated like one that was lost: the timer covers both.
    fn ask(&mut self, path: &str, method: &str) {
        let id = self.session.next_id();
        self.session.awaited = id;
        let _ = self.send(|out| Envelope::begin(out).request_id(id.into()).method(method).path(path).empty());
    }

    /// Returns the phase to go on in, if the response ends the session.
    pub(super) fn on_response(&mut self, id: u32, body: Option<Body<'_>>, too_large: bool) -> Option<Phase> {
        let phase = self.session.phase;
        let awaited = id == self.session.awaited && self.session.is_logging_in();
        match body {
            // The broker has restarted, or dropped us, and its reset was lost.
            Some(Body::Error(error)) if phase == Phase::Online && error.code() == ErrorCode::LOGIN_REQUIRED => {
                return Some(Phase::Invited);
            }
            _ if !awaited => {}
            _ if too_large => {
                log!("shv: the answer to the login is too large for the receive buffer");
                self.app.event(Event::LoginAnswerTooLarge);
            }
            Some(Body::Delay(_)) => self.session.timer = ANSWER_MILLIS,
            Some(Body::Error(error)) => {
                log!("shv: login refused: {=str}", error.message());
                self.session.note_refusal();
                if phase == Phase::AwaitingLogin && error.code() != ErrorCode::TRY_AGAIN_LATER {
                    self.session.skip_token ^= true;
                }
                self.app.event(Event::LoginRefused(error));
                return Some(Phase::Waiting);
            }
            Some(Body::Response(result)) if phase == Phase::AwaitingNonce => self.log_in(result),
            Some(Body::Response(result)) => self.go_online(result),
            _ => {}
        }
        None
    }

    fn log_in(&mut self, hello: Raw<'_>) {
        let nonce = hello.field("nonce").and_then(Raw::as_str_bytes).unwrap_or_default();
        let kept_token = self.app.token().filter(|_| !self.session.skip_token);
        let id = self.session.next_id();
        let queued = self.outbox.push(|out| {
            let param = Envelope::begin(out).request_id(id.into()).method("login").open_param();
            self.login.write(param, nonce, kept_token);
            param.end();
        });
        if self.note(queued).is_err() {
            log!("shv: the login is too large for the transmit buffer");
            self.app.event(Event::LoginTooLarge);
        }
        self.session.awaited = id;
        self.session.enter(Phase::AwaitingLogin, ANSWER_MILLIS);
    }

    fn go_online(&mut self, result: Raw<'_>) {
        log!("shv: online");
        if let Some(token) = result.as_str_bytes()
            && !token.is_empty()
            && self.app.token() != Some(token)
            && let Err(error) = self.app.try_keep_token(token)
        {
            self.app.event(Event::TokenNotKept(error));
        }
        self.session.go_online(self.login.idle_millis());
        self.app.event(Event::Online);
    }
}
