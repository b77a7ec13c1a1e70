//! A request to a service's node, and what its caller may see and do.

use std::sync::Arc;

use shvhub_chainpack::{Encode, Raw, Sink, Value, Writer};
use shvhub_protocol::{Access, Header, MethodInfo};

use crate::auth::Rights;
use crate::client::{Call, Failure};
use crate::pattern;
use crate::router::Principal;

/// The most of a relayed request's UserId that the audit log shows.
const MAX_USERS: usize = 200;

/// A result that is in ChainPack already.
pub(in crate::services) struct Encoded(pub(in crate::services) Vec<u8>);

impl Encode for Encoded {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        writer.sink().put(&self.0);
    }
}

impl From<Value> for Encoded {
    fn from(value: Value) -> Self {
        Self(value.to_chainpack())
    }
}

pub(in crate::services) type Outcome = Result<Encoded, Failure>;

/// Whoever has sent a request. A service does for them only what they could do themselves.
#[derive(Clone)]
pub(in crate::services) struct Requester {
    principal: Arc<Principal>,
    /// The rights of whoever has asked another broker are known only by the request's level.
    ceiling: Access,
    /// Who that is, by the other broker's word.
    relayed_for: Option<Box<str>>,
}

impl Requester {
    /// The rights as they are now, which is nothing if the user or the token is gone.
    pub(in crate::services) fn rights(&self) -> CallerRights {
        CallerRights { rights: self.principal.rights(), root: self.principal.root.clone(), ceiling: self.ceiling }
    }

    /// The user whose share the request uses.
    pub(in crate::services) fn owner(&self) -> &Arc<str> {
        &self.principal.owner
    }

    pub(in crate::services) fn may_fetch_logs(&self) -> bool {
        self.principal.may_fetch_logs
    }

    /// For the audit log.
    pub(in crate::services) fn name(&self) -> String {
        match &self.relayed_for {
            Some(users) => format!("{} for {users}", self.principal.user),
            None => self.principal.user.to_string(),
        }
    }

    /// The call as the router would pass it on from this caller, or the error that it would give.
    pub(in crate::services) fn authorise(&self, call: Call) -> Result<Call, Failure> {
        let level = self.rights().level_for_request(call.path(), call.method()).ok_or_else(Failure::not_found)?;
        Ok(call.with_access(level).on_behalf_of(&self.principal.user))
    }
}

/// A caller's rights at one moment. All paths are those of the whole tree.
#[derive(Clone)]
pub(in crate::services) struct CallerRights {
    rights: Option<Arc<Rights>>,
    root: Box<str>,
    ceiling: Access,
}

impl CallerRights {
    /// The subtree that the caller sees as the root.
    pub(in crate::services) fn root(&self) -> &str {
        &self.root
    }

    fn at(&self, path: &str) -> Option<&Rights> {
        pattern::below(&self.root, path).and(self.rights.as_deref())
    }

    pub(in crate::services) fn level(&self, path: &str, method: &str) -> Option<Access> {
        Some(self.at(path)?.level(path, method)?.min(self.ceiling))
    }

    fn level_for_request(&self, path: &str, method: &str) -> Option<Access> {
        Some(self.at(path)?.level_for_request(path, method)?.min(self.ceiling))
    }

    /// False if it is certain that the caller has no right at or below the path.
    pub(in crate::services) fn may_reach(&self, path: &str) -> bool {
        self.at(path).is_some_and(|rights| rights.may_reach(path))
    }

    /// Whether the caller's user or token has been removed.
    pub(in crate::services) fn have_ended(&self) -> bool {
        self.rights.is_none()
    }
}

/// A request as it has arrived, before the router has said whose it is.
pub(super) struct Unattributed {
    path: String,
    method: String,
    param: Vec<u8>,
    access: Access,
    pub(super) client: i64,
    is_relayed: bool,
    users: Option<Box<str>>,
}

impl Unattributed {
    pub(super) fn new(header: &Header<'_>, param: Raw<'_>) -> Option<Self> {
        let users = header.user_id.and_then(Raw::as_str);
        Some(Self {
            path: str::from_utf8(header.path).ok()?.into(),
            method: str::from_utf8(header.method?).ok()?.into(),
            param: param.bytes().into(),
            access: header.access?,
            client: header.callers().last()??,
            is_relayed: header.callers().count() > 1,
            users: users.map(|users| users[..users.floor_char_boundary(MAX_USERS)].into()),
        })
    }

    pub(super) fn attribute(self, id: u64, principal: Arc<Principal>) -> Request {
        let Self { path, method, param, access, is_relayed, users, .. } = self;
        let ceiling = if is_relayed { access } else { Access::ADMIN };
        let requester = Requester { principal, ceiling, relayed_for: users.filter(|_| is_relayed) };
        Request { id, path, method, param, access, requester }
    }
}

pub(in crate::services) struct Request {
    pub(super) id: u64,
    /// Below the service's node.
    pub(in crate::services) path: String,
    pub(in crate::services) method: String,
    param: Vec<u8>,
    access: Access,
    pub(in crate::services) requester: Requester,
}

impl Request {
    pub(in crate::services) fn param(&self) -> Raw<'_> {
        Raw::new(&self.param).unwrap_or_default()
    }

    pub(in crate::services) fn has_access(&self, needed: Access) -> bool {
        self.access >= needed
    }

    /// Refuses a method that is not among these, or for which the caller's level is too low.
    pub(in crate::services) fn check(&self, methods: &[MethodInfo]) -> Result<(), Failure> {
        let is_allowed = |info: &MethodInfo| info.name == self.method && self.has_access(info.access);
        let mut all = [MethodInfo::DIR, MethodInfo::LS].iter().chain(methods);
        if all.any(is_allowed) { Ok(()) } else { Err(Failure::not_found()) }
    }

    /// The answer to `dir`.
    pub(in crate::services) fn describe(&self, methods: &[MethodInfo]) -> Encoded {
        let all = [&[MethodInfo::DIR, MethodInfo::LS], methods].concat();
        if let Some(name) = self.param().as_str() {
            return Value::from(all.iter().any(|info| info.name == name)).into();
        }
        let mut encoded = Writer::new(Vec::new());
        encoded.value(&all[..]);
        Encoded(encoded.into_sink())
    }

    /// The answer to `ls`.
    pub(in crate::services) fn list<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Encoded {
        let mut names = names.into_iter();
        let result: Value = match self.param().as_str() {
            Some(wanted) => names.any(|name| name == wanted).into(),
            None => names.collect(),
        };
        result.into()
    }
}
