//! The nodes that the broker answers for itself: `.app`, `.broker`, and those above mount points.

use shvhub_chainpack::{DateTime, Decode, Raw, Value};
use shvhub_protocol::{Access, Envelope, MethodInfo, SHV_VERSION};
use tracing::info;

use super::message::{Refusal, Request};
use super::persist::{Purpose, Requester};
use super::{LinkId, Router, admin, subscriptions};
use crate::auth::AUDIT;

type Handler = fn(&mut Router, LinkId, Raw<'_>) -> Result<Value, Refusal>;
type Method = (MethodInfo, Handler);

pub(super) struct Node {
    pub(super) methods: &'static [Method],
    /// These change the state, and are answered when that is on disk.
    pub(super) stored: &'static [Method],
}

/// The methods of `.broker` that the server has to carry out, and that are answered when it has.
const OF_SERVER: [MethodInfo; 3] = [
    MethodInfo::new("reload", "", "", OPERATOR),
    MethodInfo::new("releasePort", "s|[s:path,b:forSession]", "b", OPERATOR),
    MethodInfo::new("resumePort", "s", "b", OPERATOR),
];

const ANYONE: Access = Access::BROWSE;
pub(super) const OPERATOR: Access = Access::SUPER_SERVICE;

const PING: Method = (MethodInfo::new("ping", "", "", ANYONE), |_, _, _| Ok(Value::Null));
const SUBSCRIBE: Method = (MethodInfo::new("subscribe", "s|[s:RPCRI,i:TTL]", "b", ANYONE), |router, from, param| {
    let (pattern, ttl) = subscriptions::parse_param(param)?;
    router.subscribe(from, &pattern, ttl).map(Value::Bool)
});
const UNSUBSCRIBE: Method = (MethodInfo::new("unsubscribe", "s", "b", ANYONE), |router, from, param| {
    Ok(router.unsubscribe(from, &subscriptions::parse_param(param)?.0).into())
});

const APP: &[Method] = &[
    (MethodInfo::getter("shvVersionMajor", "i", ANYONE), |_, _, _| Ok(Value::Int(SHV_VERSION.0.into()))),
    (MethodInfo::getter("shvVersionMinor", "i", ANYONE), |_, _, _| Ok(Value::Int(SHV_VERSION.1.into()))),
    (MethodInfo::getter("name", "s", ANYONE), |_, _, _| Ok("shvhub".into())),
    (MethodInfo::getter("version", "s", ANYONE), |_, _, _| Ok(env!("CARGO_PKG_VERSION").into())),
    PING,
    (
        MethodInfo::new("date", "", "t", ANYONE),
        |router, _, _| Ok(DateTime::from_unix_millis(router.now.wall_ms).into()),
    ),
];

const BROKER: &[Method] = &[
    (MethodInfo::getter("name", "s", ANYONE), |router, _, _| Ok(router.config.name.as_str().into())),
    (MethodInfo::new("clientInfo", "i", "!clientInfo|n", OPERATOR), |router, _, param| {
        Ok(router.clients.get(&typed(param, "a client ID")?).map(|&id| router.client_info(id)).into())
    }),
    (MethodInfo::new("mountedClientInfo", "s", "!clientInfo|n", OPERATOR), |router, _, param| {
        let path: &str = typed(param, "a path")?;
        Ok(router.mounts.resolve(path.trim_matches('/')).map(|(id, _)| router.client_info(id)).into())
    }),
    (MethodInfo::getter("clients", "[i]", OPERATOR), |router, _, _| Ok(router.clients.keys().copied().collect())),
    (MethodInfo::new("findClients", "{?}|n", "{?}", OPERATOR), |router, _, param| Ok(router.find_clients(param))),
    (MethodInfo::getter("mounts", "[s]", OPERATOR), |router, _, _| Ok(router.mounts.paths().into_iter().collect())),
    (MethodInfo::new("disconnectClient", "i", "", OPERATOR), |router, from, param| {
        let client = typed(param, "a client ID")?;
        let id = router.clients.get(&client).ok_or(Refusal::failed("there is no such client"))?;
        info!(target: AUDIT, client, by = &*router.user_of(from), "a client was disconnected");
        // Not through `doom`, which would hold back this answer from a client that drops itself.
        router.doomed.push_back((*id, "disconnected by an operator".into()));
        Ok(Value::Null)
    }),
    (MethodInfo::getter("lines", "[{?}]", OPERATOR), |router, _, _| Ok(router.describe_lines())),
    (MethodInfo::getter("counters", "{i}", OPERATOR), |router, _, _| Ok(router.describe_counters())),
];

const CURRENT_CLIENT: &[Method] = &[
    (MethodInfo::getter("info", "!clientInfo", ANYONE), |router, from, _| Ok(router.client_info(from))),
    SUBSCRIBE,
    UNSUBSCRIBE,
    (MethodInfo::getter("subscriptions", "{i|n}", ANYONE), |router, from, _| {
        Ok(router.links[from].session().map(|session| session.subscriptions.describe(router.now.monotonic)).into())
    }),
];

/// Where SHV 2 peers ping and subscribe. `ls` does not show it.
const LEGACY_APP: &[Method] = &[PING, SUBSCRIBE, UNSUBSCRIBE];

pub(super) fn typed<'a, T: Decode<'a>>(param: Raw<'a>, expected: &str) -> Result<T, Refusal> {
    param.decode().map_err(|_| Refusal::invalid(format!("the parameter is {expected}")))
}

impl Router {
    pub(super) fn serve(&mut self, request: &Request<'_>, access: Access) -> Result<(), Refusal> {
        let Request { from, header, path, method, .. } = *request;
        let param = request.param.ok_or(Refusal::NO_SUCH_CALL)?;
        let plain = |methods| Node { methods, stored: &[] };
        let Node { methods, stored } = match path {
            ".app" => plain(APP),
            ".broker" => plain(BROKER),
            ".broker/currentClient" => plain(CURRENT_CLIENT),
            ".broker/app" => plain(LEGACY_APP),
            ".broker/client" if access >= OPERATOR => plain(&[]),
            ".broker/devices" => admin::DEVICES,
            ".broker/quarantine" => admin::QUARANTINE,
            ".broker/tokens" => admin::TOKENS,
            ".broker/users" => admin::USERS,
            _ => self.mounts.children(path).map(|_| plain(&[])).ok_or(Refusal::NOT_FOUND)?,
        };
        // A short request can have a long result, which a peer that does not read need not be given.
        let outbox = &self.links[from].outbox;
        if outbox.pending().len() > outbox.budget() + self.config.limits.queue_size && method != "ping" {
            return Err(Refusal::later(self.over_limit(
                "earlier responses are unread",
                "queueSize",
                self.config.limits.queue_size,
            )));
        }
        let descriptions = || {
            [MethodInfo::DIR, MethodInfo::LS]
                .into_iter()
                .chain(methods.iter().chain(stored).map(|(info, _)| *info))
                .chain(OF_SERVER.into_iter().filter(|_| path == ".broker"))
        };
        let is_for_server = path == ".broker" && access >= OPERATOR;
        let result = match (method, param.as_str()) {
            ("ls", Some(name)) => self.has_child(path, name).into(),
            ("ls", None) => typed(param, "Null or a name").map(|()| self.children(path))?,
            ("reload", _) if is_for_server => return self.ask_for_reload(request),
            ("releasePort", _) if is_for_server => return self.release_port(request, param),
            ("resumePort", _) if is_for_server => return self.resume_port(request, param),
            ("dir", Some(name)) => descriptions().any(|info| info.name == name).into(),
            ("dir", None) => {
                typed::<Option<bool>>(param, "Null, a Bool or a name")?;
                self.send(from, &[], |out| {
                    Envelope::reply(out, header).result(&descriptions().collect::<Vec<_>>()[..])
                });
                return Ok(());
            }
            _ => {
                let find = |among: &[Method]| {
                    Some(among.iter().find(|(info, _)| info.name == method && info.access <= access)?.1)
                };
                if let Some(handler) = find(stored) {
                    return self.change_state(request, handler, param);
                }
                find(methods).ok_or(Refusal::NOT_FOUND)?(self, from, param)?
            }
        };
        self.send(from, &[], |out| match result {
            Value::Null => Envelope::reply(out, header).empty(),
            result => Envelope::reply(out, header).result(&result),
        });
        Ok(())
    }

    fn change_state(&mut self, request: &Request<'_>, handler: Handler, param: Raw<'_>) -> Result<(), Refusal> {
        self.writes.check_room()?;
        self.observe_clock();
        let result = handler(self, request.from, param)?;
        self.writes.wait(Requester::new(request, self.links[request.from].epoch), Purpose::Answer(result));
        self.review_sessions();
        Ok(())
    }

    fn fixed_children(path: &str) -> &'static [&'static str] {
        match path {
            "" => &[".app", ".broker"],
            // Never `clients`: peers take a broker with that child for one of SHV 2.
            ".broker" => &["client", "currentClient", "devices", "quarantine", "tokens", "users"],
            _ => &[],
        }
    }

    fn children(&self, path: &str) -> Value {
        if path == ".broker/client" {
            return self.clients.keys().map(ToString::to_string).collect();
        }
        let mounted = self.mounts.children(path).into_iter().flatten().map(|name| &**name);
        Self::fixed_children(path).iter().copied().chain(mounted).collect()
    }

    fn has_child(&self, path: &str, name: &str) -> bool {
        Self::fixed_children(path).contains(&name)
            || self.mounts.children(path).is_some_and(|children| children.contains(name))
            || (path == ".broker/client" && self.client_named(name).is_some())
    }

    fn describe_counters(&self) -> Value {
        let gauges = [
            ("connections", self.links.len()),
            ("clients", self.clients.len()),
            ("mounts", self.links.values().filter_map(|link| link.session()?.mount_point.as_ref()).count()),
            ("quarantined", self.quarantined.len()),
            ("subscriptions", self.subscription_count),
            ("openCalls", self.open_calls),
            ("bufferedBytes", self.buffered_bytes),
        ];
        Value::map(self.counters.entries().chain(gauges.map(|(name, level)| (name, Value::Int(level as i64)))))
    }
}
