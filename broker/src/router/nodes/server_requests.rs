//! The methods of `.broker` that the server has to carry out, and that are answered when it has.

use shvhub_chainpack::Raw;
use shvhub_protocol::MethodInfo;
use tracing::info;

use super::parts::{Nodes, OPERATOR, typed};
use crate::auth::AUDIT;
use crate::router::action::{Action, PortRequest};
use crate::router::message::{Refusal, Request};

pub(super) const METHODS: [MethodInfo; 3] = [
    MethodInfo::new("reload", "", "", OPERATOR),
    MethodInfo::new("releasePort", "s|[s:path,b:forSession]", "b", OPERATOR),
    MethodInfo::new("resumePort", "s", "b", OPERATOR),
];

pub(super) fn includes(method: &str) -> bool {
    METHODS.iter().any(|info| info.name == method)
}

pub(super) fn pass_on(nodes: &mut Nodes<'_>, request: &Request<'_>, param: Raw<'_>) -> Result<(), Refusal> {
    let Some(session) = nodes.sessions.get(request.from) else { return Err(Refusal::NOT_FOUND) };
    let (client, by) = (session.client, session.grant.user.clone());
    let action = match request.method {
        "releasePort" => {
            let alone = param.decode::<&str>().map(|path| (path, false));
            let (path, is_for_session) =
                alone.or_else(|_| typed(param, "a port's path, or a List of that and a Bool"))?;
            let ticket = wait_for_port(nodes, request, path)?;
            info!(target: AUDIT, port = path, by = &*by, "a port's release was asked for");
            if is_for_session {
                nodes.sessions.note_holds_ports(request.from);
            }
            Action::Port(PortRequest::Release { ticket, path: path.into(), client: is_for_session.then_some(client) })
        }
        "resumePort" => {
            let path = typed(param, "a port's path")?;
            let ticket = wait_for_port(nodes, request, path)?;
            info!(target: AUDIT, port = path, by = &*by, "a port's return was asked for");
            Action::Port(PortRequest::Resume { ticket, path: path.into(), client })
        }
        _ => {
            nodes.waiting.wait_for_reload(nodes.links.requester(request))?;
            info!(target: AUDIT, by = &*by, "a reload was asked for");
            Action::Reload
        }
    };
    nodes.agenda.ask_server(action);
    Ok(())
}

fn wait_for_port(nodes: &mut Nodes<'_>, request: &Request<'_>, path: &str) -> Result<u64, Refusal> {
    let longest = nodes.context.limits().path_length;
    if path.len() > longest {
        return Err(Refusal::invalid(nodes.context.over_limit("the port's path is too long", "pathLength", longest)));
    }
    nodes.waiting.wait_for_port(nodes.links.requester(request))
}
