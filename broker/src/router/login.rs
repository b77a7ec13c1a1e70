//! The login sequence: `hello`, `workflows`, `revokeToken` and `login`.

use std::time::{Duration, Instant};

use rand::RngExt;
use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::{Envelope, ErrorCode};
use tracing::{info, warn};

use super::admission::{Candidate, Stage};
use super::claim::Claim;
use super::message::{Refusal, Request};
use super::persist::{Purpose, Requester};
use super::{LinkId, Router};
use crate::auth::{AUDIT, Admission, Basis, Credentials, Grant, LoginRequest, Nonces, Placement};
use crate::url::Window;

pub(super) const LOGIN_METHODS: [&str; 4] = ["hello", "login", "workflows", "revokeToken"];
const NAMELESS: &str = "not mounted: its login has neither a device ID nor a mount point";
const LOG_IN_FIRST: Refusal = Refusal::fixed(ErrorCode::LOGIN_REQUIRED, "log in first");
/// The bytes of `hello`, `login` and their answers, with a long token.
pub(super) const LOGIN_SIZE: usize = 600;
/// How a request starts that has the meta key 1, as the specification asks.
const WITH_TYPE_ID: &[u8] = &[0x01, 0x8b, 0x41];
/// For how long a device on a line may repeat a `login` whose answer it missed.
const REPEAT_WINDOW: Duration = Duration::from_secs(15);

/// A link that has not logged in.
pub(super) struct Login {
    pub(super) since: Instant,
    pub(super) deadline: Option<Instant>,
    nonces: Nonces,
    costly_checks_left: u8,
    /// The peer would miss a refusal, and wait for ever.
    ignores_answers: bool,
    pub(super) candidate: Option<Box<Candidate>>,
}

impl Login {
    pub(super) fn new(since: Instant, deadline: Option<Instant>) -> Self {
        Self {
            since,
            deadline,
            nonces: Nonces::default(),
            costly_checks_left: 32,
            ignores_answers: false,
            candidate: None,
        }
    }

    /// Keeps the deadline, so that resets cannot hold a connection open.
    pub(super) fn restart(&mut self) {
        if let Some(nonce) = self.nonces.current.take() {
            self.nonces.before_reset = Some(nonce);
        }
        self.candidate = None;
    }

    pub(super) fn probe_deadline(&self) -> Option<Instant> {
        self.candidate.as_ref()?.claim.deadline()
    }
}

/// What a login says of the peer's receive buffer.
fn window_of(request: &Request<'_>, login: &LoginRequest<'_>) -> Option<Window> {
    // Mere clients and pySHV run on hosts, and need no pacing. pySHV alone leaves the meta key 1 out.
    let is_pyshv = !request.payload.starts_with(WITH_TYPE_ID);
    login.receive_window.map(Window::Bytes).or((is_pyshv || !login.has_device_option).then_some(Window::Unlimited))
}

impl Router {
    pub(super) fn before_login(&mut self, request: &Request<'_>) -> Result<(), Refusal> {
        if let Some(problems) = self.join_problems(request.from) {
            match request.method {
                "hello" if request.param.is_some() => problems.on_hello(),
                "login" => problems.on_login(),
                _ => {}
            }
        }
        let link = &mut self.links[request.from];
        let needs_credentials = link.origin.listener.admission == Admission::Credentials;
        let is_outgoing = link.origin.is_outgoing();
        let Some(login) = link.login_mut().filter(|_| !is_outgoing) else { return Err(LOG_IN_FIRST) };
        let waiting =
            login.candidate.as_ref().map(|candidate| Some(candidate.requester.id) == request.header.request_id);
        let result = match (request.path, request.method, request.param) {
            ("", "login", _) if waiting == Some(true) => {
                self.send(request.from, &[], |out| Envelope::reply(out, request.header).delay(0.0));
                return Ok(());
            }
            ("", method, None) if LOGIN_METHODS.contains(&method) => return Err(Refusal::NO_SUCH_CALL),
            ("", "hello", _) => {
                let nonce =
                    login.nonces.current.get_or_insert_with(|| hex::encode(self.auth.random.random::<[u8; 12]>()));
                Value::map([("nonce", nonce.as_str().into())])
            }
            ("", "workflows", _) => self.auth.workflows(&self.links[request.from].origin.listener.label),
            ("", "revokeToken", Some(param)) => return self.revoke_token(request, param),
            ("", "login", _) if waiting.is_some() => return Err(Refusal::later("another login is in progress")),
            ("", "login", Some(param)) => {
                let parsed = LoginRequest::parse(param, needs_credentials);
                let parsed =
                    parsed.map_err(|problem| self.log_refusal(request.from, None, Refusal::invalid(problem), None))?;
                return self.start_login(request, &parsed);
            }
            _ => return Err(LOG_IN_FIRST),
        };
        self.send(request.from, &[], |out| Envelope::reply(out, request.header).result(&result));
        Ok(())
    }

    /// A login method in a session: refused, unless a line has lost the answer to `login`.
    pub(super) fn after_login(&mut self, request: &Request<'_>) -> Result<(), Refusal> {
        request.param.ok_or(Refusal::NO_SUCH_CALL)?;
        let link = &self.links[request.from];
        let window = REPEAT_WINDOW + link.time_of(LOGIN_SIZE);
        let is_repeat = link.session().is_some_and(|session| {
            session.login_id == request.header.request_id && self.now.monotonic < session.since + window
        });
        if !is_repeat || request.method != "login" {
            return Err(Refusal::fixed(ErrorCode::METHOD_NOT_FOUND, "already logged in"));
        }
        self.send(request.from, &[], |out| Envelope::reply(out, request.header).empty());
        Ok(())
    }

    fn start_login(&mut self, request: &Request<'_>, login: &LoginRequest<'_>) -> Result<(), Refusal> {
        let id = request.from;
        self.links[id].login_mut().into_iter().for_each(|state| state.ignores_answers = login.is_from_libs4c());
        let grant = self.authenticate(id, login)?;
        let device_id = if let Basis::Device { id, .. } = &grant.basis {
            Some(id.clone())
        } else {
            login.device_id.map(Into::into)
        };
        let placement = Placement::decide(&self.config, &grant, device_id.as_deref(), login.mount_point);
        let placement =
            placement.map_err(|problem| self.log_refusal(id, Some(&grant.user), Refusal::failed(problem), None))?;
        if let Some(remark) = &placement.remark {
            warn!(user = &*grant.user, from = %self.links[id].origin, "{remark}");
        }
        let settings = self.config.login;
        let idle_timeout = login.idle_seconds.map_or(settings.idle_timeout, Duration::from_secs);
        let candidate = Candidate {
            requester: Requester::new(request, self.links[id].epoch),
            idle_timeout: idle_timeout.min(settings.max_idle_timeout).min(grant.rights.terms.idle_timeout),
            grant,
            device_id,
            asked_mount_point: login.mount_point.map(Into::into),
            claim: Claim::new(placement.mount),
            subscriptions: placement.subscriptions,
            wants_session: login.wants_session,
            // The same token again: a fresh one would outlive the revocation of a stolen one.
            token: if let (true, Credentials::Token(token)) = (login.wants_session, &login.credentials) {
                Some((*token).into())
            } else {
                None
            },
            stage: Stage::Unsettled,
            is_plain: matches!(login.credentials, Credentials::Plain { .. }),
            window: window_of(request, login),
            wants_line_progress: login.wants_line_progress,
            remark: placement.remark.or_else(|| login.is_nameless_device().then(|| NAMELESS.into())),
        };
        self.advance(id, Box::new(candidate));
        Ok(())
    }

    fn authenticate(&mut self, id: LinkId, login: &LoginRequest<'_>) -> Result<Grant, Refusal> {
        self.observe_clock();
        let (now, settings, user) = (self.now.monotonic, self.config.login, login.credentials.user());
        let link = &mut self.links[id];
        let (origin, address) = (link.origin.clone(), link.origin.address());
        // A session token cannot be guessed, so a neighbour's failures need not shut its bearer out.
        let is_session = matches!(login.credentials, Credentials::Token(token) if self.auth.is_session_token(token));
        let throttled = user.or((origin.listener.is_http && !is_session).then_some(""));
        let of_place = origin.is_on_bus().then(|| self.auth.throttle.blocked_until("", &address)).flatten();
        let blocked_until = link
            .retry_at
            .max(of_place)
            .max(throttled.and_then(|user| self.auth.throttle.blocked_until(user, &address)));
        if let Some(until) = blocked_until.filter(|&until| until > now) {
            self.extend_login(id, until);
            let wait = format!("a login has failed; try again in {} s", (until - now).as_secs_f32().ceil());
            return Err(self.log_refusal(id, user, Refusal::later(wait), None));
        }
        let nonces = link.login_mut().map(|login| login.nonces.clone()).unwrap_or_default();
        self.auth.verify(origin.entrance(), login, &nonces).map_err(|denial| {
            if denial.is_guess {
                self.links[id].retry_at = Some(now + settings.retry_delay);
                self.extend_login(id, now + settings.retry_delay);
                if origin.is_on_bus() {
                    self.auth.throttle.block(&address, now, settings.retry_delay);
                }
                throttled
                    .into_iter()
                    .for_each(|user| self.auth.throttle.note_failure(user, &address, now, settings.retry_delay));
            }
            self.log_refusal(id, user, Refusal::failed(denial.public()), Some(denial.to_string()))
        })
    }

    /// Time spent waiting on the broker does not count against the peer.
    pub(super) fn extend_login(&mut self, id: LinkId, wait_ends: Instant) {
        if let Some(login) = self.links[id].login_mut() {
            login.deadline = login.deadline.map(|deadline| deadline.max(wait_ends + self.config.login.timeout));
        }
    }

    /// `cause` is for the log alone.
    pub(super) fn log_refusal(
        &mut self,
        id: LinkId,
        user: Option<&str>,
        refusal: Refusal,
        cause: Option<String>,
    ) -> Refusal {
        self.counters.logins_refused += 1;
        if !self.links[id].origin.is_line() && self.links[id].login_mut().is_some_and(|login| login.ignores_answers) {
            // Not through `doom`, which would hold back the refusal.
            self.doomed.push_back((id, "its login was refused".into()));
        }
        let problem = format!("login refused: {}", cause.as_deref().unwrap_or(&refusal.message));
        warn!(target: AUDIT, user, from = %self.links[id].origin, "{problem}");
        // The delay after a failed login must not hide why that one failed.
        let is_delay = refusal.code == ErrorCode::TRY_AGAIN_LATER;
        if let Some(problems) = self.join_problems(id).filter(|problems| !is_delay || !problems.is_known()) {
            let user = user.map(|user| format!(" (user {user:?})")).unwrap_or_default();
            problems.set(Some(&format!("{problem}{user}")));
        }
        refusal
    }

    /// Succeeds for any String, so that it tells nobody which tokens exist.
    fn revoke_token(&mut self, request: &Request<'_>, param: Raw<'_>) -> Result<(), Refusal> {
        let token = param.as_str().ok_or(Refusal::invalid("the parameter of `revokeToken` is a String"))?;
        self.writes.check_room()?;
        let link = &mut self.links[request.from];
        if let Some(login) = link.login_mut().filter(|_| self.auth.is_costly(token)) {
            login.costly_checks_left =
                login.costly_checks_left.checked_sub(1).ok_or(Refusal::later("that is enough for one connection"))?;
        }
        let requester = Requester::new(request, link.epoch);
        self.observe_clock();
        if let Some(token) = self.auth.revoke(token, false).map_err(|denial| Refusal::failed(denial.public()))? {
            info!(target: AUDIT, token, from = %self.links[request.from].origin, "a token was revoked by its bearer");
            self.review_sessions();
        }
        self.revoke_in_quarantine(token);
        // Also for a repeat, whose first try may have failed to reach the disk.
        match self.auth.ledger.has_unsaved_withdrawals() {
            true => self.writes.wait(requester, Purpose::Answer(Value::Null)),
            false => self.answer_late(&requester, Ok(Value::Null)),
        }
        Ok(())
    }
}
