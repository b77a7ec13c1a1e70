//! The broker as a client: its own requests, and logging in over a `[[connect]]` entry.

use std::time::Duration;

use rand::RngExt;
use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::{Access, Envelope, ErrorCode, Header, RemoteError};
use tracing::{info, warn};

use super::claim::Claim;
use super::link::Session;
use super::login::LOGIN_SIZE;
use super::{LinkId, Router, pacer};
use crate::auth::AUDIT;
use crate::config::{Connect, MountRule};
use crate::url::Window;

pub(super) const PING_ID: i64 = 1;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const PING_PERIOD: Duration = Duration::from_secs(10);

pub(super) type Answer<'a> = Result<Raw<'a>, RemoteError<'a>>;

/// Each try has its own, so that a line's late answer is not taken for a new one. `login` has the next.
fn hello_id(epoch: u32) -> i64 {
    0x4000_0000 + 2 * i64::from(epoch % 0x1000_0000)
}

impl Router {
    /// The answer comes to [`on_own_response`](Self::on_own_response).
    pub(super) fn ask(&mut self, to: LinkId, id: i64, path: &str, method: &str, param: &Value) {
        // Some devices cannot answer a request that has no caller ID.
        let callers: &[_] = if self.links[to].origin.is_outgoing() { &[] } else { &[0] };
        self.send(to, &[], |out| {
            let head =
                Envelope::begin(out).request_id(id).callers(callers).method(method).path(path).access(Access::BROWSE);
            if param.is_null() { head.empty() } else { head.param(param) }
        });
    }

    pub(super) fn dial(&mut self, id: LinkId) {
        // On a line this is also the pause between tries. Either outlasts a probe of our old mount.
        let millis = if self.links[id].origin.is_line() { self.auth.random.random_range(4000..8000) } else { 10_000 };
        let link = &mut self.links[id];
        let deadline = self.now.monotonic + Duration::from_millis(millis) + link.time_of(LOGIN_SIZE);
        link.login_mut().into_iter().for_each(|login| login.deadline = Some(deadline));
        self.ask(id, hello_id(self.links[id].epoch), "", "hello", &Value::Null);
    }

    pub(super) fn keep_pinging(&mut self, id: LinkId) {
        self.links[id]
            .session_mut()
            .into_iter()
            .for_each(|session| session.ping_at = Some(self.now.monotonic + PING_PERIOD));
        self.arm(id);
    }

    pub(super) fn ping(&mut self, id: LinkId) {
        let now = self.now.monotonic;
        let link = &mut self.links[id];
        let answer_due = now + PING_PERIOD + link.exchange_time(now);
        // Later pings to a peer that is silent must not put its watchdog off again and again.
        let is_first_unanswered = now <= link.last_message + PING_PERIOD;
        let is_slow = link.transit.is_some();
        if let Some(session) = link.session_mut().filter(|_| is_slow && is_first_unanswered) {
            session.ping_answer_due = Some(answer_due);
        }
        self.keep_pinging(id);
        self.ask(id, PING_ID, ".app", "ping", &Value::Null);
    }

    pub(super) fn on_own_response(&mut self, from: LinkId, header: &Header<'_>, answer: Answer<'_>) {
        let (link, id) = (&self.links[from], header.request_id.unwrap_or_default());
        let (listener, is_online, epoch) = (link.origin.listener.clone(), link.session().is_some(), link.epoch);
        match (&listener.connect, is_online, answer) {
            (Some(_), true, Err(error)) if error.code() == ErrorCode::LOGIN_REQUIRED => {
                self.doom(from, "the other broker has lost the session");
            }
            (_, true, _) if id == PING_ID || pacer::PING_IDS.contains(&id) => {}
            (_, true, _) if self.on_child_answer(from, id, answer) => {}
            (Some(connect), false, _) if id & !1 == hello_id(epoch) => {
                if let Err(problem) = self.continue_login(from, connect, id, answer) {
                    warn!(to = listener.name, "cannot log in to the other broker: {problem}");
                    self.note_join_problem(from, Some(&format!("cannot log in to the other broker: {problem}")));
                    if !self.links[from].origin.is_line() {
                        self.doom(from, "the login has failed");
                    }
                }
            }
            _ => self.counters.stray_responses += 1,
        }
    }

    fn continue_login(&mut self, link: LinkId, connect: &Connect, id: i64, answer: Answer<'_>) -> Result<(), String> {
        let result = answer.map_err(|error| error.message().to_owned())?;
        if id % 2 == 0 {
            let nonce = result.field("nonce").and_then(Raw::as_str).unwrap_or_default();
            self.ask(link, id + 1, "", "login", &connect.url.login_param(nonce, IDLE_TIMEOUT.as_secs() as i64, false));
            return Ok(());
        }
        let rule = connect.mount_point.as_deref().map(MountRule::exactly);
        let mount_point =
            rule.as_ref().map(|rule| self.free_place(rule)).transpose().map_err(|refusal| refusal.message)?;
        let (client, grant) = (self.next_client_id(), self.auth.grant_roles("connect", connect.roles.clone()));
        info!(target: AUDIT, client, to = %connect.url.address, mount = mount_point, "connected to another broker");
        let session = Session::new(client, grant, IDLE_TIMEOUT, self.now.monotonic);
        self.begin_session(link, session);
        self.start_pacing(link, Some(Window::Unlimited));
        self.note_join_problem(link, None);
        self.keep_pinging(link);
        self.install(link, &Claim::new(rule), mount_point, &connect.subscriptions);
        self.ask_if_broker(link, false);
        Ok(())
    }
}
