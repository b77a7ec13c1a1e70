//! Asking devices in the background without crowding their lines.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use shvhub_chainpack::Value;
use tokio::time::{Instant, sleep, timeout};

use crate::client::{Call, Caller, Failure};

/// Devices on the network that are asked at the same time. On each line it is one.
const ON_NETWORK_AT_ONCE: usize = 8;
const PATIENCE: Duration = Duration::from_secs(10);

/// On a line it rests for twice as long as the call took, which leaves two thirds of the time to others.
/// The request says who asks.
pub(super) async fn ask(link: &Caller, path: &str, method: &str, is_on_line: bool) -> Result<Value, Failure> {
    let began = Instant::now();
    let outcome = timeout(PATIENCE, link.make(Call::new(path, method, &Value::Null).with_user_id())).await;
    if is_on_line {
        sleep(2 * began.elapsed()).await;
    }
    outcome.unwrap_or(Err(Failure::NoAnswer(PATIENCE)))
}

/// A serial line or a bus. `None` is the network.
pub(super) type Line = Option<String>;

#[derive(Default)]
struct Lane {
    waiting: VecDeque<(Instant, String)>,
    in_progress: usize,
}

/// The mount points of devices that wait to be asked, each of them once.
#[derive(Default)]
pub(super) struct Turns {
    lanes: HashMap<Line, Lane>,
    waiting: HashSet<String>,
}

impl Turns {
    pub(super) fn add(&mut self, line: Line, mount_point: &str, not_before: Instant) {
        if self.waiting.insert(mount_point.into()) {
            let waiting = &mut self.lanes.entry(line).or_default().waiting;
            let place = waiting.partition_point(|(other, _)| *other <= not_before);
            waiting.insert(place, (not_before, mount_point.into()));
        }
    }

    /// For a device that has left. Devices that come under ever new names must not pile up.
    pub(super) fn remove(&mut self, mount_point: &str) {
        self.waiting.remove(mount_point);
        for lane in self.lanes.values_mut().filter(|lane| lane.waiting.len() > 2 * self.waiting.len() + 64) {
            let mut seen = HashSet::new();
            lane.waiting.retain(|(_, name)| self.waiting.contains(name) && seen.insert(name.clone()));
        }
    }

    fn open_lanes(&mut self) -> impl Iterator<Item = (&Line, &mut Lane)> {
        let most = |line: &Line| if line.is_some() { 1 } else { ON_NETWORK_AT_ONCE };
        self.lanes.iter_mut().filter(move |(line, lane)| lane.in_progress < most(line))
    }

    pub(super) fn next_due(&mut self) -> Option<Instant> {
        self.open_lanes().filter_map(|(_, lane)| Some(lane.waiting.front()?.0)).min()
    }

    /// Follow it with [`finish`](Self::finish).
    pub(super) fn begin(&mut self, now: Instant) -> Option<(Line, String)> {
        loop {
            let due = |(line, lane): (&Line, &mut Lane)| {
                Some((line.clone(), lane.waiting.pop_front_if(|(at, _)| *at <= now)?.1))
            };
            let (line, mount_point) = self.open_lanes().find_map(due)?;
            if self.waiting.remove(&mount_point) {
                self.lanes.get_mut(&line)?.in_progress += 1;
                return Some((line, mount_point));
            }
        }
    }

    pub(super) fn finish(&mut self, line: &Line) {
        self.lanes.get_mut(line).into_iter().for_each(|lane| lane.in_progress -= 1);
        self.lanes.retain(|_, lane| lane.in_progress > 0 || !lane.waiting.is_empty());
    }
}

/// Never returns for `None`.
pub(super) async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

#[test]
fn a_turn_that_is_far_off_holds_up_no_other() {
    let (mut turns, now) = (Turns::default(), Instant::now());
    turns.add(None, "late", now + PATIENCE);
    turns.add(None, "soon", now);
    assert_eq!(turns.begin(now), Some((None, "soon".into())));
}

#[test]
fn one_device_at_a_time_is_asked_on_each_line() {
    let (mut turns, now, bus) = (Turns::default(), Instant::now(), Some("bus".to_owned()));
    for name in ["a", "b", "a", "gone", "c"] {
        turns.add(bus.clone(), name, now);
    }
    turns.remove("gone");
    for expected in ["a", "b", "c"] {
        assert_eq!((turns.begin(now).unwrap().1.as_str(), turns.begin(now), turns.next_due()), (expected, None, None));
        turns.finish(&bus);
    }
    assert!(turns.lanes.is_empty());
}
