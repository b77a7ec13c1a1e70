//! From good credentials to a session.
//!
//! A [`Candidate`] may have to wait twice: for the holder of its mount point to answer a ping, and
//! for what its login changes to reach the disk.

use std::sync::Arc;
use std::time::Duration;

use tracing::{debug, info, warn};

use super::calls::FIRST_ALIAS;
use super::claim::{Claim, Place};
use super::link::{ClientId, Session, State};
use super::message::Refusal;
use super::persist::{Purpose, Requester};
use super::{LinkId, Router};
use crate::auth::{AUDIT, Admission, Grant};
use crate::url::Window;

pub(super) struct Candidate {
    pub(super) requester: Requester,
    pub(super) grant: Grant,
    pub(super) device_id: Option<Arc<str>>,
    pub(super) asked_mount_point: Option<Box<str>>,
    pub(super) claim: Claim,
    pub(super) subscriptions: Vec<String>,
    pub(super) idle_timeout: Duration,
    pub(super) wants_session: bool,
    /// For the answer.
    pub(super) token: Option<String>,
    pub(super) stage: Stage,
    pub(super) is_plain: bool,
    pub(super) window: Option<Window>,
    pub(super) wants_line_progress: bool,
    /// Why it will not be where it may expect to be.
    pub(super) remark: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Unsettled,
    Saving { depends_on_disk: bool },
    Settled,
}

impl Router {
    pub(super) fn resume_login(&mut self, id: LinkId) {
        if let Some(candidate) = self.take_candidate(id) {
            self.advance(id, candidate);
        }
    }

    pub(super) fn login_saved(&mut self, id: LinkId, saved: Result<(), Refusal>) {
        let Some(mut candidate) = self.take_candidate(id) else { return };
        match (std::mem::replace(&mut candidate.stage, Stage::Settled), saved) {
            (Stage::Saving { depends_on_disk: true }, Err(refusal)) => self.turn_away(id, &candidate, refusal),
            _ => self.advance(id, candidate),
        }
    }

    fn take_candidate(&mut self, id: LinkId) -> Option<Box<Candidate>> {
        self.links.get_mut(id)?.login_mut()?.candidate.take()
    }

    /// Takes the login as far as it can go now.
    pub(super) fn advance(&mut self, id: LinkId, mut candidate: Box<Candidate>) {
        match self.clear_the_way(id, &mut candidate) {
            Err(refusal) => self.turn_away(id, &candidate, refusal),
            Ok(Place::Free(mount_point)) => self.admit(id, *candidate, mount_point),
            Ok(Place::Undecided) => {
                self.extend_login(id, candidate.claim.deadline().unwrap_or(self.now.monotonic));
                if let Some(login) = self.links[id].login_mut() {
                    login.candidate = Some(candidate);
                }
                self.arm(id);
            }
        }
    }

    /// Changes come last, so that a device that is refused again and again wears no flash and uses up no token.
    fn clear_the_way(&mut self, id: LinkId, candidate: &mut Candidate) -> Result<Place, Refusal> {
        if matches!(candidate.stage, Stage::Saving { .. }) {
            return Ok(Place::Undecided);
        }
        self.check_capacity(id, &candidate.grant)?;
        let place = self.find_place(id, candidate)?;
        // It may have been revoked while it waited.
        let expires_ms = self.auth.standing(&candidate.grant).map_err(|denial| Refusal::failed(denial.public()))?;
        self.watch_expiry(expires_ms);
        if matches!(place, Place::Undecided) || candidate.stage == Stage::Settled {
            return Ok(place);
        }
        self.writes.check_room()?;
        let settled = self.auth.settle(&mut candidate.grant, candidate.device_id.as_deref(), candidate.wants_session);
        let settled = settled.map_err(|denial| Refusal::failed(denial.to_string()))?;
        candidate.token = settled.token.or(candidate.token.take());
        if !settled.waits {
            return Ok(place);
        }
        self.writes.wait(candidate.requester.clone(), Purpose::Login);
        candidate.stage = Stage::Saving { depends_on_disk: settled.depends_on_disk };
        Ok(Place::Undecided)
    }

    fn check_capacity(&mut self, id: LinkId, grant: &Grant) -> Result<(), Refusal> {
        let ((capacity, cause), most_waiting) = (self.client_capacity(), self.config.limits.quarantine);
        if self.links[id].origin.is_privileged() {
            Ok(())
        } else if self.clients.len() >= capacity {
            self.counters.limit_refusals += 1;
            Err(Refusal::later(format!("too many clients ({cause} allows {capacity})")))
        } else if grant.is_quarantined() && self.quarantined.len() >= most_waiting {
            Err(Refusal::later(self.over_limit("too many devices wait for approval", "quarantine", most_waiting)))
        } else {
            Ok(())
        }
    }

    fn turn_away(&mut self, id: LinkId, candidate: &Candidate, refusal: Refusal) {
        let refusal = self.log_refusal(id, Some(&candidate.grant.user), refusal, None);
        self.answer_late(&candidate.requester, Err(refusal));
    }

    fn admit(&mut self, id: LinkId, candidate: Candidate, mount_point: Option<String>) {
        let Candidate { requester, grant, device_id, claim, subscriptions, token, .. } = candidate;
        let (client, origin) = (self.next_client_id(), &self.links[id].origin);
        if origin.listener.admission == Admission::Administrator {
            debug!(client, "logged in on the admin socket");
        } else {
            let (device, mount, by) = (device_id.as_deref(), mount_point.as_deref(), grant.method());
            info!(target: AUDIT, client, user = &*grant.user, by, token = grant.token_id(), device, mount, from = %origin, "logged in");
        }
        let problem = if grant.is_quarantined() {
            Some("it waits for approval; see `shvhub quarantine list`")
        } else {
            candidate.remark.as_deref().filter(|_| mount_point.is_none())
        };
        let session = Session {
            wants_line_progress: candidate.wants_line_progress,
            device_id,
            asked_mount_point: candidate.asked_mount_point,
            login_id: (origin.is_line() && token.is_none()).then_some(requester.id),
            ..Session::new(client, grant, candidate.idle_timeout, self.now.monotonic)
        };
        self.begin_session(id, session);
        self.note_join_problem(id, problem);
        // Queued before any signal, and written only after the mount below exists.
        self.answer_late(&requester, Ok(token.into()));
        self.start_pacing(id, candidate.window);
        self.install(id, &claim, mount_point, &subscriptions);
        self.ask_if_broker(id, candidate.is_plain);
    }

    pub(super) fn begin_session(&mut self, id: LinkId, mut session: Session) {
        let link = &mut self.links[id];
        session.earlier_traffic = session.grant.rights.terms.account.as_ref().map(|_| Box::new(link.traffic));
        self.quarantined.extend(session.grant.is_quarantined().then_some(id));
        self.clients.insert(session.client, id);
        self.counters.logins += 1;
        link.last_message = self.now.monotonic;
        if let State::Login(login) = std::mem::replace(&mut link.state, State::Active(Box::new(session))) {
            self.strangers.remove(&(login.since, id));
        }
        self.arm(id);
    }

    /// Gives a session its free place and its first subscriptions.
    pub(super) fn install(&mut self, id: LinkId, claim: &Claim, mount_point: Option<String>, subscriptions: &[String]) {
        let Some(session) = self.links[id].session_mut() else { return };
        session.mount_point.clone_from(&mount_point);
        self.claims.register(id, session, claim);
        for pattern in subscriptions {
            if let Err(refusal) = self.subscribe(id, pattern, None) {
                warn!(pattern, "a configured subscription has failed: {}", refusal.message);
            }
        }
        if let Some(path) = mount_point {
            let (parent, name) = self.mounts.insert(&path, id);
            self.announce(parent, name, true, false);
            self.announce_to_exports(&path, parent, true);
        }
    }

    pub(super) fn next_client_id(&mut self) -> ClientId {
        loop {
            self.last_client = self.last_client % (FIRST_ALIAS - 1) + 1;
            if !self.clients.contains_key(&self.last_client) {
                return self.last_client;
            }
        }
    }
}
