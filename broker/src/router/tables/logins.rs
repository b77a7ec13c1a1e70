//! The links that have not logged in, and the logins that are in progress on them.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::links::Requester;
use crate::auth::{Grant, Nonces};
use crate::config::MountRule;
use crate::router::message::LinkId;
use crate::url::Window;

/// How many tokens that are costly to check one connection may present to `revokeToken`.
const COSTLY_CHECKS: u8 = 32;

/// A login whose credentials are good, and that waits for its place or for the disk.
pub(in crate::router) struct Candidate {
    pub(in crate::router) requester: Requester,
    pub(in crate::router) grant: Grant,
    pub(in crate::router) device_id: Option<Arc<str>>,
    pub(in crate::router) asked_mount_point: Option<Box<str>>,
    pub(in crate::router) claim: Claim,
    pub(in crate::router) subscriptions: Vec<String>,
    pub(in crate::router) idle_timeout: Duration,
    pub(in crate::router) wants_session: bool,
    /// For the answer.
    pub(in crate::router) token: Option<String>,
    pub(in crate::router) stage: Stage,
    pub(in crate::router) used_plain_login: bool,
    pub(in crate::router) window: Option<Window>,
    pub(in crate::router) wants_line_progress: bool,
    /// Why it will not be where it may expect to be.
    pub(in crate::router) remark: Option<String>,
}

/// How far a login is with what it has to store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::router) enum Stage {
    NotStored,
    Storing { depends_on_disk: bool },
    Stored,
}

/// One login's search for its mount point.
#[derive(Default)]
pub(in crate::router) struct Claim {
    pub(in crate::router) rule: Option<MountRule>,
    /// When the probe of the place's holders ends, once there has been one.
    probe_ends: Option<Instant>,
    /// The probe was over, but a holder's line was still moving bytes.
    look_again_at: Option<Instant>,
    silent_holders: Vec<LinkId>,
    /// The place of a probed holder that has gone.
    inherited: Option<String>,
}

impl Claim {
    pub(in crate::router) fn new(rule: Option<MountRule>) -> Self {
        Self { rule, ..Self::default() }
    }

    pub(in crate::router) fn has_probed(&self) -> bool {
        self.probe_ends.is_some()
    }

    /// `None` unless it waits for a holder.
    pub(in crate::router) fn deadline(&self) -> Option<Instant> {
        self.look_again_at.or(self.probe_ends).filter(|_| !self.silent_holders.is_empty())
    }

    /// The holder that has been silent for longest, and by when it had to answer.
    pub(in crate::router) fn first_silent_holder(&self) -> Option<(LinkId, Instant)> {
        self.silent_holders.first().copied().zip(self.probe_ends)
    }

    pub(in crate::router) fn inherited(&self) -> Option<&str> {
        self.inherited.as_deref()
    }
}

struct Login {
    since: Instant,
    deadline: Option<Instant>,
    nonces: Nonces,
    costly_checks_left: u8,
    /// The peer would miss a refusal, and wait for ever.
    ignores_answers: bool,
    candidate: Option<Box<Candidate>>,
}

#[derive(Default)]
pub(in crate::router) struct Logins {
    by_link: HashMap<LinkId, Login>,
    /// The sockets among them that may have to make room, oldest first.
    displaceable: BTreeSet<(Instant, LinkId)>,
    /// For each holder of a mount point, the logins that wait to see whether it is alive.
    challengers: HashMap<LinkId, Vec<LinkId>>,
    /// Logins that can be taken further.
    ready: VecDeque<LinkId>,
}

impl Logins {
    /// On a link that waits already, this keeps the deadline, so that resets cannot hold it open.
    pub(in crate::router) fn begin(
        &mut self,
        link: LinkId,
        now: Instant,
        deadline: Option<Instant>,
        is_displaceable: bool,
    ) {
        let login = self.by_link.entry(link).or_insert_with(|| Login {
            since: now,
            deadline,
            nonces: Nonces::default(),
            costly_checks_left: COSTLY_CHECKS,
            ignores_answers: false,
            candidate: None,
        });
        login.candidate = None;
        if let Some(nonce) = login.nonces.current.take() {
            login.nonces.before_reset = Some(nonce);
        }
        if is_displaceable {
            self.displaceable.insert((login.since, link));
        }
    }

    pub(in crate::router) fn remove(&mut self, link: LinkId) {
        if let Some(login) = self.by_link.remove(&link) {
            self.displaceable.remove(&(login.since, link));
        }
        // A fleet that logs in at once would otherwise leave a large table behind.
        if self.by_link.len() < self.by_link.capacity() / 8 {
            self.by_link.shrink_to(2 * self.by_link.len());
        }
    }

    /// The socket that has waited for longest, if it has had `grace` to log in.
    pub(in crate::router) fn oldest_displaceable(
        &self,
        grace: Duration,
        now: Instant,
        spared: Option<LinkId>,
    ) -> Option<LinkId> {
        let old_enough = self.displaceable.iter().take_while(|&&(since, _)| since + grace <= now);
        old_enough.map(|&(_, link)| link).find(|&link| Some(link) != spared)
    }

    pub(in crate::router) fn deadline(&self, link: LinkId) -> Option<Instant> {
        self.by_link.get(&link)?.deadline
    }

    pub(in crate::router) fn set_deadline(&mut self, link: LinkId, at: Instant) {
        self.update(link, |login| login.deadline = Some(at));
    }

    /// Moves a deadline later. A link that has none gets none.
    pub(in crate::router) fn extend_deadline(&mut self, link: LinkId, at: Instant) {
        self.update(link, |login| login.deadline = login.deadline.map(|deadline| deadline.max(at)));
    }

    fn update<T>(&mut self, link: LinkId, change: impl FnOnce(&mut Login) -> T) -> Option<T> {
        self.by_link.get_mut(&link).map(change)
    }

    /// The same until the link is reset.
    pub(in crate::router) fn nonce(&mut self, link: LinkId, make: impl FnOnce() -> String) -> String {
        self.update(link, |login| login.nonces.current.get_or_insert_with(make).clone()).unwrap_or_default()
    }

    pub(in crate::router) fn nonces(&self, link: LinkId) -> Nonces {
        self.by_link.get(&link).map(|login| login.nonces.clone()).unwrap_or_default()
    }

    /// Returns whether the link had one left.
    pub(in crate::router) fn take_costly_check(&mut self, link: LinkId) -> bool {
        let take = |login: &mut Login| {
            let had_one = login.costly_checks_left > 0;
            login.costly_checks_left -= u8::from(had_one);
            had_one
        };
        self.update(link, take).unwrap_or(false)
    }

    pub(in crate::router) fn ignores_answers(&self, link: LinkId) -> bool {
        self.by_link.get(&link).is_some_and(|login| login.ignores_answers)
    }

    pub(in crate::router) fn set_ignores_answers(&mut self, link: LinkId, ignores_answers: bool) {
        self.update(link, |login| login.ignores_answers = ignores_answers);
    }

    pub(in crate::router) fn candidate(&self, link: LinkId) -> Option<&Candidate> {
        self.by_link.get(&link)?.candidate.as_deref()
    }

    pub(in crate::router) fn take_candidate(&mut self, link: LinkId) -> Option<Box<Candidate>> {
        self.update(link, |login| login.candidate.take())?
    }

    pub(in crate::router) fn keep_candidate(&mut self, link: LinkId, candidate: Box<Candidate>) {
        self.update(link, |login| login.candidate = Some(candidate));
    }

    pub(in crate::router) fn mark_ready(&mut self, link: LinkId) {
        self.ready.push_back(link);
    }

    #[inline]
    pub(in crate::router) fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(in crate::router) fn next_ready(&mut self) -> Option<LinkId> {
        self.ready.pop_front()
    }

    /// `claim` is that of `challenger`, whose candidate is out of the table meanwhile.
    pub(in crate::router) fn start_probe(
        &mut self,
        challenger: LinkId,
        claim: &mut Claim,
        holders: Vec<LinkId>,
        ends: Instant,
    ) {
        for &holder in &holders {
            let challengers = self.challengers.entry(holder).or_default();
            if !challengers.contains(&challenger) {
                challengers.push(challenger);
            }
        }
        claim.silent_holders = holders;
        claim.probe_ends = Some(ends);
    }

    pub(in crate::router) fn prolong_probe(&mut self, challenger: LinkId, until: Instant) {
        if let Some(claim) = self.claim_mut(challenger) {
            claim.look_again_at = Some(until);
        }
    }

    fn claim_mut(&mut self, link: LinkId) -> Option<&mut Claim> {
        Some(&mut self.by_link.get_mut(&link)?.candidate.as_mut()?.claim)
    }

    /// Any message answers a probe.
    #[inline]
    pub(in crate::router) fn note_holder_alive(&mut self, holder: LinkId) {
        if !self.challengers.is_empty() {
            self.end_probes(holder, None);
        }
    }

    pub(in crate::router) fn note_holder_gone(&mut self, holder: LinkId, mount_point: &str) {
        self.end_probes(holder, Some(mount_point));
    }

    fn end_probes(&mut self, holder: LinkId, vacated: Option<&str>) {
        for challenger in self.challengers.remove(&holder).unwrap_or_default() {
            let Some(claim) = self.claim_mut(challenger).filter(|claim| claim.silent_holders.contains(&holder)) else {
                continue;
            };
            // One free place is enough, so the other holders need not answer then.
            claim.silent_holders.retain(|&other| other != holder && vacated.is_none());
            claim.inherited = vacated.map(Into::into);
            self.ready.push_back(challenger);
        }
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn check_invariants(
        &self,
        waiting: &BTreeSet<LinkId>,
        is_displaceable: impl Fn(LinkId) -> bool,
    ) {
        assert_eq!(*waiting, self.by_link.keys().copied().collect(), "the links without a session");
        let displaceable = self.by_link.iter().filter(|&(&link, _)| is_displaceable(link));
        assert_eq!(self.displaceable, displaceable.map(|(&link, login)| (login.since, link)).collect(), "displaceable");
        assert!(self.challengers.keys().all(|holder| !waiting.contains(holder)), "only sessions hold places");
    }
}

#[test]
fn a_reset_keeps_the_deadline_and_the_age_and_retires_the_nonce() {
    let ([old, new], start) = (super::some_links(), Instant::now());
    let after = |seconds| start + Duration::from_secs(seconds);
    let mut logins = Logins::default();
    logins.begin(old, start, Some(after(10)), true);
    logins.begin(new, after(1), None, true);
    logins.nonce(old, || "first".into());
    logins.begin(old, after(5), Some(after(15)), true);

    assert_eq!(logins.deadline(old), Some(after(10)));
    assert_eq!((logins.nonces(old).current, logins.nonces(old).before_reset), (None, Some("first".into())));
    let oldest = |now, spared| logins.oldest_displaceable(Duration::from_secs(2), after(now), spared);
    assert_eq!([oldest(9, None), oldest(3, Some(old)), oldest(2, Some(old))], [Some(old), Some(new), None]);
}
