//! Holding live sessions to the present state: ending those whose token, device record or user is
//! gone, and giving the others the rights of a new configuration.

use crate::auth::{Authenticator, Grant, Placement};
use crate::config::Config;
use crate::router::context::Context;
use crate::router::message::LinkId;
use crate::router::tables::{Budgets, Links, Logins, Principals, Sessions, Timers};

/// When more sessions than this end together, the rest are silenced at once and closed as a chore.
const CLOSED_AT_ONCE: usize = 64;

pub(in crate::router) struct Review<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) logins: &'a Logins,
    pub(in crate::router) auth: &'a mut Authenticator,
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) principals: &'a mut Principals,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) timers: &'a mut Timers,
}

impl Review<'_> {
    /// Reviews the sessions that have expired, and those that rest on a record which has changed.
    pub(in crate::router) fn review_changes(&mut self) {
        let wall_ms = self.auth.observe(*self.context.clocks);
        let mut affected = Vec::from_iter(std::iter::from_fn(|| self.timers.take_expired_session(wall_ms)));
        for record in self.auth.ledger.take_changed() {
            affected.extend(self.sessions.resting_on(record));
        }
        self.review(affected);
    }

    pub(in crate::router) fn review_all(&mut self) {
        self.review(self.sessions.iter().map(|(link, _)| link).collect());
    }

    fn review(&mut self, links: Vec<LinkId>) {
        let mut ended = 0;
        for link in links {
            let Some(session) = self.sessions.get(link) else { continue };
            match self.auth.standing(&session.grant) {
                Ok(expires_ms) => self.timers.note_session_expiry(link, expires_ms),
                Err(denial) if ended == CLOSED_AT_ONCE => self.links.close_later(link, denial.to_string()),
                Err(denial) => {
                    self.links.close_soon(link, denial.to_string());
                    ended += 1;
                }
            }
        }
        self.principals.review(|grant, _| self.auth.standing(grant).is_ok().then(|| grant.clone()));
        self.timers.watch_clock(self.auth.next_expiry_ms(), *self.context.clocks);
    }

    /// Gives the callers of services the rights of a new configuration.
    pub(in crate::router) fn renew_principals(&mut self) {
        self.principals.review(|grant, origin| self.auth.renew(grant, origin.entrance()).ok());
    }

    /// `old` is the configuration that was in force until now.
    pub(in crate::router) fn renew(&mut self, link: LinkId, old: &Config) {
        if let Err(reason) = self.renew_grant(link, old) {
            self.links.close_soon(link, reason);
        }
    }

    fn renew_grant(&mut self, link: LinkId, old: &Config) -> Result<(), String> {
        if self.logins.candidate(link).is_some() {
            return Err("the configuration changed during its login".into());
        }
        let Some(session) = self.sessions.get(link) else { return Ok(()) };
        let origin = self.links[link].origin();
        let grant = self.auth.renew(&session.grant, origin.entrance()).map_err(|denial| denial.to_string())?;

        let (device_id, asked) = (session.device_id.as_deref(), session.asked_mount_point.as_deref());
        let place =
            |config, grant: &Grant| Placement::decide(config, grant, device_id, asked).map(|placement| placement.mount);
        if !origin.is_outgoing() && place(old, &session.grant) != place(self.context.config, &grant) {
            return Err("the new configuration mounts it differently".into());
        }
        self.sessions.set_grant(self.budgets, link, grant);
        Ok(())
    }
}
