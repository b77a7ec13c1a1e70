//! Finding a login its mount point.
//!
//! A place that the same identity holds may belong to the device's own former self, behind a
//! connection that is dead without anyone having noticed. So the holder is pinged: any message from
//! it keeps its place, and silence loses it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::Value;

use super::admission::Candidate;
use super::dial::PING_ID;
use super::link::Session;
use super::message::Refusal;
use super::{LinkId, Router};
use crate::config::MountRule;

const PROBE_TIME: Duration = Duration::from_secs(2);
/// Of many sessions with one identity, only the longest silent are asked.
const MOST_PROBED: usize = 8;

/// User and device ID.
type Identity = (Arc<str>, Option<Arc<str>>);

pub(super) enum Place {
    /// `None` for a peer that is not to be mounted.
    Free(Option<String>),
    Undecided,
}

/// One login's search for its place.
pub(super) struct Claim {
    rule: Option<MountRule>,
    /// When the probe ends, once there has been one.
    probe_ends: Option<Instant>,
    /// The probe was over, but the holder's line was still moving bytes.
    look_again_at: Option<Instant>,
    silent: Vec<LinkId>,
    /// The place of a probed holder that has gone.
    inherited: Option<String>,
}

impl Claim {
    pub(super) fn new(rule: Option<MountRule>) -> Self {
        Self { rule, probe_ends: None, look_again_at: None, silent: Vec::new(), inherited: None }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.look_again_at.or(self.probe_ends).filter(|_| !self.silent.is_empty())
    }
}

#[derive(Default)]
pub(super) struct Claims {
    /// Sessions whose place has a counter in it, and so cannot be found by its path.
    counted: HashMap<Identity, Vec<LinkId>>,
    /// For each rule, a counter below which every place is taken. Forgotten when any device leaves.
    first_free: HashMap<MountRule, usize>,
}

impl Claims {
    #[cfg(any(test, feature = "fuzzing"))]
    pub(super) fn is_empty(&self) -> bool {
        self.counted.is_empty() && self.first_free.is_empty()
    }

    pub(super) fn register(&mut self, id: LinkId, session: &Session, claim: &Claim) {
        if claim.rule.as_ref().is_some_and(MountRule::has_counter) {
            self.counted.entry(identity(session)).or_default().push(id);
        }
    }
}

fn identity(session: &Session) -> Identity {
    (session.grant.user.clone(), session.device_id.clone())
}

impl Router {
    pub(super) fn find_place(&mut self, id: LinkId, candidate: &mut Candidate) -> Result<Place, Refusal> {
        let who = (candidate.grant.user.clone(), candidate.device_id.clone());
        let claim = &mut candidate.claim;
        let Some(rule) = &claim.rule else { return Ok(Place::Free(None)) };
        if !claim.silent.is_empty() {
            return Ok(Place::Undecided);
        }
        let first = rule.place(0);
        if claim.probe_ends.is_none() {
            let mut twins: Vec<_> = match rule.has_counter() {
                true => self.claims.counted.get(&who).cloned().unwrap_or_default(),
                false => self
                    .mounts
                    .resolve(&first)
                    .filter(|(_, rest)| rest.is_empty())
                    .map(|(holder, _)| holder)
                    .into_iter()
                    .collect(),
            };
            twins.retain(|&holder| self.links[holder].session().is_some_and(|session| identity(session) == who));
            if !twins.is_empty() {
                twins.sort_unstable_by_key(|&holder| self.links[holder].last_message);
                twins.truncate(MOST_PROBED);
                twins.iter().for_each(|&holder| self.probe(holder, id));
                let now = self.now.monotonic;
                let slowest = twins.iter().map(|&holder| self.links[holder].exchange_time(now)).max();
                claim.probe_ends = Some(now + PROBE_TIME + slowest.unwrap_or_default());
                claim.silent = twins;
                return Ok(Place::Undecided);
            }
        }
        let inherited = claim.inherited.clone().filter(|path| rule.has_counter() && self.mounts.is_free(path));
        inherited.map_or_else(|| self.free_place(rule), Ok).map(|path| Place::Free(Some(path)))
    }

    pub(super) fn free_place(&mut self, rule: &MountRule) -> Result<String, Refusal> {
        let first = rule.place(0);
        let free =
            if rule.has_counter() { self.count_up(rule) } else { self.mounts.is_free(&first).then(|| first.clone()) };
        free.ok_or_else(|| {
            Refusal::failed(format!("the mount point {first:?} is in use, or lies above or below one that is"))
        })
    }

    fn count_up(&mut self, rule: &MountRule) -> Option<String> {
        let start = self.claims.first_free.get(rule).copied().unwrap_or(0);
        // Each client can be in the way of one place, unless it is in the way of them all.
        let counter = (start..=self.clients.len()).find(|&counter| self.mounts.is_free(&rule.place(counter)))?;
        if counter > 0 {
            self.claims.first_free.insert(rule.clone(), counter);
        }
        Some(rule.place(counter))
    }

    fn probe(&mut self, holder: LinkId, challenger: LinkId) {
        let Some(session) = self.links[holder].session_mut() else { return };
        if !session.challengers.contains(&challenger) {
            session.challengers.push(challenger);
        }
        self.ask(holder, PING_ID, ".app", "ping", &Value::Null);
    }

    /// Any message feeds the watchdog, and answers a probe.
    #[inline]
    pub(super) fn note_alive(&mut self, id: LinkId) {
        let link = &mut self.links[id];
        link.last_message = self.now.monotonic;
        if let Some(session) = link.session_mut().filter(|session| !session.challengers.is_empty()) {
            for challenger in std::mem::take(&mut session.challengers) {
                self.settle_probe(challenger, id, None);
            }
        }
    }

    pub(super) fn on_probe_timeout(&mut self, id: LinkId) {
        let now = self.now.monotonic;
        let Some(claim) = self.claim_of(id) else { return };
        let (Some(&holder), Some(deadline)) = (claim.silent.first(), claim.probe_ends) else { return };
        let deadline_on_line = self.links[holder].allow_for_line(deadline);
        if deadline_on_line > now {
            self.claim_of(id).into_iter().for_each(|claim| claim.look_again_at = Some(deadline_on_line));
            return self.extend_login(id, deadline_on_line);
        }
        self.counters.mounts_taken_over += 1;
        self.doom(holder, "it did not answer when the same device logged in again");
    }

    fn claim_of(&mut self, id: LinkId) -> Option<&mut Claim> {
        Some(&mut self.links.get_mut(id)?.login_mut()?.candidate.as_mut()?.claim)
    }

    pub(super) fn release_claim(&mut self, id: LinkId, session: &Session) {
        if session.mount_point.is_none() {
            return;
        }
        self.claims.first_free.clear();
        let who = identity(session);
        if let Some(twins) = self.claims.counted.get_mut(&who) {
            twins.retain(|&twin| twin != id);
            if twins.is_empty() {
                self.claims.counted.remove(&who);
            }
        }
        for &challenger in &session.challengers {
            self.settle_probe(challenger, id, session.mount_point.clone());
        }
    }

    /// `vacated` is the holder's place if it has gone, and `None` if it has answered.
    fn settle_probe(&mut self, challenger: LinkId, holder: LinkId, vacated: Option<String>) {
        let Some(claim) = self.claim_of(challenger).filter(|claim| claim.silent.contains(&holder)) else { return };
        claim.silent.retain(|&other| other != holder && vacated.is_none());
        claim.inherited = vacated;
        self.resumable.push_back(challenger);
    }
}
