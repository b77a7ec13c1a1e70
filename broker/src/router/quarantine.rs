//! Devices that have logged in without credentials, and wait for an operator.

use shvhub_chainpack::{Raw, Value};

use super::claim::Claim;
use super::link::{ClientId, Session};
use super::message::Refusal;
use super::{LinkId, Router};
use crate::auth::{Basis, Denial, Grant, Placement};

impl Router {
    fn waiting(&self) -> impl Iterator<Item = (LinkId, &Session)> {
        self.quarantined.iter().filter_map(|&id| Some((id, self.links[id].session()?)))
    }

    pub(super) fn describe_quarantine(&self) -> Value {
        let describe = |(id, session): (LinkId, &Session)| {
            let origin = &self.links[id].origin;
            let lasts = match (&session.grant.basis, origin.entrance().line) {
                (Basis::Quarantined(Some(_)), _) => "credential",
                (_, Some(_)) => "line",
                _ => "connection",
            };
            Value::map([
                ("deviceId", session.device_id.as_deref().into()),
                ("clientId", session.client.into()),
                ("client", origin.to_string().into()),
                ("waitingSeconds", Value::Int((self.now.monotonic - session.since).as_secs() as i64)),
                ("tiedTo", lasts.into()),
                (
                    "replacesKnown",
                    session.device_id.as_deref().is_some_and(|id| self.auth.ledger.devices.contains_key(id)).into(),
                ),
            ])
        };
        self.waiting().map(describe).collect()
    }

    /// Reads a device ID, or a List of that and a client ID.
    fn named_in(&self, param: Raw<'_>) -> Result<(String, Vec<LinkId>), Refusal> {
        let named = param.decode::<&str>().map(|id| (id, None)).or_else(|_| param.decode::<(&str, Option<ClientId>)>());
        let (device, client) =
            named.map_err(|_| Refusal::invalid("the parameter is a device ID, or a List of that and a client ID"))?;
        let is_meant = |session: &Session| {
            session.device_id.as_deref() == Some(device) && client.is_none_or(|client| client == session.client)
        };
        let links: Vec<_> = self.waiting().filter(|(_, session)| is_meant(session)).map(|(id, _)| id).collect();
        if links.is_empty() {
            Err(Refusal::failed("no such device waits; see `shvhub quarantine list`"))
        } else {
            Ok((device.into(), links))
        }
    }

    /// A credential that waits for approval is in no table yet, and goes with its session.
    pub(super) fn revoke_in_quarantine(&mut self, credential: &str) {
        let holder = self.waiting().find(|(_, session)| session.grant.awaits_approval_of(credential));
        if let Some((id, _)) = holder {
            self.doom(id, "its credential was revoked");
        }
    }

    /// Returns the device's ID.
    pub(super) fn reject_waiting(&mut self, param: Raw<'_>) -> Result<String, Refusal> {
        let (device, links) = self.named_in(param)?;
        links.into_iter().for_each(|id| self.doom(id, "rejected by an operator"));
        Ok(device)
    }

    /// Returns the device's ID and its mount point.
    pub(super) fn approve_waiting(&mut self, param: Raw<'_>) -> Result<(String, Option<String>), Refusal> {
        let (device, links) = self.named_in(param)?;
        let (Some(session), &[id]) = (self.links[links[0]].session(), &links[..]) else {
            return Err(Refusal::failed("several connections claim that ID; name one by its client ID"));
        };
        let refusal = |denial: Denial| Refusal::failed(denial.to_string());
        let (origin, waiting) = (self.links[id].origin.clone(), session.grant.clone());
        let grant = self.auth.if_approved(&waiting, origin.entrance()).map_err(refusal)?;
        let placement = Placement::decide(&self.config, &grant, Some(&device), session.asked_mount_point.as_deref());
        let placement = placement.map_err(Refusal::failed)?;
        let mount_point = placement.mount.as_ref().map(|rule| self.free_place(rule)).transpose()?;
        let basis = self.auth.approve(&waiting, &device, origin.entrance().line).map_err(refusal)?;
        self.links[id]
            .session_mut()
            .into_iter()
            .for_each(|session| session.grant = Grant { basis: basis.clone(), ..grant.clone() });
        self.quarantined.remove(&id);
        self.note_join_problem(id, placement.remark.as_deref().filter(|_| mount_point.is_none()));
        self.install(id, &Claim::new(placement.mount), mount_point.clone(), &placement.subscriptions);
        self.ask_if_broker(id, false);
        Ok((device, mount_point))
    }
}
