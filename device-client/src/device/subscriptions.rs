//! The subscriptions that the application wants, and getting the broker to agree, one at a time.

use shvhub_protocol::{Body, Envelope};

use super::{Core, Device};
use crate::session::ANSWER_MILLIS;
use crate::{Application, ErrorCode, Event, Framing, SendError};

#[derive(Clone, Copy)]
struct Subscription<'a> {
    pattern: &'a str,
    wanted: bool,
    /// The broker has confirmed the state that is wanted.
    settled: bool,
    /// The request that waits for its answer.
    request: Option<u32>,
}

pub(super) struct Subscriptions<'a, const N: usize> {
    slots: [Option<Subscription<'a>>; N],
    /// Milliseconds until the next request may go out.
    timer: u32,
}

impl<'a, A: Application, F: Framing, const C: usize, const L: usize> Device<'a, A, F, C, L, 0> {
    /// Makes room for `N` [subscriptions](Self::subscribe).
    pub fn with_subscriptions<const N: usize>(self) -> Device<'a, A, F, C, L, N> {
        let Self { inbox, core, calls, later, .. } = self;
        Device { inbox, core, calls, later, subscriptions: Subscriptions::new() }
    }
}

impl<'a, A: Application, F: Framing, const C: usize, const L: usize, const S: usize> Device<'a, A, F, C, L, S> {
    /// Subscribes to the signals that match `PATH:METHOD:SIGNAL`, now and after every login. They
    /// arrive as [`Event::Signal`].
    pub fn subscribe(&mut self, pattern: &'a str) -> Result<(), SendError> {
        const { assert!(S > 0, "make room for subscriptions with `Device::with_subscriptions`") };
        let slots = &mut self.subscriptions.slots;
        let known = slots.iter().position(|slot| slot.is_some_and(|known| known.pattern == pattern));
        let index = known.or_else(|| slots.iter().position(Option::is_none));
        let slot = index.and_then(|index| slots.get_mut(index)).ok_or(SendError::NoSlot)?;
        *slot = Some(Subscription { pattern, wanted: true, settled: false, request: None });
        Ok(())
    }

    /// Ends a subscription. Its slot is free once the broker has confirmed that.
    pub fn unsubscribe(&mut self, pattern: &str) {
        for known in self.subscriptions.slots.iter_mut().flatten().filter(|known| known.pattern == pattern) {
            *known = Subscription { wanted: false, settled: false, request: None, ..*known };
        }
        if !self.is_online() {
            self.subscriptions.forget_progress();
        }
    }
}

impl<const N: usize> Subscriptions<'_, N> {
    pub(super) fn new() -> Self {
        Self { slots: [None; N], timer: 0 }
    }

    pub(super) fn elapse(&mut self, millis: u32) {
        if N > 0 {
            self.timer = self.timer.saturating_sub(millis);
        }
    }

    /// A new session starts with no subscriptions.
    pub(super) fn forget_progress(&mut self) {
        self.timer = 0;
        for slot in &mut self.slots {
            *slot =
                slot.filter(|known| known.wanted).map(|known| Subscription { settled: false, request: None, ..known });
        }
    }

    /// Sends the next request that is due. Returns the milliseconds until it is to be repeated.
    pub(super) fn pursue<A: Application, F: Framing>(&mut self, core: &mut Core<'_, A, F>, is_receiving: bool) -> u32 {
        for slot in &mut self.slots {
            let Some(next) = slot.as_mut().filter(|known| !known.settled && core.is_online()) else { continue };
            if self.timer > 0 {
                return self.timer;
            }
            let answer_may_be_arriving = is_receiving && next.request.is_some();
            if !core.outbox.is_empty() || answer_may_be_arriving {
                break;
            }
            // A repeat keeps its ID, so that an answer which a slow line has delayed still counts.
            let id = next.request.unwrap_or_else(|| core.session.next_id());
            let pattern = next.pattern;
            let method = if next.wanted { "subscribe" } else { "unsubscribe" };
            let sent = core.send(|out| {
                Envelope::begin(out).request_id(id.into()).method(method).path(".broker/currentClient").param(pattern);
            });
            if sent.is_ok() {
                (next.request, self.timer) = (Some(id), ANSWER_MILLIS);
                return self.timer;
            }
            *slot = None;
            core.app.event(Event::SubscriptionRefused(pattern));
        }
        u32::MAX
    }

    pub(super) fn on_response(&mut self, app: &mut impl Application, id: u32, body: Option<Body<'_>>) {
        for slot in &mut self.slots {
            let Some(asked) = slot.filter(|known| known.request == Some(id)) else { continue };
            let accepted = match body {
                Some(Body::Response(_)) => true,
                Some(Body::Error(error)) if error.code() != ErrorCode::TRY_AGAIN_LATER => false,
                _ => continue,
            };
            self.timer = 0;
            *slot = (asked.wanted && accepted).then_some(Subscription { settled: true, request: None, ..asked });
            if asked.wanted && !accepted {
                app.event(Event::SubscriptionRefused(asked.pattern));
            }
        }
    }
}
