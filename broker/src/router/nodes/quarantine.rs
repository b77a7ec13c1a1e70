//! `.broker/quarantine`: devices that have logged in without credentials, and wait for an operator.

use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::MethodInfo;
use tracing::info;

use super::parts::{Node, Nodes, OPERATOR, typed};
use crate::auth::{AUDIT, Basis, Denial, Grant, Placement};
use crate::router::message::{ClientId, LinkId, Refusal};
use crate::router::tables::{FollowUp, Installation, Session, Sessions};

pub(super) const QUARANTINE: Node = Node {
    methods: &[
        (MethodInfo::getter("list", "[{?}]", OPERATOR), |nodes, _, _| {
            Ok(nodes.sessions.quarantined().map(|(link, session)| describe(nodes, link, session)).collect())
        }),
        (MethodInfo::new("reject", "s|[s:deviceId,i:clientId]", "", OPERATOR), |nodes, from, param| {
            let (device, links) = find(nodes.sessions, param)?;
            links.into_iter().for_each(|link| nodes.links.close_soon(link, "rejected by an operator"));
            info!(target: AUDIT, device, by = &*nodes.sessions.user_of(from), "a device was rejected");
            Ok(Value::Null)
        }),
    ],
    stored: &[(MethodInfo::new("approve", "s|[s:deviceId,i:clientId]", "s|n", OPERATOR), |nodes, from, param| {
        let (device, links) = find(nodes.sessions, param)?;
        let [link] = links[..] else {
            return Err(Refusal::failed("several connections claim that ID; name one by its client ID"));
        };
        let mount = approve(nodes, link, device)?;
        info!(target: AUDIT, device, mount, by = &*nodes.sessions.user_of(from), "a device was approved");
        Ok(mount.into())
    })],
};

fn describe(nodes: &Nodes<'_>, link: LinkId, session: &Session) -> Value {
    let origin = nodes.links[link].origin();
    let tied_to = match (&session.grant.basis, origin.entrance().line) {
        (Basis::Quarantined(Some(_)), _) => "credential",
        (_, Some(_)) => "line",
        _ => "connection",
    };
    let is_known = session.device_id.as_deref().is_some_and(|id| nodes.auth.ledger.devices.contains_key(id));
    Value::map([
        ("deviceId", session.device_id.as_deref().into()),
        ("clientId", session.client.into()),
        ("client", origin.to_string().into()),
        ("waitingSeconds", Value::Int((nodes.context.now() - session.since).as_secs() as i64)),
        ("tiedTo", tied_to.into()),
        ("replacesKnown", is_known.into()),
    ])
}

/// Reads a device ID, or a List of that and a client ID. Returns the ID, and the links that it names.
fn find<'p>(sessions: &Sessions, param: Raw<'p>) -> Result<(&'p str, Vec<LinkId>), Refusal> {
    let (device, client): (&str, Option<ClientId>) = match param.decode() {
        Ok(device) => (device, None),
        Err(_) => typed(param, "a device ID, or a List of that and a client ID")?,
    };
    let is_meant = |session: &Session| {
        session.device_id.as_deref() == Some(device) && client.is_none_or(|client| client == session.client)
    };
    let links: Vec<_> = sessions.quarantined().filter(|(_, session)| is_meant(session)).map(|(link, _)| link).collect();
    if links.is_empty() {
        return Err(Refusal::failed("no such device waits; see `shvhub quarantine list`"));
    }
    Ok((device, links))
}

/// Returns the device's mount point.
fn approve(nodes: &mut Nodes<'_>, link: LinkId, device: &str) -> Result<Option<String>, Refusal> {
    let refusal = |denial: Denial| Refusal::failed(denial.to_string());
    let session = nodes.sessions.get(link).ok_or(Refusal::NOT_FOUND)?;
    let origin = nodes.links[link].origin();

    // Nothing is recorded until it is certain that the device can be mounted.
    let grant = nodes.auth.if_approved(&session.grant, origin.entrance()).map_err(refusal)?;
    let placement = Placement::decide(nodes.context.config, &grant, Some(device), session.asked_mount_point.as_deref());
    let placement = placement.map_err(Refusal::failed)?;
    let mount_point = placement.mount.as_ref().map(|rule| nodes.mounts.free_place(rule)).transpose()?;
    let basis = nodes.auth.approve(&session.grant, device, origin.entrance().line).map_err(refusal)?;

    nodes.sessions.set_grant(nodes.budgets, link, Grant { basis, ..grant });
    nodes.lines.note_join_problem(origin, placement.remark.as_deref().filter(|_| mount_point.is_none()));
    nodes.agenda.follow_up(FollowUp::Install(Box::new(Installation {
        link,
        mount_point: mount_point.clone(),
        is_counted: placement.mount.is_some_and(|rule| rule.has_counter()),
        subscriptions: placement.subscriptions,
        used_plain_login: false,
    })));
    Ok(mount_point)
}
