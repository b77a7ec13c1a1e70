//! When a device may be asked. There is one pace for each line, whichever services want the answers.
//!
//! A device is asked one thing at a time. On the network that is all, so a slow device holds up no other.
//! On a line, the devices take turns by how much of its time they have had, and after each call the line
//! rests for twice as long. That leaves two thirds of its time to others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::router::SharedLine;

/// A call that is still unanswered after this, and after the time for so many bytes, no longer holds its
/// line. Its device is then most likely slow itself, and the line idle.
const ANSWER_TIME: Duration = Duration::from_millis(250);
const USUAL_EXCHANGE_BYTES: usize = 512;
/// After a very large answer, only its own device rests for longer than so many times the hold.
const MAX_LINE_REST_IN_HOLDS: u32 = 8;

/// Who takes turns. A mounted broker is asked for the pages of its logs beside its other questions, so that a device
/// behind it which hangs does not hold those up.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Party {
    pub(super) mount_point: Arc<str>,
    pub(super) is_for_errands: bool,
}

impl Party {
    pub(super) fn questions(mount_point: &Arc<str>) -> Self {
        Self { mount_point: mount_point.clone(), is_for_errands: false }
    }

    pub(super) fn errands(mount_point: &Arc<str>) -> Self {
        Self { mount_point: mount_point.clone(), is_for_errands: true }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Turn {
    NotWanted,
    WantedAt(Instant),
    /// It is due, and waits for its line.
    Queued,
    Taken(Instant),
}

struct Asked {
    line: Option<Arc<str>>,
    turn: Turn,
    rests_until: Option<Instant>,
    /// How much of its line's time it has had, on the line's own scale.
    used: Duration,
}

struct Line {
    bytes_per_second: usize,
    devices: usize,
    queue: BTreeSet<(Duration, Party)>,
    /// What the device of the latest turn had used. One that has been idle starts from here, and saves nothing up.
    used: Duration,
    holder: Option<Party>,
    free_at: Option<Instant>,
    /// The end of the rests that calls have earned. A holder may have been given its turn since.
    rests_until: Option<Instant>,
}

impl Line {
    fn time_of(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.bytes_per_second.max(1) as f64)
    }

    fn hold(&self) -> Duration {
        ANSWER_TIME + self.time_of(USUAL_EXCHANGE_BYTES)
    }

    /// `None` if it is free now.
    fn next_turn_at(&self) -> Option<Instant> {
        self.free_at.max(self.rests_until)
    }
}

#[derive(Default)]
pub(super) struct Pace {
    devices: BTreeMap<Party, Asked>,
    wanted: BTreeSet<(Instant, Party)>,
    lines: BTreeMap<Arc<str>, Line>,
}

impl Pace {
    /// For a party that it does not have.
    pub(super) fn add(&mut self, device: &Party, line: Option<&SharedLine>) {
        if let Some(SharedLine { name, bytes_per_second }) = line {
            let new_line = || Line {
                bytes_per_second: *bytes_per_second,
                devices: 0,
                queue: BTreeSet::new(),
                used: Duration::ZERO,
                holder: None,
                free_at: None,
                rests_until: None,
            };
            self.lines.entry(name.clone()).or_insert_with(new_line).devices += 1;
        }
        let line = line.map(|line| line.name.clone());
        self.devices
            .insert(device.clone(), Asked { line, turn: Turn::NotWanted, rests_until: None, used: Duration::ZERO });
    }

    pub(super) fn has(&self, device: &Party) -> bool {
        self.devices.contains_key(device)
    }

    pub(super) fn remove_device(&mut self, mount_point: &Arc<str>) {
        self.remove(&Party::questions(mount_point));
        self.remove(&Party::errands(mount_point));
    }

    fn remove(&mut self, device: &Party) {
        self.withdraw(device);
        let Some(name) = self.devices.remove(device).and_then(|asked| asked.line) else { return };
        let Some(line) = self.lines.get_mut(&name) else { return };
        line.devices -= 1;
        if line.devices == 0 {
            self.lines.remove(&name);
        }
    }

    fn withdraw(&mut self, device: &Party) {
        let Some(asked) = self.devices.get_mut(device) else { return };
        match std::mem::replace(&mut asked.turn, Turn::NotWanted) {
            Turn::WantedAt(at) => drop(self.wanted.remove(&(at, device.clone()))),
            Turn::Queued => {
                if let Some(line) = asked.line.as_ref().and_then(|name| self.lines.get_mut(name)) {
                    line.queue.remove(&(asked.used, device.clone()));
                }
            }
            Turn::NotWanted | Turn::Taken(_) => {}
        }
    }

    /// Says when the device has its next question. While it is being asked, this has no effect.
    pub(super) fn want_turn(&mut self, device: &Party, due: Option<Instant>) {
        let Some(asked) = self.devices.get(device) else { return };
        let due = due.map(|due| due.max(asked.rests_until.unwrap_or(due)));
        match asked.turn {
            Turn::Taken(_) => return,
            Turn::Queued if due.is_some() => return,
            Turn::WantedAt(at) if due == Some(at) => return,
            _ => self.withdraw(device),
        }
        if let (Some(due), Some(asked)) = (due, self.devices.get_mut(device)) {
            asked.turn = Turn::WantedAt(due);
            self.wanted.insert((due, device.clone()));
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        let of_lines = self.lines.values().filter(|line| !line.queue.is_empty()).filter_map(Line::next_turn_at);
        of_lines.chain(self.wanted.first().map(|&(at, _)| at)).min()
    }

    /// The device that may be asked now. Follow it with [`end_turn`](Self::end_turn).
    pub(super) fn begin_turn(&mut self, now: Instant) -> Option<Party> {
        while self.wanted.first().is_some_and(|&(at, _)| at <= now) {
            let (at, device) = self.wanted.pop_first()?;
            let asked = self.devices.get_mut(&device)?;
            let Some(line) = asked.line.as_ref().and_then(|name| self.lines.get_mut(name)) else {
                asked.turn = Turn::Taken(now);
                return Some(device);
            };
            asked.used = asked.used.max(line.used);
            asked.turn = Turn::Queued;
            line.free_at.get_or_insert(at);
            line.queue.insert((asked.used, device));
        }

        let is_free = |line: &&mut Line| !line.queue.is_empty() && line.next_turn_at() <= Some(now);
        let line = self.lines.values_mut().find(is_free)?;
        let (used, device) = line.queue.pop_first()?;
        line.used = used;
        line.holder = Some(device.clone());
        line.free_at = Some(now + line.hold());
        self.devices.get_mut(&device)?.turn = Turn::Taken(now);
        Some(device)
    }

    /// `bytes` is the size of the answer. After an errand, a device on the network rests too, for as long
    /// as that took. Returns how long the turn has lasted.
    pub(super) fn end_turn(&mut self, device: &Party, bytes: usize, now: Instant) -> Duration {
        let Some(asked) = self.devices.get_mut(device) else { return Duration::ZERO };
        let Turn::Taken(began) = asked.turn else { return Duration::ZERO };
        let lasted = now - began;
        asked.turn = Turn::NotWanted;
        let Some(line) = asked.line.as_ref().and_then(|name| self.lines.get_mut(name)) else {
            asked.rests_until = Some(if device.is_for_errands { now + lasted } else { now });
            return lasted;
        };

        let on_the_wire = line.time_of(bytes).min(lasted);
        let busy = if lasted <= line.hold() { lasted } else { on_the_wire };
        asked.used += lasted.min(line.hold()).max(on_the_wire);
        asked.rests_until = Some(now + 2 * busy);
        let rest = (2 * busy).min(MAX_LINE_REST_IN_HOLDS * line.hold());
        line.rests_until = Some(line.rests_until.map_or(now, |until| until.max(now)) + rest);
        if line.holder.take_if(|holder| holder == device).is_some() {
            line.free_at = Some(now);
        }
        lasted
    }

    #[cfg(test)]
    pub(super) fn count_devices(&self) -> usize {
        self.devices.keys().filter(|party| !party.is_for_errands).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(1);

    /// Each device always has a question, and takes so many milliseconds to answer. Returns how many each has
    /// answered in a minute.
    fn answers(line: Option<SharedLine>, latencies: &[u32]) -> Vec<usize> {
        let (mut pace, start) = (Pace::default(), Instant::now());
        let names = Vec::from_iter((0..latencies.len()).map(|number| Party::questions(&number.to_string().into())));
        for name in &names {
            pace.add(name, line.as_ref());
            pace.want_turn(name, Some(start));
        }
        let (mut counts, mut open) = (vec![0; names.len()], BTreeSet::<(Instant, usize)>::new());
        for now in (0..60_000).map(|step| start + STEP * step) {
            while let Some(&(_, number)) = open.first().filter(|&&(at, _)| at <= now) {
                open.pop_first();
                counts[number] += 1;
                pace.end_turn(&names[number], 20, now);
                pace.want_turn(&names[number], Some(now));
            }
            while let Some(name) = pace.begin_turn(now) {
                let number = name.mount_point.parse::<usize>().unwrap();
                open.insert((now + STEP * latencies[number], number));
            }
        }
        names.iter().for_each(|name| pace.remove(name));
        assert!(pace.lines.is_empty() && pace.wanted.is_empty() && pace.next_deadline().is_none());
        counts
    }

    fn bus() -> Option<SharedLine> {
        Some(SharedLine { name: "bus".into(), bytes_per_second: 11_520 })
    }

    #[test]
    fn a_line_is_busy_for_a_third_of_its_time_however_many_devices_it_has() {
        assert_eq!(answers(bus(), &[10]), [2000]);
        assert_eq!(answers(bus(), &[10; 4]), [500; 4]);
    }

    #[test]
    fn slow_devices_hold_up_no_other_on_the_network() {
        let latencies = [[9000; 100].as_slice(), &[10]].concat();
        assert_eq!(answers(None, &latencies)[100], 5999);
    }

    #[test]
    fn a_quick_device_has_its_share_of_a_line_beside_slow_ones() {
        for latency in [200, 400, 9000] {
            let latencies = [[latency; 8].as_slice(), &[10]].concat();
            let quick = answers(bus(), &latencies)[8];
            assert!(quick >= 2000 / 9 * 9 / 10, "{quick} beside devices that take {latency} ms");
        }
    }
}
