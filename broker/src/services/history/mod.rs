//! `.history`: recording signals, and answering for them later.
//!
//! The [`Recorder`] takes records and never waits. What it has sealed is written on another thread, and
//! queries run on others, so a slow disk costs only the memory of what waits for it.

mod block;
mod copier;
pub(super) mod disk;
mod file;
mod log;
mod node;
mod plot;
mod query;
mod question;
mod recorder;
mod saving;
mod series;
#[cfg(test)]
mod tests;
mod timeline;
mod wire;

use std::convert::Infallible;
use std::ops::Range;
use std::time::{Duration, Instant};

use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::Access;

use self::copier::Copier;
#[cfg(test)]
pub(super) use self::file::File;
pub(crate) use self::file::back_up;
use self::file::{Batch, Boot};
use self::log::Stored;
use self::node::{Nodes, Reaction};
use self::question::Question;
use self::recorder::{Content, Recorder};
use self::saving::Saving;
use self::series::Topic;
use super::host::{Clocks, Context, Event, Outcome, RecentLosses, Request, Service, Signal, StatusRow};
use super::mirror::{Change, Mirror};
use crate::client::Failure;
use crate::config::{Config, HistorySettings};
use crate::pattern::{Paths, Ri};
use crate::router::ServiceSession;

const REPEAT_KEY: i64 = 20;
const OPEN_AGAIN: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq)]
pub(super) struct Settings {
    history: HistorySettings,
    /// A result wraps each value in a record and a List, and has to pass `limits.nesting` too.
    max_depth: usize,
}

pub(super) enum Command {
    /// A damaged file is set aside, and a new one begun.
    Open {
        is_damaged: bool,
    },
    Commit(Batch),
    Read(Request, Box<Question>),
}

pub(super) enum Report {
    Opened(Result<Contents, String>),
    Committed(Result<Committed, DiskError>),
    Read(Request, Outcome),
}

/// What the file has, and what else it takes to go on with it.
pub(super) struct Contents {
    stored: (Vec<Stored>, Boot),
    /// The name of the own log, if the file has none.
    new_name: String,
    boot_name: String,
    bytes: Option<u64>,
}

pub(super) struct Committed {
    batch: Batch,
    /// The IDs that each log has now.
    spans: Vec<Range<i64>>,
    bytes: Option<u64>,
}

pub(super) struct DiskError {
    pub(super) cause: String,
    pub(super) is_damage: bool,
}

struct Recording {
    recorder: Recorder,
    copier: Copier,
    saving: Saving,
    bytes: Option<u64>,
}

enum State {
    /// With the cause of the last failure, if this is not the first try.
    Opening(Option<String>),
    Unusable {
        cause: String,
        retry_at: Instant,
    },
    Recording(Box<Recording>),
}

pub(super) struct History {
    settings: Settings,
    /// The paths of the `record` patterns.
    recorded: Paths,
    state: State,
    /// The signals that were lost while there was no file, and since when by the clock that counts from the boot.
    lost_without_file: Option<(i64, i64)>,
    losses: RecentLosses,
    /// So many of the recorder's losses are among those.
    losses_seen: i64,
}

fn recorded_paths(settings: &HistorySettings) -> Paths {
    Paths::new(settings.record.iter().filter_map(|pattern| Some(Ri::parse_signal(pattern).ok()?.path)))
}

impl Recording {
    fn record(&mut self, signal: &Signal<'_>, now: Clocks) {
        let &Signal { path, source, name, value, header } = signal;
        // Comings and goings have records of their own.
        if path.starts_with(".broker") || (name == "lsmod" && self.recorder.device_of(path).is_none()) {
            return;
        }
        let is_repeat =
            header.others().any(|(key, value)| key.as_int() == Some(REPEAT_KEY) && value.as_bool() == Some(true));
        let content = Content { value: value.bytes(), user: header.user_id.and_then(Raw::as_str), is_repeat };
        self.recorder.record(Topic { path, source, signal: name, access: signal.access() }, content, now);
    }

    /// The log of a child is copied whatever the patterns say.
    fn on_change(&mut self, change: &Change, now: Clocks, mirror: &Mirror) {
        match change {
            Change::Mounted(mount_point) if mirror.device(mount_point).is_some_and(|it| it.mount().is_broker) => {
                self.copier.on_mounted(mount_point, now.monotonic);
            }
            Change::Left(mount_point, _) => self.copier.on_left(mount_point),
            Change::Answered { ticket, result, took } => {
                let answer = result.as_ref().map(|bytes| Raw::new(bytes).unwrap_or_default());
                self.copier.on_answer(*ticket, answer, *took, &mut self.recorder, now);
            }
            _ => {}
        }
    }

    fn on_request(&mut self, request: Request, context: &mut Context<History>) {
        let Self { recorder, copier, .. } = self;
        let nodes =
            Nodes { recorder, copier, request: &request, rights: request.requester.rights(), now: context.clocks() };
        match nodes.react() {
            Ok(Reaction::Read(question)) => context.submit(Command::Read(request, question)),
            Ok(Reaction::Status) => context.answer(request, Ok(self.describe().into())),
            Ok(Reaction::Answer(result)) => context.answer(request, Ok(result)),
            Err(failure) => context.answer(request, Err(failure)),
        }
    }

    fn count_unsaved(&self) -> i64 {
        let own = &self.recorder.logs()[0];
        own.next_id() - own.stored().ids.end
    }

    /// The result of `.history:status`.
    fn describe(&self) -> Value {
        let logs = self.recorder.logs();
        Value::map([
            ("lost", self.recorder.total_lost().into()),
            ("recorded", logs[0].next_id().into()),
            ("unsaved", self.count_unsaved().into()),
            ("series", Value::Int(logs.iter().map(|log| log.stored().catalogue.len() as i64).sum())),
            ("bytes", self.bytes.map(|bytes| bytes as i64).into()),
            ("problem", self.saving.problem().into()),
        ])
    }
}

impl History {
    fn note_lost(&mut self, count: i64, since_boot_ms: i64) {
        match &mut self.state {
            State::Recording(recording) => recording.recorder.note_lost(count, since_boot_ms),
            _ => self.lost_without_file.get_or_insert((0, since_boot_ms)).0 += count,
        }
    }

    /// For devices whose coming the link has told of when they were not recorded.
    fn note_mounted_devices(&mut self, now: Clocks, mirror: &Mirror) {
        let State::Recording(recording) = &mut self.state else { return };
        let mounted = mirror.devices().filter(|device| device.is_online()).map(|device| &device.mount().mount_point);
        for mount_point in mounted.filter(|mount_point| self.recorded.reaches(mount_point)) {
            recording.recorder.on_mounted(mount_point, now);
        }
    }

    fn on_opened(&mut self, Contents { stored, new_name, boot_name, bytes }: Contents, now: Clocks, mirror: &Mirror) {
        let mut recorder = Recorder::new(self.settings.history.clone(), stored, &new_name, &boot_name, now);
        recorder.limit_depth(self.settings.max_depth);
        if let Some((count, since_boot_ms)) = self.lost_without_file.take() {
            recorder.note_lost(count, since_boot_ms);
        }
        let mut copier = Copier::default();
        for child in mirror.devices().filter(|device| device.is_online() && device.mount().is_broker) {
            copier.on_mounted(&child.mount().mount_point, now.monotonic);
        }
        let is_first_try = matches!(self.state, State::Opening(None));
        self.state = State::Recording(Box::new(Recording { recorder, copier, saving: Saving::default(), bytes }));
        self.losses_seen = 0;
        if !is_first_try {
            self.note_mounted_devices(now, mirror);
        }
    }

    fn on_report(&mut self, report: Report, context: &mut Context<Self>, mirror: &Mirror) {
        match (report, &mut self.state) {
            (Report::Read(request, outcome), _) => context.answer(request, outcome),
            (Report::Opened(Ok(contents)), _) => self.on_opened(contents, context.clocks(), mirror),
            (Report::Opened(Err(cause)), _) => {
                self.state = State::Unusable { cause, retry_at: context.now() + OPEN_AGAIN }
            }
            (Report::Committed(Ok(committed)), State::Recording(recording)) => {
                recording.bytes = committed.bytes;
                recording.saving.on_committed(committed, &mut recording.recorder, context);
            }
            (Report::Committed(Err(DiskError { cause, is_damage: true })), State::Recording(recording)) => {
                let unsaved = recording.count_unsaved();
                self.state = State::Opening(Some(cause));
                self.note_lost(unsaved, context.clocks().since_boot_ms);
                context.submit(Command::Open { is_damaged: true });
            }
            (Report::Committed(Err(DiskError { cause, .. })), State::Recording(recording)) => {
                recording.saving.on_failed(&cause)
            }
            (Report::Committed(_), _) => {}
        }
    }

    fn problem_of_file(&self) -> Option<String> {
        let (State::Opening(Some(cause)) | State::Unusable { cause, .. }) = &self.state else { return None };
        Some(format!("nothing is recorded: {cause}"))
    }

    fn on_event_without_file(&mut self, event: Event<'_, Self>, context: &mut Context<Self>) {
        match (event, &self.state) {
            (Event::Signal(_), _) => self.note_lost(1, context.clocks().since_boot_ms),
            (Event::Request(request), _) => {
                // The cause names files of the gateway, which are not for everybody.
                let problem = self.problem_of_file().filter(|_| request.has_access(Access::SERVICE));
                context
                    .answer(request, Err(Failure::failed(problem.as_deref().unwrap_or("the history is out of order"))));
            }
            (Event::Deadline, State::Unusable { cause, .. }) => {
                self.state = State::Opening(Some(cause.clone()));
                context.submit(Command::Open { is_damaged: false });
            }
            _ => {}
        }
    }
}

impl Service for History {
    type Shared = Mirror;
    type Settings = Settings;
    type Purpose = Infallible;
    type Command = Command;
    type Report = Report;

    fn settings(config: &Config) -> Option<Settings> {
        Some(Settings { history: config.history.clone()?, max_depth: config.limits.nesting - 2 })
    }

    fn start(settings: Settings, context: &mut Context<Self>, _: &mut Mirror) -> Self {
        context.submit(Command::Open { is_damaged: false });
        Self {
            recorded: recorded_paths(&settings.history),
            settings,
            state: State::Opening(None),
            lost_without_file: None,
            losses: RecentLosses::default(),
            losses_seen: 0,
        }
    }

    fn reload(&mut self, settings: Settings, context: &mut Context<Self>, mirror: &mut Mirror) -> bool {
        (self.recorded, self.settings) = (recorded_paths(&settings.history), settings.clone());
        self.note_mounted_devices(context.clocks(), mirror);
        if let State::Recording(recording) = &mut self.state {
            recording.recorder.configure(settings.history);
            recording.recorder.limit_depth(settings.max_depth);
            recording.saving.run(&mut recording.recorder, context, mirror);
        }
        true
    }

    fn session(&self, _: &Mirror) -> ServiceSession {
        ServiceSession {
            node: Some(".history"),
            open_methods: node::OPEN_METHODS,
            subscriptions: self.settings.history.record.clone(),
            counts_losses: true,
            // A device's coming has to be recorded before its signals, which only one link keeps in order.
            hears_of_mounts: true,
            ..ServiceSession::new("history")
        }
    }

    fn on_event(&mut self, event: Event<'_, Self>, context: &mut Context<Self>, mirror: &mut Mirror) {
        let now = context.clocks();
        match (event, &mut self.state) {
            (Event::Change(Change::Value { .. } | Change::Node(_)), _) => return,
            (Event::Report(report), _) => self.on_report(report, context, mirror),
            (Event::Missed(missed), _) => {
                let ago = now.monotonic.saturating_duration_since(missed.since).as_millis() as i64;
                self.note_lost(missed.count as i64, now.since_boot_ms - ago);
            }
            (event, State::Recording(recording)) => match event {
                Event::Signal(signal) => recording.record(&signal, now),
                Event::Mounted(mount) if self.recorded.reaches(&mount.mount_point) => {
                    recording.recorder.on_mounted(&mount.mount_point, now);
                }
                Event::Left { mount_point, .. } => recording.recorder.on_left(mount_point, now),
                Event::Change(change) => recording.on_change(change, now, mirror),
                Event::Request(request) => recording.on_request(request, context),
                Event::Deadline => recording.copier.ask_what_is_due(&recording.recorder, mirror, now.monotonic),
                Event::LinkEnded => recording.recorder.on_link_ended(now),
                Event::Stop => {
                    recording.copier = Copier::default();
                    recording.recorder.on_link_ended(now);
                    recording.saving.finish();
                }
                _ => {}
            },
            (event, _) => self.on_event_without_file(event, context),
        }

        let State::Recording(recording) = &mut self.state else { return };
        recording.saving.run(&mut recording.recorder, context, mirror);
        let newly_lost =
            recording.recorder.total_lost() - std::mem::replace(&mut self.losses_seen, recording.recorder.total_lost());
        if newly_lost > 0 {
            self.losses.add(newly_lost as u64, now.monotonic);
        }
    }

    fn next_deadline(&self, _: &Mirror) -> Option<Instant> {
        match &self.state {
            State::Opening(_) => None,
            State::Unusable { retry_at, .. } => Some(*retry_at),
            State::Recording(it) => [it.saving.next_deadline(), it.copier.next_deadline()].into_iter().flatten().min(),
        }
    }

    /// Signals wait in the router meanwhile.
    fn takes_input(&self) -> bool {
        !matches!(self.state, State::Opening(_))
    }

    fn status(&self, now: Instant, _: &Mirror) -> Vec<StatusRow> {
        let problem = match &self.state {
            State::Recording(recording) => {
                recording.saving.problem().map(String::from).or_else(|| recording.copier.problem())
            }
            _ => self.problem_of_file(),
        };
        let losses =
            self.losses.warning("history", "signals were not recorded, as they were too many or too large", now);
        [StatusRow::new("history", problem)].into_iter().chain(losses).collect()
    }

    fn has_stopped(&self) -> bool {
        match &self.state {
            State::Opening(_) => false,
            State::Unusable { .. } => true,
            State::Recording(recording) => recording.saving.is_idle(),
        }
    }
}
