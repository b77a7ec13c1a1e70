//! Entering a new session into the tables.

use tracing::warn;

use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::{ClientId, LinkId};
use crate::router::tables::{
    Agenda, Budgets, FollowUp, Installation, Links, Logins, Mounts, NewSubscription, Resource, Session, Sessions,
    Subscriber, Subscriptions,
};

pub(super) fn begin_session(
    context: Context<'_>,
    logins: &mut Logins,
    sessions: &mut Sessions,
    links: &mut Links,
    budgets: &mut Budgets,
    link: LinkId,
    mut session: Session,
) -> ClientId {
    if session.grant.rights.terms.account.is_some() {
        session.earlier_traffic = Some(Box::new(*links[link].traffic()));
    }
    context.count(Counter::Logins);
    logins.remove(link);
    links.begin_session(link, context.now());
    sessions.insert(budgets, link, session)
}

pub(in crate::router) struct Installer<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) mounts: &'a mut Mounts,
    pub(in crate::router) subscriptions: &'a mut Subscriptions,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) agenda: &'a mut Agenda,
}

impl Installer<'_> {
    /// Gives a session its first subscriptions and its free place.
    pub(in crate::router) fn install(&mut self, installation: Installation) {
        let Installation { link, used_plain_login, .. } = installation;
        if self.sessions.get(link).is_none() {
            return;
        }
        let mut freed = 0;
        for pattern in &installation.subscriptions {
            let Some(subscriber) = Subscriber::of(link, self.sessions, self.links) else { return };
            if freed == 0 && self.subscriptions.needs_room(self.context, self.budgets, subscriber, pattern) {
                freed = self.links.evict_for(self.context, self.budgets, &[link], Resource::PatternWeight, 1);
            }
            let is_paid_for = freed > 0;
            freed = freed.saturating_sub(1);

            let Some(subscriber) = Subscriber::of(link, self.sessions, self.links) else { return };
            if let Err(refusal) = self.subscriptions.add(
                self.context,
                self.budgets,
                self.agenda,
                subscriber,
                NewSubscription { pattern, ttl: None, is_paid_for },
            ) {
                warn!(pattern, "a configured subscription has failed: {}", refusal.message);
            }
        }

        let Some(mount_point) = installation.mount_point else { return };
        let counted_as = self.sessions.get(link).filter(|_| installation.is_counted).map(Session::identity);
        let parent = self.mounts.insert(&mount_point, link, counted_as).into();
        self.links.note_mount_size(self.budgets, link, Mounts::size_of(&mount_point));
        self.sessions.set_mount_point(link, mount_point.clone());
        self.agenda.follow_up(FollowUp::MountChanged { mount_point, parent, exists: true });
        self.agenda.follow_up(FollowUp::TellOfMount(link));
        self.agenda.follow_up(FollowUp::AskIfBroker { link, used_plain_login });
    }
}
