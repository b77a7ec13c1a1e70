//! Who holds how much of each total that all peers share: by link, by user, and in all.

use std::sync::Arc;

use foldhash::HashMap;
use slab::Slab;
use slotmap::SecondaryMap;

use crate::config::Limits;
use crate::router::message::LinkId;

/// A holder pays for another only if it has this many times as much. So two that are about equal do
/// not keep pushing each other out.
const FAR_MORE: usize = 2;
/// These stay free, so that the next peer can still be told why it is refused.
const DESCRIPTORS_FOR_REFUSALS: usize = 4;
/// How many connections may be on their way in while the broker has its fill of clients.
const LINKS_BEYOND_SESSIONS: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub(in crate::router) enum Resource {
    /// In the link's queues, and in what its transport holds.
    Bytes,
    /// Calls that the link waits on.
    OpenCalls,
    Subscriptions,
    /// Subscriptions, of which the long ones count as several.
    PatternWeight,
    Sessions,
    Quarantined,
}

const RESOURCES: usize = 6;

type Usage = [usize; RESOURCES];

struct LinkAccount {
    usage: Usage,
    /// Its place among the users. Links that have not logged in share one.
    user: usize,
}

struct UserAccount {
    name: Option<Arc<str>>,
    usage: Usage,
    links: usize,
}

#[derive(Default)]
pub(in crate::router) struct Budgets {
    /// How many sockets the system lets the broker hold.
    descriptors: usize,
    total: Usage,
    /// What has belonged to links that have gone.
    unowned: Usage,
    /// The last link that found nobody to pay for it, and the total then. This spares one that
    /// keeps asking a search each time.
    last_without_payer: [Option<(LinkId, usize)>; RESOURCES],
    links: SecondaryMap<LinkId, LinkAccount>,
    users: Slab<UserAccount>,
    user_places: HashMap<Option<Arc<str>>, usize>,
}

impl Budgets {
    pub(in crate::router) fn new(descriptors: usize) -> Self {
        Self { descriptors, ..Self::default() }
    }

    /// How many sessions there can be, and what sets that figure.
    pub(in crate::router) fn session_capacity(&self, limits: &Limits) -> (usize, &'static str) {
        let by_descriptors = self.descriptors.saturating_sub(DESCRIPTORS_FOR_REFUSALS);
        if limits.clients <= by_descriptors {
            return (limits.clients, "limits.clients");
        }
        (by_descriptors, "the limit on open file descriptors")
    }

    pub(in crate::router) fn link_capacity(&self, limits: &Limits) -> usize {
        self.descriptors.min(limits.clients + LINKS_BEYOND_SESSIONS)
    }

    /// Whether a peer has to go, so that those who hold little never meet the limit.
    #[inline]
    pub(in crate::router) fn is_nearly_full(&self, total_queue_size: usize) -> bool {
        self.total(Resource::Bytes) > total_queue_size / 4 * 3
    }

    #[inline]
    pub(in crate::router) fn total(&self, resource: Resource) -> usize {
        self.total[resource as usize]
    }

    #[inline]
    pub(in crate::router) fn of_link(&self, link: LinkId, resource: Resource) -> usize {
        self.links.get(link).map_or(0, |account| account.usage[resource as usize])
    }

    /// What all links of this link's user hold together.
    pub(in crate::router) fn of_user(&self, link: LinkId, resource: Resource) -> usize {
        self.links.get(link).map_or(0, |account| self.users[account.user].usage[resource as usize])
    }

    /// What is left of links that have gone, and is about to be cleared away.
    pub(in crate::router) fn unowned(&self, resource: Resource) -> usize {
        self.unowned[resource as usize]
    }

    /// The link that has to go so that `link` can have `amount` more: the largest of the user that
    /// holds the most. A whole fleet may share one user, so within a user links are compared.
    pub(super) fn payer_for(
        &mut self,
        link: LinkId,
        resource: Resource,
        amount: usize,
        can_pay: impl Fn(LinkId) -> bool,
    ) -> Option<LinkId> {
        let (index, situation) = (resource as usize, Some((link, self.total(resource))));
        if amount == 1 && self.last_without_payer[index] == situation {
            return None;
        }
        let own = self.links.get(link)?;
        let of_other_user = self.largest_user(resource, self.users[own.user].usage[index] + amount);
        let user = of_other_user.unwrap_or(own.user);
        let largest = self.largest_link(user, resource, can_pay);
        // Its end has to free more than is asked for, or a large message could end one small peer after another.
        let least = if of_other_user.is_some() { amount - 1 } else { FAR_MORE * (own.usage[index] + amount) };

        let payer = largest.filter(|&largest| self.of_link(largest, resource) > least);
        self.last_without_payer[index] = situation.filter(|_| payer.is_none() && amount == 1);
        payer
    }

    /// The session that has to go so that this user can have one more.
    pub(in crate::router) fn payer_for_session(
        &self,
        user: &Arc<str>,
        can_pay: impl Fn(LinkId) -> bool,
    ) -> Option<LinkId> {
        let place = self.user_places.get(&Some(user.clone()));
        let own = place.map_or(0, |&place| self.users[place].usage[Resource::Sessions as usize]);
        self.largest_link(self.largest_user(Resource::Sessions, own + 1)?, Resource::Sessions, can_pay)
    }

    /// The user that holds the most, if that is far more than `wanted`.
    fn largest_user(&self, resource: Resource, wanted: usize) -> Option<usize> {
        let (place, user) = self.users.iter().max_by_key(|(_, user)| user.usage[resource as usize])?;
        (user.usage[resource as usize] > FAR_MORE * wanted).then_some(place)
    }

    fn largest_link(&self, user: usize, resource: Resource, can_pay: impl Fn(LinkId) -> bool) -> Option<LinkId> {
        let links = self.links.iter().filter(|&(link, account)| account.user == user && can_pay(link));
        links.max_by_key(|(_, account)| account.usage[resource as usize]).map(|(link, _)| link)
    }

    /// Each link with what it holds, and whether it has logged in.
    pub(in crate::router) fn holders(&self, resource: Resource) -> impl Iterator<Item = (LinkId, usize, bool)> {
        let has_user = |account: &LinkAccount| self.users[account.user].name.is_some();
        self.links.iter().map(move |(link, account)| (link, account.usage[resource as usize], has_user(account)))
    }

    /// Whether all queues together have room for a message that could be refused. Large ones give
    /// way early, so that one broadcast cannot push the broker into dropping peers.
    #[inline]
    pub(in crate::router) fn has_room_for(&self, length: usize, total_queue_size: usize) -> bool {
        const LARGE_MESSAGE: usize = 64 * 1024;
        let limit = if length < LARGE_MESSAGE { total_queue_size } else { total_queue_size / 8 * 5 };
        self.total(Resource::Bytes) + length <= limit
    }

    pub(super) fn open(&mut self, link: LinkId) {
        let user = self.join_user(None);
        self.links.insert(link, LinkAccount { usage: Usage::default(), user });
    }

    /// Gives back whatever the link still holds.
    pub(super) fn close(&mut self, link: LinkId) {
        let Some(account) = self.links.remove(link) else { return };
        for (total, held) in self.total.iter_mut().zip(account.usage) {
            *total -= held;
        }
        self.leave_user(&account);
    }

    /// From now on, what the link holds counts for this user.
    pub(super) fn set_user(&mut self, link: LinkId, name: Option<Arc<str>>) {
        let Some(account) = self.links.remove(link) else { return };
        self.leave_user(&account);
        let user = self.join_user(name);
        for (of_user, held) in self.users[user].usage.iter_mut().zip(account.usage) {
            *of_user += held;
        }
        self.links.insert(link, LinkAccount { user, ..account });
    }

    fn join_user(&mut self, name: Option<Arc<str>>) -> usize {
        let new_account = |name: &Option<Arc<str>>| {
            self.users.insert(UserAccount { name: name.clone(), usage: Usage::default(), links: 0 })
        };
        let user = *self.user_places.entry(name).or_insert_with_key(new_account);
        self.users[user].links += 1;
        user
    }

    fn leave_user(&mut self, account: &LinkAccount) {
        let user = &mut self.users[account.user];
        for (of_user, held) in user.usage.iter_mut().zip(account.usage) {
            *of_user -= held;
        }
        user.links -= 1;
        if user.links == 0 {
            self.user_places.remove(&self.users.remove(account.user).name);
        }
    }

    #[inline]
    fn change(&mut self, link: LinkId, resource: Resource, change: impl FnOnce(usize) -> usize) {
        let Some(account) = self.links.get_mut(link) else { return };
        let index = resource as usize;
        let before = account.usage[index];
        let after = change(before);
        account.usage[index] = after;
        let of_user = &mut self.users[account.user].usage[index];
        *of_user = *of_user + after - before;
        self.total[index] = self.total[index] + after - before;
    }

    #[inline]
    pub(super) fn set(&mut self, link: LinkId, resource: Resource, amount: usize) {
        self.change(link, resource, |_| amount);
    }

    #[inline]
    pub(super) fn charge(&mut self, link: LinkId, resource: Resource, amount: usize) {
        self.change(link, resource, |held| held + amount);
    }

    #[inline]
    pub(super) fn refund(&mut self, link: LinkId, resource: Resource, amount: usize) {
        self.change(link, resource, |held| held - amount);
    }

    /// What the link holds stays in the total, and is no longer the link's.
    pub(super) fn disown(&mut self, link: LinkId, resource: Resource) {
        let held = self.of_link(link, resource);
        self.set(link, resource, 0);
        self.set_unowned(resource, self.unowned[resource as usize] + held);
    }

    pub(super) fn refund_unowned(&mut self, resource: Resource, amount: usize) {
        self.set_unowned(resource, self.unowned[resource as usize] - amount);
    }

    fn set_unowned(&mut self, resource: Resource, amount: usize) {
        let before = std::mem::replace(&mut self.unowned[resource as usize], amount);
        self.total[resource as usize] = self.total[resource as usize] + amount - before;
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn check_invariants(&self) {
        for index in 0..RESOURCES {
            let of_links: usize = self.links.values().map(|account| account.usage[index]).sum();
            assert_eq!(self.total[index], of_links + self.unowned[index], "the total of resource {index}");
            for (place, user) in &self.users {
                let own = self.links.values().filter(|account| account.user == place);
                assert_eq!(user.usage[index], own.map(|account| account.usage[index]).sum::<usize>(), "a user's usage");
            }
        }
        assert_eq!(self.users.iter().map(|(_, user)| user.links).sum::<usize>(), self.links.len(), "users' links");
        assert_eq!(self.users.len(), self.user_places.len(), "users' places");
    }
}

#[test]
fn usage_follows_a_link_to_its_user_and_goes_with_it() {
    let [first, second] = super::some_links();
    let mut budgets = Budgets::default();
    for (link, bytes) in [(first, 10), (second, 5)] {
        budgets.open(link);
        budgets.set(link, Resource::Bytes, bytes);
        budgets.set_user(link, Some("ann".into()));
    }
    assert_eq!(budgets.of_user(second, Resource::Bytes), 15);

    budgets.charge(first, Resource::OpenCalls, 3);
    budgets.disown(first, Resource::OpenCalls);
    budgets.close(first);
    budgets.check_invariants();
    assert_eq!([Resource::Bytes, Resource::OpenCalls].map(|resource| budgets.total(resource)), [5, 3]);
    assert_eq!(budgets.of_user(second, Resource::Bytes), 5);
}
