//! `.broker/currentClient`, where a peer subscribes.

use std::time::Duration;

use shvhub_chainpack::Raw;
use shvhub_protocol::MethodInfo;

use super::broker::PING;
use super::clients::Clients;
use super::parts::{ANYONE, Method, Node, Nodes};
use crate::pattern;
use crate::router::context::Context;
use crate::router::message::{LinkId, Refusal};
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
]);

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

/// Reads `RI`, `[RI, TTL]`, `[RI, null]`, or the Map of SHV 2.
fn parse_subscription(context: Context<'_>, param: Raw<'_>) -> Result<(String, Option<Duration>), Refusal> {
    // The Map is searched once for each of its fields, so its size has to be bounded first.
    let longest = context.limits().path_length;
    if param.bytes().len() > 4 * longest + 1024 {
        return Err(Refusal::invalid(context.over_limit("the pattern is too long", "pathLength", longest)));
    }
    if param.entries().is_some() {
        return Ok((shv2_pattern(param), None));
    }
    if let Ok(pattern) = param.decode::<&str>() {
        return Ok((pattern.into(), None));
    }
    let Ok((pattern, seconds)) = param.decode::<(&str, Option<u64>)>() else {
        return Err(Refusal::invalid(
            r#"the parameter is "PATH:METHOD:SIGNAL", or a List of that and the seconds to live"#,
        ));
    };
    Ok((pattern.into(), seconds.map(|seconds| Duration::from_secs(seconds.min(u32::MAX.into())))))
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
