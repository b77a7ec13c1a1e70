//! The sessions of services, which begin without a login and may be told of every mount.

use std::time::Duration;

use crate::auth::Authenticator;
use crate::router::context::Context;
use crate::router::message::LinkId;
use crate::router::service::{LeaveReason, Mount, News, SharedLine};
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
        let Some(service) = self.links.get(link).and_then(|link| link.origin().service()) else { return };
        let service = service.session.clone();
        let (grant, now) = (self.auth.grant_service(service.user, service.roles), self.context.now());
        self.logins.remove(link);
        self.links.begin_session(link, now);
        let session = Session { wants_line_progress: true, ..Session::new(grant, IDLE_TIMEOUT, now) };
        self.sessions.insert(self.budgets, link, session);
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

        if service.hears_of_mounts {
            let mounts = Vec::from_iter(self.sessions.iter().filter_map(|(device, _)| self.describe(device)));
            for mount in mounts {
                self.links.tell_service(self.budgets, link, News::Mounted(mount));
            }
            self.links.tell_service(self.budgets, link, News::Listed);
        }
    }

    pub(in crate::router) fn tell_of_mount(&mut self, device: LinkId) {
        let listeners = self.listeners();
        let Some(mount) = self.describe(device).filter(|_| !listeners.is_empty()) else { return };
        for service in listeners {
            self.links.tell_service(self.budgets, service, News::Mounted(mount.clone()));
        }
    }

    pub(in crate::router) fn tell_of_leaving(&mut self, mount_point: &str, reason: &LeaveReason) {
        for service in self.listeners() {
            let news = News::Left { mount_point: mount_point.into(), reason: reason.clone() };
            self.links.tell_service(self.budgets, service, news);
        }
    }

    /// The services that hear of mounts.
    fn listeners(&self) -> Vec<LinkId> {
        let hears_of_mounts = |&link: &LinkId| {
            let is_wanted = self.links[link].origin().service().is_some_and(|service| service.session.hears_of_mounts);
            is_wanted && self.sessions.get(link).is_some()
        };
        self.links.of_services().iter().copied().filter(hears_of_mounts).collect()
    }

    /// `None` if the link is not that of a mounted session.
    fn describe(&self, device: LinkId) -> Option<Mount> {
        let session = self.sessions.get(device)?;
        let origin = self.links[device].origin();
        let line = origin.place_on_line().zip(origin.listener.line_bytes_per_second);
        Some(Mount {
            mount_point: session.mount_point.as_deref()?.into(),
            device_id: session.device_id.clone(),
            owner: session.owner(),
            address: origin.address().into(),
            line: line.map(|((name, _), bytes_per_second)| SharedLine { name: name.into(), bytes_per_second }),
            is_broker: self.children.is_broker(device),
        })
    }
}
