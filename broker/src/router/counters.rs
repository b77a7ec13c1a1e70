//! How often things have happened since the broker started; the result of `.broker:counters`.

use std::cell::Cell;

macro_rules! counters {
    ($($variant:ident $name:literal,)*) => {
        #[derive(Clone, Copy)]
        pub(super) enum Counter {
            $($variant,)*
        }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

counters! {
    Logins "logins",
    LoginsRefused "loginsRefused",
    LoginTimeouts "loginTimeouts",
    UnauthenticatedDisplaced "strangersDisplaced",
    WatchdogDrops "watchdogDrops",
    MountsTakenOver "mountsTakenOver",
    Requests "requests",
    Responses "responses",
    Signals "signals",
    SignalsDelivered "signalsDelivered",
    SignalsCollapsed "signalsCollapsed",
    SignalsDropped "signalsDropped",
    StrayResponses "strayResponses",
    CallsFailed "callsFailed",
    MalformedMessages "malformedMessages",
    LimitRefusals "limitRefusals",
    QueueDrops "queueDrops",
    Evictions "evictions",
    StoreFailures "storeFailures",
}

/// Nothing depends on a count, so anything that can see the counters may add to them.
#[derive(Default)]
pub(super) struct Counters([Cell<u64>; NAMES.len()]);

impl Counters {
    #[inline]
    pub(super) fn add(&self, counter: Counter, amount: u64) {
        self.0[counter as usize].update(|count| count + amount);
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.iter().copied().zip(self.0.iter().map(Cell::get))
    }
}
