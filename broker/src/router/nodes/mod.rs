//! The nodes that the broker answers for itself: `.app`, `.broker`, and those above mount points.

mod admin;
mod broker;
mod clients;
mod current_client;
mod lines;
mod parts;
mod quarantine;
mod server_requests;
mod status;

use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::{Access, MethodInfo};

pub(super) use self::parts::Nodes;
use self::parts::{Handler, Method, Node, OPERATOR, typed};
use super::message::{Refusal, Request};
use super::tables::{Mounts, Purpose, Sessions};
use crate::pattern;

/// Parameters are searched and decoded at once, and none of these methods takes a large one.
const LARGEST_PARAM: usize = 512 * 1024;

/// Answers a request for which the caller has `access`.
pub(super) fn serve(nodes: &mut Nodes<'_>, request: &Request<'_>, access: Access) -> Result<(), Refusal> {
    let Request { from, path, method, .. } = *request;
    let param = request.param.ok_or(Refusal::NO_SUCH_CALL)?;
    let node = find_node(nodes.mounts, path, access).ok_or(Refusal::NOT_FOUND)?;
    if param.bytes().len() > LARGEST_PARAM && method != "ping" {
        return Err(Refusal::invalid("the parameter is too large for a method of the broker's own"));
    }
    // A short request can have a long result, which a peer that does not read need not be given.
    let queue_size = nodes.context.limits().queue_size;
    if nodes.links[from].excess() > queue_size && method != "ping" {
        return Err(Refusal::later(nodes.context.over_limit("earlier responses are unread", "queueSize", queue_size)));
    }

    // SHV 2 asks for all with a List, such as `["",127]`.
    let param = if matches!(method, "ls" | "dir") && param.items().is_some() { Raw::NULL } else { param };
    let passing = nodes.sessions.get(from).map(|it| &it.grant.rights).filter(|it| it.is_only_passing(path, method));
    let is_shown = |name: &str| passing.is_none_or(|rights| rights.may_reach(&pattern::join(path, name)));

    let result = match (method, param.as_str()) {
        ("ls", Some(name)) => (has_child(nodes.mounts, nodes.sessions, path, name) && is_shown(name)).into(),
        ("ls", None) => {
            typed::<()>(param, "Null or a name")?;
            children(nodes.mounts, nodes.sessions, path, is_shown)
        }
        ("dir", Some(name)) => describe(&node, path).iter().any(|info| info.name == name).into(),
        ("dir", None) => {
            typed::<Option<bool>>(param, "Null, a Bool or a name")?;
            nodes.links.reply(nodes.budgets, request, |response| response.result(&describe(&node, path)[..]));
            return Ok(());
        }
        _ if path == ".broker" && access >= OPERATOR && server_requests::includes(method) => {
            return server_requests::pass_on(nodes, request, param);
        }
        _ if let Some(handler) = find_method(node.stored, method, access) => {
            return change_state(nodes, request, handler, param);
        }
        _ => find_method(node.methods, method, access).ok_or(Refusal::NOT_FOUND)?(nodes, from, param)?,
    };
    nodes.links.reply(nodes.budgets, request, |response| match result {
        Value::Null => response.empty(),
        result => response.result(&result),
    });
    Ok(())
}

fn find_node(mounts: &Mounts, path: &str, access: Access) -> Option<Node> {
    Some(match path {
        ".app" => broker::APP,
        ".broker" => broker::BROKER,
        ".broker/currentClient" => current_client::CURRENT_CLIENT,
        ".broker/app" => current_client::LEGACY_APP,
        ".broker/client" if access >= OPERATOR => Node::plain(&[]),
        ".broker/devices" => admin::DEVICES,
        ".broker/quarantine" => quarantine::QUARANTINE,
        ".broker/tokens" => admin::TOKENS,
        ".broker/users" => admin::USERS,
        _ => return mounts.children(path).map(|_| Node::plain(&[])),
    })
}

fn find_method(methods: &[Method], name: &str, access: Access) -> Option<Handler> {
    methods.iter().find(|(info, _)| info.name == name && info.access <= access).map(|&(_, handler)| handler)
}

fn describe(node: &Node, path: &str) -> Vec<MethodInfo> {
    let mut methods = vec![MethodInfo::DIR, MethodInfo::LS];
    methods.extend(node.methods.iter().chain(node.stored).map(|&(info, _)| info));
    if path == ".broker" {
        methods.extend(server_requests::METHODS);
    }
    methods
}

fn change_state(nodes: &mut Nodes<'_>, request: &Request<'_>, handler: Handler, param: Raw<'_>) -> Result<(), Refusal> {
    nodes.waiting.check_room_for_write()?;
    nodes.read_clock();
    let result = handler(nodes, request.from, param)?;
    nodes.waiting.wait_for_write(nodes.links.requester(request), Purpose::Answer(result));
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

fn children(mounts: &Mounts, sessions: &Sessions, path: &str, is_shown: impl Fn(&str) -> bool) -> Value {
    if path == ".broker/client" {
        return sessions.clients().map(|client| client.to_string()).collect();
    }
    let mounted = mounts.children(path).into_iter().flatten().map(|name| &**name);
    let is_hidden = |name: &&str| path.is_empty() && mounts.service_at(name).is_some();
    let own = fixed_children(path).iter().copied().chain(mounts.services_below(path));
    own.chain(mounted.filter(|name| !is_hidden(name))).filter(|name| is_shown(name)).collect()
}

fn has_child(mounts: &Mounts, sessions: &Sessions, path: &str, name: &str) -> bool {
    fixed_children(path).contains(&name)
        || mounts.services_below(path).any(|service| service == name)
        || mounts.children(path).is_some_and(|children| children.contains(name))
        || (path == ".broker/client" && sessions.link_named(name).is_some())
}
