//! One sequence of records: the broker's own, or the copy of a child's.

use std::collections::VecDeque;
use std::sync::Arc;

use shvhub_chainpack::Raw;

use super::block::{Block, Kind, OpenBlock, Record};
use super::series::{Catalogue, Latest, Name, Names, Topic};
use super::timeline::{Mark, Timeline};

/// A round comes after so many records, or after this many for each series.
const LEAST_ROUND: i64 = 20_000;
const ROUND_FOR_A_SERIES: i64 = 200;

/// One change of the file. They are made in order, so any first part of them leaves the file whole.
#[derive(Clone)]
pub(super) enum Write {
    NewLog {
        log: i64,
        site: String,
        name: String,
    },
    Block(Arc<Block>),
    Mark(i64, Mark),
    Series {
        log: i64,
        number: usize,
        state: Option<(Arc<Name>, Latest)>,
    },
    /// The series are stored as they were before this ID.
    Round {
        log: i64,
        id: i64,
    },
}

impl Write {
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Block(block) => block.data.len() + 64,
            Self::Series { state: Some((name, latest)), .. } => name.path.len() + latest.value.len() + 64,
            _ => 64,
        }
    }
}

/// What waits for the disk.
#[derive(Default)]
pub(super) struct Unsaved {
    writes: VecDeque<Write>,
    size: usize,
}

impl Unsaved {
    pub(super) fn push(&mut self, write: Write) {
        self.size += write.size();
        self.writes.push_back(write);
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Write> {
        self.writes.iter()
    }

    pub(super) fn remove_first(&mut self, count: usize) {
        self.size -= self.writes.drain(..count).map(|write| write.size()).sum::<usize>();
    }
}

/// A log as the file has it.
#[derive(Default)]
pub(super) struct Stored {
    pub(super) number: i64,
    /// The mount point of the broker that has recorded it. It is empty for the own log.
    pub(super) site: String,
    pub(super) name: String,
    /// The IDs that are on the disk.
    pub(super) ids: std::ops::Range<i64>,
    pub(super) last_time: i64,
    pub(super) round_id: i64,
    pub(super) catalogue: Catalogue,
    pub(super) marks: Vec<Mark>,
}

/// A log at one moment, for a query on another thread.
#[derive(Clone)]
pub(super) struct LogView {
    pub(super) number: i64,
    pub(super) site: String,
    pub(super) names: Names,
    pub(super) timeline: Arc<Timeline>,
    pub(super) ids: std::ops::Range<i64>,
    /// The right time of its first record, or an earlier one.
    pub(super) start: i64,
}

pub(super) struct Log {
    stored: Stored,
    next_id: i64,
    open: Option<OpenBlock>,
    bytes_since_round: usize,
}

impl Log {
    pub(super) fn new(stored: Stored) -> Self {
        Self { next_id: stored.ids.end, stored, open: None, bytes_since_round: 0 }
    }

    pub(super) fn stored(&self) -> &Stored {
        &self.stored
    }

    pub(super) fn next_id(&self) -> i64 {
        self.next_id
    }

    pub(super) fn find_series(&mut self, topic: Topic<'_>) -> Option<usize> {
        self.stored.catalogue.find(topic)
    }

    pub(super) fn add_series(&mut self, topic: Topic<'_>, unsaved: &mut Unsaved) -> usize {
        let Topic { path, source, signal, access } = topic;
        let (path, source, signal) = (path.into(), source.into(), signal.into());
        let name = Arc::new(Name { path, source, signal, access, first_id: self.next_id });
        let (number, latest) = (self.stored.catalogue.free_number(), Latest { id: self.next_id, value: Vec::new() });
        self.stored.catalogue.insert(number, name.clone(), latest.clone());
        unsaved.push(Write::Series { log: self.stored.number, number, state: Some((name, latest)) });
        number
    }

    /// Its ID is [`next_id`](Self::next_id) or higher.
    pub(super) fn append(&mut self, record: &Record<'_>, unsaved: &mut Unsaved) {
        if !record.kind.has_series() || self.stored.marks.is_empty() {
            self.seal(unsaved);
            let seconds = Raw::new(record.value).ok().and_then(Raw::as_int).filter(|_| record.kind == Kind::TimeJump);
            let jump = seconds.map(|seconds| seconds.saturating_mul(1000));
            let time_before = std::mem::replace(&mut self.stored.last_time, record.time);
            let mark = Mark { id: record.id, jump, time: record.time, time_before };
            self.stored.marks.push(mark);
            unsaved.push(Write::Mark(self.stored.number, mark));
        }
        self.stored.last_time = self.stored.last_time.max(record.time);
        self.stored.catalogue.note(record);
        self.next_id = record.id + 1;

        let open =
            self.open.get_or_insert_with(|| OpenBlock::new(self.stored.number, record.id, self.stored.last_time));
        open.push(record);
        if open.is_full() {
            self.seal(unsaved);
        }
    }

    pub(super) fn open_block(&self) -> Option<&Block> {
        self.open.as_ref().map(|open| &open.block)
    }

    pub(super) fn seal(&mut self, unsaved: &mut Unsaved) {
        if let Some(OpenBlock { mut block, .. }) = self.open.take() {
            block.data.shrink_to_fit();
            self.bytes_since_round += block.data.len();
            unsaved.push(Write::Block(Arc::new(block)));
        }
    }

    /// Several rounds have to fit into the file, or a quiet series would be gone before it is repeated.
    pub(super) fn is_round_due(&self, max_size: usize) -> bool {
        let (records, series) = (self.next_id - self.stored.round_id, self.stored.catalogue.len() as i64);
        records >= LEAST_ROUND.max(ROUND_FOR_A_SERIES * series)
            || (self.bytes_since_round >= max_size / 8 && records >= 4 * series)
    }

    /// Repeats, with `time`, the series that have been quiet since the last round and that `is_kept` takes.
    /// Then it forgets those without a record, and stores the rest, so that a start need not read the whole log.
    pub(super) fn make_round(&mut self, time: i64, is_kept: impl Fn(&Name) -> bool, unsaved: &mut Unsaved) {
        let (log, last_round) = (self.stored.number, self.stored.round_id);
        let all = |catalogue: &Catalogue| {
            Vec::from_iter(catalogue.iter().map(|(number, name, latest)| (number, name.clone(), latest.clone())))
        };
        for (series, name, Latest { id, value }) in all(&self.stored.catalogue) {
            if id < last_round && !value.is_empty() && is_kept(&name) {
                let keep =
                    Record { id: self.next_id, time, kind: Kind::Keep, series, value: &value, ..Record::default() };
                self.append(&keep, unsaved);
            }
        }
        self.seal(unsaved);
        for (number, name, latest) in all(&self.stored.catalogue) {
            if latest.id < self.stored.ids.start {
                self.stored.catalogue.remove(number);
                unsaved.push(Write::Series { log, number, state: None });
            } else if latest.id >= last_round {
                unsaved.push(Write::Series { log, number, state: Some((name, latest)) });
            }
        }
        (self.stored.round_id, self.bytes_since_round) = (self.next_id, 0);
        unsaved.push(Write::Round { log, id: self.next_id });
    }

    pub(super) fn on_saved(&mut self, ids: std::ops::Range<i64>) {
        let marks_before = self.stored.marks.partition_point(|mark| mark.id <= ids.start);
        self.stored.marks.drain(..marks_before.saturating_sub(1));
        self.stored.ids = ids;
    }

    /// How many of the newest IDs it takes to have a record of every series.
    pub(super) fn keep_span(&self) -> i64 {
        let ids = &self.stored.ids;
        let latest = self.stored.catalogue.iter().map(|(_, _, latest)| latest.id);
        // What has a newer record on its way to the disk may have its last one there anywhere.
        let oldest = latest.filter(|&id| id >= ids.start).map(|id| if id < ids.end { id } else { ids.start }).min();
        (ids.end - oldest.unwrap_or(ids.end)).max(1)
    }

    pub(super) fn view(&self) -> LogView {
        let Stored { number, site, catalogue, marks, last_time, ids, .. } = &self.stored;
        let timeline = Arc::new(Timeline::new(marks, *last_time));
        let start = marks.first().map_or(i64::MAX, |mark| mark.time.saturating_add(timeline.offset(mark.id)));
        LogView {
            number: *number,
            site: site.clone(),
            names: catalogue.names(),
            timeline,
            ids: ids.start..self.next_id,
            start,
        }
    }
}
