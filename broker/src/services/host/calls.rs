//! A service's open calls, each with a deadline that Delays cannot stretch for ever.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use shvhub_chainpack::{Value, Writer};
use shvhub_protocol::Envelope;

use crate::client::{Call, Timeout};

struct OpenCall<P> {
    /// `None` for a call of the host's own.
    purpose: Option<P>,
    /// It keeps its parameter only if it may have to be repeated with a UserId.
    call: Call,
    timeout: Timeout,
    began: Instant,
    deadline: Instant,
}

pub(super) struct Expired<P> {
    pub(super) purpose: Option<P>,
    pub(super) waited: Duration,
    /// The payload that makes the router forget the call.
    pub(super) abort: Vec<u8>,
}

pub(super) struct OpenCalls<P> {
    by_id: BTreeMap<i64, OpenCall<P>>,
    by_deadline: BTreeSet<(Instant, i64)>,
    last_id: i64,
}

impl<P> OpenCalls<P> {
    pub(super) fn new() -> Self {
        Self { by_id: BTreeMap::new(), by_deadline: BTreeSet::new(), last_id: 0 }
    }

    /// Returns the payload of the request.
    pub(super) fn open(&mut self, call: Call, timeout: Timeout, purpose: Option<P>, now: Instant) -> Vec<u8> {
        // Small devices keep a request's ID in 32 bits.
        self.last_id = self.last_id % i64::from(i32::MAX) + 1;
        let payload = call.payload(self.last_id);
        let call =
            if call.has_user_id() { Call::new(call.path(), call.method(), &Value::Null).with_user_id() } else { call };
        let deadline = now + timeout.silence;
        self.by_deadline.insert((deadline, self.last_id));
        self.by_id.insert(self.last_id, OpenCall { purpose, call, timeout, began: now, deadline });
        payload
    }

    fn take(&mut self, id: i64) -> Option<OpenCall<P>> {
        let open = self.by_id.remove(&id)?;
        self.by_deadline.remove(&(open.deadline, id));
        Some(open)
    }

    /// Returns the purpose, unless the call has been given up or is the host's own.
    pub(super) fn close(&mut self, id: i64) -> Option<P> {
        self.take(id)?.purpose
    }

    /// Returns the payload of the new request, unless the call has had a UserId already.
    pub(super) fn repeat_with_user_id(&mut self, id: i64, now: Instant) -> Option<Vec<u8>> {
        self.by_id.get(&id).filter(|open| !open.call.has_user_id())?;
        let OpenCall { purpose, call, timeout, .. } = self.take(id)?;
        Some(self.open(call.with_user_id(), timeout, purpose, now))
    }

    pub(super) fn on_delay(&mut self, id: i64, now: Instant) {
        let Some(open) = self.by_id.get_mut(&id) else { return };
        self.by_deadline.remove(&(open.deadline, id));
        open.deadline = (now + open.timeout.silence).min(open.began + open.timeout.total);
        self.by_deadline.insert((open.deadline, id));
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.by_deadline.first().map(|&(deadline, _)| deadline)
    }

    pub(super) fn take_expired(&mut self, now: Instant) -> Option<Expired<P>> {
        let &(_, id) = self.by_deadline.first().filter(|&&(deadline, _)| deadline <= now)?;
        let OpenCall { purpose, call, began, deadline, .. } = self.take(id)?;
        let mut abort = Writer::new(Vec::new());
        Envelope::begin(&mut abort).request_id(id).method(call.method()).path(call.path()).abort(true);
        let waited = Duration::from_secs((deadline - began).as_secs());
        Some(Expired { purpose, waited, abort: abort.into_sink() })
    }

    /// For when the link has ended.
    pub(super) fn take_all(&mut self) -> Vec<P> {
        self.by_deadline.clear();
        std::mem::take(&mut self.by_id).into_values().filter_map(|open| open.purpose).collect()
    }
}

#[test]
fn delays_put_a_deadline_off_only_up_to_the_total() {
    let (mut calls, start) = (OpenCalls::new(), Instant::now());
    calls.open(Call::new("a", "get", &Value::Null), Timeout::QUICK, Some("delayed"), start);
    calls.open(Call::new("b", "get", &Value::Null), Timeout::QUICK, Some("silent"), start);
    let mut ends = Vec::new();
    for second in 1..100 {
        let now = start + Duration::from_secs(second);
        calls.on_delay(1, now);
        ends.extend(calls.take_expired(now).map(|expired| (expired.purpose.unwrap(), second)));
    }
    assert_eq!(ends, [("silent", 10), ("delayed", 30)]);
    assert_eq!((calls.close(1), calls.next_deadline()), (None, None));
}
