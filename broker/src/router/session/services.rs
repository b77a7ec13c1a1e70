//! The sessions of services, which begin without a login and are told of every mount.

use std::time::Duration;

use shvhub_chainpack::Value;
use shvhub_protocol::Envelope;

use crate::auth::Authenticator;
use crate::router::context::Context;
use crate::router::message::LinkId;
use crate::router::tables::{
    Agenda, Budgets, Children, FollowUp, Installation, Links, Logins, Mounts, Session, Sessions,
};

/// A link in memory cannot be cut, so it needs no watchdog.
const IDLE_TIMEOUT: Duration = Duration::from_hours(10 * 365 * 24);

pub(in crate::router) struct Services<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) children: &'a Children,
    pub(in crate::router) auth: &'a mut Authenticator,
    pub(in crate::router) logins: &'a mut Logins,
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) mounts: &'a mut Mounts,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) agenda: &'a mut Agenda,
}

impl Services<'_> {
    pub(in crate::router) fn admit(&mut self, link: LinkId) {
        let Some(service) = self.links.get(link).and_then(|link| link.origin().service()).cloned() else { return };
        let (grant, now) = (self.auth.grant_service(service.name, service.roles), self.context.now());
        self.logins.remove(link);
        self.links.begin_session(link, now);
        self.sessions.insert(self.budgets, link, Session::new(grant, IDLE_TIMEOUT, now));
        if let Some(node) = service.node {
            self.mounts.insert_service(node, link);
        }
        self.agenda.follow_up(FollowUp::Install(Box::new(Installation {
            link,
            mount_point: None,
            is_counted: false,
            subscriptions: service.subscriptions,
            used_plain_login: false,
        })));

        for device in Vec::from_iter(self.sessions.iter().map(|(device, _)| device)) {
            if let Some((mount_point, facts)) = self.describe(device) {
                self.tell(link, "mounted", &mount_point, &facts);
            }
        }
        self.send(link, "listed", "", &Value::Null);
    }

    pub(in crate::router) fn tell_of_mount(&mut self, device: LinkId) {
        if let Some((mount_point, facts)) = self.describe(device) {
            self.tell_all("mounted", &mount_point, &facts);
        }
    }

    pub(in crate::router) fn tell_of_leaving(&mut self, mount_point: &str, reason: &str) {
        self.tell_all("left", mount_point, &reason.into());
    }

    /// The mount point, and a List of the device ID, the address, the line and whether it is a broker.
    fn describe(&self, device: LinkId) -> Option<(String, Value)> {
        let session = self.sessions.get(device).filter(|_| self.links.count_services() > 0)?;
        let origin = self.links[device].origin();
        let facts = vec![
            session.device_id.as_deref().into(),
            origin.address().into(),
            origin.place_on_line().map(|(line, _)| line).into(),
            self.children.is_broker(device).into(),
        ];
        Some((session.mount_point.clone()?, Value::List(facts)))
    }

    fn tell_all(&mut self, news: &str, mount_point: &str, value: &Value) {
        for service in self.links.of_services().to_vec() {
            self.tell(service, news, mount_point, value);
        }
    }

    fn tell(&mut self, service: LinkId, news: &str, mount_point: &str, value: &Value) {
        if self.sessions.get(service).is_some_and(|session| session.grant.rights.may_reach(mount_point)) {
            self.send(service, news, mount_point, value);
        }
    }

    /// News is a signal with the path `.broker`, which no device's signal can have.
    fn send(&mut self, service: LinkId, news: &str, mount_point: &str, value: &Value) {
        self.links.send(self.budgets, service, &[], |out| {
            Envelope::begin(out).path(".broker").method(news).source(mount_point).param(value);
        });
    }
}
