//! Requests that are answered when the server has done something: written to the disk, read the
//! configuration, or closed a port.
//!
//! Changes that arrive during one write share the next, so a fleet that logs in at once costs a few syncs.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use shvhub_chainpack::Value;

use super::links::Requester;
use crate::router::message::Refusal;

const MOST_FOR_THE_DISK: usize = 32_768;
/// How soon a revocation that the disk has refused is written again, if nothing else is.
const RETRY_PAUSE: Duration = Duration::from_secs(30);
const MOST_FOR_RELOADS: usize = 4;
const MOST_FOR_PORTS: usize = 64;

pub(in crate::router) enum Purpose {
    /// A login waits for what it has changed.
    Login,
    Answer(Value),
}

#[derive(Default)]
pub(in crate::router) struct Waiting {
    next_write: Vec<(Requester, Purpose)>,
    current_write: Option<Vec<(Requester, Purpose)>>,
    retry_at: Option<Instant>,
    is_retry_due: bool,
    reloads: VecDeque<Requester>,
    ports: BTreeMap<u64, Requester>,
    last_port_ticket: u64,
}

impl Waiting {
    /// Ask before changing anything.
    pub(in crate::router) fn check_room_for_write(&self) -> Result<(), Refusal> {
        if self.next_write.len() >= MOST_FOR_THE_DISK {
            return Err(Refusal::later("too many changes are waiting for the disk"));
        }
        Ok(())
    }

    pub(in crate::router) fn wait_for_write(&mut self, requester: Requester, purpose: Purpose) {
        self.next_write.push((requester, purpose));
    }

    pub(in crate::router) fn plan_retry(&mut self, now: Instant) {
        self.retry_at = Some(now + RETRY_PAUSE);
    }

    pub(in crate::router) fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    /// Does nothing unless a retry is planned.
    pub(in crate::router) fn retry_now(&mut self) {
        self.is_retry_due |= self.retry_at.take().is_some();
    }

    /// Returns whether a write starts now.
    #[inline]
    pub(in crate::router) fn start_write(&mut self, has_changes: bool) -> bool {
        let is_due = self.current_write.is_none() && (has_changes || self.is_retry_due || !self.next_write.is_empty());
        if is_due {
            self.retry_at = None;
            self.is_retry_due = false;
            self.current_write = Some(std::mem::take(&mut self.next_write));
        }
        is_due
    }

    /// Returns who has waited. A failure also takes back the changes that were made meanwhile.
    pub(in crate::router) fn finish_write(&mut self, has_failed: bool) -> Vec<(Requester, Purpose)> {
        let mut waiters = self.current_write.take().unwrap_or_default();
        if has_failed {
            waiters.append(&mut self.next_write);
        }
        waiters
    }

    pub(in crate::router) fn wait_for_reload(&mut self, requester: Requester) -> Result<(), Refusal> {
        if self.reloads.len() >= MOST_FOR_RELOADS {
            return Err(Refusal::later("a reload is in progress"));
        }
        self.reloads.push_back(requester);
        Ok(())
    }

    pub(in crate::router) fn finish_reload(&mut self) -> Option<Requester> {
        self.reloads.pop_front()
    }

    /// Returns the ticket for the server.
    pub(in crate::router) fn wait_for_port(&mut self, requester: Requester) -> Result<u64, Refusal> {
        if self.ports.len() >= MOST_FOR_PORTS {
            return Err(Refusal::later("too many requests for ports are in progress"));
        }
        self.last_port_ticket += 1;
        self.ports.insert(self.last_port_ticket, requester);
        Ok(self.last_port_ticket)
    }

    pub(in crate::router) fn finish_port(&mut self, ticket: u64) -> Option<Requester> {
        self.ports.remove(&ticket)
    }
}

#[test]
fn one_write_runs_at_a_time_and_a_failure_also_ends_those_behind_it() {
    let mut waiting = Waiting::default();
    assert!(!waiting.start_write(false));
    for (has_failed, told) in [(false, 1), (true, 3)] {
        waiting.wait_for_write(Requester::default(), Purpose::Login);
        assert!(waiting.start_write(false));
        waiting.wait_for_write(Requester::default(), Purpose::Login);
        assert!(!waiting.start_write(true));
        assert_eq!(waiting.finish_write(has_failed).len(), told);
    }
}
