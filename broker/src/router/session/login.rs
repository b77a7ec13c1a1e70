//! The methods before a session: `hello`, `workflows`, `revokeToken` and `login`.

use std::time::{Duration, Instant};

use rand::RngExt;
use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::ErrorCode;
use tracing::{info, warn};

use super::LOGIN_SIZE;
use super::refusal::{self, AFTER_A_FAILURE, Refused};
use crate::auth::{AUDIT, Admission, Authenticator, Basis, Credentials, Grant, LoginRequest, Placement};
use crate::router::context::Context;
use crate::router::message::{LinkId, Refusal, Request};
use crate::router::origin::Origin;
use crate::router::tables::{
    Agenda, Budgets, Candidate, Claim, Health, Lines, Links, Logins, Purpose, Sessions, Stage, Waiting,
};
use crate::url::Window;

const METHODS: [&str; 4] = ["hello", "login", "workflows", "revokeToken"];
const LOG_IN_FIRST: Refusal = Refusal::fixed(ErrorCode::LOGIN_REQUIRED, "log in first");
const NAMELESS: &str = "not mounted: its login has neither a device ID nor a mount point";
/// How a request starts that has the meta key 1, as the specification asks.
const WITH_TYPE_ID: &[u8] = &[0x01, 0x8b, 0x41];
/// For how long a device on a line may repeat a `login` whose answer it missed.
const REPEAT_WINDOW: Duration = Duration::from_secs(15);

#[inline]
pub(in crate::router) fn is_login_method(request: &Request<'_>) -> bool {
    request.path.is_empty() && METHODS.contains(&request.method)
}

/// What a login says of the peer's receive buffer.
fn window_of(request: &Request<'_>, login: &LoginRequest<'_>) -> Option<Window> {
    // Mere clients and pySHV run on hosts, and need no pacing. pySHV alone leaves the meta key 1 out.
    let is_pyshv = !request.arrived.payload.starts_with(WITH_TYPE_ID);
    let is_host = is_pyshv || !login.has_device_option;
    login.receive_window.map(Window::Bytes).or(is_host.then_some(Window::Unlimited))
}

pub(in crate::router) struct LoginMethods<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) sessions: &'a Sessions,
    pub(in crate::router) auth: &'a mut Authenticator,
    pub(in crate::router) logins: &'a mut Logins,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) lines: &'a mut Lines,
    pub(in crate::router) health: &'a mut Health,
    pub(in crate::router) waiting: &'a mut Waiting,
    pub(in crate::router) agenda: &'a mut Agenda,
}

impl LoginMethods<'_> {
    /// Any request from a link that has no session.
    pub(in crate::router) fn before_login(&mut self, request: &Request<'_>) -> Result<(), Refusal> {
        let link = request.from;
        if self.links[link].origin().is_outgoing() || !is_login_method(request) {
            return Err(LOG_IN_FIRST);
        }
        let in_progress = self.logins.candidate(link).map(|candidate| candidate.requester.request_id());
        if request.method == "login" && in_progress.is_some() && in_progress == request.header.request_id {
            self.links.reply(self.budgets, request, |response| response.delay(0.0));
            return Ok(());
        }

        let param = request.param.ok_or(Refusal::NO_SUCH_CALL)?;
        let result = match request.method {
            "hello" => self.hello(link),
            "workflows" => self.auth.workflows(&self.links[link].origin().listener.label),
            "revokeToken" => return self.revoke_token(request, param),
            _ if in_progress.is_some() => return Err(Refusal::later("another login is in progress")),
            _ => return self.login(request, param),
        };
        self.links.reply(self.budgets, request, |response| response.result(&result));
        Ok(())
    }

    /// A login method in a session is refused, unless a line has lost the answer to `login`.
    pub(in crate::router) fn after_login(&mut self, request: &Request<'_>) -> Result<(), Refusal> {
        request.param.ok_or(Refusal::NO_SUCH_CALL)?;
        let window = REPEAT_WINDOW + self.links[request.from].time_of(LOGIN_SIZE);
        let is_repeat = self.sessions.get(request.from).is_some_and(|session| {
            session.login_id == request.header.request_id && self.context.now() < session.since + window
        });
        if !is_repeat || request.method != "login" {
            return Err(Refusal::fixed(ErrorCode::METHOD_NOT_FOUND, "already logged in"));
        }
        self.links.reply(self.budgets, request, |response| response.empty());
        Ok(())
    }

    fn hello(&mut self, link: LinkId) -> Value {
        if let Some(problems) = self.lines.join_problems(self.links[link].origin()) {
            problems.on_hello();
        }
        let nonce = self.logins.nonce(link, || hex::encode(self.auth.random.random::<[u8; 12]>()));
        Value::map([("nonce", nonce.into())])
    }

    /// A login whose credentials are good becomes a candidate, which `admission` takes further.
    fn login(&mut self, request: &Request<'_>, param: Raw<'_>) -> Result<(), Refusal> {
        let link = request.from;
        let origin = self.links[link].origin().clone();
        if let Some(problems) = self.lines.join_problems(&origin) {
            problems.on_login();
        }
        let login = LoginRequest::parse(param, origin.listener.admission == Admission::Credentials);
        let login = login.map_err(|problem| self.refuse(link, None, Refusal::invalid(problem), None))?;
        self.logins.set_ignores_answers(link, login.is_from_libs4c());
        let grant = self.authenticate(link, &origin, &login)?;

        let device_id = match &grant.basis {
            Basis::Device { id, .. } => Some(id.clone()),
            _ => login.device_id.map(Into::into),
        };
        let placement = Placement::decide(self.context.config, &grant, device_id.as_deref(), login.mount_point);
        let placement =
            placement.map_err(|problem| self.refuse(link, Some(&grant.user), Refusal::failed(problem), None))?;
        if let Some(remark) = &placement.remark {
            warn!(user = &*grant.user, from = %origin, "{remark}");
        }

        let settings = self.context.config.login;
        let idle_timeout = login.idle_seconds.map_or(settings.idle_timeout, Duration::from_secs);
        // The same token again: a fresh one would outlive the revocation of a stolen one.
        let token = match login.credentials {
            Credentials::Token(token) if login.wants_session => Some(token.into()),
            _ => None,
        };
        let candidate = Candidate {
            requester: self.links.requester(request),
            idle_timeout: idle_timeout.min(settings.max_idle_timeout).min(grant.rights.terms.idle_timeout),
            grant,
            device_id,
            asked_mount_point: login.mount_point.map(Into::into),
            claim: Claim::new(placement.mount),
            subscriptions: placement.subscriptions,
            wants_session: login.wants_session,
            token,
            stage: Stage::NotStored,
            used_plain_login: matches!(login.credentials, Credentials::Plain { .. }),
            window: window_of(request, &login),
            wants_line_progress: login.wants_line_progress,
            remark: placement.remark.or_else(|| login.is_nameless_device().then(|| NAMELESS.into())),
        };
        self.logins.keep_candidate(link, Box::new(candidate));
        self.logins.mark_ready(link);
        Ok(())
    }

    fn authenticate(&mut self, link: LinkId, origin: &Origin, login: &LoginRequest<'_>) -> Result<Grant, Refusal> {
        self.agenda.read_clock(self.auth, *self.context.clocks);
        let (now, user) = (self.context.now(), login.credentials.user());
        let throttled_as = self.throttled_as(origin, login);
        if let Some(until) = self.blocked_until(link, origin, throttled_as).filter(|&until| until > now) {
            self.allow_for_delay(link, until);
            let wait = format!("{AFTER_A_FAILURE}; try again in {} s", (until - now).as_secs_f32().ceil());
            return Err(self.refuse(link, user, Refusal::later(wait), None));
        }

        self.auth.verify(origin.entrance(), login, &self.logins.nonces(link)).map_err(|denial| {
            if denial.is_guess {
                self.delay_next_login(link, origin, throttled_as);
            }
            self.refuse(link, user, Refusal::failed(denial.public()), Some(denial.to_string()))
        })
    }

    /// The name under which failures count across connections. Over HTTP, tokens share the empty one.
    fn throttled_as<'l>(&self, origin: &Origin, login: &LoginRequest<'l>) -> Option<&'l str> {
        // A session token cannot be guessed, so a neighbour's failures need not shut its bearer out.
        let is_session = matches!(login.credentials, Credentials::Token(token) if self.auth.is_session_token(token));
        login.credentials.user().or((origin.listener.is_http && !is_session).then_some(""))
    }

    fn blocked_until(&self, link: LinkId, origin: &Origin, throttled_as: Option<&str>) -> Option<Instant> {
        let address = origin.address();
        let of_place = origin.is_on_bus().then(|| self.auth.throttle.blocked_until("", &address)).flatten();
        let of_user = throttled_as.and_then(|user| self.auth.throttle.blocked_until(user, &address));
        self.links[link].retry_at().max(of_place).max(of_user)
    }

    fn delay_next_login(&mut self, link: LinkId, origin: &Origin, throttled_as: Option<&str>) {
        let (now, delay, address) = (self.context.now(), self.context.config.login.retry_delay, origin.address());
        self.links.delay_login(link, now + delay);
        self.allow_for_delay(link, now + delay);
        if origin.is_on_bus() {
            self.auth.throttle.block(&address, now, delay);
        }
        if let Some(user) = throttled_as {
            self.auth.throttle.note_failure(user, &address, now, delay);
        }
    }

    /// Time spent waiting on the broker does not count against the peer.
    fn allow_for_delay(&mut self, link: LinkId, ends: Instant) {
        self.logins.extend_deadline(link, ends + self.context.config.login.timeout);
    }

    fn refuse(&mut self, link: LinkId, user: Option<&str>, refusal: Refusal, cause: Option<String>) -> Refusal {
        refusal::report(
            self.context,
            self.logins,
            self.links,
            self.lines,
            self.health,
            Refused { link, user, refusal, cause },
        )
    }

    /// Succeeds for any String, so that it tells nobody which tokens exist.
    fn revoke_token(&mut self, request: &Request<'_>, param: Raw<'_>) -> Result<(), Refusal> {
        let token = param.as_str().ok_or(Refusal::invalid("the parameter of `revokeToken` is a String"))?;
        self.waiting.check_room_for_write()?;
        if self.auth.is_costly(token) && !self.logins.take_costly_check(request.from) {
            return Err(Refusal::later("that is enough for one connection"));
        }
        self.agenda.read_clock(self.auth, *self.context.clocks);
        if let Some(token) = self.auth.revoke(token, false).map_err(|denial| Refusal::failed(denial.public()))? {
            info!(target: AUDIT, token, from = %self.links[request.from].origin(), "a token was revoked by its bearer");
        }
        // A credential that waits for approval is in no table yet, and goes with its session.
        if let Some((holder, _)) =
            self.sessions.quarantined().find(|(_, session)| session.grant.awaits_approval_of(token))
        {
            self.links.close_soon(holder, "its credential was revoked");
        }

        let requester = self.links.requester(request);
        // Also for a repeat, whose first try may have failed to reach the disk.
        if self.auth.ledger.has_unsaved_withdrawals() {
            self.waiting.wait_for_write(requester, Purpose::Answer(Value::Null));
        } else {
            self.links.answer_late(self.budgets, &requester, Ok(Value::Null));
        }
        Ok(())
    }
}
