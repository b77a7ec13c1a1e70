//! What the server reports of its own work: on the disk, the configuration and the ports.

use std::sync::Arc;

use shvhub_chainpack::Value;
use tracing::{error, info};

use super::Router;
use crate::auth::{AUDIT, Now};
use crate::config::{Config, RevocationLists};
use crate::router::counters::Counter;
use crate::router::message::{LinkId, Refusal};
use crate::router::service::LeaveReason;
use crate::router::tables::Purpose;

impl Router {
    /// The outcome of the last `Action::Save`.
    pub(crate) fn saved(&mut self, outcome: Result<(), String>, now: Now) {
        self.clocks = now;
        self.auth.saved(outcome.is_ok());
        self.health.note_write(&outcome);
        if self.auth.ledger.has_failed_withdrawals() {
            self.waiting.plan_retry(now.monotonic);
        }
        let outcome = outcome.map_err(|cause| {
            self.context().count(Counter::StoreFailures);
            error!("cannot write the state file: {cause}");
            Refusal::failed(format!("the broker cannot store that: {cause}"))
        });
        for (requester, purpose) in self.waiting.finish_write(outcome.is_err()) {
            match purpose {
                Purpose::Login if !self.links.is_still_there(&requester) => {}
                Purpose::Login => self.admissions().on_stored(requester.link(), outcome.clone()),
                Purpose::Answer(result) => {
                    self.links.answer_late(&mut self.budgets, &requester, outcome.clone().map(|()| result));
                }
            }
            self.settle();
        }
        if outcome.is_err() {
            self.review().review_changes();
        }
        self.finish();
    }

    /// `was_asked` says that this answers the oldest `Action::Reload`.
    pub(crate) fn reloaded(&mut self, outcome: Result<Arc<Config>, String>, was_asked: bool, now: Now) {
        self.clocks = now;
        let requester = if was_asked { self.waiting.finish_reload() } else { None };
        match outcome {
            Ok(config) => {
                self.reconfigure(config);
                info!(target: AUDIT, "the configuration was reloaded");
                if let Some(requester) = requester {
                    self.waiting.wait_for_write(requester, Purpose::Answer(Value::Null));
                }
            }
            Err(problem) => {
                let problem = format!("the old configuration stays in force: {problem}");
                error!("{problem}");
                if let Some(requester) = requester {
                    self.links.answer_late(&mut self.budgets, &requester, Err(Refusal::failed(problem)));
                }
            }
        }
        self.finish();
    }

    fn reconfigure(&mut self, config: Arc<Config>) {
        let old = std::mem::replace(&mut self.config, config.clone());
        self.links.configure(&config.limits);
        self.auth.configure(config);
        self.auth.drop_orphaned_sessions();
        self.review().review_changes();
        let is_retired = |&link: &LinkId| self.links[link].origin().listener.is_retired();
        let (retired, kept): (Vec<_>, Vec<_>) = self.links.ids().into_iter().partition(is_retired);
        for link in retired {
            let reason = LeaveReason::Expelled("its entry in the configuration has changed or gone".into());
            self.ending().close(link, &reason);
            // Its callers may be the next to go, and are told before that.
            self.do_follow_ups();
        }
        for link in kept {
            self.review().renew(link, &old);
        }
        self.review().renew_principals();
        self.review().review_all();
        // The count below must not be followed by changes that it includes already.
        self.settle();
        self.child_brokers().recount_all();
    }

    pub(crate) fn set_revocation_lists(&mut self, lists: RevocationLists, now: Now) {
        self.clocks = now;
        if self.auth.revocation_lists != lists {
            self.auth.revocation_lists = lists;
            self.review().review_all();
            self.finish();
        }
    }

    /// The outcome is whether the request has changed anything.
    pub(crate) fn port_answered(&mut self, ticket: u64, outcome: Result<bool, String>, now: Now) {
        self.clocks = now;
        if let Some(requester) = self.waiting.finish_port(ticket) {
            self.links.answer_late(&mut self.budgets, &requester, outcome.map(Into::into).map_err(Refusal::failed));
            self.finish();
        }
    }
}
