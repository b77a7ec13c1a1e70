//! The place of one kind of service in the host, whether or not the configuration asks for it.

use std::task;
use std::time::Instant;

use super::health::StatusRow;
use super::runner::Runner;
use super::service::{Backend, Clocks, Service, Shared};
use crate::config::Config;
use crate::router::ServiceLink;

/// A [`Runner`] with its type erased. Each method does nothing while the service does not run.
pub(super) trait Slot<M: Shared> {
    fn set_time(&mut self, now: Clocks);
    /// `None` stops the service for good.
    fn configure(&mut self, config: Option<&Config>, shared: &mut M);
    /// Drops a service that has stopped, and starts one that is wanted. Returns whether it has done either.
    fn start_or_drop(&mut self, shared: &mut M, now: Clocks) -> bool;
    fn is_running(&self) -> bool;
    fn has_link(&self) -> bool;
    fn open_link(&mut self, shared: &M) -> Option<ServiceLink>;
    fn update_subscriptions(&mut self, shared: &M);
    fn on_link_ended(&mut self, shared: &mut M);
    fn takes_input(&self) -> bool;
    fn output(&mut self) -> Option<&mut Vec<u8>>;
    fn on_payload(&mut self, payload: &[u8], shared: &mut M);
    fn on_change(&mut self, change: &M::Change, shared: &mut M);
    fn take_report(&mut self, waker: &mut task::Context<'_>, shared: &mut M) -> bool;
    fn expire_call(&mut self, shared: &mut M) -> bool;
    fn run_due_work(&mut self, shared: &mut M) -> bool;
    fn new_status(&mut self, shared: &M) -> Option<Vec<StatusRow>>;
    fn next_deadline(&self, shared: &M) -> Option<Instant>;
}

pub(super) type MakeBackend<S> = Box<dyn Fn(&<S as Service>::Settings) -> Box<dyn Backend<S>>>;

pub(super) struct SlotOf<S: Service> {
    make_backend: MakeBackend<S>,
    wanted: Option<S::Settings>,
    runner: Option<Runner<S>>,
}

impl<S: Service> SlotOf<S> {
    pub(super) fn new(make_backend: MakeBackend<S>) -> Self {
        Self { make_backend, wanted: None, runner: None }
    }
}

impl<S: Service> Slot<S::Shared> for SlotOf<S> {
    fn set_time(&mut self, now: Clocks) {
        if let Some(runner) = &mut self.runner {
            runner.set_time(now);
        }
    }

    fn configure(&mut self, config: Option<&Config>, shared: &mut S::Shared) {
        self.wanted = config.and_then(S::settings);
        let Some(runner) = &mut self.runner else { return };
        let goes_on = self.wanted.as_ref().is_some_and(|settings| runner.reload(settings, shared));
        if !goes_on {
            runner.stop(shared);
        }
    }

    fn start_or_drop(&mut self, shared: &mut S::Shared, now: Clocks) -> bool {
        let has_dropped = self.runner.take_if(|runner| runner.has_stopped()).is_some();
        let (None, Some(settings)) = (&self.runner, &self.wanted) else { return has_dropped };
        self.runner = Some(Runner::start(settings.clone(), (self.make_backend)(settings), shared, now));
        true
    }

    fn is_running(&self) -> bool {
        self.runner.is_some()
    }

    fn has_link(&self) -> bool {
        self.runner.as_ref().is_some_and(Runner::has_link)
    }

    fn open_link(&mut self, shared: &S::Shared) -> Option<ServiceLink> {
        self.runner.as_mut()?.open_link(shared)
    }

    fn update_subscriptions(&mut self, shared: &S::Shared) {
        if let Some(runner) = &mut self.runner {
            runner.update_subscriptions(shared);
        }
    }

    fn on_link_ended(&mut self, shared: &mut S::Shared) {
        if let Some(runner) = &mut self.runner {
            runner.on_link_ended(shared);
        }
    }

    fn takes_input(&self) -> bool {
        self.runner.as_ref().is_some_and(Runner::takes_input)
    }

    fn output(&mut self) -> Option<&mut Vec<u8>> {
        self.runner.as_mut().map(Runner::output)
    }

    fn on_payload(&mut self, payload: &[u8], shared: &mut S::Shared) {
        if let Some(runner) = &mut self.runner {
            runner.on_payload(payload, shared);
        }
    }

    fn on_change(&mut self, change: &<S::Shared as Shared>::Change, shared: &mut S::Shared) {
        if let Some(runner) = &mut self.runner {
            runner.on_change(change, shared);
        }
    }

    fn take_report(&mut self, waker: &mut task::Context<'_>, shared: &mut S::Shared) -> bool {
        self.runner.as_mut().is_some_and(|runner| runner.take_report(waker, shared))
    }

    fn expire_call(&mut self, shared: &mut S::Shared) -> bool {
        self.runner.as_mut().is_some_and(|runner| runner.expire_call(shared))
    }

    fn run_due_work(&mut self, shared: &mut S::Shared) -> bool {
        self.runner.as_mut().is_some_and(|runner| runner.run_due_work(shared))
    }

    fn new_status(&mut self, shared: &S::Shared) -> Option<Vec<StatusRow>> {
        self.runner.as_mut()?.new_status(shared)
    }

    fn next_deadline(&self, shared: &S::Shared) -> Option<Instant> {
        self.runner.as_ref()?.next_deadline(shared)
    }
}
