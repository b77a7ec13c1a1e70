//! The peers that have logged in.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotmap::SecondaryMap;

use super::budgets::{Budgets, Resource};
use super::links::Traffic;
use super::mounts::Identity;
use crate::auth::{Grant, RecordId};
use crate::router::message::{ClientId, FIRST_ALIAS, LinkId};

/// The table lends these out for reading only.
pub(in crate::router) struct Session {
    pub(in crate::router) client: ClientId,
    pub(in crate::router) grant: Grant,
    pub(in crate::router) device_id: Option<Arc<str>>,
    pub(in crate::router) asked_mount_point: Option<Box<str>>,
    pub(in crate::router) mount_point: Option<String>,
    pub(in crate::router) idle_timeout: Duration,
    pub(in crate::router) since: Instant,
    /// The ID of the `login` request, if it may be answered again.
    pub(in crate::router) login_id: Option<i64>,
    /// Only other brokers are pinged.
    pub(in crate::router) ping_at: Option<Instant>,
    /// The watchdog waits until then, as the answer to a ping behind a slow line's queue needs that long.
    pub(in crate::router) ping_answer_due: Option<Instant>,
    /// It wants a Delay while its calls wait for a slow line.
    pub(in crate::router) wants_line_progress: bool,
    /// A port stays released until this session ends.
    pub(in crate::router) holds_ports: bool,
    pub(in crate::router) dropped_signals: u64,
    /// The link's traffic before this session, if that is counted for somebody.
    pub(in crate::router) earlier_traffic: Option<Box<Traffic>>,
}

impl Session {
    /// The table gives it its client ID.
    pub(in crate::router) fn new(grant: Grant, idle_timeout: Duration, since: Instant) -> Self {
        Self {
            client: 0,
            grant,
            device_id: None,
            asked_mount_point: None,
            mount_point: None,
            idle_timeout,
            since,
            login_id: None,
            ping_at: None,
            ping_answer_due: None,
            wants_line_progress: false,
            holds_ports: false,
            dropped_signals: 0,
            earlier_traffic: None,
        }
    }

    pub(in crate::router) fn identity(&self) -> Identity {
        (self.grant.user.clone(), self.device_id.clone())
    }

    /// The user whose share it uses.
    pub(in crate::router) fn owner(&self) -> Arc<str> {
        budget_name(&self.grant)
    }

    /// The account that its traffic is counted for, and the link's traffic before it.
    pub(in crate::router) fn account(&self) -> Option<(&(String, String), &Traffic)> {
        self.grant.rights.terms.account.as_ref().zip(self.earlier_traffic.as_deref())
    }
}

/// Peers without credentials choose their own names, so they count as one user. No real name has a `:`.
fn budget_name(grant: &Grant) -> Arc<str> {
    if grant.is_unproven() {
        return ":unproven".into();
    }
    // A user may have the name of a service.
    if grant.is_service() { format!("service:{}", grant.user).into() } else { grant.user.clone() }
}

#[derive(Default)]
pub(in crate::router) struct Sessions {
    by_link: SecondaryMap<LinkId, Box<Session>>,
    by_client: BTreeMap<ClientId, LinkId>,
    quarantined: BTreeSet<LinkId>,
    by_record: BTreeSet<(RecordId, Option<LinkId>)>,
    last_client: ClientId,
    service_sessions: ClientId,
    version: u64,
}

impl Sessions {
    #[inline]
    pub(in crate::router) fn get(&self, link: LinkId) -> Option<&Session> {
        self.by_link.get(link).map(Box::as_ref)
    }

    pub(in crate::router) fn iter(&self) -> impl Iterator<Item = (LinkId, &Session)> + Clone {
        self.by_link.iter().map(|(link, session)| (link, &**session))
    }

    pub(in crate::router) fn link_of(&self, client: ClientId) -> Option<LinkId> {
        self.by_client.get(&client).copied()
    }

    /// Only the plain spelling of an ID counts, as access rules see the text.
    pub(in crate::router) fn link_named(&self, name: &str) -> Option<LinkId> {
        self.link_of(name.parse().ok().filter(|client: &ClientId| client.to_string() == name)?)
    }

    pub(in crate::router) fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.by_client.iter().filter(|&(_, &link)| !self.by_link[link].grant.is_service()).map(|(&client, _)| client)
    }

    pub(in crate::router) fn quarantined(&self) -> impl Iterator<Item = (LinkId, &Session)> {
        self.quarantined.iter().map(|&link| (link, &*self.by_link[link]))
    }

    /// The sessions whose grants rest on this record.
    pub(in crate::router) fn resting_on(&self, record: RecordId) -> impl Iterator<Item = LinkId> {
        self.by_record.range((record, None)..).map_while(move |&(other, link)| link.filter(|_| other == record))
    }

    /// For the log. It is empty if the link has no session.
    pub(in crate::router) fn user_of(&self, link: LinkId) -> Arc<str> {
        self.get(link).map(|session| session.grant.user.clone()).unwrap_or_default()
    }

    /// Changes whenever anybody's rights or mount point do, or a session ends.
    #[inline]
    pub(in crate::router) fn version(&self) -> u64 {
        self.version
    }

    pub(in crate::router) fn insert(&mut self, budgets: &mut Budgets, link: LinkId, mut session: Session) -> ClientId {
        let client = if session.grant.is_service() { self.free_service_id() } else { self.free_client_id() };
        session.client = client;
        budgets.set_user(link, Some(budget_name(&session.grant)));
        budgets.set(link, Resource::Sessions, (!session.grant.is_service()).into());
        // A service's node can hide a place to which a route is known.
        self.version += u64::from(session.grant.is_service());
        self.note_quarantine(budgets, link, session.grant.is_quarantined());
        self.by_record.extend(session.grant.records().map(|record| (record, Some(link))));
        self.by_client.insert(client, link);
        self.by_link.insert(link, Box::new(session));
        client
    }

    fn free_client_id(&mut self) -> ClientId {
        loop {
            self.last_client = self.last_client % (FIRST_ALIAS - 1) + 1;
            if !self.by_client.contains_key(&self.last_client) {
                return self.last_client;
            }
        }
    }

    /// Services count down from the top, so that the clients which are listed start at 1. A service that starts
    /// anew gets another ID, or a late answer to its earlier run would pass for the answer to a new call.
    fn free_service_id(&mut self) -> ClientId {
        loop {
            self.service_sessions = self.service_sessions % (FIRST_ALIAS - 1) + 1;
            let client = FIRST_ALIAS - self.service_sessions;
            if !self.by_client.contains_key(&client) {
                return client;
            }
        }
    }

    pub(in crate::router) fn remove(&mut self, budgets: &mut Budgets, link: LinkId) -> Option<Box<Session>> {
        let session = self.by_link.remove(link)?;
        self.by_client.remove(&session.client);
        self.forget_records(link, &session.grant);
        self.note_quarantine(budgets, link, false);
        budgets.set(link, Resource::Sessions, 0);
        budgets.set_user(link, None);
        self.version += 1;
        Some(session)
    }

    fn forget_records(&mut self, link: LinkId, grant: &Grant) {
        for record in grant.records() {
            self.by_record.remove(&(record, Some(link)));
        }
    }

    fn note_quarantine(&mut self, budgets: &mut Budgets, link: LinkId, is_quarantined: bool) {
        budgets.set(link, Resource::Quarantined, is_quarantined.into());
        if is_quarantined {
            self.quarantined.insert(link);
        } else {
            self.quarantined.remove(&link);
        }
    }

    pub(in crate::router) fn set_grant(&mut self, budgets: &mut Budgets, link: LinkId, grant: Grant) {
        budgets.set_user(link, Some(budget_name(&grant)));
        self.note_quarantine(budgets, link, grant.is_quarantined());
        let old = std::mem::replace(&mut self.by_link[link].grant, grant);
        self.forget_records(link, &old);
        self.by_record.extend(self.by_link[link].grant.records().map(|record| (record, Some(link))));
        self.version += 1;
    }

    pub(in crate::router) fn set_mount_point(&mut self, link: LinkId, mount_point: String) {
        self.by_link[link].mount_point = Some(mount_point);
        self.version += 1;
    }

    pub(in crate::router) fn schedule_ping(&mut self, link: LinkId, at: Instant) {
        self.by_link[link].ping_at = Some(at);
    }

    pub(in crate::router) fn expect_ping_answer(&mut self, link: LinkId, due: Instant) {
        self.by_link[link].ping_answer_due = Some(due);
    }

    pub(in crate::router) fn note_holds_ports(&mut self, link: LinkId) {
        self.by_link[link].holds_ports = true;
    }

    pub(in crate::router) fn note_dropped_signal(&mut self, link: LinkId) -> &Session {
        let session = &mut self.by_link[link];
        session.dropped_signals += 1;
        session
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn check_invariants(&self, budgets: &Budgets) {
        assert_eq!(self.by_client, self.iter().map(|(link, session)| (session.client, link)).collect(), "clients");
        let quarantined = self.iter().filter(|(_, session)| session.grant.is_quarantined());
        assert_eq!(self.quarantined, quarantined.map(|(link, _)| link).collect(), "quarantined");
        let records = self.iter().flat_map(|(link, it)| it.grant.records().map(move |record| (record, Some(link))));
        assert_eq!(self.by_record, records.collect(), "the records that sessions rest on");
        assert_eq!(budgets.total(Resource::Sessions), self.clients().count(), "sessions");
        assert_eq!(budgets.total(Resource::Quarantined), self.quarantined.len(), "quarantined sessions");
    }
}

#[test]
fn client_ids_wrap_below_the_aliases_and_skip_those_in_use() {
    let links: [LinkId; 3] = super::some_links();
    let (mut sessions, mut budgets) = (Sessions::default(), Budgets::default());
    let mut clients = Vec::new();
    for (link, last_client) in links.into_iter().zip([0, FIRST_ALIAS - 2, FIRST_ALIAS - 1]) {
        budgets.open(link);
        sessions.last_client = last_client;
        let session = Session::new(Grant::without_rights("ann"), Duration::ZERO, Instant::now());
        clients.push(sessions.insert(&mut budgets, link, session));
    }
    assert_eq!(clients, [1, FIRST_ALIAS - 1, 2]);
    assert_eq!(["2", "02", "+2"].map(|name| sessions.link_named(name)), [Some(links[2]), None, None]);
    sessions.remove(&mut budgets, links[0]);
    sessions.check_invariants(&budgets);
}
