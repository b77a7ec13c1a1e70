//! Calls and signals. Each carries its number, so one that is lost, doubled or damaged fails the run.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use shvhub_protocol::{Body, Envelope};

use crate::nats;
use crate::pool::{Output, Pool};

pub(crate) const SMALL: usize = 32;
/// How many signals a device sends before it waits for the slowest subscriber.
const SIGNALS_AHEAD: usize = 256;
/// For large ones, a slow subscriber's limit would be reached long before that.
const BYTES_AHEAD: usize = 256 * 1024;

fn payload(number: usize, size: usize) -> String {
    format!("{number:016}{}", "x".repeat(size - 16))
}

fn is_payload(text: &[u8], number: usize, size: usize) -> bool {
    text.len() == size && str::from_utf8(&text[..16]).is_ok_and(|digits| digits.parse() == Ok(number))
}

fn text_of(body: Body<'_>) -> &[u8] {
    let (Body::Response(value) | Body::Signal(value)) = body else { return &[] };
    value.as_str().unwrap_or_default().as_bytes()
}

/// Callers, and the devices that they call in turn.
pub(crate) struct Fleet {
    callers: Vec<usize>,
    pub(crate) devices: Vec<usize>,
    pub(crate) paths: Vec<String>,
}

impl Fleet {
    pub(crate) fn join(pool: &mut Pool<'_>, name: &str, callers: usize, devices: usize) -> Result<Self> {
        let paths: Vec<_> = (0..devices).map(|number| format!("test/{name}{number}")).collect();
        // Each caller just before a device, which is how the relay pairs them.
        let order = paths
            .iter()
            .enumerate()
            .flat_map(|(number, path)| (number < callers).then(String::new).into_iter().chain([path.clone()]));
        let (callers, devices) =
            pool.join(order)?.into_iter().enumerate().partition::<Vec<_>, _>(|(at, _)| at % 2 == 0 && at / 2 < callers);
        let numbers = |peers: Vec<(usize, usize)>| peers.into_iter().map(|(_, number)| number).collect();
        Ok(Self {
            callers: numbers(callers),
            devices: numbers(devices),
            paths: paths.iter().map(|path| format!("{path}/node")).collect(),
        })
    }

    /// Keeps `window` calls in flight for each caller, for `time`. Returns how many were made.
    pub(crate) fn call(&self, pool: &mut Pool<'_>, window: usize, size: usize, time: Duration) -> Result<usize> {
        let (end, mut open, mut made) = (Instant::now() + time, HashSet::new(), vec![0; self.callers.len()]);
        let mut call = |caller: usize, output: &mut Output| {
            let device = (caller + made[caller] * self.callers.len()) % self.paths.len();
            made[caller] += 1;
            let id = 10 + made[caller] * self.callers.len() + caller;
            output.call(self.callers[caller], id, &self.paths[device], "echo", payload(id, size).as_str());
            id
        };
        open.extend((0..self.callers.len() * window).map(|slot| call(slot / window, &mut pool.output)));
        while !open.is_empty() {
            let goes_on = Instant::now() < end;
            pool.turn(|from, message, output| {
                let Some(id) = message.header.request_id.map(|id| id as usize) else { return Ok(()) };
                let caller = (id - 10) % self.callers.len();
                ensure!(
                    open.remove(&id) && self.callers[caller] == from && is_payload(text_of(message.body), id, size),
                    "a wrong response"
                );
                open.extend(goes_on.then(|| call(caller, output)));
                Ok(())
            })?;
        }
        Ok(made.iter().sum())
    }

    /// Single calls for `time`. Returns their round trips in microseconds, sorted.
    pub(crate) fn round_trips(&self, pool: &mut Pool<'_>, time: Duration) -> Result<Vec<f64>> {
        let (end, mut trips) = (Instant::now() + time, Vec::new());
        while Instant::now() < end {
            let began = Instant::now();
            self.call(pool, 1, SMALL, Duration::ZERO)?;
            trips.push(began.elapsed().as_secs_f64() * 1e6);
        }
        trips.sort_by(f64::total_cmp);
        Ok(trips)
    }
}

pub(crate) fn subscribe(pool: &mut Pool<'_>, subscriptions: impl IntoIterator<Item = (usize, String)>) -> Result<()> {
    for batch in Vec::from_iter(subscriptions).chunks(100) {
        batch.iter().for_each(|(peer, pattern)| {
            pool.output.call(*peer, 3, ".broker/currentClient", "subscribe", pattern.as_str())
        });
        pool.settle(batch.len())?;
    }
    Ok(())
}

/// A device, and those who get its signals.
pub(crate) struct Audience {
    device: usize,
    /// They have consecutive numbers.
    subscribers: Vec<usize>,
}

impl Audience {
    pub(crate) fn join(pool: &mut Pool<'_>, size: usize) -> Result<Self> {
        if pool.subject.is_nats {
            let (device, subscribers) = nats::audience(pool, size)?;
            return Ok(Self { device, subscribers });
        }
        let device = pool.join(["test/device".into()])?[0];
        let subscribers = pool.join(vec![String::new(); size])?;
        subscribe(pool, subscribers.iter().map(|&peer| (peer, "test/device/**:*:chng".into())))?;
        Ok(Self { device, subscribers })
    }

    /// Returns how many signals were delivered.
    pub(crate) fn signal(&self, pool: &mut Pool<'_>, size: usize, time: Duration) -> Result<usize> {
        let (end, mut sent, mut heard) = (Instant::now() + time, 0, vec![0; self.subscribers.len()]);
        while sent == 0 || Instant::now() < end {
            for _ in 0..SIGNALS_AHEAD.min(BYTES_AHEAD / size) {
                self.publish(pool, &payload(sent, size));
                sent += 1;
            }
            while heard.iter().any(|&count| count < sent) {
                self.listen(pool, size, &mut heard)?;
            }
        }
        Ok(sent * self.subscribers.len())
    }

    fn publish(&self, pool: &mut Pool<'_>, text: &str) {
        if pool.subject.is_nats {
            return nats::publish(pool, self.device, text);
        }
        pool.output.send(self.device, |out| Envelope::begin(out).path("node").method("chng").param(text));
    }

    fn listen(&self, pool: &mut Pool<'_>, size: usize, heard: &mut [usize]) -> Result<()> {
        let mut hear = |from: usize, text: &[u8]| {
            let count = &mut heard[from - self.subscribers[0]];
            ensure!(is_payload(text, *count, size), "a signal is missing or out of order");
            *count += 1;
            Ok(())
        };
        if pool.subject.is_nats {
            return nats::turn(pool, hear).map(drop);
        }
        pool.turn(|from, message, _| hear(from, text_of(message.body)))
    }
}
