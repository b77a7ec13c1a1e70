//! `.broker/currentClient`, where a peer subscribes.

use std::time::Duration;

use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::{Access, MethodInfo};

use super::broker::PING;
use super::clients::Clients;
use super::parts::{ANYONE, Method, Node, Nodes, typed};
use crate::pattern;
use crate::router::context::Context;
use crate::router::message::{LinkId, Refusal, check_name, tidy_path};
use crate::router::tables::{NewSubscription, Resource, Subscriber};

const SUBSCRIBE: Method = (MethodInfo::new("subscribe", "s|[s:RPCRI,i:TTL]", "b", ANYONE), |nodes, from, param| {
    let (pattern, ttl) = parse_subscription(nodes.context, param)?;
    let subscriber = Subscriber::of(from, nodes.sessions, nodes.links).ok_or(Refusal::NOT_FOUND)?;
    let is_paid_for = nodes.subscriptions.needs_room(nodes.context, nodes.budgets, subscriber, &pattern)
        && nodes.links.evict_for(nodes.context, nodes.budgets, &[from], Resource::PatternWeight, 1) > 0;

    let new = NewSubscription { pattern: &pattern, ttl, is_paid_for };
    let subscriber = Subscriber::of(from, nodes.sessions, nodes.links).ok_or(Refusal::NOT_FOUND)?;
    let is_new = nodes.subscriptions.add(nodes.context, nodes.budgets, nodes.agenda, subscriber, new)?;
    nodes.links.recheck(from);
    Ok(is_new.into())
});

const UNSUBSCRIBE: Method = (MethodInfo::new("unsubscribe", "s", "b", ANYONE), |nodes, from, param| {
    let (pattern, _) = parse_subscription(nodes.context, param)?;
    let subscriber = Subscriber::of(from, nodes.sessions, nodes.links).ok_or(Refusal::NOT_FOUND)?;
    Ok(nodes.subscriptions.remove(nodes.budgets, nodes.agenda, subscriber, &pattern).into())
});

pub(super) const CURRENT_CLIENT: Node = Node::plain(&[
    (MethodInfo::getter("info", "!clientInfo", ANYONE), |nodes, from, _| {
        check_size_of_list(nodes, from).map(|()| Clients::of(nodes).info(from))
    }),
    SUBSCRIBE,
    UNSUBSCRIBE,
    (MethodInfo::getter("subscriptions", "{i|n}", ANYONE), |nodes, from, _| {
        check_size_of_list(nodes, from).map(|()| Clients::of(nodes).subscriptions(from))
    }),
    (MethodInfo::new("accessLevelForMethodCall", "[s:path,s:method]", "i", ANYONE), |nodes, from, param| {
        Ok(Value::Int(own_level(nodes, from, param)?.map_or(0, |level| level.level().into())))
    }),
    (MethodInfo::new("accessGrantForMethodCall", "[s:path,s:method]", "s|n", ANYONE), |nodes, from, param| {
        Ok(own_level(nodes, from, param)?.and_then(Access::round_down).map(|(_, name)| name).into())
    }),
]);

fn own_level(nodes: &Nodes<'_>, link: LinkId, param: Raw<'_>) -> Result<Option<Access>, Refusal> {
    let (path, method): (&str, &str) = typed(param, "a List of a path and a method")?;
    let [path, method] = [path, method].map(|name| check_name(nodes.context, name.as_bytes()));
    let (Ok(path), Some(caller)) = (tidy_path(path?), Subscriber::of(link, nodes.sessions, nodes.links)) else {
        return Ok(None);
    };
    Ok(caller.rights.level_for_request(&pattern::join(caller.export.unwrap_or_default(), path), method?))
}

/// A list of subscriptions is made in one go, which must not take long.
fn check_size_of_list(nodes: &Nodes<'_>, link: LinkId) -> Result<(), Refusal> {
    const LARGEST: usize = 4 << 20;
    if nodes.subscriptions.of(link).map(|(pattern, _)| pattern.len()).sum::<usize>() > LARGEST {
        return Err(Refusal::failed("the patterns of this client come to over 4 MiB, which is too much to list"));
    }
    Ok(())
}

/// Where SHV 2 peers ping and subscribe. `ls` does not show it.
pub(super) const LEGACY_APP: Node = Node::plain(&[PING, SUBSCRIBE, UNSUBSCRIBE]);

/// Reads `RI`, `[RI, TTL]`, `[RI, null]`, libshv-js's `{"ri":RI,"ttl":TTL}`, or the Map of SHV 2.
fn parse_subscription(context: Context<'_>, param: Raw<'_>) -> Result<(String, Option<Duration>), Refusal> {
    // The Map is searched once for each of its fields, so its size has to be bounded first.
    let longest = context.limits().path_length;
    if param.bytes().len() > 4 * longest + 1024 {
        return Err(Refusal::invalid(context.over_limit("the pattern is too long", "pathLength", longest)));
    }
    let parsed = match param.field("ri") {
        Some(ri) => ri.as_str().map(String::from).zip(param.field("ttl").unwrap_or_default().decode().ok()),
        None if param.entries().is_some() => is_shv2_map(param).then(|| (shv2_pattern(param), None)),
        None => param
            .decode::<&str>()
            .map(|ri| (ri, None))
            .or_else(|_| param.decode())
            .ok()
            .map(|(ri, ttl)| (ri.into(), ttl)),
    };
    let problem = r#"the parameter is "PATH:METHOD:SIGNAL", or a List of that and the seconds to live"#;
    let (pattern, seconds): (String, Option<u64>) = parsed.ok_or(Refusal::invalid(problem))?;
    Ok((pattern, seconds.map(|seconds| Duration::from_secs(seconds.min(u32::MAX.into())))))
}

/// A Map that is not understood must not be taken for the pattern that matches everything.
fn is_shv2_map(param: Raw<'_>) -> bool {
    let keys = ["path", "paths", "source", "signal", "method", "methods"];
    let fields: Vec<_> = keys.into_iter().filter_map(|key| param.field(key)).filter(|it| !it.is_null()).collect();
    !fields.is_empty() && fields.iter().all(|field| field.as_str().is_some())
}

fn shv2_pattern(param: Raw<'_>) -> String {
    let text = |name| param.field(name)?.as_str().filter(|text| !text.is_empty());
    let path = match text("paths") {
        Some(paths) => paths.into(),
        None => pattern::join(text("path").unwrap_or_default().trim_matches('/'), "**"),
    };
    let source = text("source").unwrap_or("*");
    let signal = ["signal", "method", "methods"].into_iter().find_map(text).unwrap_or("*");
    format!("{path}:{source}:{signal}")
}
