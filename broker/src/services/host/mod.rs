//! The host runs every service: start, reload, stop, status, events, requests and deadlines.
//!
//! Like the router it is a state machine. `driver` runs it on a thread, and the simulation in virtual time:
//!
//! 1. Report what happened: [`Host::configure`], [`Host::receive`], [`Host::closed`], [`Host::stop`].
//! 2. Call [`Host::step`], and carry out each [`Host::next_action`].
//! 3. Write each link's [`Host::output`], and report that with [`Host::written`].
//! 4. Unless the step had work, wait for input, a backend's waker, or [`Host::next_deadline`].

pub(super) mod backends;
mod calls;
mod context;
pub(super) mod driver;
mod health;
mod queue;
mod request;
mod runner;
mod service;
mod shares;
mod slot;

use std::collections::VecDeque;
use std::sync::Arc;
use std::task;
use std::time::Instant;

use shvhub_protocol::framing::block;

pub(super) use self::context::Context;
pub(super) use self::health::{Health, RecentLosses, StatusRow};
pub(super) use self::request::{CallerRights, Encoded, Outcome, Request, Requester};
pub(super) use self::service::{Backend, Clocks, Event, Service, Shared, Signal};
pub(super) use self::shares::Shares;
use self::slot::{Slot, SlotOf};
use crate::auth::Admission;
use crate::config::Config;
use crate::router::{Listener, Origin, ServiceLink};

/// So many reports, and so many expired calls, are handed to one service in a step.
const EVENTS_IN_A_STEP: usize = 64;
/// A larger buffer is given back when it is empty.
const MAX_IDLE_BUFFER: usize = 16 * 1024;

/// A service's number, in the order of [`Host::add`].
pub(super) type ServiceId = usize;

pub(super) enum Action {
    Open(ServiceId, ServiceLink),
    Close(ServiceId),
    /// These take the place of all rows that the service had.
    Status(ServiceId, Vec<StatusRow>),
}

#[derive(Default)]
struct LinkState {
    is_open: bool,
    /// The start of a frame whose rest has yet to come.
    partial: Vec<u8>,
    /// So much of the service's output has been written.
    written: usize,
}

pub(super) struct Host<M: Shared> {
    shared: M,
    slots: Vec<Box<dyn Slot<M>>>,
    links: Vec<LinkState>,
    actions: VecDeque<Action>,
}

/// What the router is told of the link of an [`Action::Open`].
pub(super) fn origin_of(link: ServiceLink) -> Origin {
    let listener = Listener::new(link.session.user.into(), Admission::Administrator);
    Origin::new(Arc::new(Listener { service: Some(Box::new(link)), ..listener }), None)
}

/// The first payload, and the bytes after it. `None` if it is not whole yet.
fn split_frame(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = block::split_length(bytes).ok()?;
    rest.split_at_checked(length.try_into().ok()?)
}

impl<M: Shared> Host<M> {
    pub(super) fn new(shared: M) -> Self {
        Self { shared, slots: Vec::new(), links: Vec::new(), actions: VecDeque::new() }
    }

    /// `make_backend` is called at each start of the service.
    pub(super) fn add<S: Service<Shared = M>, B: Backend<S> + 'static>(
        &mut self,
        make_backend: impl Fn(&S::Settings) -> B + 'static,
    ) {
        self.slots.push(Box::new(SlotOf::<S>::new(Box::new(move |settings| Box::new(make_backend(settings))))));
        self.links.push(LinkState::default());
    }

    pub(super) fn count_services(&self) -> usize {
        self.slots.len()
    }

    #[cfg(test)]
    pub(super) fn shared(&self) -> &M {
        &self.shared
    }

    /// At the start, and at each reload.
    pub(super) fn configure(&mut self, config: &Config, now: Clocks) {
        self.apply(Some(config), now);
    }

    /// Go on with steps until it [has stopped](Self::has_stopped).
    pub(super) fn stop(&mut self, now: Clocks) {
        self.apply(None, now);
    }

    pub(super) fn has_stopped(&self) -> bool {
        !self.slots.iter().any(|slot| slot.is_running())
    }

    fn apply(&mut self, config: Option<&Config>, now: Clocks) {
        self.set_time(now);
        for id in 0..self.slots.len() {
            self.slots[id].configure(config, &mut self.shared);
            self.pass_changes_on();
            if self.links[id].is_open && !self.slots[id].has_link() {
                self.links[id] = LinkState::default();
                self.actions.push_back(Action::Close(id));
            }
        }
        self.start_and_drop_services(now);
        self.update_subscriptions();
    }

    fn set_time(&mut self, now: Clocks) {
        self.slots.iter_mut().for_each(|slot| slot.set_time(now));
    }

    /// Returns whether any was started or dropped.
    fn start_and_drop_services(&mut self, now: Clocks) -> bool {
        let mut has_changed = false;
        for id in 0..self.slots.len() {
            if self.slots[id].start_or_drop(&mut self.shared, now) {
                self.actions.push_back(Action::Status(id, Vec::new()));
                self.pass_changes_on();
                has_changed = true;
            }
        }
        has_changed
    }

    /// One service's subscriptions can follow from what the others want.
    fn update_subscriptions(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.update_subscriptions(&self.shared));
    }

    #[inline]
    fn pass_changes_on(&mut self) {
        while let Some(change) = self.shared.next_change() {
            for slot in &mut self.slots {
                slot.on_change(&change, &mut self.shared);
            }
        }
    }

    pub(super) fn takes_input(&self, id: ServiceId) -> bool {
        self.slots[id].takes_input()
    }

    /// Takes bytes from a service's link, split anywhere.
    pub(super) fn receive(&mut self, id: ServiceId, bytes: &[u8], now: Clocks) {
        self.set_time(now);
        let mut input = std::mem::take(&mut self.links[id].partial);
        input.extend_from_slice(bytes);
        let mut rest = &input[..];
        while let Some((payload, after)) = split_frame(rest) {
            rest = after;
            self.slots[id].on_payload(payload, &mut self.shared);
            self.pass_changes_on();
        }
        self.links[id].partial = if rest.len() == input.len() { input } else { rest.into() };
    }

    /// The router has ended a service's link.
    pub(super) fn closed(&mut self, id: ServiceId, now: Clocks) {
        self.set_time(now);
        self.links[id] = LinkState::default();
        self.slots[id].on_link_ended(&mut self.shared);
        self.pass_changes_on();
    }

    pub(super) fn output(&mut self, id: ServiceId) -> &[u8] {
        match self.slots[id].output() {
            Some(output) if self.links[id].is_open => &output[self.links[id].written..],
            _ => &[],
        }
    }

    pub(super) fn written(&mut self, id: ServiceId, count: usize) {
        let (link, Some(output)) = (&mut self.links[id], self.slots[id].output()) else { return };
        link.written += count;
        if link.written > output.len() / 2 {
            output.drain(..std::mem::take(&mut link.written));
            output.shrink_to(MAX_IDLE_BUFFER.max(2 * output.len()));
        }
    }

    /// Gives each service a short turn. Returns whether any had work, and so may have more.
    pub(super) fn step(&mut self, waker: &mut task::Context<'_>, now: Clocks) -> bool {
        self.set_time(now);
        let mut had_work = self.start_and_drop_services(now);
        if had_work {
            self.update_subscriptions();
        }
        for id in 0..self.slots.len() {
            if let Some(link) = self.slots[id].open_link(&self.shared) {
                self.links[id].is_open = true;
                self.actions.push_back(Action::Open(id, link));
            }
            had_work |= self.repeat(|slot, shared| slot.take_report(waker, shared), id);
            had_work |= self.repeat(|slot, shared| slot.expire_call(shared), id);
            had_work |= self.slots[id].run_due_work(&mut self.shared);
            self.pass_changes_on();
            if let Some(rows) = self.slots[id].new_status(&self.shared) {
                self.actions.push_back(Action::Status(id, rows));
            }
        }
        had_work
    }

    /// Repeats `work` while it finds something to do. Returns whether it did at all.
    fn repeat(&mut self, mut work: impl FnMut(&mut dyn Slot<M>, &mut M) -> bool, id: ServiceId) -> bool {
        for count in 0..EVENTS_IN_A_STEP {
            if !work(&mut *self.slots[id], &mut self.shared) {
                return count > 0;
            }
            self.pass_changes_on();
        }
        true
    }

    pub(super) fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(super) fn has_actions(&self) -> bool {
        !self.actions.is_empty()
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.slots.iter().filter_map(|slot| slot.next_deadline(&self.shared)).min()
    }
}
