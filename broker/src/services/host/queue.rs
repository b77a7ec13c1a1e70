//! Requests that wait for a service. Users take turns, however many connections each has.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

const MAX_WAITING: usize = 256;
const MAX_WAITING_OF_A_USER: usize = 48;
/// A request that has waited for so long is refused, as its caller has most likely given up.
const MAX_WAIT: Duration = Duration::from_mins(1);

struct Waiting<R> {
    client: i64,
    since: Instant,
    request: R,
}

struct User<R> {
    waiting: VecDeque<Waiting<R>>,
    in_progress: usize,
    /// The number of its latest turn, or of the turn before it came.
    last_turn: u64,
}

pub(super) struct RequestQueue<R> {
    users: BTreeMap<Arc<str>, User<R>>,
    turns: u64,
    at_once: usize,
    at_once_of_a_user: usize,
}

impl<R> User<R> {
    /// Takes the newest request of the connection that has the most.
    fn shed(&mut self) -> Option<R> {
        let count_of = |client| self.waiting.iter().filter(|other| other.client == client).count();
        let (place, _) = self.waiting.iter().enumerate().max_by_key(|(_, waiting)| count_of(waiting.client))?;
        Some(self.waiting.remove(place)?.request)
    }
}

impl<R> RequestQueue<R> {
    pub(super) fn new(at_once: usize, at_once_of_a_user: usize) -> Self {
        Self { users: BTreeMap::new(), turns: 0, at_once, at_once_of_a_user }
    }

    /// Returns the request that has to be refused to make room, which may be this one.
    pub(super) fn push(&mut self, owner: &Arc<str>, client: i64, request: R, now: Instant) -> Option<R> {
        let new_user = || User { waiting: VecDeque::new(), in_progress: 0, last_turn: self.turns.saturating_sub(1) };
        let user = self.users.entry(owner.clone()).or_insert_with(new_user);
        user.waiting.push_back(Waiting { client, since: now, request });
        if user.waiting.len() > MAX_WAITING_OF_A_USER {
            return user.shed();
        }
        if self.users.values().map(|user| user.waiting.len()).sum::<usize>() <= MAX_WAITING {
            return None;
        }
        let refused = self.users.values_mut().max_by_key(|user| user.waiting.len())?.shed();
        self.forget_idle_users();
        refused
    }

    fn next_user(&self) -> Option<&Arc<str>> {
        if self.users.values().map(|user| user.in_progress).sum::<usize>() >= self.at_once {
            return None;
        }
        let is_ready = |user: &User<R>| !user.waiting.is_empty() && user.in_progress < self.at_once_of_a_user;
        let ready = self.users.iter().filter(|(_, user)| is_ready(user));
        ready.min_by_key(|(_, user)| (user.last_turn, user.waiting[0].since)).map(|(owner, _)| owner)
    }

    pub(super) fn has_next(&self) -> bool {
        self.next_user().is_some()
    }

    /// Follow it with [`finish`](Self::finish).
    pub(super) fn begin_next(&mut self) -> Option<R> {
        let owner = self.next_user()?.clone();
        let user = self.users.get_mut(&owner)?;
        self.turns += 1;
        user.last_turn = self.turns;
        user.in_progress += 1;
        Some(user.waiting.pop_front()?.request)
    }

    pub(super) fn finish(&mut self, owner: &str) {
        if let Some(user) = self.users.get_mut(owner) {
            user.in_progress -= 1;
        }
        self.forget_idle_users();
    }

    pub(super) fn take_overdue(&mut self, now: Instant) -> Vec<R> {
        let mut overdue = Vec::new();
        for user in self.users.values_mut() {
            while let Some(waiting) = user.waiting.pop_front_if(|waiting| waiting.since + MAX_WAIT <= now) {
                overdue.push(waiting.request);
            }
        }
        self.forget_idle_users();
        overdue
    }

    /// For when the link has ended. Those in progress still have to be finished.
    pub(super) fn drop_waiting(&mut self) {
        self.users.values_mut().for_each(|user| user.waiting.clear());
        self.forget_idle_users();
    }

    fn forget_idle_users(&mut self) {
        self.users.retain(|_, user| user.in_progress > 0 || !user.waiting.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn serve(queue: &mut RequestQueue<String>, count: usize) -> Vec<String> {
        let next = || {
            let owner = queue.begin_next()?;
            queue.finish(&owner);
            Some(owner)
        };
        std::iter::from_fn(next).take(count).collect()
    }

    #[test]
    fn a_user_with_many_connections_gets_one_share_and_one_turn_in_a_round() {
        let (mut queue, now) = (RequestQueue::new(1, 1), Instant::now());
        let refused = (0..1000).filter_map(|client| queue.push(&"eve".into(), client, "eve".to_owned(), now)).count();
        assert_eq!(refused, 1000 - MAX_WAITING_OF_A_USER);
        assert_eq!(serve(&mut queue, 1), ["eve"]);
        for _ in 0..2 {
            assert_eq!(queue.push(&"root".into(), 0, "root".into(), now), None);
        }
        assert_eq!(serve(&mut queue, 5), ["root", "eve", "root", "eve", "eve"]);
    }

    #[test]
    fn the_largest_holder_pays_when_the_queue_or_a_share_is_full() {
        let (mut queue, now) = (RequestQueue::new(1, 1), Instant::now());
        for number in 0..1000 {
            queue.push(&format!("user {}", number % 10).into(), 1, "flood", now);
        }
        assert_eq!(queue.push(&"root".into(), 2, "root", now), Some("flood"));

        let mut queue = RequestQueue::new(1, 1);
        (0..100).for_each(|_| _ = queue.push(&"shared".into(), 1, "flood", now));
        assert_eq!(queue.push(&"shared".into(), 2, "quiet", now), Some("flood"));
    }

    #[test]
    fn a_slow_request_holds_up_only_its_own_user_and_waiting_has_an_end() {
        let (mut queue, now) = (RequestQueue::new(2, 1), Instant::now());
        for (owner, request) in [("a", "slow"), ("a", "behind"), ("b", "other")] {
            queue.push(&owner.into(), 0, request, now);
        }
        assert_eq!([queue.begin_next(), queue.begin_next(), queue.begin_next()], [Some("slow"), Some("other"), None]);
        assert_eq!(queue.take_overdue(now + MAX_WAIT), ["behind"]);
    }
}
