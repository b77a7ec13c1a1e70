//! `.broker/fleet`: the devices that have been mounted, whether or not they are here now.

pub(super) mod disk;
mod missing;
mod moment;
mod node;
mod record;
mod register;
mod written_clock;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::Value;
use shvhub_protocol::Access;
use tracing::info;

use self::moment::Now;
use self::register::{Batch, Register, Urgency};
use self::written_clock::WrittenClock;
use super::host::{Context, Event, RecentLosses, Request, Service, StatusRow};
use super::mirror::{Change, MAX_TEXT, Mirror, Wants};
use crate::auth::AUDIT;
use crate::client::Failure;
use crate::config::Config;
use crate::router::ServiceSession;

/// Changes within this time share a signal.
const SIGNAL_DELAY: Duration = Duration::from_millis(250);
const SIGNALS_IN_A_STEP: usize = 256;
const WRITE_SOON: Duration = Duration::from_mins(1);
const WRITE_WHENEVER: Duration = Duration::from_hours(1);
/// After the disk has failed.
const TRY_AGAIN: Duration = Duration::from_secs(10);

pub(super) enum Command {
    Read,
    Write(Batch),
}

pub(super) enum Report {
    Read(Result<Vec<(String, Vec<u8>)>, String>),
    Written(Result<(), String>),
}

/// Nothing is written before the file has been read, as that would overwrite labels.
enum Disk {
    /// With the cause of the last failure, if this is not the first try.
    Reading(Option<String>),
    Unreadable {
        cause: String,
        retry_at: Instant,
    },
    Idle,
    Writing {
        mount_points: Vec<(Arc<str>, bool)>,
        confirms: Vec<(Request, Value)>,
    },
}

pub(super) struct Fleet {
    register: Register,
    started_since_boot_ms: i64,
    disk: Disk,
    /// These are answered when the next write has ended.
    unconfirmed: Vec<(Request, Value)>,
    write_at: Option<Instant>,
    /// The outcome of the last write.
    written: Option<Result<(), String>>,
    written_clock: Option<WrittenClock>,
    signal_at: Option<Instant>,
    pushed_out: RecentLosses,
    /// The next write does not wait, as the broker stops or the clock has been stepped.
    owes_write: bool,
}

fn unknown(mount_point: &str) -> Failure {
    Failure::failed(format!("no device has been mounted at {mount_point}; see `shvhub fleet`"))
}

impl Fleet {
    fn now(&self, context: &Context<Self>) -> Now {
        Now { clocks: context.clocks(), started_since_boot_ms: self.started_since_boot_ms }
    }

    fn on_change(&mut self, change: &Change, now: Now, mirror: &Mirror) {
        match change {
            Change::Mounted(mount_point) if let Some(device) = mirror.device(mount_point) => {
                self.register.on_mounted(device.mount(), now);
            }
            Change::Left(mount_point, reason) => {
                self.register.on_left(mount_point, reason, now);
                self.forget_surplus(now);
            }
            Change::Name(mount_point) if let Some(device) = mirror.device(mount_point) => {
                self.register.change(mount_point, |record| record.name = device.name().map(Into::into));
            }
            Change::Version(mount_point) if let Some(device) = mirror.device(mount_point) => {
                self.register.change(mount_point, |record| record.version = device.version().map(Into::into));
            }
            Change::Alerts(mount_point) if let Some(device) = mirror.device(mount_point) => {
                self.register.change(mount_point, |record| record.alerts = device.alerts().into());
            }
            _ => {}
        }
    }

    fn forget_surplus(&mut self, now: Now) {
        let count = self.register.forget_surplus();
        if count > 0 {
            self.pushed_out.add(count, now.clocks.monotonic);
        }
    }

    fn read_problem(&self) -> Option<String> {
        let (Disk::Reading(Some(cause)) | Disk::Unreadable { cause, .. }) = &self.disk else { return None };
        Some(format!("its list cannot be read: {cause}"))
    }

    fn on_request(&mut self, request: Request, context: &mut Context<Self>, mirror: &mut Mirror) {
        let now = self.now(context);
        let checked = request.check(&node::METHODS);
        let outcome = match (request.path.as_str(), request.method.as_str()) {
            _ if checked.is_err() => Err(Failure::not_found()),
            ("", "dir") => Ok(request.describe(&node::METHODS)),
            ("", "ls") => Ok(request.list([])),
            // A part of the list would pass for the whole, and make missing devices look forgotten.
            _ if let Some(problem) = self.read_problem() => {
                let is_operator = request.has_access(Access::SUPER_SERVICE);
                Err(Failure::later(if is_operator {
                    format!("fleet: {problem}")
                } else {
                    "the fleet is not known".into()
                }))
            }
            ("", "list") => node::list(&self.register, request.param(), now).map(Into::into),
            ("", "own") => Ok(node::own(&self.register, &request.requester.rights())),
            ("", method @ ("label" | "forget")) => {
                let changed = if method == "label" { self.label(&request) } else { self.forget(&request, mirror) };
                match changed {
                    Ok(result) => return self.unconfirmed.push((request, result)),
                    Err(failure) => Err(failure),
                }
            }
            _ => Err(Failure::not_found()),
        };
        context.answer(request, outcome);
    }

    fn label(&mut self, request: &Request) -> Result<Value, Failure> {
        let param = request.param().decode::<(&str, &str)>();
        let (mount_point, label) =
            param.map_err(|_| Failure::invalid("the parameter is a List of a mount point and a label"))?;
        if label.len() > MAX_TEXT {
            return Err(Failure::invalid(format!("a label has at most {MAX_TEXT} bytes")));
        }
        let (mount_point, label) = (mount_point.trim_matches('/'), label.trim());
        let new_label = (!label.is_empty()).then(|| label.into());
        if !self.register.change(mount_point, |record| record.label = new_label) {
            return Err(unknown(mount_point));
        }
        info!(target: AUDIT, mount = mount_point, label, by = request.requester.name(), "a device was labelled");
        Ok(Value::Null)
    }

    /// Forgets all of the devices or none, and gives their number.
    fn forget(&mut self, request: &Request, mirror: &mut Mirror) -> Result<Value, Failure> {
        let param = request.param();
        let items = param.items().map_or(vec![param], Iterator::collect);
        let names: Option<Vec<_>> = items.into_iter().map(|item| Some(item.as_str()?.trim_matches('/'))).collect();
        let names = names.ok_or_else(|| Failure::invalid("the parameter is a mount point, or a List of them"))?;
        for &name in &names {
            if self.register.get(name).ok_or_else(|| unknown(name))?.is_online {
                return Err(Failure::failed(format!("{name} is online; unplug it first")));
            }
        }
        for &name in &names {
            if self.register.get(name).is_some() {
                self.register.remove(name);
                mirror.forget(name);
                info!(target: AUDIT, mount = name, by = request.requester.name(), "a missing device was forgotten");
            }
        }
        Ok(Value::Int(names.len() as i64))
    }

    fn on_report(&mut self, report: Report, context: &mut Context<Self>) {
        let now = self.now(context);
        match (report, std::mem::replace(&mut self.disk, Disk::Idle)) {
            (Report::Read(Ok(stored)), _) => {
                self.register.add_stored(stored, now);
                self.forget_surplus(now);
            }
            (Report::Read(Err(cause)), _) => {
                self.disk = Disk::Unreadable { cause, retry_at: context.now() + TRY_AGAIN }
            }
            (Report::Written(outcome), Disk::Writing { mount_points, confirms }) => {
                let problem = outcome.map_err(|cause| format!("its list cannot be written: {cause}"));
                if problem.is_err() {
                    self.register.not_saved(mount_points);
                }
                for (request, result) in confirms {
                    let failure =
                        |problem| Failure::failed(format!("that holds until the broker stops, but {problem}"));
                    context.answer(request, problem.as_ref().map(|()| result.into()).map_err(failure));
                }
                self.written = Some(problem);
            }
            (Report::Written(_), _) => {}
        }
    }

    /// Begins the read or the write that is due.
    fn use_disk(&mut self, context: &mut Context<Self>) {
        let now = context.now();
        self.write_at = self.register.urgency().map(|urgency| {
            let due = match (urgency, &self.written) {
                (_, Some(Err(_))) => now + TRY_AGAIN,
                (Urgency::Soon, _) => now + WRITE_SOON,
                (Urgency::Whenever, _) => now + WRITE_WHENEVER,
            };
            due.min(self.write_at.unwrap_or(due))
        });
        match &self.disk {
            Disk::Unreadable { cause, retry_at } if *retry_at <= now => {
                self.disk = Disk::Reading(Some(cause.clone()));
                context.submit(Command::Read);
            }
            Disk::Idle
                if !self.unconfirmed.is_empty() || self.write_at.is_some_and(|at| at <= now) || self.owes_write =>
            {
                self.write(context);
            }
            _ => {}
        }
    }

    fn write(&mut self, context: &mut Context<Self>) {
        if self.written_clock.take_if(|clock| clock.differs_from(context.clocks())).is_some() {
            self.register.on_clock_stepped();
        }
        let (mount_points, confirms) = (self.register.next_unsaved(), std::mem::take(&mut self.unconfirmed));
        let batch = self.register.take_unsaved(self.now(context));
        (self.write_at, self.owes_write) = (None, false);
        if batch.is_empty() {
            return confirms.into_iter().for_each(|(request, result)| context.answer(request, Ok(result.into())));
        }
        self.written_clock = Some(WrittenClock::new(context.clocks()));
        self.disk = Disk::Writing { mount_points, confirms };
        context.submit(Command::Write(batch));
    }

    fn send_signals(&mut self, context: &mut Context<Self>) {
        let now = self.now(context);
        for mount_point in
            std::iter::from_fn(|| self.register.next_unsignalled()).take(SIGNALS_IN_A_STEP).collect::<Vec<_>>()
        {
            let row = match self.register.get(&mount_point) {
                Some(record) => record.describe(&mount_point, now),
                None => Value::map([("mountPoint", (*mount_point).into()), ("forgotten", true.into())]),
            };
            context.signal("list", node::SIGNAL, Access::SUPER_SERVICE, &row);
        }
    }
}

impl Service for Fleet {
    type Shared = Mirror;
    type Settings = ();
    type Purpose = Infallible;
    type Command = Command;
    type Report = Report;

    /// A label that waits for the disk must not keep anybody from reading.
    const REQUESTS_AT_ONCE: usize = 32;
    const REQUESTS_OF_ONE_USER: usize = 4;

    fn settings(_: &Config) -> Option<()> {
        Some(())
    }

    fn start((): (), context: &mut Context<Self>, mirror: &mut Mirror) -> Self {
        mirror.want("fleet", Wants { identity: true, alerts: true, values: None }, context.now());
        context.submit(Command::Read);
        Self {
            register: Register::default(),
            started_since_boot_ms: context.clocks().since_boot_ms,
            disk: Disk::Reading(None),
            unconfirmed: Vec::new(),
            write_at: None,
            written: None,
            written_clock: None,
            signal_at: None,
            pushed_out: RecentLosses::default(),
            owes_write: false,
        }
    }

    fn session(&self, _: &Mirror) -> ServiceSession {
        ServiceSession { node: Some(".broker/fleet"), open_methods: &["own"], ..ServiceSession::new("fleet") }
    }

    fn on_event(&mut self, event: Event<'_, Self>, context: &mut Context<Self>, mirror: &mut Mirror) {
        let now = self.now(context);
        match event {
            // Values are by far the most of the changes.
            Event::Change(Change::Value { .. } | Change::Node(_)) => return,
            Event::Change(change) => self.on_change(change, now, mirror),
            Event::Request(request) => self.on_request(request, context, mirror),
            Event::Report(report) => self.on_report(report, context),
            Event::Deadline if self.signal_at.is_some_and(|at| at <= context.now()) => self.send_signals(context),
            Event::Stop => {
                self.register.on_stop(now);
                self.owes_write = true;
            }
            _ => {}
        }
        self.owes_write |= self.written_clock.as_mut().is_some_and(|clock| clock.has_lasting_step(now.clocks));
        self.use_disk(context);
        self.signal_at =
            self.register.has_unsignalled().then(|| self.signal_at.unwrap_or(context.now() + SIGNAL_DELAY));
    }

    fn next_deadline(&self, _: &Mirror) -> Option<Instant> {
        let of_disk = match &self.disk {
            Disk::Unreadable { retry_at, .. } => Some(*retry_at),
            Disk::Idle => self.write_at,
            Disk::Reading(_) | Disk::Writing { .. } => None,
        };
        [of_disk, self.signal_at, self.written_clock.as_ref().map(WrittenClock::next_look)].into_iter().flatten().min()
    }

    fn takes_input(&self) -> bool {
        !matches!(self.disk, Disk::Reading(None))
    }

    fn status(&self, now: Instant, _: &Mirror) -> Vec<StatusRow> {
        let of_disk = self.read_problem().map(Err).or_else(|| self.written.clone());
        let row = of_disk.map(|outcome| StatusRow::new("fleet", outcome.err()));
        let pushed_out = self.pushed_out.warning("fleet", "missing devices were forgotten, as there are too many", now);
        row.into_iter().chain(pushed_out).collect()
    }

    fn has_stopped(&self) -> bool {
        match self.disk {
            Disk::Unreadable { .. } => true,
            Disk::Idle => !self.owes_write,
            Disk::Reading(_) | Disk::Writing { .. } => false,
        }
    }
}
