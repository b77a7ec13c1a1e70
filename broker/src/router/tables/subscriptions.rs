//! Each session's subscriptions, and the index over those of all.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::agenda::{Agenda, FollowUp};
use super::budgets::{Budgets, Resource};
use super::links::Links;
use super::sessions::Sessions;
use crate::auth::Rights;
use crate::config::Limits;
use crate::pattern::{self, Index, Ri};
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
}

impl<'a> Subscriber<'a> {
    /// `None` if the link has no session.
    pub(in crate::router) fn of(link: LinkId, sessions: &'a Sessions, links: &'a Links) -> Option<Self> {
        Some(Self { link, rights: &sessions.get(link)?.grant.rights, export: links[link].origin().export() })
    }

    fn most(&self, limits: &Limits) -> usize {
        limits.subscriptions.min(self.rights.terms.subscriptions)
    }

    /// Its pattern as one over the whole tree.
    fn in_tree<'p>(&self, pattern: &'p str) -> Cow<'p, str> {
        let Some((root, ri)) = self.export.zip(Ri::parse_signal(pattern).ok()) else { return pattern.into() };
        format!("{}:{}:{}", pattern::join(root, ri.path), ri.method, ri.signal.unwrap_or("*")).into()
    }

    fn report(&self, agenda: &mut Agenda, pattern: Cow<'_, str>, is_added: bool) {
        let (subscriber, rights) = (self.link, self.rights.clone());
        agenda.follow_up(FollowUp::SubscriptionChanged { subscriber, rights, pattern: pattern.into(), is_added });
    }
}

/// Those of one session.
#[derive(Default)]
struct Own {
    by_pattern: BTreeMap<Arc<str>, Option<Instant>>,
    by_expiry: BTreeSet<(Instant, Arc<str>)>,
}

impl Own {
    /// Returns whether it was there.
    fn remove(&mut self, pattern: &str) -> bool {
        let Some((pattern, expiry)) = self.by_pattern.remove_entry(pattern) else { return false };
        if let Some(at) = expiry {
            self.by_expiry.remove(&(at, pattern));
        }
        true
    }

    fn insert(&mut self, pattern: Arc<str>, expiry: Option<Instant>) {
        self.by_expiry.extend(expiry.map(|at| (at, pattern.clone())));
        self.by_pattern.insert(pattern, expiry);
    }
}

#[derive(Default)]
pub(in crate::router) struct Subscriptions {
    by_link: HashMap<LinkId, Own>,
    index: Index<LinkId>,
    version: u64,
}

impl Subscriptions {
    /// Changes whenever a subscription comes or goes.
    #[inline]
    pub(in crate::router) fn version(&self) -> u64 {
        self.version
    }

    /// Each link that has a matching subscription, once.
    pub(in crate::router) fn subscribers(&self, path: &str, source: &str, signal: &str) -> Vec<LinkId> {
        let mut links = Vec::new();
        self.index.matches(path, &[source, signal], |&link| links.push(link));
        links.sort_unstable();
        links.dedup();
        links
    }

    pub(in crate::router) fn links(&self) -> impl Iterator<Item = LinkId> {
        self.by_link.keys().copied()
    }

    /// The link's patterns as it gave them, each with its expiry.
    pub(in crate::router) fn of(&self, link: LinkId) -> impl Iterator<Item = (&str, Option<Instant>)> {
        let own = self.by_link.get(&link).into_iter().flat_map(|own| &own.by_pattern);
        own.map(|(pattern, &expiry)| (&**pattern, expiry))
    }

    pub(in crate::router) fn in_tree(&self, subscriber: Subscriber<'_>) -> impl Iterator<Item = Cow<'_, str>> {
        self.of(subscriber.link).map(move |(pattern, _)| subscriber.in_tree(pattern))
    }

    pub(in crate::router) fn next_expiry(&self, link: LinkId) -> Option<Instant> {
        self.by_link.get(&link)?.by_expiry.first().map(|&(at, _)| at)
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
        budgets.total(Resource::PatternWeight) >= limits.total_subscriptions
            && budgets.of_link(subscriber.link, Resource::Subscriptions) < subscriber.most(limits)
            && pattern.len() <= limits.path_length
            && Ri::parse_signal(&subscriber.in_tree(pattern)).is_ok()
            && !self.by_link.get(&subscriber.link).is_some_and(|own| own.by_pattern.contains_key(pattern))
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
        let NewSubscription { pattern, ttl, is_paid_for } = new;
        let longest = context.limits().path_length;
        if pattern.len() > longest {
            return Err(Refusal::invalid(context.over_limit("the pattern is too long", "pathLength", longest)));
        }
        let whole = subscriber.in_tree(pattern);
        let ri = Ri::parse_signal(&whole).map_err(Refusal::invalid)?;

        let is_new = !self.by_link.get_mut(&subscriber.link).is_some_and(|own| own.remove(pattern));
        if is_new {
            check_room(context, budgets, subscriber, is_paid_for)?;
            self.index.insert(ri, subscriber.link);
            self.version += 1;
            budgets.charge(subscriber.link, Resource::Subscriptions, 1);
            budgets.charge(subscriber.link, Resource::PatternWeight, weight(ri));
            subscriber.report(agenda, whole, true);
        }
        self.by_link.entry(subscriber.link).or_default().insert(pattern.into(), ttl.map(|ttl| context.now() + ttl));
        Ok(is_new)
    }

    /// Returns whether it was there.
    pub(in crate::router) fn remove(
        &mut self,
        budgets: &mut Budgets,
        agenda: &mut Agenda,
        subscriber: Subscriber<'_>,
        pattern: &str,
    ) -> bool {
        let was_there = self.by_link.get_mut(&subscriber.link).is_some_and(|own| own.remove(pattern));
        if was_there {
            self.take_from_index(budgets, agenda, subscriber, pattern);
        }
        was_there
    }

    pub(in crate::router) fn remove_all(
        &mut self,
        budgets: &mut Budgets,
        agenda: &mut Agenda,
        subscriber: Subscriber<'_>,
    ) {
        for pattern in self.by_link.remove(&subscriber.link).unwrap_or_default().by_pattern.keys() {
            self.take_from_index(budgets, agenda, subscriber, pattern);
        }
    }

    pub(in crate::router) fn remove_expired(
        &mut self,
        budgets: &mut Budgets,
        agenda: &mut Agenda,
        subscriber: Subscriber<'_>,
        now: Instant,
    ) {
        while let Some((at, pattern)) =
            self.by_link.get(&subscriber.link).and_then(|own| own.by_expiry.first().cloned())
            && at <= now
        {
            self.remove(budgets, agenda, subscriber, &pattern);
        }
    }

    fn take_from_index(
        &mut self,
        budgets: &mut Budgets,
        agenda: &mut Agenda,
        subscriber: Subscriber<'_>,
        pattern: &str,
    ) {
        let whole = subscriber.in_tree(pattern);
        let Ok(ri) = Ri::parse_signal(&whole) else { return };
        self.index.remove(ri, &subscriber.link);
        self.version += 1;
        budgets.refund(subscriber.link, Resource::Subscriptions, 1);
        budgets.refund(subscriber.link, Resource::PatternWeight, weight(ri));
        subscriber.report(agenda, whole, false);
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn check_invariants(&self, budgets: &Budgets) {
        let count: usize = self.by_link.values().map(|own| own.by_pattern.len()).sum();
        assert_eq!(budgets.total(Resource::Subscriptions), count, "subscriptions");
        assert_eq!(budgets.total(Resource::PatternWeight) > 0, count > 0, "the patterns' weight");
        assert!(count > 0 || self.index.size() == 0, "leftover nodes");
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
fn a_subscription_below_an_export_is_found_once_and_expires() {
    let [link] = super::some_links();
    let clocks = crate::auth::Now { monotonic: Instant::now(), wall_ms: 0 };
    let context = Context { config: &Default::default(), clocks: &clocks, counters: &Default::default() };
    let (mut subscriptions, mut budgets, mut agenda) =
        (Subscriptions::default(), Budgets::default(), Agenda::default());
    budgets.open(link);
    let rights = crate::auth::Grant::without_rights("ann").rights;
    let subscriber = Subscriber { link, rights: &rights, export: Some("plant") };
    let second = Duration::from_secs(1);
    let mut add = |pattern, ttl| {
        subscriptions
            .add(context, &mut budgets, &mut agenda, subscriber, NewSubscription { pattern, ttl, is_paid_for: false })
            .unwrap()
    };
    assert_eq!([add("**:*", None), add("a:get:*", Some(second)), add("**:*", Some(second))], [true, true, false]);
    assert_eq!(["plant/a", "a"].map(|path| subscriptions.subscribers(path, "get", "chng")), [vec![link], vec![]]);

    subscriptions.remove_expired(&mut budgets, &mut agenda, subscriber, context.now() + second);
    subscriptions.check_invariants(&budgets);
    assert_eq!(budgets.total(Resource::Subscriptions), 0);
}
