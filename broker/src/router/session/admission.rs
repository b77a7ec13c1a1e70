//! A login whose credentials are good, on its way to a session: it needs room, a place, and
//! sometimes the disk.

use std::collections::BTreeMap;

use tracing::{debug, info};

use super::claim::{Place, Search};
use super::installation;
use super::refusal::{self, Refused};
use crate::auth::{AUDIT, Admission, Authenticator, Grant};
use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::{LinkId, Refusal};
use crate::router::tables::{
    Agenda, Budgets, Candidate, DEFAULT_WINDOW, FollowUp, Health, Installation, Lines, Links, Logins, Mounts, Purpose,
    Resource, Session, Sessions, Stage, Timers, Waiting,
};

pub(in crate::router) struct Admissions<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) auth: &'a mut Authenticator,
    pub(in crate::router) logins: &'a mut Logins,
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) mounts: &'a mut Mounts,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) lines: &'a mut Lines,
    pub(in crate::router) health: &'a mut Health,
    pub(in crate::router) timers: &'a mut Timers,
    pub(in crate::router) waiting: &'a mut Waiting,
    pub(in crate::router) agenda: &'a mut Agenda,
}

impl Admissions<'_> {
    /// Takes the link's login as far as it can go now.
    pub(in crate::router) fn resume(&mut self, link: LinkId) {
        if let Some(candidate) = self.logins.take_candidate(link) {
            self.advance(link, candidate);
        }
    }

    /// The write that the link's login has waited for is over.
    pub(in crate::router) fn on_stored(&mut self, link: LinkId, outcome: Result<(), Refusal>) {
        let Some(mut candidate) = self.logins.take_candidate(link) else { return };
        match (std::mem::replace(&mut candidate.stage, Stage::Stored), outcome) {
            (Stage::Storing { depends_on_disk: true }, Err(refusal)) => self.turn_away(link, &candidate, refusal),
            _ => self.advance(link, candidate),
        }
    }

    fn advance(&mut self, link: LinkId, mut candidate: Box<Candidate>) {
        match self.clear_the_way(link, &mut candidate) {
            Err(refusal) => self.turn_away(link, &candidate, refusal),
            Ok(Place::Free(mount_point)) => self.admit(link, *candidate, mount_point),
            Ok(Place::Undecided) => {
                // Time spent waiting on the broker does not count against the peer.
                let wait_ends = candidate.claim.deadline().unwrap_or(self.context.now());
                self.logins.extend_deadline(link, wait_ends + self.context.config.login.timeout);
                self.logins.keep_candidate(link, candidate);
                self.links.recheck(link);
            }
        }
    }

    /// Changes come last, so that a device that is refused again and again wears no flash and uses up no token.
    fn clear_the_way(&mut self, link: LinkId, candidate: &mut Candidate) -> Result<Place, Refusal> {
        if matches!(candidate.stage, Stage::Storing { .. }) {
            return Ok(Place::Undecided);
        }
        self.check_capacity(link, &candidate.grant)?;
        let Self { context, sessions, mounts, logins, links, budgets, .. } = self;
        let place =
            Search { context: *context, sessions, mounts, logins, links, budgets }.find_place(link, candidate)?;

        // It may have been revoked while it waited.
        let expires_ms =
            self.auth.standing_of_login(&candidate.grant).map_err(|denial| Refusal::failed(denial.public()))?;
        self.timers.note_session_expiry(link, expires_ms);
        self.timers.watch_clock(self.auth.next_expiry_ms(), *self.context.clocks);
        if matches!(place, Place::Undecided) || candidate.stage == Stage::Stored {
            return Ok(place);
        }

        self.waiting.check_room_for_write()?;
        let settlement =
            self.auth.settle(&mut candidate.grant, candidate.device_id.as_deref(), candidate.wants_session);
        let settlement = settlement.map_err(|denial| Refusal::failed(denial.to_string()))?;
        candidate.token = settlement.token.or(candidate.token.take());
        if !settlement.waits {
            return Ok(place);
        }
        self.waiting.wait_for_write(candidate.requester.clone(), Purpose::Login);
        candidate.stage = Stage::Storing { depends_on_disk: settlement.depends_on_disk };
        Ok(Place::Undecided)
    }

    fn check_capacity(&self, link: LinkId, grant: &Grant) -> Result<(), Refusal> {
        if self.links[link].origin().is_privileged() {
            return Ok(());
        }
        let (capacity, cause) = self.budgets.session_capacity(self.context.limits());
        if self.budgets.total(Resource::Sessions) >= capacity && self.payer_for(grant).is_none() {
            self.context.count(Counter::LimitRefusals);
            return Err(Refusal::later(format!("too many clients ({cause} allows {capacity})")));
        }
        let most_waiting = self.context.limits().quarantine;
        if self.is_quarantine_full_for(grant) && self.payer_for_quarantine(link).is_none() {
            let problem = self.context.over_limit("too many devices wait for approval", "quarantine", most_waiting);
            return Err(Refusal::later(problem));
        }
        Ok(())
    }

    fn is_quarantine_full_for(&self, grant: &Grant) -> bool {
        grant.is_quarantined() && self.budgets.total(Resource::Quarantined) >= self.context.limits().quarantine
    }

    /// Waiting devices have no user, so they are told apart by their addresses. This gives the newest
    /// from an address that has over twice as many waiting as that of `link` would have.
    fn payer_for_quarantine(&self, link: LinkId) -> Option<LinkId> {
        let mut by_address = BTreeMap::<_, Vec<_>>::new();
        for (other, session) in self.sessions.quarantined() {
            let origin = self.links[other].origin();
            if !origin.is_privileged() {
                by_address.entry(origin.address()).or_default().push((session.since, other));
            }
        }
        let own = by_address.get(&self.links[link].origin().address()).map_or(0, Vec::len);
        let most = by_address.into_values().max_by_key(Vec::len).filter(|most| most.len() > 2 * (own + 1))?;
        most.into_iter().max().map(|(_, newest)| newest)
    }

    /// A session of the user that has far more of them than this one.
    fn payer_for(&self, grant: &Grant) -> Option<LinkId> {
        if grant.is_unproven() {
            return None;
        }
        self.budgets.payer_for_session(&grant.user, |link| !self.links[link].origin().is_privileged())
    }

    /// Only for a login that is certain to succeed, or one that fails could end session after session.
    fn make_room_for(&mut self, link: LinkId, grant: &Grant) {
        let (capacity, _) = self.budgets.session_capacity(self.context.limits());
        if self.links[link].origin().is_privileged() {
            return;
        }
        if self.budgets.total(Resource::Sessions) >= capacity
            && let Some(payer) = self.payer_for(grant)
        {
            self.links.evict(self.context, self.budgets, payer, Resource::Sessions);
        }
        if self.is_quarantine_full_for(grant)
            && let Some(payer) = self.payer_for_quarantine(link)
        {
            self.links.evict(self.context, self.budgets, payer, Resource::Quarantined);
        }
    }

    fn turn_away(&mut self, link: LinkId, candidate: &Candidate, refusal: Refusal) {
        let refused = Refused { link, user: Some(&candidate.grant.user), refusal, cause: None };
        let refusal = refusal::report(self.context, self.logins, self.links, self.lines, self.health, refused);
        self.links.answer_late(self.budgets, &candidate.requester, Err(refusal));
    }

    fn admit(&mut self, link: LinkId, candidate: Candidate, mount_point: Option<String>) {
        let Candidate { requester, grant, token, .. } = candidate;
        self.make_room_for(link, &grant);
        let origin = self.links[link].origin();
        let problem = match grant.is_quarantined() {
            true => Some("it waits for approval; see `shvhub quarantine list`"),
            false => candidate.remark.as_deref().filter(|_| mount_point.is_none()),
        };
        self.lines.note_join_problem(origin, problem);

        let session = Session {
            device_id: candidate.device_id,
            asked_mount_point: candidate.asked_mount_point,
            login_id: (origin.is_line() && token.is_none()).then_some(requester.request_id()),
            wants_line_progress: candidate.wants_line_progress,
            ..Session::new(grant, candidate.idle_timeout, self.context.now())
        };
        installation::begin_session(self.context, self.logins, self.sessions, self.links, self.budgets, link, session);
        self.log_login(link, mount_point.as_deref());

        // Queued before any signal, and written only after the follow-up below has made the mount.
        self.links.answer_late(self.budgets, &requester, Ok(token.into()));
        self.links.set_window(link, candidate.window.unwrap_or(DEFAULT_WINDOW), self.context.now());
        self.agenda.follow_up(FollowUp::Install(Box::new(Installation {
            link,
            mount_point,
            is_counted: candidate.claim.rule.is_some_and(|rule| rule.has_counter()),
            subscriptions: candidate.subscriptions,
            used_plain_login: candidate.used_plain_login,
        })));
    }

    fn log_login(&self, link: LinkId, mount: Option<&str>) {
        let Some(Session { client, grant, device_id, .. }) = self.sessions.get(link) else { return };
        let origin = self.links[link].origin();
        if origin.listener.admission == Admission::Administrator {
            return debug!(client, "logged in on the admin socket");
        }
        let (user, by, token, device) = (&*grant.user, grant.method(), grant.token_id(), device_id.as_deref());
        info!(target: AUDIT, client, user, by, token, device, mount, from = %origin, "logged in");
    }
}
