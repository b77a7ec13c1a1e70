//! From a payload to the part of the router that deals with it.

use std::borrow::Cow;
use std::fmt::Display;

use shvhub_chainpack::{Error as ChainPackError, Raw};
use shvhub_protocol::{Body, ErrorCode, Header, MessageError, RESET_SESSION};
use tracing::warn;

use super::inbox::Incoming;
use super::{LinkId, Router};

/// An error that the broker answers with itself.
#[derive(Clone, Debug)]
pub(super) struct Refusal {
    pub(super) code: ErrorCode,
    pub(super) message: Cow<'static, str>,
}

impl Refusal {
    /// The same for missing and for forbidden, so that it gives nothing away.
    pub(super) const NOT_FOUND: Self =
        Self::fixed(ErrorCode::METHOD_NOT_FOUND, "no such path or method, or no access to it");
    pub(super) const NO_SUCH_CALL: Self = Self::fixed(ErrorCode::REQUEST_INVALID, "no such call");

    pub(super) const fn fixed(code: ErrorCode, message: &'static str) -> Self {
        Self { code, message: Cow::Borrowed(message) }
    }

    pub(super) fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self { code: ErrorCode::INVALID_PARAM, message: message.into() }
    }

    pub(super) fn failed(message: impl Into<Cow<'static, str>>) -> Self {
        Self { code: ErrorCode::METHOD_CALL_EXCEPTION, message: message.into() }
    }

    pub(super) fn later(message: impl Into<Cow<'static, str>>) -> Self {
        Self { code: ErrorCode::TRY_AGAIN_LATER, message: message.into() }
    }
}

/// A request or an Abort, with its names checked.
pub(super) struct Request<'a> {
    pub(super) from: LinkId,
    pub(super) header: &'a Header<'a>,
    pub(super) path: &'a str,
    pub(super) method: &'a str,
    /// `None` in an Abort.
    pub(super) param: Option<Raw<'a>>,
    /// It is an Abort that only asks how far its call is.
    pub(super) is_query: bool,
    pub(super) payload: &'a [u8],
    pub(super) encoded_body: &'a [u8],
}

/// Whether a response is to a request of the broker's own.
#[inline]
fn is_ours(header: &Header<'_>) -> bool {
    header.only_caller().map_or_else(|| header.callers().all(|caller| caller == Some(0)), |caller| caller == 0)
}

impl Router {
    #[inline]
    pub(super) fn on_incoming(&mut self, from: LinkId, incoming: Incoming<'_>) {
        match incoming {
            Incoming::Payload(RESET_SESSION) => self.on_reset(from),
            Incoming::Payload(payload) => {
                self.note_alive(from);
                self.on_payload(from, payload);
            }
            Incoming::Oversized { head, skipped } => self.on_oversized(from, head, skipped),
            Incoming::Garbage => self.doom(from, "its frame length is unreadable"),
        }
    }

    #[inline]
    fn on_payload(&mut self, from: LinkId, payload: &[u8]) {
        let mut header = Header::default();
        let nesting = self.config.limits.nesting;
        let read = header.read(payload).and_then(|encoded| Ok((encoded, Body::read(&header, encoded, nesting)?)));
        self.note_answer(from, &header);
        let (encoded_body, body) = match read {
            Ok(read) => read,
            Err(MessageError::Malformed(ChainPackError::TooDeep)) => {
                let problem = self.over_limit("the message is nested too deeply", "nesting", nesting);
                return self.reject(from, &header, problem);
            }
            Err(error) => {
                self.counters.malformed_messages += 1;
                return self.reject(from, &header, format!("malformed message: {error}"));
            }
        };
        let param = match body {
            Body::Request(param) => Some(param),
            Body::Abort(_) => None,
            Body::Signal(_) => return self.on_signal(from, &header, encoded_body),
            Body::Response(result) if is_ours(&header) => return self.on_own_response(from, &header, Ok(result)),
            Body::Error(error) if is_ours(&header) => return self.on_own_response(from, &header, Err(error)),
            Body::Response(_) | Body::Error(_) => return self.on_response(from, &header, Ok(encoded_body), true),
            Body::Delay(_) => return self.on_response(from, &header, Ok(encoded_body), false),
        };
        let outcome = self.names([header.path, header.method.unwrap_or_default()]).and_then(|[path, method]| {
            let is_query = matches!(body, Body::Abort(false));
            let request = Request { from, header: &header, path, method, param, is_query, payload, encoded_body };
            if self.links[from].session().is_some() { self.on_request(&request) } else { self.before_login(&request) }
        });
        if let Err(refusal) = outcome {
            self.refuse(from, &header, &refusal);
        }
    }

    /// Checks a path and the names that go with it. The path loses the slashes at its ends.
    #[inline]
    pub(super) fn names<'a, const N: usize>(&mut self, names: [&'a [u8]; N]) -> Result<[&'a str; N], Refusal> {
        let longest = self.config.limits.path_length;
        let mut checked = [""; N];
        for (slot, name) in checked.iter_mut().zip(names) {
            if name.len() > longest {
                return Err(Refusal::invalid(self.over_limit("the path or name is too long", "pathLength", longest)));
            }
            *slot = str::from_utf8(name).map_err(|_| Refusal::invalid("the path or name is not UTF-8"))?;
        }
        if names[0].first() == Some(&b'/') || names[0].last() == Some(&b'/') {
            checked[0] = checked[0].trim_matches('/');
        }
        // A device that tidied `a//b` up would serve a path that no access rule has seen.
        if checked[0].as_bytes().windows(2).any(|pair| pair == b"//") { Err(Refusal::NOT_FOUND) } else { Ok(checked) }
    }

    fn on_oversized(&mut self, from: LinkId, head: &[u8], skipped: bool) {
        let (link, limits) = (&self.links[from], self.config.limits);
        let (logged_in, is_line) = (link.session().is_some(), link.origin.is_line());
        let key = if logged_in { "messageSize" } else { "loginMessageSize" };
        let problem = self.over_limit("the message is too large", key, link.message_limit(&limits));
        let mut header = Header::default();
        // Only the start is here, so this cannot but fail; the fields before the cut are enough.
        let _ = header.read(head);
        self.note_alive(from);
        self.note_answer(from, &header);
        self.reject(from, &header, problem.clone());
        if !skipped || !(logged_in || is_line) {
            self.doom(from, problem);
        }
    }

    /// Drops a message that cannot be passed on, and tells whoever waits for it.
    fn reject(&mut self, from: LinkId, header: &Header<'_>, problem: String) {
        warn!(from = %self.links[from].origin, "dropped a message: {problem}");
        if self.links[from].session().is_none() {
            self.note_join_problem(from, Some(&format!("dropped a message: {problem}")));
        }
        if header.request_id.is_none() {
            return;
        }
        if header.method.is_none() && self.is_owed(from, header) {
            self.on_response(from, header, Err(Refusal::failed(format!("the response was dropped: {problem}"))), true);
        } else {
            self.refuse(from, header, &Refusal::invalid(problem));
        }
    }

    /// Counts a refusal, and words it so that it names the key to raise.
    pub(super) fn over_limit(&mut self, problem: &str, key: &str, limit: impl Display) -> String {
        self.counters.limit_refusals += 1;
        format!("{problem} (limits.{key} is {limit})")
    }
}
