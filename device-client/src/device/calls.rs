//! Calls that the device makes.

use shvhub_protocol::{Body, Envelope};

use super::{Core, Device};
use crate::chainpack::Encode;
use crate::{Application, CallError, CallId, Event, Framing, SendError};

#[derive(Clone, Copy)]
struct OpenCall {
    id: u32,
    timeout: u32,
    /// `None` until the next reading of the clock: the last one may be long past.
    left: Option<u32>,
}

pub(super) struct Calls<const N: usize>([Option<OpenCall>; N]);

impl<'a, A: Application, F: Framing, const L: usize, const S: usize> Device<'a, A, F, 0, L, S> {
    /// Makes room for `N` [calls](Self::call) to be open at once.
    pub fn with_calls<const N: usize>(self) -> Device<'a, A, F, N, L, S> {
        let Self { inbox, core, later, subscriptions, .. } = self;
        Device { inbox, core, calls: Calls::new(), later, subscriptions }
    }
}

impl<A: Application, F: Framing, const C: usize, const L: usize, const S: usize> Device<'_, A, F, C, L, S> {
    /// Calls a method anywhere in the broker's tree. The outcome arrives as [`Event::Response`].
    /// The time-out starts anew whenever the callee reports progress.
    pub fn call<P: Encode + ?Sized>(
        &mut self,
        path: &str,
        method: &str,
        param: &P,
        timeout_millis: u32,
    ) -> Result<CallId, SendError> {
        const { assert!(C > 0, "make room for calls with `Device::with_calls`") };
        let id = self.core.session.next_id();
        let Self { calls, core, inbox, .. } = self;
        calls.open(id, timeout_millis, || {
            core.send_own(inbox, |out| {
                Envelope::begin(out).request_id(id.into()).method(method).path(path).param(param)
            })
        })?;
        Ok(CallId(id))
    }
}

impl<const N: usize> Calls<N> {
    /// Takes a slot for the call, if there is one and `send` succeeds.
    pub(super) fn open(
        &mut self,
        id: u32,
        timeout: u32,
        send: impl FnOnce() -> Result<(), SendError>,
    ) -> Result<(), SendError> {
        let slot = self.0.iter_mut().find(|slot| slot.is_none()).ok_or(SendError::NoSlot)?;
        send()?;
        *slot = Some(OpenCall { id, timeout, left: None });
        Ok(())
    }

    pub(super) fn new() -> Self {
        Self([None; N])
    }

    pub(super) fn elapse(&mut self, millis: u32) {
        for call in self.0.iter_mut().flatten() {
            call.left = Some(call.left.map_or(call.timeout, |left| left.saturating_sub(millis)));
        }
    }

    /// Returns the milliseconds until the next time-out.
    pub(super) fn expire<A: Application, F>(&mut self, core: &mut Core<'_, A, F>) -> u32 {
        self.fail_where(&mut core.app, CallError::TimedOut, |call| call.left == Some(0));
        self.0.iter().flatten().map(|call| call.left.unwrap_or(0)).min().unwrap_or(u32::MAX)
    }

    pub(super) fn fail_all(&mut self, app: &mut impl Application) {
        self.fail_where(app, CallError::Offline, |_| true);
    }

    fn fail_where(&mut self, app: &mut impl Application, error: CallError<'_>, select: impl Fn(&OpenCall) -> bool) {
        for call in self.0.iter_mut().filter_map(|slot| slot.take_if(|call| select(call))) {
            app.event(Event::Response(CallId(call.id), Err(error)));
        }
    }

    pub(super) fn on_response(&mut self, app: &mut impl Application, id: u32, body: Option<Body<'_>>) {
        for slot in &mut self.0 {
            let Some(call) = slot.as_mut().filter(|call| call.id == id) else { continue };
            let outcome = match body {
                Some(Body::Delay(_)) => {
                    call.left = Some(call.timeout);
                    continue;
                }
                Some(Body::Response(result)) => Ok(result),
                Some(Body::Error(error)) => Err(CallError::Remote(error)),
                _ => Err(CallError::Unreadable),
            };
            *slot = None;
            app.event(Event::Response(CallId(id), outcome));
        }
    }
}
