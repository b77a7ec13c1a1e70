//! The broker as a client: logging in over a `[[connect]]` entry.

use std::time::Duration;

use rand::RngExt;
use shvhub_chainpack::{Raw, Value};
use tracing::{info, warn};

use super::{LOGIN_SIZE, installation};
use crate::auth::{AUDIT, Authenticator};
use crate::config::{Connect, MountRule};
use crate::router::context::Context;
use crate::router::message::{Answer, LinkId, own_ids};
use crate::router::tables::{
    Agenda, Budgets, FollowUp, Health, Installation, Lines, Links, Logins, Mounts, Session, Sessions,
};
use crate::url::Window;

const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

pub(in crate::router) struct Dialler<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) auth: &'a mut Authenticator,
    pub(in crate::router) logins: &'a mut Logins,
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) mounts: &'a mut Mounts,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) lines: &'a mut Lines,
    pub(in crate::router) health: &'a mut Health,
    pub(in crate::router) agenda: &'a mut Agenda,
}

impl Dialler<'_> {
    /// Each try has its own, so that a line's late answer is not taken for a new one. `login` has the next.
    fn hello_id(&self, link: LinkId) -> i64 {
        own_ids::FIRST_FOR_LOGINS + 2 * i64::from(self.links[link].epoch() % 0x1000_0000)
    }

    pub(in crate::router) fn say_hello(&mut self, link: LinkId) {
        let Some(origin) = self.links.get(link).map(|link| link.origin()) else { return };
        // On a line this is also the pause between tries. Either outlasts a probe of our old mount.
        let millis = if origin.is_line() { self.auth.random.random_range(4000..8000) } else { 10_000 };
        let patience = Duration::from_millis(millis) + self.links[link].time_of(LOGIN_SIZE);
        self.logins.set_deadline(link, self.context.now() + patience);
        self.links.recheck(link);
        self.links.ask(self.budgets, link, self.hello_id(link), "", "hello", &Value::Null);
    }

    /// For a link that has no session. Returns whether the answer was expected.
    pub(in crate::router) fn on_answer(&mut self, link: LinkId, request_id: i64, answer: Answer<'_>) -> bool {
        let listener = self.links[link].origin().listener.clone();
        let (hello_id, login_id) = (self.hello_id(link), self.hello_id(link) + 1);
        let Some(connect) = listener.connect.as_ref().filter(|_| [hello_id, login_id].contains(&request_id)) else {
            return false;
        };
        let outcome = match answer {
            Err(error) => Err(match &connect.url.oddity {
                Some(oddity) => format!("{}; {oddity}", error.message()),
                None => error.message().into(),
            }),
            Ok(_) if request_id == login_id => self.begin_session(link, connect),
            Ok(hello) => {
                let nonce = hello.field("nonce").and_then(Raw::as_str).unwrap_or_default();
                let param = connect.url.login_param(nonce, IDLE_TIMEOUT.as_secs() as i64, false);
                self.links.ask(self.budgets, link, login_id, "", "login", &param);
                Ok(())
            }
        };
        if let Err(problem) = outcome {
            self.give_up(link, &format!("cannot log in to the other broker: {problem}"));
        }
        true
    }

    /// On a line, the deadline of this try starts the next.
    fn give_up(&mut self, link: LinkId, problem: &str) {
        let origin = self.links[link].origin();
        warn!(to = origin.listener.name, "{problem}");
        self.lines.note_join_problem(origin, Some(problem));
        self.health.report_uplink(origin, Some(problem), self.context.now());
        if !origin.is_line() {
            self.links.close_soon(link, problem);
        }
    }

    fn begin_session(&mut self, link: LinkId, connect: &Connect) -> Result<(), String> {
        let rule = connect.mount_point.as_deref().map(MountRule::exactly);
        let mount_point =
            rule.map(|rule| self.mounts.free_place(&rule)).transpose().map_err(|refusal| refusal.message)?;
        let session =
            Session::new(self.auth.grant_roles("connect", connect.roles.clone()), IDLE_TIMEOUT, self.context.now());
        let client = installation::begin_session(
            self.context,
            self.logins,
            self.sessions,
            self.links,
            self.budgets,
            link,
            session,
        );
        info!(target: AUDIT, client, to = %connect.url.address, mount = mount_point, "connected to another broker");

        self.links.set_window(link, Window::Unlimited, self.context.now());
        self.lines.note_join_problem(self.links[link].origin(), None);
        self.health.report_uplink(self.links[link].origin(), None, self.context.now());
        self.agenda.follow_up(FollowUp::KeepPinging(link));
        self.agenda.follow_up(FollowUp::Install(Box::new(Installation {
            link,
            mount_point,
            is_counted: false,
            subscriptions: connect.subscriptions.clone(),
            used_plain_login: false,
        })));
        Ok(())
    }
}
