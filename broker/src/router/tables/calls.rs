//! The calls that each peer owes an answer to.
//!
//! CallerIds alone would route a response. The table is what keeps one peer from answering for
//! another, and what lets a call fail at once when its device leaves.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use slotmap::SecondaryMap;

use super::budgets::{Budgets, Resource};
use crate::router::message::{CallKey, ClientId, FIRST_ALIAS, LinkId};

const SWEEP_PERIOD: Duration = Duration::from_secs(2);
/// When more calls than this end together, the rest are closed in later steps.
const CLOSED_AT_ONCE: usize = 1024;
/// A sweep that has found so many calls goes on after a pause, in which those are closed.
const SWEPT_AT_ONCE: usize = 64 * 1024;
const PAUSE_IN_A_SWEEP: Duration = Duration::from_millis(50);

/// Why calls have ended without an answer.
#[derive(Clone, Copy)]
pub(in crate::router) enum Cause {
    DeviceLeft,
    TimedOut,
}

type Ended = Box<dyn ExactSizeIterator<Item = (CallKey, OpenCall)> + Send>;

pub(in crate::router) struct NewCall {
    pub(in crate::router) caller: LinkId,
    pub(in crate::router) device: LinkId,
    /// As the device sees it.
    pub(in crate::router) key: CallKey,
    /// The call with its whole chain of callers, if its device was given an alias for that.
    pub(in crate::router) original: Option<Box<CallKey>>,
    /// Where the request ends among all the bytes for its device.
    pub(in crate::router) position: u64,
    pub(in crate::router) is_abort: bool,
}

/// Where a call's answer goes, and the call as its caller knows it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::router) struct WayBack {
    pub(in crate::router) caller: LinkId,
    pub(in crate::router) key: CallKey,
}

pub(in crate::router) struct Answered {
    /// `None` if the caller has left.
    pub(in crate::router) way_back: Option<WayBack>,
    /// The call's position, if this is its first answer.
    pub(in crate::router) first_for_position: Option<u64>,
}

struct OpenCall {
    caller: LinkId,
    original: Option<Box<CallKey>>,
    last_news: Instant,
    position: u64,
    /// A caller that saw no answer sends its request again, and each copy may be answered.
    copies: u32,
    /// The device has sent a Delay, or has answered one of the copies.
    has_answer: bool,
}

impl OpenCall {
    fn client(&self, key: &CallKey) -> ClientId {
        self.original.as_deref().unwrap_or(key).caller
    }
}

/// The calls that one device owes. A hash table grows in one go, which for a large one takes too
/// long, so past a size further tables are begun.
#[derive(Default)]
struct Owed {
    first: Table,
    further: Vec<Table>,
}

type Table = HashMap<CallKey, OpenCall>;

impl Owed {
    const LARGEST_TABLE: usize = 28_000;

    fn tables(&self) -> impl Iterator<Item = &Table> {
        [&self.first].into_iter().chain(&self.further)
    }

    fn tables_mut(&mut self) -> impl Iterator<Item = &mut Table> {
        [&mut self.first].into_iter().chain(&mut self.further)
    }

    #[inline]
    fn entry(&mut self, key: CallKey) -> Entry<'_, CallKey, OpenCall> {
        if self.further.is_empty() && self.first.len() < Self::LARGEST_TABLE {
            return self.first.entry(key);
        }
        self.table_for(&key).entry(key)
    }

    #[cold]
    fn table_for(&mut self, key: &CallKey) -> &mut Table {
        let with_key = self.tables().position(|table| table.contains_key(key));
        match with_key.or_else(|| self.tables().position(|table| table.len() < Self::LARGEST_TABLE)) {
            Some(0) => &mut self.first,
            Some(number) => &mut self.further[number - 1],
            None => self.further.push_mut(Table::default()),
        }
    }
}

#[derive(Default)]
pub(in crate::router) struct Calls {
    owed: SecondaryMap<LinkId, Owed>,
    /// The session on each link that has made calls. Calls of an earlier one have lost their caller.
    callers: SecondaryMap<LinkId, ClientId>,
    /// Calls that no answer can close any more, and whose callers have yet to be told.
    ended: VecDeque<(Ended, Cause)>,
    alias_hasher: RandomState,
    sweep_at: Option<Instant>,
}

impl Calls {
    pub(in crate::router) fn sweep_at(&self) -> Option<Instant> {
        self.sweep_at
    }

    /// Clears away the calls whose callers have left, without waiting for the next sweep.
    pub(in crate::router) fn sweep_now(&mut self, now: Instant) {
        self.sweep_at = Some(now);
    }

    fn get(&self, device: LinkId, key: &CallKey) -> Option<&OpenCall> {
        self.owed.get(device)?.tables().find_map(|table| table.get(key))
    }

    pub(in crate::router) fn is_owed(&self, device: LinkId, key: &CallKey) -> bool {
        self.get(device, key).is_some()
    }

    pub(in crate::router) fn owes_any(&self, device: LinkId) -> bool {
        self.owed.get(device).is_some_and(|owed| owed.tables().any(|table| !table.is_empty()))
    }

    /// The call's position, and whether it has had any answer.
    pub(in crate::router) fn progress_of(&self, device: LinkId, key: &CallKey) -> Option<(u64, bool)> {
        self.get(device, key).map(|call| (call.position, call.has_answer))
    }

    /// The call with one caller ID in place of its chain. That follows from the chain, so an Abort
    /// gets the same one as its call. `None` if another open call has it.
    pub(in crate::router) fn alias(&self, device: LinkId, original: &CallKey) -> Option<CallKey> {
        let hash = self.alias_hasher.hash_one((original.caller, original.earlier_callers()));
        let key = CallKey::new(original.request_id, FIRST_ALIAS + (hash % FIRST_ALIAS as u64) as ClientId);
        let is_taken = self.get(device, &key).is_some_and(|call| call.original.as_deref() != Some(original));
        (!is_taken).then_some(key)
    }

    #[inline]
    pub(in crate::router) fn open(&mut self, budgets: &mut Budgets, new: NewCall, now: Instant) {
        let NewCall { caller, device, key, original, position, is_abort } = new;
        let client = original.as_deref().unwrap_or(&key).caller;
        if self.callers.get(caller) != Some(&client) {
            self.callers.insert(caller, client);
        }
        let Some(owed) = self.owed.entry(device).map(|entry| entry.or_default()) else { return };
        let first = OpenCall { caller, original, last_news: now, position, copies: 0, has_answer: false };
        let call = owed.entry(key).or_insert(first);
        call.last_news = now;
        // An Abort is about a call and is not one itself.
        if !is_abort || call.copies == 0 {
            call.copies += 1;
            budgets.charge(caller, Resource::OpenCalls, 1);
        }
        if self.sweep_at.is_none() {
            self.sweep_at = Some(now + SWEEP_PERIOD);
        }
    }

    /// `None` if the device owes no such answer. A final one closes the call.
    #[inline]
    pub(in crate::router) fn answer(
        &mut self,
        budgets: &mut Budgets,
        device: LinkId,
        key: CallKey,
        is_final: bool,
        now: Instant,
    ) -> Option<Answered> {
        let Entry::Occupied(mut entry) = self.owed.get_mut(device)?.entry(key) else { return None };
        let call = entry.get_mut();
        let first_for_position = (!call.has_answer).then_some(call.position);
        let caller = call.caller;
        call.has_answer = true;
        call.last_news = now;
        call.copies -= u32::from(is_final);

        let key = if call.copies == 0 {
            let (key, call) = entry.remove_entry();
            call.original.map_or(key, |original| *original)
        } else {
            entry.get().original.as_deref().unwrap_or(entry.key()).clone()
        };
        let way_back = self.refund(budgets, WayBack { caller, key }, is_final.into());
        Some(Answered { way_back, first_for_position })
    }

    /// Returns the way back if the session that called is still there.
    #[inline]
    fn refund(&self, budgets: &mut Budgets, way_back: WayBack, copies: usize) -> Option<WayBack> {
        if self.callers.get(way_back.caller) != Some(&way_back.key.caller) {
            budgets.refund_unowned(Resource::OpenCalls, copies);
            return None;
        }
        budgets.refund(way_back.caller, Resource::OpenCalls, copies);
        Some(way_back)
    }

    /// Starts the time-out of the chosen calls anew. `is_chosen` gets each call's key, its position,
    /// and whether it has had an answer. Returns those whose callers are still there.
    pub(in crate::router) fn renew(
        &mut self,
        device: LinkId,
        now: Instant,
        is_chosen: impl Fn(&CallKey, u64, bool) -> bool,
    ) -> Vec<WayBack> {
        let mut renewed = Vec::new();
        for (key, call) in self.owed.get_mut(device).into_iter().flat_map(Owed::tables_mut).flatten() {
            if !is_chosen(key, call.position, call.has_answer) {
                continue;
            }
            call.last_news = now;
            if self.callers.get(call.caller) == Some(&call.client(key)) {
                renewed.push(WayBack { caller: call.caller, key: call.original.as_deref().unwrap_or(key).clone() });
            }
        }
        renewed.sort_unstable();
        renewed
    }

    /// The session on this link has ended. Returns the calls that it will never answer.
    pub(in crate::router) fn remove_peer(&mut self, budgets: &mut Budgets, link: LinkId) -> Vec<WayBack> {
        self.callers.remove(link);
        budgets.disown(link, Resource::OpenCalls);
        let owed = self.owed.remove(link).unwrap_or_default();
        self.ended.extend(owed.further.into_iter().map(|table| (Box::new(table.into_iter()) as _, Cause::DeviceLeft)));
        self.end(budgets, Box::new(owed.first.into_iter()), Cause::DeviceLeft)
    }

    /// Ends the calls that have timed out or lost their caller, and frees what a burst left behind.
    /// Returns those whose callers have to be told.
    pub(in crate::router) fn sweep(&mut self, budgets: &mut Budgets, timeout: Duration, now: Instant) -> Vec<WayBack> {
        let mut ended = Vec::new();
        let mut is_cut_short = false;
        for owed in self.owed.values_mut().flat_map(Owed::tables_mut) {
            let is_over = |key: &CallKey, call: &mut OpenCall| {
                call.last_news + timeout <= now || self.callers.get(call.caller) != Some(&call.client(key))
            };
            ended.extend(owed.extract_if(is_over).take(SWEPT_AT_ONCE - ended.len()));
            is_cut_short = ended.len() == SWEPT_AT_ONCE;
            if is_cut_short {
                break;
            }
            if owed.len() < owed.capacity() / 8 {
                owed.shrink_to(2 * owed.len());
            }
        }
        self.owed.values_mut().for_each(|owed| owed.further.retain(|table| !table.is_empty()));
        let ended = self.end(budgets, Box::new(ended.into_iter()), Cause::TimedOut);
        let pause = if is_cut_short { PAUSE_IN_A_SWEEP } else { SWEEP_PERIOD };
        self.sweep_at = (budgets.total(Resource::OpenCalls) > 0).then(|| now + pause);
        ended
    }

    #[inline]
    pub(in crate::router) fn has_ended_ones(&self) -> bool {
        !self.ended.is_empty()
    }

    /// Goes on with calls of which too many have ended together.
    pub(in crate::router) fn close_some_ended(&mut self, budgets: &mut Budgets) -> Option<(Vec<WayBack>, Cause)> {
        let (calls, cause) = self.ended.pop_front()?;
        Some((self.end(budgets, calls, cause), cause))
    }

    /// Returns the first of those whose callers have to be told.
    fn end(&mut self, budgets: &mut Budgets, mut ended: Ended, cause: Cause) -> Vec<WayBack> {
        let mut calls: Vec<_> = ended.by_ref().take(CLOSED_AT_ONCE).collect();
        if ended.len() > 0 {
            self.ended.push_back((ended, cause));
        }
        // In the order of asking, not that of the hash table.
        calls.sort_unstable_by(|(first, _), (second, _)| first.cmp(second));
        let close = |(key, call): (CallKey, OpenCall)| {
            let key = call.original.map_or(key, |original| *original);
            self.refund(budgets, WayBack { caller: call.caller, key }, call.copies as usize)
        };
        calls.into_iter().filter_map(close).collect()
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn check_invariants(&self, budgets: &Budgets) {
        let calls = || self.owed.values().flat_map(Owed::tables).flatten();
        let copies: u32 = calls().map(|(_, call)| call.copies).sum();
        assert_eq!(budgets.total(Resource::OpenCalls), copies as usize, "open calls");
        assert!(copies == 0 || self.sweep_at.is_some(), "open calls are swept");
        for (link, &client) in &self.callers {
            let own = calls().filter(|(key, call)| call.caller == link && call.client(key) == client);
            let own: u32 = own.map(|(_, call)| call.copies).sum();
            assert_eq!(budgets.of_link(link, Resource::OpenCalls), own as usize, "a caller's open calls");
        }
    }
}

#[test]
fn calls_beyond_one_table_are_each_found_once() {
    let ([caller, device], now) = (super::some_links(), Instant::now());
    let (mut calls, mut budgets) = (Calls::default(), Budgets::default());
    budgets.open(caller);
    let keys = || (0..2 * Owed::LARGEST_TABLE as i64 + 5).map(|id| CallKey::new(id, 1));
    for key in keys().chain(keys()) {
        calls.open(&mut budgets, NewCall { caller, device, key, original: None, position: 0, is_abort: true }, now);
    }
    assert_eq!(budgets.total(Resource::OpenCalls), keys().count());
    assert!(keys().all(|key| calls.answer(&mut budgets, device, key, true, now).is_some()));
    assert!(!calls.owes_any(device));
}

#[test]
fn each_copy_is_answered_once_and_a_later_session_gets_no_answer_of_an_earlier_one() {
    let ([caller, device], now) = (super::some_links(), Instant::now());
    let (mut calls, mut budgets) = (Calls::default(), Budgets::default());
    budgets.open(caller);
    let key = |client| CallKey::new(7, client);
    let call = |client, is_abort| NewCall { caller, device, key: key(client), original: None, position: 0, is_abort };
    for is_abort in [false, false, true] {
        calls.open(&mut budgets, call(1, is_abort), now);
    }
    assert_eq!(budgets.of_link(caller, Resource::OpenCalls), 2);
    assert!(calls.answer(&mut budgets, caller, key(1), true, now).is_none(), "only the device can answer");
    assert!(calls.answer(&mut budgets, device, key(1), true, now).unwrap().way_back.is_some());

    calls.remove_peer(&mut budgets, caller);
    calls.open(&mut budgets, call(2, false), now);
    calls.check_invariants(&budgets);
    assert!(calls.answer(&mut budgets, device, key(1), true, now).unwrap().way_back.is_none());
    assert_eq!(calls.remove_peer(&mut budgets, device).len(), 1);
    assert_eq!(budgets.total(Resource::OpenCalls), 0);
}
