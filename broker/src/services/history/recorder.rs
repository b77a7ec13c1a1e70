//! All logs, and what is recorded in the broker's own. It does no I/O and reads no clock.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use shvhub_chainpack::{MAX_DEPTH, Reader, Value};

use super::block::{Block, Kind, Record};
use super::file::{Batch, Boot, journal_size};
use super::log::{Log, LogView, Stored, Unsaved, Write};
use super::series::{Name, Topic};
use crate::config::HistorySettings;
use crate::pattern;
use crate::services::host::Clocks;

/// So much waits in memory for a disk that is slow or full.
const MAX_UNSAVED: usize = 16 << 20;
const LARGEST_RECORD: usize = 64 * 1024;
/// The memory for the series of all logs, and for those of one device, however often it logs in.
const ALL_SERIES: usize = 64 << 20;
const SERIES_OF_A_DEVICE: usize = 8 << 20;
const MAX_LOGS: usize = 2048;
/// Records with one time are never split between results, so after this many bytes the time moves on.
const BYTES_AT_ONE_TIME: usize = 512 * 1024;
/// Queries move the time of records on too, but no further ahead of the clock than this.
const MAX_LEAD: i64 = 500;
/// A smaller step of the clock is smoothed over.
const LEAST_JUMP: i64 = 1000;

/// True and false in ChainPack, which are the values of a mount point's records.
const HAS_COME: &[u8] = &[0xfe];
const HAS_GONE: &[u8] = &[0xfd];

/// What a signal has besides its names.
#[derive(Clone, Copy, Default)]
pub(super) struct Content<'a> {
    pub(super) value: &'a [u8],
    pub(super) user: Option<&'a str>,
    pub(super) is_repeat: bool,
}

pub(super) struct Recorder {
    settings: HistorySettings,
    max_depth: usize,
    /// The own one is first.
    logs: Vec<Log>,
    unsaved: Unsaved,
    boot: Boot,
    /// No record gets an earlier time.
    earliest: i64,
    bytes_at_earliest: usize,
    /// The weight of the series below each mount point that the own log has records of.
    series_weights: HashMap<String, usize>,
    /// The signals that are in no gap record yet, and since when by the clock that does not jump.
    lost: Option<(i64, i64)>,
    total_lost: i64,
    last_round_at: i64,
}

impl Recorder {
    /// `logs` and `last_boot` are what the file has. A new log gets `new_name`.
    pub(super) fn new(
        settings: HistorySettings,
        (logs, last_boot): (Vec<Stored>, Boot),
        new_name: &str,
        boot_name: &str,
        now: Clocks,
    ) -> Self {
        let mut recorder = Self {
            settings,
            max_depth: MAX_DEPTH,
            earliest: logs.first().map_or(0, |own| own.last_time),
            logs: logs.into_iter().map(Log::new).collect(),
            unsaved: Unsaved::default(),
            boot: Boot { name: boot_name.into(), time: now.wall_ms - now.since_boot_ms },
            bytes_at_earliest: 0,
            series_weights: HashMap::new(),
            lost: None,
            total_lost: 0,
            last_round_at: now.since_boot_ms,
        };
        if recorder.logs.is_empty() {
            recorder.copy_of("", new_name);
        } else {
            recorder.weigh_series();
            recorder.close_last_run();
            recorder.relate_to_last_run(&last_boot, now);
        }
        recorder
    }

    /// The series of the mount points whose last record says that a device has come.
    fn present_devices(&self) -> Vec<Arc<Name>> {
        let series = self.logs[0].stored().catalogue.iter();
        let present =
            series.filter(|(_, name, latest)| name.topic() == Topic::of_mount(&name.path) && latest.value == HAS_COME);
        present.map(|(_, name, _)| name.clone()).collect()
    }

    /// Devices that are still recorded as mounted show that the last run has ended without notice.
    fn close_last_run(&mut self) {
        let here = self.present_devices();
        for name in &here {
            self.add_own(name.topic(), &false.into());
        }
        if !here.is_empty() {
            self.add_own(Topic::GAP, &Value::map([("lost", Value::Null), ("millis", 0.into())]));
        }
    }

    /// Later jumps of the clock apply to the last run only if that had this very clock.
    fn relate_to_last_run(&mut self, last_boot: &Boot, now: Clocks) {
        let is_same_boot = !last_boot.name.is_empty() && last_boot.name == self.boot.name;
        let has_learnt_time =
            last_boot.time < Clocks::EARLIEST_PLAUSIBLE_MS && now.wall_ms >= Clocks::EARLIEST_PLAUSIBLE_MS;
        if is_same_boot && (has_learnt_time || (self.boot.time - last_boot.time).abs() <= LEAST_JUMP) {
            self.boot.time = last_boot.time;
            self.observe(now);
        } else {
            self.earliest = now.wall_ms;
            self.append(Record { kind: Kind::TimeAmbiguity, ..Record::default() });
        }
    }

    pub(super) fn settings(&self) -> &HistorySettings {
        &self.settings
    }

    pub(super) fn configure(&mut self, settings: HistorySettings) {
        self.settings = settings;
    }

    /// A value that is nested more deeply is not recorded, as no result could hold it.
    pub(super) fn limit_depth(&mut self, max_depth: usize) {
        self.max_depth = max_depth;
    }

    pub(super) fn is_flat_enough(&self, value: &[u8]) -> bool {
        value.len() <= self.max_depth || Reader::new(value).skip_within(self.max_depth).is_ok()
    }

    /// Moves the time on, and records a step of the clock.
    fn observe(&mut self, now: Clocks) {
        let step = now.wall_ms - now.since_boot_ms - self.boot.time;
        if step.abs() > LEAST_JUMP {
            let seconds = (step + step.signum() * 500) / 1000;
            self.boot.time += 1000 * seconds;
            self.earliest = now.wall_ms.max(self.earliest + 1000 * seconds);
            self.append(Record {
                kind: Kind::TimeJump,
                value: &Value::Int(seconds).to_chainpack(),
                ..Record::default()
            });
        }
        if now.wall_ms > self.earliest || self.bytes_at_earliest > BYTES_AT_ONE_TIME {
            (self.earliest, self.bytes_at_earliest) = (now.wall_ms.max(self.earliest + 1), 0);
        }
    }

    fn append(&mut self, record: Record<'_>) {
        self.bytes_at_earliest += record.value.len() + 64;
        let own = &mut self.logs[0];
        own.append(&Record { id: own.next_id(), time: self.earliest, ..record }, &mut self.unsaved);
    }

    fn add_own(&mut self, topic: Topic<'_>, value: &Value) {
        let own = &mut self.logs[0];
        let series = own.find_series(topic).unwrap_or_else(|| own.add_series(topic, &mut self.unsaved));
        self.append(Record { series, value: &value.to_chainpack(), ..Record::default() });
    }

    pub(super) fn is_full(&self) -> bool {
        self.unsaved.size() >= MAX_UNSAVED
    }

    /// Copies can wait at their source, so they leave half of the memory to live signals.
    pub(super) fn has_room_for_copies(&self) -> bool {
        self.unsaved.size() < MAX_UNSAVED / 2
    }

    /// The time jumps and ambiguities in the copies from this child, which all stay in memory.
    pub(super) fn count_marks(&self, child: &str) -> usize {
        let copies = self.logs.iter().map(Log::stored).filter(|log| pattern::below(child, &log.site).is_some());
        copies.map(|log| log.marks.len()).sum()
    }

    fn has_room_for_series(&self) -> bool {
        self.logs.iter().map(|log| log.stored().catalogue.weight()).sum::<usize>() < ALL_SERIES
    }

    /// The mount point at or above this path of which the log has records.
    pub(super) fn device_of<'p>(&mut self, path: &'p str) -> Option<&'p str> {
        pattern::prefixes(path).find(|above| self.logs[0].find_series(Topic::of_mount(above)).is_some())
    }

    /// For the start, and for when series have been forgotten.
    fn weigh_series(&mut self) {
        self.series_weights.clear();
        for name in self.logs[0].stored().catalogue.names().iter().flatten() {
            if let Some(device) = self.device_of(&name.path) {
                *self.series_weights.entry(device.into()).or_default() += name.topic().weight();
            }
        }
    }

    fn new_series(&mut self, topic: Topic<'_>) -> Option<usize> {
        if !self.has_room_for_series() {
            return None;
        }
        if let Some(device) = self.device_of(topic.path) {
            let weight = self.series_weights.entry(device.into()).or_default();
            *weight = Some(*weight + topic.weight()).filter(|&weight| weight <= SERIES_OF_A_DEVICE)?;
        }
        Some(self.logs[0].add_series(topic, &mut self.unsaved))
    }

    pub(super) fn record(&mut self, topic: Topic<'_>, content: Content<'_>, now: Clocks) {
        let Content { value, user, is_repeat } = content;
        let is_small = value.len() + user.map_or(0, str::len) <= LARGEST_RECORD;
        let fits = !self.is_full() && is_small && self.is_flat_enough(value);
        match fits.then(|| self.logs[0].find_series(topic).or_else(|| self.new_series(topic))).flatten() {
            Some(series) => {
                self.observe(now);
                self.append(Record { series, value, user, is_repeat, ..Record::default() });
            }
            None => self.note_lost(1, now.since_boot_ms),
        }
    }

    pub(super) fn note_lost(&mut self, count: i64, since_boot_ms: i64) {
        self.total_lost += count;
        if count > 0 {
            let (lost, earlier) = self.lost.unwrap_or((0, since_boot_ms));
            self.lost = Some((lost + count, earlier.min(since_boot_ms)));
        }
    }

    fn is_present(&mut self, mount_point: &str) -> bool {
        let series = self.logs[0].find_series(Topic::of_mount(mount_point));
        series.is_some_and(|series| self.logs[0].stored().catalogue.latest(series).value == HAS_COME)
    }

    pub(super) fn on_mounted(&mut self, mount_point: &str, now: Clocks) {
        if !self.is_present(mount_point) {
            self.record(Topic::of_mount(mount_point), Content { value: HAS_COME, ..Content::default() }, now);
        }
    }

    pub(super) fn on_left(&mut self, mount_point: &str, now: Clocks) {
        if self.is_present(mount_point) {
            self.record(Topic::of_mount(mount_point), Content { value: HAS_GONE, ..Content::default() }, now);
        }
    }

    /// Nothing is heard of any device from now on.
    pub(super) fn on_link_ended(&mut self, now: Clocks) {
        for name in self.present_devices() {
            self.on_left(&name.path, now);
        }
    }

    pub(super) fn logs(&self) -> &[Log] {
        &self.logs
    }

    /// The place among [`logs`](Self::logs) of the copy, which is begun if there is none.
    pub(super) fn copy_of(&mut self, site: &str, name: &str) -> Option<usize> {
        let found = self.logs.iter().position(|log| log.stored().site == site && log.stored().name == name);
        if found.is_none() && self.logs.len() < MAX_LOGS {
            let (number, site, name) = (self.logs.len() as i64, site.to_owned(), name.to_owned());
            self.unsaved.push(Write::NewLog { log: number, site: site.clone(), name: name.clone() });
            self.logs.push(Log::new(Stored { number, site, name, ..Stored::default() }));
            return Some(self.logs.len() - 1);
        }
        found
    }

    /// Passes over a record that it has already. Returns false if there is no room for its series.
    pub(super) fn add_copied(&mut self, log: usize, topic: Topic<'_>, mut record: Record<'_>) -> bool {
        if record.id < self.logs[log].next_id() {
            return true;
        }
        if record.kind.has_series() {
            record.series = match self.logs[log].find_series(topic) {
                Some(series) => series,
                None if self.has_room_for_series() => self.logs[log].add_series(topic, &mut self.unsaved),
                None => return false,
            };
        }
        self.logs[log].append(&record, &mut self.unsaved);
        true
    }

    /// The present time as records have it. Whatever is recorded after this has a later one.
    pub(super) fn freeze(&mut self, now: Clocks) -> i64 {
        self.observe(now);
        let own = self.logs[0].view();
        let mut time = now.wall_ms.max(self.logs[0].stored().last_time);
        if time > now.wall_ms + MAX_LEAD {
            time = time.min(self.earliest - 1);
        }
        self.earliest = self.earliest.max(time + 1);
        time + own.timeline.offset(own.ids.end)
    }

    pub(super) fn unsaved_blocks(&self) -> Vec<Arc<Block>> {
        let sealed =
            self.unsaved.iter().filter_map(|it| if let Write::Block(block) = it { Some(block.clone()) } else { None });
        sealed.chain(self.logs.iter().filter_map(Log::open_block).cloned().map(Arc::new)).collect()
    }

    pub(super) fn total_lost(&self) -> i64 {
        self.total_lost
    }

    pub(super) fn has_unsaved(&self) -> bool {
        self.unsaved.size() > 0 || self.lost.is_some() || self.logs.iter().any(|log| log.open_block().is_some())
    }

    fn batch_size(&self) -> usize {
        journal_size(self.settings.max_size) / 3
    }

    /// Whether there is no point in waiting for more.
    pub(super) fn has_full_batch(&self) -> bool {
        self.unsaved.size() >= self.batch_size()
    }

    pub(super) fn count_sealed(&self) -> usize {
        self.unsaved.iter().count()
    }

    /// Adds what is due, and closes the blocks that are open. Quiet values are repeated at the paths that `is_mounted` takes.
    pub(super) fn seal(&mut self, now: Clocks, is_mounted: impl Fn(&str) -> bool) {
        if self.is_full() {
            return;
        }
        self.observe(now);
        if let Some((lost, since)) = self.lost.take() {
            self.add_own(
                Topic::GAP,
                &Value::map([("lost", lost.into()), ("millis", (now.since_boot_ms - since).into())]),
            );
        }
        let max_age = self.settings.max_age.map_or(i64::MAX, |age| age.as_millis() as i64);
        let is_time_for_round = now.since_boot_ms - self.last_round_at >= max_age / 3;
        let series_before = self.logs[0].stored().catalogue.len();
        for (index, log) in self.logs.iter_mut().enumerate() {
            if is_time_for_round || log.is_round_due(self.settings.max_size) {
                log.make_round(self.earliest, |name| index == 0 && is_mounted(&name.path), &mut self.unsaved);
            }
            log.seal(&mut self.unsaved);
        }
        if self.logs[0].stored().catalogue.len() < series_before {
            self.weigh_series();
        }
        if is_time_for_round {
            self.last_round_at = now.since_boot_ms;
        }
    }

    /// The first of what is sealed. It stays until [`on_saved`](Self::on_saved).
    pub(super) fn batch(&mut self, now: Clocks) -> Batch {
        let (mut size, most) = (0, self.batch_size());
        // A mark goes to the disk together with the block that follows it.
        let mut follows_mark = false;
        let fits = |write: &&Write| {
            let fits = size < most || follows_mark;
            size += write.size();
            follows_mark = matches!(write, Write::Mark(..)) || (follows_mark && !matches!(write, Write::Block(_)));
            fits
        };
        let writes = self.unsaved.iter().take_while(fits).cloned().collect();
        let oldest = self.settings.max_age.map(|age| now.wall_ms - age.as_millis() as i64);
        let logs = self.logs.iter().map(Log::view).map(|LogView { number, timeline, .. }| (number, timeline, oldest));
        Batch { writes, boot: self.boot.clone(), max_size: self.settings.max_size, logs: logs.collect() }
    }

    pub(super) fn on_saved(&mut self, batch: &Batch, spans: Vec<Range<i64>>) {
        self.unsaved.remove_first(batch.writes.len());
        self.logs.iter_mut().zip(spans).for_each(|(log, ids)| log.on_saved(ids));
    }
}
