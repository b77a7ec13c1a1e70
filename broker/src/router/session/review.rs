//! Holding live sessions to the present state: ending those whose token, device record or user is
//! gone, and giving the others the rights of a new configuration.

use crate::auth::{Authenticator, Grant, Placement};
use crate::config::Config;
use crate::router::context::Context;
use crate::router::message::LinkId;
use crate::router::tables::{Budgets, Links, Logins, Sessions, Timers};

pub(in crate::router) struct Review<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) logins: &'a Logins,
    pub(in crate::router) auth: &'a mut Authenticator,
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) timers: &'a mut Timers,
}

impl Review<'_> {
    pub(in crate::router) fn check_clock(&mut self) {
        let wall_ms = self.auth.observe(*self.context.clocks);
        if self.timers.has_a_session_expired(wall_ms) {
            self.review_all();
        }
        self.timers.watch_clock(self.auth.next_expiry_ms(), *self.context.clocks);
    }

    pub(in crate::router) fn review_all(&mut self) {
        self.timers.forget_expiries();
        for (link, session) in self.sessions.iter() {
            match self.auth.standing(&session.grant) {
                Ok(expires_ms) => self.timers.note_session_expiry(expires_ms),
                Err(denial) => self.links.close_soon(link, denial.to_string()),
            }
        }
        self.timers.watch_clock(self.auth.next_expiry_ms(), *self.context.clocks);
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
