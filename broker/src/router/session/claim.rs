//! Finding a login its mount point.
//!
//! A place that the same identity holds may belong to the device's own former self, behind a
//! connection that is dead without anyone having noticed. So the holder is pinged: any message from
//! it keeps its place, and silence loses it.

use std::time::Duration;

use shvhub_chainpack::Value;

use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::{LinkId, Refusal, own_ids};
use crate::router::tables::{Budgets, Candidate, Claim, Links, Logins, Mounts, Sessions};

const PROBE_TIME: Duration = Duration::from_secs(2);
/// Of many sessions with one identity, only the longest silent are asked.
const MOST_PROBED: usize = 8;

pub(super) enum Place {
    /// `None` for a peer that is not to be mounted.
    Free(Option<String>),
    Undecided,
}

pub(super) struct Search<'a> {
    pub(super) context: Context<'a>,
    pub(super) sessions: &'a Sessions,
    pub(super) mounts: &'a mut Mounts,
    pub(super) logins: &'a mut Logins,
    pub(super) links: &'a mut Links,
    pub(super) budgets: &'a mut Budgets,
}

impl Search<'_> {
    pub(super) fn find_place(&mut self, link: LinkId, candidate: &mut Candidate) -> Result<Place, Refusal> {
        let claim = &mut candidate.claim;
        let Some(rule) = &claim.rule else { return Ok(Place::Free(None)) };
        if claim.deadline().is_some() {
            return Ok(Place::Undecided);
        }
        if !claim.has_probed() {
            let identity = (candidate.grant.user.clone(), candidate.device_id.clone());
            let mut twins = self.mounts.holders(rule, &identity);
            twins.retain(|&holder| self.sessions.get(holder).is_some_and(|session| session.identity() == identity));
            if !twins.is_empty() {
                self.probe(link, claim, twins);
                return Ok(Place::Undecided);
            }
        }

        let place = match claim.inherited() {
            Some(path) if rule.has_counter() && self.mounts.is_free(path) => path.into(),
            _ => self.mounts.free_place(rule)?,
        };
        Ok(Place::Free(Some(place)))
    }

    fn probe(&mut self, challenger: LinkId, claim: &mut Claim, mut holders: Vec<LinkId>) {
        let now = self.context.now();
        holders.sort_unstable_by_key(|&holder| self.links[holder].last_message());
        holders.truncate(MOST_PROBED);
        let mut slowest = Duration::ZERO;
        for &holder in &holders {
            self.links.ask(self.budgets, holder, own_ids::PING, ".app", "ping", &Value::Null);
            slowest = slowest.max(self.links[holder].exchange_time(now));
        }
        self.logins.start_probe(challenger, claim, holders, now + PROBE_TIME + slowest);
    }
}

pub(in crate::router) fn on_probe_timeout(
    context: Context<'_>,
    logins: &mut Logins,
    links: &mut Links,
    challenger: LinkId,
) {
    let silent = logins.candidate(challenger).and_then(|candidate| candidate.claim.first_silent_holder());
    let Some((holder, deadline)) = silent else { return };
    let deadline = links[holder].allow_for_line(deadline);
    if deadline > context.now() {
        logins.prolong_probe(challenger, deadline);
        logins.extend_deadline(challenger, deadline + context.config.login.timeout);
        return;
    }
    context.count(Counter::MountsTakenOver);
    links.close_soon(holder, "it did not answer when the same device logged in again");
}
