//! Reading records, from the file and from what has yet to reach it. This runs on a thread of its own.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use anyhow::Result;

use super::block::{Block, Kind, Record};
use super::file::File;
use super::log::LogView;
use super::series::Name;

/// A result ends after the time at which it has reached one of these.
const MAX_RECORDS: usize = 10_000;
const MAX_BYTES: usize = 1 << 20;
/// Only another program's log can have so much at one time, and that is split.
const MAX_AT_ONE_TIME: usize = 8 << 20;

/// A series that a query is about.
#[derive(Clone)]
pub(super) struct Wanted {
    pub(super) name: Arc<Name>,
    /// As the result gives it.
    pub(super) path: Arc<str>,
    /// From this time on, the copy of a child's log has it.
    pub(super) before: i64,
}

pub(super) struct Selection {
    pub(super) log: LogView,
    /// By the number of the series.
    pub(super) wanted: Vec<Option<Wanted>>,
}

/// A record with its right time.
pub(super) struct Entry {
    pub(super) id: i64,
    pub(super) time: i64,
    pub(super) kind: Kind,
    pub(super) series: Option<Wanted>,
    pub(super) value: Vec<u8>,
    pub(super) user: Option<String>,
    pub(super) is_repeat: bool,
    pub(super) is_inaccurate: bool,
}

impl Entry {
    fn new(record: &Record<'_>, series: Option<&Wanted>, is_inaccurate: bool) -> Self {
        let &Record { id, time, kind, value, user, is_repeat, .. } = record;
        Self {
            id,
            time,
            kind,
            series: series.cloned(),
            value: value.into(),
            user: user.map(Into::into),
            is_repeat,
            is_inaccurate,
        }
    }

    fn size(&self) -> usize {
        let names = self.series.as_ref().map_or(0, |it| it.path.len() + it.name.source.len() + it.name.signal.len());
        names + self.value.len() + self.user.as_ref().map_or(0, String::len) + 16
    }
}

impl Selection {
    pub(super) fn of(&self, record: &Record<'_>) -> Option<&Wanted> {
        let wanted = self.wanted.get(record.series)?.as_ref()?;
        (record.kind.has_series() && record.time < wanted.before).then_some(wanted)
    }

    fn entry(&self, record: &Record<'_>, wanted: &Wanted) -> Entry {
        Entry::new(record, Some(wanted), self.log.timeline.is_inaccurate(record.id))
    }
}

/// Gives them their right times.
fn corrected<'a>(block: &'a Block, log: &LogView) -> impl Iterator<Item = Record<'a>> + use<'a> {
    let (offset, mut latest) = (log.timeline.offset(block.first_id), block.first_time);
    block.records().map(move |record| {
        latest = latest.max(record.time);
        Record { time: latest.saturating_add(offset), ..record }
    })
}

pub(super) struct Reader<'a> {
    pub(super) file: &'a File,
    pub(super) unsaved: Vec<Arc<Block>>,
}

impl Reader<'_> {
    fn unsaved_of(&self, log: &LogView) -> impl DoubleEndedIterator<Item = &Arc<Block>> {
        let number = log.number;
        self.unsaved.iter().filter(move |block| block.log == number)
    }

    /// The file may meanwhile have more than the view knows the series of.
    fn end_of_file(&self, log: &LogView) -> i64 {
        self.unsaved_of(log).next().map_or(log.ids.end, |block| block.first_id)
    }

    fn block_from(&self, log: &LogView, id: i64) -> Result<Option<Arc<Block>>> {
        let end = self.end_of_file(log);
        let stored = if id < end { self.file.block_from(log.number, id)? } else { None };
        let unsaved = || self.unsaved_of(log).find(|block| block.last_id >= id).cloned();
        Ok(stored.filter(|block| block.first_id < end).map(Arc::new).or_else(unsaved))
    }

    fn block_before(&self, log: &LogView, id: i64) -> Result<Option<Arc<Block>>> {
        match self.unsaved_of(log).rfind(|block| block.last_id < id) {
            Some(block) => Ok(Some(block.clone())),
            None => Ok(self.file.block_before(log.number, id.min(self.end_of_file(log)))?.map(Arc::new)),
        }
    }

    /// The first block that has a record after `time`. The right times of a log never fall.
    fn block_after(&self, log: &LogView, time: i64) -> Result<Option<Arc<Block>>> {
        let (Range { start: mut low, end: mut high }, mut found) = (log.ids.clone(), None);
        while low < high {
            let middle = low + (high - low) / 2;
            match self.block_from(log, middle)? {
                Some(block) if block.last_time.saturating_add(log.timeline.offset(block.last_id)) <= time => {
                    low = block.last_id + 1
                }
                Some(block) => (high, found) = (middle.min(block.first_id), Some(block)),
                None => high = middle,
            }
        }
        Ok(found)
    }

    /// Visits the records after `since` in order, until `visit` breaks.
    pub(super) fn forwards(
        &self,
        log: &LogView,
        since: i64,
        mut visit: impl FnMut(&Record<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut next = self.block_after(log, since)?;
        while let Some(block) = next
            && corrected(&block, log).filter(|it| it.time > since).try_for_each(|it| visit(&it)).is_continue()
        {
            next = self.block_from(log, block.last_id + 1)?;
        }
        Ok(())
    }

    /// The same for those before `since`, newest first.
    fn backwards(
        &self,
        log: &LogView,
        since: i64,
        mut visit: impl FnMut(&Record<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut next = match self.block_after(log, since.saturating_sub(1))? {
            None => self.block_before(log, log.ids.end)?,
            first => first,
        };
        while let Some(block) = next
            && Vec::from_iter(corrected(&block, log))
                .iter()
                .rev()
                .filter(|it| it.time < since)
                .try_for_each(&mut visit)
                .is_continue()
        {
            next = self.block_before(log, block.first_id)?;
        }
        Ok(())
    }

    /// For `getLog`. It leaves `since` out, and runs backwards if `until` is earlier.
    pub(super) fn log(&self, selections: &[Selection], since: i64, mut until: i64, count: usize) -> Result<Vec<Entry>> {
        let (direction, count) = (if until < since { -1 } else { 1 }, count.min(MAX_RECORDS));
        let mut entries = Vec::new();
        for selection in selections.iter().filter(|_| count > 0) {
            let mut page = Page { count, ..Page::default() };
            let visit = |record: &Record<'_>| {
                if direction * record.time > direction * until || page.is_closed_at(record.time) {
                    return ControlFlow::Break(());
                }
                if let Some(wanted) = selection.of(record).filter(|_| record.kind == Kind::Normal) {
                    page.push(selection.entry(record, wanted));
                }
                ControlFlow::Continue(())
            };
            if direction > 0 {
                self.forwards(&selection.log, since, visit)
            } else {
                self.backwards(&selection.log, since, visit)
            }?;

            entries.append(&mut page.entries);
            entries.sort_by_key(|entry| direction * entry.time);
            let mut merged = Page { count, ..Page::default() };
            for entry in entries {
                if !merged.is_closed_at(entry.time) {
                    merged.push(entry);
                }
            }
            until = merged.entries.last().filter(|_| merged.is_full()).map_or(until, |last| last.time);
            entries = merged.entries;
        }
        Ok(entries)
    }

    /// The last record of each series at `time`, oldest first. `None` if they come to too much.
    pub(super) fn snapshot(&self, selections: &[Selection], time: i64) -> Result<Option<Vec<Entry>>> {
        let (mut entries, mut size) = (Vec::new(), 0);
        for selection in selections {
            let (mut is_found, mut missing) = (vec![false; selection.wanted.len()], None);
            self.backwards(&selection.log, time.saturating_add(1), |record| {
                let existing = || selection.wanted.iter().flatten().filter(|it| it.name.first_id <= record.id).count();
                let missing = missing.get_or_insert_with(existing);
                let is_current = |wanted: &&Wanted| time < wanted.before;
                if let Some(wanted) = selection.of(record).filter(is_current)
                    && !std::mem::replace(&mut is_found[record.series], true)
                {
                    entries.push(selection.entry(record, wanted));
                    size += entries.last().map_or(0, Entry::size);
                    *missing = missing.saturating_sub(1);
                }
                if *missing == 0 || size > MAX_AT_ONE_TIME { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            })?;
        }
        entries.sort_by_key(|entry| (entry.time, entry.id));
        Ok((size <= MAX_AT_ONE_TIME).then_some(entries))
    }

    /// For `fetch`: the first records with these IDs, as they were recorded.
    pub(super) fn fetch(&self, log: &LogView, ids: Range<i64>, most: usize) -> Result<Vec<Entry>> {
        let (mut entries, mut size, mut next_id) = (Vec::new(), 0, ids.start);
        while next_id < ids.end
            && let Some(block) = self.block_from(log, next_id)?
        {
            for record in block.records().filter(|record| ids.contains(&record.id)) {
                let name = log.names.get(record.series).and_then(Option::as_ref).filter(|_| record.kind.has_series());
                let series = name.map(|name| Wanted { name: name.clone(), path: name.path.as_str().into(), before: 0 });
                entries.push(Entry::new(&record, series.as_ref(), false));
                size += entries.last().map_or(0, Entry::size);
                if entries.len() >= most || size >= MAX_BYTES / 4 {
                    return Ok(entries);
                }
            }
            next_id = block.last_id + 1;
        }
        Ok(entries)
    }
}

#[derive(Default)]
struct Page {
    entries: Vec<Entry>,
    size: usize,
    count: usize,
}

impl Page {
    fn push(&mut self, entry: Entry) {
        self.size += entry.size();
        self.entries.push(entry);
    }

    fn is_full(&self) -> bool {
        self.entries.len() >= self.count || self.size >= MAX_BYTES
    }

    fn is_closed_at(&self, time: i64) -> bool {
        self.is_full() && (self.size >= MAX_AT_ONE_TIME || self.entries.last().is_some_and(|last| last.time != time))
    }
}
