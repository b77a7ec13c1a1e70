//! Each session's subscriptions, and the indexes over those of all.
//!
//! A session can end with thousands. They stop counting at once, and are cleared away one by one.

mod holder;
mod matcher;

use std::borrow::Cow;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use slotmap::SlotMap;

use self::holder::{Holder, HolderId, Subscription};
use self::matcher::Matcher;
use super::agenda::{Agenda, FollowUp};
use super::budgets::{Budgets, Resource};
use super::links::Links;
use super::sessions::Sessions;
use crate::auth::Rights;
use crate::config::Limits;
use crate::pattern::{self, Ri};
use crate::router::context::Context;
use crate::router::message::{LinkId, Refusal};

/// Towards the total, a long pattern counts once for each so many names or part of that.
const NAMES_PER_SUBSCRIPTION: usize = 8;

fn weight(ri: Ri<'_>) -> usize {
    pattern::segments(ri.path).count().div_ceil(NAMES_PER_SUBSCRIPTION).max(1)
}

pub(in crate::router) struct NewSubscription<'a> {
    pub(in crate::router) pattern: &'a str,
    pub(in crate::router) ttl: Option<Duration>,
    /// The total is reached, but its largest holder is about to lose its session.
    pub(in crate::router) is_paid_for: bool,
}

#[derive(Clone, Copy)]
pub(in crate::router) struct Subscriber<'a> {
    pub(in crate::router) link: LinkId,
    pub(in crate::router) rights: &'a Arc<Rights>,
    /// The subtree that it sees as the root.
    pub(in crate::router) export: Option<&'a str>,
    /// The limits are for peers. A service has its configured patterns, and at most one for each device.
    is_service: bool,
}

impl<'a> Subscriber<'a> {
    /// `None` if the link has no session.
    pub(in crate::router) fn of(link: LinkId, sessions: &'a Sessions, links: &'a Links) -> Option<Self> {
        let grant = &sessions.get(link)?.grant;
        Some(Self {
            link,
            rights: &grant.rights,
            export: links[link].origin().export(),
            is_service: grant.is_service(),
        })
    }

    fn most(&self, limits: &Limits) -> usize {
        limits.subscriptions.min(self.rights.terms.subscriptions)
    }

    /// Its pattern as one over the whole tree.
    fn in_tree<'p>(&self, pattern: &'p str) -> Cow<'p, str> {
        let Some((root, ri)) = self.export.zip(Ri::parse_signal(pattern).ok()) else { return pattern.into() };
        format!("{}:{}:{}", pattern::join(root, ri.path), ri.method, ri.signal.unwrap_or("*")).into()
    }
}

/// A subscription's place among all of them, which are in the order of their patterns' anchors.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::router) struct Position {
    anchor: Box<str>,
    /// From 1 on.
    serial: u64,
}

impl Position {
    pub(in crate::router) fn anchor(&self) -> &str {
        &self.anchor
    }
}

/// A subscription as it matters to a mounted broker.
pub(in crate::router) struct Demand {
    pub(in crate::router) position: Position,
    pub(in crate::router) subscriber: LinkId,
    pub(in crate::router) rights: Arc<Rights>,
    /// One over the whole tree.
    pub(in crate::router) pattern: Arc<str>,
}

/// Each link is in one of the lists, once.
pub(in crate::router) struct Subscribers {
    pub(in crate::router) matching: Vec<LinkId>,
    /// Their patterns took too long to match.
    pub(in crate::router) given_up: Vec<LinkId>,
}

#[derive(Default)]
pub(in crate::router) struct Subscriptions {
    holders: SlotMap<HolderId, Holder>,
    by_link: HashMap<LinkId, HolderId>,
    /// Their sessions have ended.
    departed: VecDeque<HolderId>,
    matcher: Matcher,
    by_position: BTreeMap<Position, (HolderId, Arc<str>)>,
    last_serial: u64,
    version: u64,
}

impl Subscriptions {
    /// Changes whenever a subscription comes or goes.
    #[inline]
    pub(in crate::router) fn version(&self) -> u64 {
        self.version
    }

    /// Those of the entitled links that have a matching subscription. `names` is the signal's source
    /// and its name. `None` if the path is too deep to be matched in time.
    pub(in crate::router) fn subscribers(
        &self,
        path: &str,
        names: [&str; 2],
        mut is_entitled: impl FnMut(LinkId) -> bool,
    ) -> Option<Subscribers> {
        let matches = self.matcher.find(path, &names, |id| {
            let holder = &self.holders[id];
            holder.last_rights.is_none() && is_entitled(holder.link)
        })?;
        let links = |holders: Vec<HolderId>| holders.into_iter().map(|id| self.holders[id].link).collect();
        Some(Subscribers { matching: links(matches.holders), given_up: links(matches.given_up) })
    }

    fn holder(&self, link: LinkId) -> Option<&Holder> {
        self.by_link.get(&link).map(|&id| &self.holders[id])
    }

    /// The link's patterns as it gave them, each with its expiry.
    pub(in crate::router) fn of(&self, link: LinkId) -> impl Iterator<Item = (&str, Option<Instant>)> {
        self.holder(link).into_iter().flat_map(Holder::patterns).map(|(pattern, expiry)| (&**pattern, expiry))
    }

    /// The subscriptions after a position whose anchors are above, at or below the mount point, in order.
    pub(in crate::router) fn near<'a>(
        &'a self,
        mount_point: &'a str,
        after: Position,
        sessions: &'a Sessions,
    ) -> impl Iterator<Item = Demand> + 'a {
        let in_range = move |anchors: std::ops::Range<String>| {
            let [start, end] = [anchors.start, anchors.end].map(|anchor| Position { anchor: anchor.into(), serial: 0 });
            let start = start.max(after.clone());
            (start < end).then(|| self.by_position.range((Bound::Excluded(start), Bound::Excluded(end))))
        };
        pattern::lineage(mount_point).filter_map(in_range).flatten().filter_map(|(position, (id, pattern))| {
            let holder = &self.holders[*id];
            let rights =
                holder.last_rights.as_ref().or_else(|| Some(&sessions.get(holder.link)?.grant.rights))?.clone();
            Some(Demand { position: position.clone(), subscriber: holder.link, rights, pattern: pattern.clone() })
        })
    }

    pub(in crate::router) fn next_expiry(&self, link: LinkId) -> Option<Instant> {
        self.holder(link)?.first_to_expire().map(|&(at, _)| at)
    }

    /// Whether nothing but the broker's total stands in the way of a new subscription.
    pub(in crate::router) fn needs_room(
        &self,
        context: Context<'_>,
        budgets: &Budgets,
        subscriber: Subscriber<'_>,
        pattern: &str,
    ) -> bool {
        let limits = context.limits();
        !subscriber.is_service
            && budgets.total(Resource::PatternWeight) >= limits.total_subscriptions
            && budgets.of_link(subscriber.link, Resource::Subscriptions) < subscriber.most(limits)
            && pattern.len() <= limits.path_length
            && Ri::parse_signal(&subscriber.in_tree(pattern)).is_ok()
            && !self.holder(subscriber.link).is_some_and(|holder| holder.has(pattern))
    }

    /// Returns whether the subscription is new. An old one gets the new time to live.
    pub(in crate::router) fn add(
        &mut self,
        context: Context<'_>,
        budgets: &mut Budgets,
        agenda: &mut Agenda,
        subscriber: Subscriber<'_>,
        new: NewSubscription<'_>,
    ) -> Result<bool, Refusal> {
        let longest = context.limits().path_length;
        if new.pattern.len() > longest {
            return Err(Refusal::invalid(context.over_limit("the pattern is too long", "pathLength", longest)));
        }
        let (pattern, expiry) = (Arc::<str>::from(new.pattern), new.ttl.map(|ttl| context.now() + ttl));
        let in_tree = match subscriber.in_tree(&pattern) {
            Cow::Borrowed(_) => pattern.clone(),
            Cow::Owned(in_tree) => in_tree.into(),
        };
        let ri = Ri::parse_signal(&in_tree).map_err(Refusal::invalid)?;

        if let Some(holder) = self.by_link.get(&subscriber.link).map(|&id| &mut self.holders[id])
            && let Some(old) = holder.remove(&pattern)
        {
            holder.insert(pattern, Subscription { expiry, ..old });
            return Ok(false);
        }
        if !subscriber.is_service {
            check_room(context, budgets, subscriber, new.is_paid_for)?;
        }
        // So that leftovers cannot pile up, however fast sessions subscribe and leave.
        self.clear_a_leftover(agenda);

        let link = subscriber.link;
        let id = *self.by_link.entry(link).or_insert_with(|| self.holders.insert(Holder::new(link)));
        self.last_serial += 1;
        self.version += 1;
        let position = Position { anchor: ri.anchor().into(), serial: self.last_serial };
        self.matcher.insert(ri, id);
        self.by_position.insert(position.clone(), (id, in_tree.clone()));
        budgets.charge(link, Resource::Subscriptions, 1);
        budgets.charge(link, Resource::PatternWeight, weight(ri));

        let demand = Demand { position, subscriber: link, rights: subscriber.rights.clone(), pattern: in_tree.clone() };
        agenda.follow_up(FollowUp::SubscriptionChanged { demand, is_added: true });
        self.holders[id].insert(pattern, Subscription { in_tree, serial: self.last_serial, expiry });
        Ok(true)
    }

    /// Returns whether it was there.
    pub(in crate::router) fn remove(
        &mut self,
        budgets: &mut Budgets,
        agenda: &mut Agenda,
        subscriber: Subscriber<'_>,
        pattern: &str,
    ) -> bool {
        let Some(&id) = self.by_link.get(&subscriber.link) else { return false };
        let Some(subscription) = self.holders[id].remove(pattern) else { return false };
        let weight = self.take_from_indexes(agenda, id, subscriber.rights.clone(), subscription);
        self.version += 1;
        budgets.refund(subscriber.link, Resource::Subscriptions, 1);
        budgets.refund(subscriber.link, Resource::PatternWeight, weight);
        true
    }

    pub(in crate::router) fn remove_first_to_expire(
        &mut self,
        budgets: &mut Budgets,
        agenda: &mut Agenda,
        subscriber: Subscriber<'_>,
    ) {
        if let Some((_, pattern)) = self.holder(subscriber.link).and_then(Holder::first_to_expire).cloned() {
            self.remove(budgets, agenda, subscriber, &pattern);
        }
    }

    /// The subscriber's session has ended.
    pub(in crate::router) fn remove_all(&mut self, budgets: &mut Budgets, subscriber: Subscriber<'_>) {
        let Some(id) = self.by_link.remove(&subscriber.link) else { return };
        self.holders[id].last_rights = Some(subscriber.rights.clone());
        self.departed.push_back(id);
        self.version += 1;
        budgets.set(subscriber.link, Resource::Subscriptions, 0);
        budgets.set(subscriber.link, Resource::PatternWeight, 0);
    }

    #[inline]
    pub(in crate::router) fn has_leftovers(&self) -> bool {
        !self.departed.is_empty()
    }

    /// Clears away one subscription of a session that has ended.
    pub(in crate::router) fn clear_a_leftover(&mut self, agenda: &mut Agenda) {
        let Some(&id) = self.departed.front() else { return };
        let holder = &mut self.holders[id];
        if let Some((subscription, rights)) = holder.remove_any().zip(holder.last_rights.clone()) {
            self.take_from_indexes(agenda, id, rights, subscription);
        }
        if self.holders[id].patterns().next().is_none() {
            self.holders.remove(id);
            self.departed.pop_front();
        }
    }

    /// Returns the subscription's weight.
    fn take_from_indexes(
        &mut self,
        agenda: &mut Agenda,
        id: HolderId,
        rights: Arc<Rights>,
        subscription: Subscription,
    ) -> usize {
        let Ok(ri) = Ri::parse_signal(&subscription.in_tree) else { return 0 };
        let position = Position { anchor: ri.anchor().into(), serial: subscription.serial };
        self.matcher.remove(ri, id);
        self.by_position.remove(&position);

        let (subscriber, pattern) = (self.holders[id].link, subscription.in_tree.clone());
        let demand = Demand { position, subscriber, rights, pattern };
        agenda.follow_up(FollowUp::SubscriptionChanged { demand, is_added: false });
        weight(ri)
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn links(&self) -> impl Iterator<Item = LinkId> {
        self.by_link.keys().copied()
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn check_invariants(&self, budgets: &Budgets) {
        let count: usize = self.links().map(|link| self.of(link).count()).sum();
        let with_leftovers: usize = self.holders.values().map(|holder| holder.patterns().count()).sum();
        assert_eq!(budgets.total(Resource::Subscriptions), count, "subscriptions");
        assert_eq!(budgets.total(Resource::PatternWeight) > 0, count > 0, "the patterns' weight");
        assert_eq!(self.by_position.len(), with_leftovers, "the subscriptions' positions");
        assert_eq!(self.holders.len(), self.by_link.len() + self.departed.len(), "holders");
        assert!(with_leftovers > 0 || self.matcher.is_empty(), "leftover nodes");
    }
}

fn check_room(
    context: Context<'_>,
    budgets: &Budgets,
    subscriber: Subscriber<'_>,
    is_paid_for: bool,
) -> Result<(), Refusal> {
    let limits = context.limits();
    let most = subscriber.most(limits);
    if budgets.of_link(subscriber.link, Resource::Subscriptions) >= most {
        return Err(Refusal::failed(context.over_limit("too many subscriptions", "subscriptions", most)));
    }
    if budgets.total(Resource::PatternWeight) >= limits.total_subscriptions && !is_paid_for {
        let problem = "the broker has too many subscriptions";
        return Err(Refusal::failed(context.over_limit(problem, "totalSubscriptions", limits.total_subscriptions)));
    }
    Ok(())
}

#[test]
fn a_subscription_below_an_export_is_found_once_and_ends_before_it_is_cleared_away() {
    let [link] = super::some_links();
    let clocks = crate::auth::Now { monotonic: Instant::now(), wall_ms: 0 };
    let context = Context { config: &Default::default(), clocks: &clocks, counters: &Default::default() };
    let (mut subscriptions, mut budgets, mut agenda) =
        (Subscriptions::default(), Budgets::default(), Agenda::default());
    budgets.open(link);
    let rights = crate::auth::Grant::without_rights("ann").rights;
    let subscriber = Subscriber { link, rights: &rights, export: Some("plant"), is_service: false };
    let mut add = |pattern| {
        let new = NewSubscription { pattern, ttl: None, is_paid_for: false };
        subscriptions.add(context, &mut budgets, &mut agenda, subscriber, new).unwrap()
    };
    assert_eq!([add("**:*"), add("a:get:*"), add("**:*")], [true, true, false]);
    let found = |table: &Subscriptions, path| table.subscribers(path, ["get", "chng"], |_| true).unwrap().matching;
    assert_eq!(["plant/a", "a"].map(|path| found(&subscriptions, path)), [vec![link], vec![]]);

    subscriptions.remove_all(&mut budgets, subscriber);
    subscriptions.clear_a_leftover(&mut agenda);
    assert!(found(&subscriptions, "plant/a").is_empty() && subscriptions.has_leftovers());
    subscriptions.clear_a_leftover(&mut agenda);
    assert!(!subscriptions.has_leftovers());
    subscriptions.check_invariants(&budgets);
}
