//! The right times of records, from the time jumps and ambiguities of their log.

use crate::services::host::Clocks;

/// A record of a time jump or an ambiguity. A block never reaches across one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mark {
    pub(super) id: i64,
    /// `None` for an ambiguity.
    pub(super) jump: Option<i64>,
    pub(super) time: i64,
    /// Of the record before it.
    pub(super) time_before: i64,
}

/// The records from one mark to the next.
#[derive(Clone, Copy, Default)]
struct Stretch {
    first_id: i64,
    /// What is added to their times.
    offset: i64,
    is_inaccurate: bool,
}

/// The stretches between two ambiguities, with their first and last time.
struct Era {
    stretches: Vec<Stretch>,
    start: i64,
    end: i64,
}

impl Era {
    /// `end` is what the clock said at its last record.
    fn new(marks: &[Mark], end: i64) -> Self {
        let (mut stretches, mut later_jumps) = (Vec::new(), 0_i64);
        for mark in marks.iter().rev() {
            stretches.push(Stretch { first_id: mark.id, offset: later_jumps, is_inaccurate: false });
            later_jumps = later_jumps.saturating_add(mark.jump.unwrap_or(0));
        }
        stretches.reverse();
        Self { start: marks[0].time.saturating_add(stretches[0].offset), end, stretches }
    }

    fn shift(&mut self, by: i64) {
        (self.start, self.end) = (self.start.saturating_add(by), self.end.saturating_add(by));
        for stretch in &mut self.stretches {
            (stretch.offset, stretch.is_inaccurate) = (stretch.offset.saturating_add(by), true);
        }
    }
}

#[derive(Default)]
pub(super) struct Timeline(Vec<Stretch>);

impl Timeline {
    /// The first mark stands for the start of the log. `last_time` is that of its last record.
    pub(super) fn new(marks: &[Mark], last_time: i64) -> Self {
        let groups: Vec<_> = marks.chunk_by(|_, next| next.jump.is_some()).collect();
        let ends = groups.iter().skip(1).map(|next| next[0].time_before).chain([last_time]);
        let mut eras: Vec<_> = groups.iter().zip(ends).map(|(marks, end)| Era::new(marks, end)).collect();

        // A run that never learnt the time follows right after the one before it.
        for index in 1..eras.len() {
            let (overlap, is_unset) = (
                eras[index - 1].end.saturating_sub(eras[index].start),
                eras[index].start < Clocks::EARLIEST_PLAUSIBLE_MS,
            );
            if is_unset && overlap >= 0 {
                eras[index].shift(overlap.saturating_add(1));
            }
        }
        // Otherwise a later clock is believed, and what would lie in its future is moved to just before it.
        for index in (1..eras.len()).rev() {
            let overlap = eras[index - 1].end.saturating_sub(eras[index].start);
            let has_no_time = eras[index - 1].end < Clocks::EARLIEST_PLAUSIBLE_MS
                && eras[index].start >= Clocks::EARLIEST_PLAUSIBLE_MS;
            if overlap > 0 || has_no_time {
                eras[index - 1].shift((-1_i64).saturating_sub(overlap));
            }
        }
        Self(eras.into_iter().flat_map(|era| era.stretches).collect())
    }

    fn stretch(&self, id: i64) -> Stretch {
        let after = self.0.partition_point(|stretch| stretch.first_id <= id);
        self.0.get(after.saturating_sub(1)).copied().unwrap_or_default()
    }

    /// What is added to the time of the record with this ID.
    pub(super) fn offset(&self, id: i64) -> i64 {
        self.stretch(id).offset
    }

    pub(super) fn is_inaccurate(&self, id: i64) -> bool {
        self.stretch(id).is_inaccurate
    }
}

#[test]
fn a_boot_in_1970_follows_the_run_before_until_it_learns_the_time() {
    const T: i64 = 1_800_000_000_000;
    let mark = |id, jump, time, time_before| Mark { id, jump, time, time_before };
    let mut marks = vec![mark(0, None, T, 0), mark(10, None, 5, T + 900)];
    let offsets = |marks: &[Mark], last| [0, 10, 20].map(|id| Timeline::new(marks, last).offset(id));
    assert_eq!(offsets(&marks, 50), [0, T + 896, T + 896]);
    marks.push(mark(20, Some(T + 7000), T + 7060, 50));
    assert_eq!(offsets(&marks, T + 7060), [0, T + 7000, 0]);
    assert!(!Timeline::new(&marks, T + 7060).is_inaccurate(10));

    let from_the_future = [mark(0, None, 2 * T, 0), mark(10, None, T, 2 * T + 9)];
    assert_eq!(offsets(&from_the_future, T), [-T - 10, 0, 0]);
    let never_set = [mark(0, None, 5, 0), mark(10, None, T, 50)];
    assert_eq!(offsets(&never_set, T), [T - 51, 0, 0]);
}
