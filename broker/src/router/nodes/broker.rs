//! `.app`, and the methods of `.broker` that are answered at once.

use shvhub_chainpack::{DateTime, Value};
use shvhub_protocol::{MethodInfo, SHV_VERSION};
use tracing::info;

use super::clients::Clients;
use super::parts::{ANYONE, Method, Node, Nodes, OPERATOR, typed};
use super::{lines, status};
use crate::auth::AUDIT;
use crate::router::message::Refusal;
use crate::router::tables::Resource;

pub(super) const PING: Method = (MethodInfo::new("ping", "", "", ANYONE), |_, _, _| Ok(Value::Null));

pub(super) const APP: Node = Node::plain(&[
    (MethodInfo::getter("shvVersionMajor", "i", ANYONE), |_, _, _| Ok(Value::Int(SHV_VERSION.0.into()))),
    (MethodInfo::getter("shvVersionMinor", "i", ANYONE), |_, _, _| Ok(Value::Int(SHV_VERSION.1.into()))),
    (MethodInfo::getter("name", "s", ANYONE), |_, _, _| Ok("shvhub".into())),
    (MethodInfo::getter("version", "s", ANYONE), |_, _, _| Ok(env!("CARGO_PKG_VERSION").into())),
    PING,
    (MethodInfo::new("date", "", "t", ANYONE), |nodes, _, _| {
        Ok(DateTime::from_unix_millis(nodes.context.clocks.wall_ms).into())
    }),
]);

pub(super) const BROKER: Node = Node::plain(&[
    (MethodInfo::getter("name", "s", ANYONE), |nodes, _, _| Ok(nodes.context.config.name.as_str().into())),
    (MethodInfo::new("clientInfo", "i", "!clientInfo|n", OPERATOR), |nodes, _, param| {
        let link = nodes.sessions.link_of(typed(param, "a client ID")?);
        Ok(link.map(|link| Clients::of(nodes).info(link)).into())
    }),
    (MethodInfo::new("mountedClientInfo", "s", "!clientInfo|n", OPERATOR), |nodes, _, param| {
        let path: &str = typed(param, "a path")?;
        Ok(nodes.mounts.resolve(path.trim_matches('/')).map(|(link, _)| Clients::of(nodes).info(link)).into())
    }),
    (MethodInfo::getter("clients", "[i]", OPERATOR), |nodes, _, _| Ok(nodes.sessions.clients().collect())),
    (MethodInfo::new("findClients", "{?}|n", "{?}", OPERATOR), |nodes, _, param| Clients::of(nodes).find(param)),
    (MethodInfo::getter("mounts", "[s]", OPERATOR), |nodes, _, _| Ok(nodes.mounts.paths().into_iter().collect())),
    (MethodInfo::new("disconnectClient", "i", "", OPERATOR), |nodes, from, param| {
        let client = typed(param, "a client ID")?;
        let link = nodes.sessions.link_of(client).ok_or(Refusal::failed("there is no such client"))?;
        info!(target: AUDIT, client, by = &*nodes.sessions.user_of(from), "a client was disconnected");
        // A client may drop itself, and then still gets this answer.
        nodes.links.close_after_answer(link, "disconnected by an operator");
        Ok(Value::Null)
    }),
    (MethodInfo::getter("lines", "[{?}]", OPERATOR), |nodes, _, _| {
        Ok(lines::describe_all(nodes.lines, nodes.links, nodes.sessions, nodes.context.now()))
    }),
    (MethodInfo::getter("status", "{?}", OPERATOR), |nodes, _, _| Ok(status::describe(nodes))),
    (MethodInfo::getter("counters", "{i}", OPERATOR), |nodes, _, _| Ok(describe_counters(nodes))),
]);

fn describe_counters(nodes: &Nodes<'_>) -> Value {
    let total = |resource| nodes.budgets.total(resource);
    let levels = [
        ("connections", nodes.links.count() - nodes.links.count_services()),
        ("clients", total(Resource::Sessions)),
        ("mounts", nodes.mounts.count()),
        ("quarantined", total(Resource::Quarantined)),
        ("subscriptions", total(Resource::Subscriptions)),
        ("openCalls", total(Resource::OpenCalls)),
        ("bufferedBytes", total(Resource::Bytes)),
    ];
    let all = nodes.context.counters.entries().chain(levels.map(|(name, level)| (name, level as u64)));
    Value::map(all.map(|(name, number)| (name, Value::Int(number as i64))))
}
