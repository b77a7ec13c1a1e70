//! The calls that each peer owes an answer to.
//!
//! CallerIds alone would route a response. The table is what keeps one peer from answering for
//! another, and what lets a call fail at once when its device leaves.

use std::hash::{BuildHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use shvhub_protocol::{Envelope, Header};
use smallvec::{SmallVec, smallvec};

use super::children::Kind;
use super::link::{ClientId, Session};
use super::message::Refusal;
use super::{LinkId, Router};

/// More brokers than this on a message's way means a loop.
pub(super) const LONGEST_CHAIN: usize = 32;
/// Client IDs are below this, and aliases from here up. Some devices keep both in 32 signed bits.
pub(super) const FIRST_ALIAS: ClientId = 1 << 30;
pub(super) const SWEEP_PERIOD: Duration = Duration::from_secs(2);

/// A call as its device sees it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CallKey {
    pub(super) request_id: i64,
    /// Ends with the ID of the caller at this broker.
    pub(super) callers: SmallVec<[ClientId; 2]>,
}

impl Hash for CallKey {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_i64(self.request_id);
        self.callers.iter().for_each(|&caller| hasher.write_i64(caller));
    }
}

impl CallKey {
    /// `None` if the IDs are not integers, or too many.
    #[inline]
    pub(super) fn of(header: &Header<'_>) -> Option<Self> {
        let mut callers = SmallVec::new();
        if let Some(id) = header.only_caller() {
            callers.push(id);
            return Some(Self { request_id: header.request_id?, callers });
        }
        for id in header.callers() {
            callers.push(id.filter(|_| callers.len() < LONGEST_CHAIN)?);
        }
        Some(Self { request_id: header.request_id?, callers })
    }

    /// A request of the broker's own.
    pub(super) fn of_broker(request_id: i64) -> Self {
        Self { request_id, callers: smallvec![0] }
    }

    pub(super) fn is_brokers(&self) -> bool {
        self.split().0 == 0
    }

    /// The caller at this broker, and the way back beyond it.
    #[inline]
    pub(super) fn split(&self) -> (ClientId, &[ClientId]) {
        self.callers.split_last().map_or((0, &[]), |(caller, beyond)| (*caller, beyond))
    }
}

pub(super) struct OpenCall {
    caller: LinkId,
    /// The call with its whole chain of callers, if its device was given an alias for that.
    original: Option<Box<CallKey>>,
    /// A caller that saw no answer sends its request again, and each may be answered.
    pub(super) copies: usize,
    last_news: Instant,
    /// Where the request ends among all the bytes for its device.
    position: u64,
    /// The device has sent a Delay, or has answered one of the copies.
    has_answer: bool,
}

impl OpenCall {
    pub(super) fn position(&self) -> u64 {
        self.position
    }

    pub(super) fn has_answer(&self) -> bool {
        self.has_answer
    }

    /// Starts its time-out anew.
    pub(super) fn renew(&mut self, now: Instant) {
        self.last_news = now;
    }

    /// The caller's link, and the call as the caller knows it. `key` is how the device knows it.
    pub(super) fn way_back(&self, key: &CallKey) -> (LinkId, CallKey) {
        (self.caller, self.original.as_deref().unwrap_or(key).clone())
    }
}

pub(super) type Calls = HashMap<CallKey, OpenCall>;

impl Router {
    /// Some devices can echo one caller ID and no more, so only brokers get a whole chain. The alias
    /// follows from the chain, and so an Abort gets the same one as its call.
    pub(super) fn shorten(&self, device: LinkId, key: &mut CallKey) -> Result<Option<Box<CallKey>>, Refusal> {
        let link = &self.links[device];
        let is_device = |session: &&Session| !matches!(session.kind, Kind::Broker(_)) && !link.origin.is_outgoing();
        let Some(session) = link.session().filter(is_device) else { return Ok(None) };
        let alias = FIRST_ALIAS + (session.owed.hasher().hash_one(&key.callers) % FIRST_ALIAS as u64) as ClientId;
        let original = Some(Box::new(key.clone()));
        key.callers = smallvec![alias];
        match session.owed.get(key) {
            Some(call) if call.original != original => {
                Err(Refusal::later("another open call looks the same to the device"))
            }
            _ => Ok(original),
        }
    }

    /// An Abort is about a call and is not one itself, so it adds no copy.
    #[inline]
    pub(super) fn open_call(
        &mut self,
        caller: LinkId,
        device: LinkId,
        key: CallKey,
        original: Option<Box<CallKey>>,
        is_abort: bool,
    ) {
        let now = self.now.monotonic;
        let link = &mut self.links[device];
        let position = link.outbox.end_position();
        let Some(session) = link.session_mut() else { return };
        let new = OpenCall { caller, original, copies: 0, last_news: now, position, has_answer: false };
        let call = session.owed.entry(key).or_insert(new);
        let added = usize::from(!is_abort || call.copies == 0);
        (call.copies, call.last_news) = (call.copies + added, now);
        self.open_calls += added;
        if let Some(transit) = &mut link.transit {
            transit.start_checking(now);
            self.arm(device);
        }
        if let Some(session) = self.links[caller].session_mut() {
            session.open_calls += added;
        }
        self.call_sweep.get_or_insert_with(|| now + SWEEP_PERIOD);
    }

    pub(super) fn is_owed(&self, device: LinkId, header: &Header<'_>) -> bool {
        self.links[device]
            .session()
            .zip(CallKey::of(header))
            .is_some_and(|(session, key)| session.owed.contains_key(&key))
    }

    /// Finds who waits for this response. A final one closes the call.
    #[inline]
    pub(super) fn match_response(&mut self, device: LinkId, key: CallKey, is_final: bool) -> Option<(LinkId, CallKey)> {
        let link = &mut self.links[device];
        let owed = &mut link.state.session_mut()?.owed;
        let mut call = owed.remove(&key)?;
        let is_first_answer = !std::mem::replace(&mut call.has_answer, true);
        if let Some(transit) = link.transit.as_mut().filter(|_| is_first_answer) {
            transit.on_answer(call.position);
        }
        let (caller, closed) = (call.caller, usize::from(is_final));
        (call.copies, call.last_news) = (call.copies - closed, self.now.monotonic);
        let original = call.original.as_deref().cloned();
        if call.copies > 0 {
            owed.insert(key.clone(), call);
        }
        let key = original.unwrap_or(key);
        Some((self.release(caller, &key, closed)?, key))
    }

    /// Returns the caller's link if the session that called is still on it.
    #[inline]
    fn release(&mut self, caller: LinkId, key: &CallKey, copies: usize) -> Option<LinkId> {
        self.open_calls -= copies;
        let session = self.links.get_mut(caller)?.session_mut().filter(|session| session.client == key.split().0)?;
        session.open_calls -= copies;
        Some(caller)
    }

    pub(super) fn fail_all(&mut self, calls: impl IntoIterator<Item = (CallKey, OpenCall)>, reason: &'static str) {
        let mut calls: Vec<_> = calls.into_iter().collect();
        // In the order of asking, not that of the hash table.
        calls.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for (key, call) in calls {
            let key = call.original.map_or(key, |original| *original);
            if let Some(caller) = self.release(call.caller, &key, call.copies) {
                self.counters.calls_failed += 1;
                self.fail_call(caller, &key, &Refusal::failed(reason));
            }
        }
    }

    pub(super) fn fail_call(&mut self, caller: LinkId, key: &CallKey, refusal: &Refusal) {
        self.send(caller, &[], |out| {
            Envelope::begin(out)
                .request_id(key.request_id)
                .callers(key.split().1)
                .error(refusal.code, &refusal.message);
        });
    }

    /// Ends calls that have timed out or lost their caller, and frees what a burst left behind.
    /// It runs only while there is traffic.
    pub(super) fn sweep_calls(&mut self) {
        let (now, timeout) = (self.now.monotonic, self.config.limits.call_timeout);
        let mut ended = Vec::new();
        self.spare_buffers = Vec::new();
        for session in self.links.values_mut().filter_map(|link| link.session_mut()) {
            let is_over = |key: &CallKey, call: &mut OpenCall| {
                call.last_news + timeout <= now
                    || !self.clients.contains_key(&call.original.as_deref().unwrap_or(key).split().0)
            };
            ended.extend(session.owed.extract_if(is_over));
            session.owed.shrink_to(2 * session.owed.len());
        }
        self.fail_all(ended, "the device did not answer within limits.callTimeout");
        self.call_sweep = (self.open_calls > 0).then(|| now + SWEEP_PERIOD);
    }
}
