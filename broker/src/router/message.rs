//! The words that all parts of the router share: requests, refusals, and what names a call.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;

use shvhub_chainpack::{Raw, Writer};
use shvhub_protocol::{Envelope, ErrorCode, Header, RemoteError};

use super::context::Context;
use crate::pattern;

slotmap::new_key_type! {
    /// One connection or line. It never names a later one.
    pub(crate) struct LinkId;
}

/// The number of a session in `.broker` and in CallerIds.
pub(crate) type ClientId = i64;

/// The caller of the broker's own calls.
pub(super) const BROKER: ClientId = 0;
/// Client IDs are below this, and aliases from here up. Some devices keep both in 32 signed bits.
pub(super) const FIRST_ALIAS: ClientId = 1 << 30;
/// More brokers than this on a message's way means a loop.
const LONGEST_CHAIN: usize = 32;

/// The request IDs of the broker's own calls, by purpose.
pub(super) mod own_ids {
    use super::RangeInclusive;

    pub(in crate::router) const PING: i64 = 1;
    /// The question whether a peer is a broker.
    pub(in crate::router) const PROBE: i64 = 2;
    pub(in crate::router) const PACER: RangeInclusive<i64> = 3..=15;
    pub(in crate::router) const FIRST_FOR_CHILDREN: i64 = 16;
    pub(in crate::router) const FIRST_FOR_LOGINS: i64 = 0x4000_0000;
}

/// The outcome of a call of the broker's own.
pub(super) type Answer<'a> = Result<Raw<'a>, RemoteError<'a>>;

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

/// A request or an Abort as it has arrived.
#[derive(Clone, Copy)]
pub(super) struct Unchecked<'a> {
    pub(super) from: LinkId,
    pub(super) header: &'a Header<'a>,
    /// `None` in an Abort.
    pub(super) param: Option<Raw<'a>>,
    /// It is an Abort that only asks how far its call is.
    pub(super) is_query: bool,
    pub(super) payload: &'a [u8],
    pub(super) encoded_body: &'a [u8],
}

impl<'a> Unchecked<'a> {
    pub(super) fn check(&'a self, context: Context<'_>) -> Result<Request<'a>, Refusal> {
        let path = check_name(context, self.header.path)?;
        let method = check_name(context, self.header.method.unwrap_or_default())?;
        let Self { from, header, param, .. } = *self;
        Ok(Request { from, header, path: tidy_path(path)?, method, param, arrived: self })
    }
}

/// A request or an Abort, with its names checked.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub(super) from: LinkId,
    pub(super) header: &'a Header<'a>,
    pub(super) path: &'a str,
    pub(super) method: &'a str,
    /// `None` in an Abort.
    pub(super) param: Option<Raw<'a>>,
    pub(super) arrived: &'a Unchecked<'a>,
}

/// Checks the name of a method or a signal.
#[inline]
pub(super) fn check_name<'a>(context: Context<'_>, name: &'a [u8]) -> Result<&'a str, Refusal> {
    let longest = context.limits().path_length;
    if name.len() > longest {
        return Err(Refusal::invalid(context.over_limit("the path or name is too long", "pathLength", longest)));
    }
    // A device that is written in C would stop reading there.
    if name.contains(&0) {
        return Err(Refusal::invalid("the path or name has a NUL character"));
    }
    str::from_utf8(name).map_err(|_| Refusal::invalid("the path or name is not UTF-8"))
}

/// Takes the slashes off the ends of a path whose text has passed [`check_name`].
#[inline]
pub(super) fn tidy_path(path: &str) -> Result<&str, Refusal> {
    let has_outer_slash = path.starts_with('/') || path.ends_with('/');
    let path = if has_outer_slash { path.trim_matches('/') } else { path };
    // A device that tidied `a//b` or `a/../b` up would serve a path that no access rule has seen.
    if pattern::segments(path).any(|name| matches!(name, "" | "." | "..")) {
        return Err(Refusal::NOT_FOUND);
    }
    Ok(path)
}

/// `Envelope::path` leaves the root's path out. The specification asks for it, and libshv-js needs it.
pub(super) fn write_path(out: &mut Writer<Vec<u8>>, path: &str) {
    const PATH_KEY: u8 = 9;
    out.small_int(PATH_KEY).str(path);
}

/// A call as its device sees it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CallKey {
    pub(super) request_id: i64,
    /// The caller at this broker.
    pub(super) caller: ClientId,
    /// Most calls have not come through another broker, and have none.
    earlier_callers: Option<Box<[ClientId]>>,
}

impl Hash for CallKey {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_i64(self.request_id);
        hasher.write_i64(self.caller);
        self.earlier_callers().iter().for_each(|&caller| hasher.write_i64(caller));
    }
}

/// `None` if the caller IDs are not integers, or more than `most`.
fn callers_of(header: &Header<'_>, most: usize) -> Option<Vec<ClientId>> {
    header.callers().take(most + 1).collect::<Option<Vec<_>>>().filter(|callers| callers.len() <= most)
}

impl CallKey {
    #[inline]
    pub(super) fn new(request_id: i64, caller: ClientId) -> Self {
        Self { request_id, caller, earlier_callers: None }
    }

    fn through(self, earlier_callers: Vec<ClientId>) -> Self {
        Self { earlier_callers: (!earlier_callers.is_empty()).then(|| earlier_callers.into()), ..self }
    }

    /// For a request that `caller` has sent. `None` if its caller IDs are malformed, or too many.
    #[inline]
    pub(super) fn for_request(header: &Header<'_>, caller: ClientId) -> Option<Self> {
        let key = Self::new(header.request_id?, caller);
        if header.caller_ids.is_none() {
            return Some(key);
        }
        Some(key.through(callers_of(header, LONGEST_CHAIN - 1)?))
    }

    /// For a message between this broker and a device. One without caller IDs is the broker's own.
    #[inline]
    pub(super) fn of(header: &Header<'_>) -> Option<Self> {
        let request_id = header.request_id?;
        if let Some(caller) = header.only_caller() {
            return Some(Self::new(request_id, caller));
        }
        let mut callers = callers_of(header, LONGEST_CHAIN)?;
        Some(Self::new(request_id, callers.pop().unwrap_or(BROKER)).through(callers))
    }

    pub(super) fn is_brokers(&self) -> bool {
        self.caller == BROKER
    }

    /// The way back beyond the caller at this broker.
    #[inline]
    pub(super) fn earlier_callers(&self) -> &[ClientId] {
        self.earlier_callers.as_deref().unwrap_or_default()
    }

    /// Starts a request to the device.
    #[inline]
    pub(super) fn begin_request<'w>(&self, out: &'w mut Writer<Vec<u8>>) -> Envelope<'w, Vec<u8>> {
        let head = Envelope::begin(out).request_id(self.request_id);
        match self.earlier_callers() {
            [] => head.callers(&[self.caller]),
            earlier => head.callers(&[earlier, &[self.caller]].concat()),
        }
    }

    /// Starts a response to the caller.
    #[inline]
    pub(super) fn begin_response<'w>(&self, out: &'w mut Writer<Vec<u8>>) -> Envelope<'w, Vec<u8>> {
        Envelope::begin(out).request_id(self.request_id).callers(self.earlier_callers())
    }
}
