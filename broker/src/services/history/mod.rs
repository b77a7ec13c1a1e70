//! `.history`: recording signals, and answering for them later.
//!
//! The [`Book`] takes records and never waits. What it has sealed is written on another thread, and
//! queries run on a third, so a slow disk costs only the memory of what waits for it.

mod block;
mod book;
mod copier;
mod file;
mod log;
mod node;
mod plot;
mod query;
mod series;
#[cfg(test)]
mod tests;
mod timeline;
mod wire;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};
use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::Access;
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::{coop, spawn_blocking};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use self::book::{Book, Clocks, Content};
use self::copier::Copier;
pub(crate) use self::file::back_up;
use self::file::{FILE_NAME, File};
use self::node::Visit;
use self::series::Topic;
use super::link::{Arrival, Signal, Status};
use super::pace::until;
use super::request::{Queue, Request, failed};
use super::supervisor::Surroundings;
use crate::client::{Caller, Inbox};
use crate::config::{Config, HistorySettings};
use crate::pattern::{Paths, Ri};
use crate::router::Service;
use crate::server;

const REPEAT_KEY: i64 = 20;
const OPEN_AGAIN: Duration = Duration::from_secs(10);

fn clocks() -> Clocks {
    // Unlike the monotonic clock, this means the same to the next run of the broker.
    let since_boot = clock_gettime(ClockId::Boottime);
    Clocks { wall: server::now().wall_ms, since_boot: since_boot.tv_sec * 1000 + since_boot.tv_nsec / 1_000_000 }
}

struct History {
    path: PathBuf,
    /// The paths of the `record` patterns.
    recorded: RefCell<Paths>,
    book: RefCell<Book>,
    /// It is locked by the write that is under way, which can outlast whoever has waited for it.
    file: Arc<Mutex<File>>,
    copier: Copier,
    /// There may be something to write or to report.
    changed: Notify,
    mounted: RefCell<BTreeSet<String>>,
    disk_problem: RefCell<Option<String>>,
    is_damaged: Cell<bool>,
}

pub(super) async fn run(mut surroundings: Surroundings) {
    let path = surroundings.folder.join(FILE_NAME);
    let mut lost = 0;
    while let Some(settings) = surroundings.settings(|config| config.history.clone()).await {
        let status = Status::new(&surroundings.gate, "history");
        let (subscriptions, open_methods) = (settings.record.clone(), node::OPEN_METHODS);
        let service = Service {
            name: "history",
            node: Some(".history"),
            open_methods,
            subscriptions,
            counts_losses: true,
            roles: None,
        };
        let (link, inbox) = surroundings.open(service).await;
        match History::open(&path, settings) {
            Ok(history) => {
                history.book.borrow_mut().note_lost(std::mem::take(&mut lost), clocks());
                history.work(&link, inbox, &status, &mut surroundings.config).await;
                if history.is_damaged.get() {
                    drop(history);
                    File::set_aside(&path).ok();
                }
            }
            Err(error) => {
                let problem = format!("nothing is recorded, as {} cannot be used: {error:#}", path.display());
                status.report(Some(problem.clone())).await;
                timeout(OPEN_AGAIN, count_lost(&link, inbox, &problem, &mut lost)).await.ok();
            }
        }
        // The router's link ends a moment before the configuration does.
        if let Ok(Err(_)) = timeout(Duration::from_millis(50), surroundings.config.changed()).await {
            return;
        }
    }
}

async fn count_lost(link: &Caller, mut inbox: Inbox, problem: &str, lost: &mut i64) {
    while let Ok(payload) = inbox.next().await {
        match Arrival::read(&payload) {
            Some(Arrival::Signal(_)) => *lost += 1,
            Some(Arrival::Request(request)) => request.answer::<Value>(link, Err(failed(problem))),
            _ => {}
        }
    }
}

fn recorded_paths(settings: &HistorySettings) -> Paths {
    Paths::new(settings.record.iter().filter_map(|pattern| Some(Ri::parse_signal(pattern).ok()?.path)))
}

impl History {
    fn open(path: &Path, settings: HistorySettings) -> Result<Self> {
        let read = || File::open(path).and_then(|file| Ok((file.read_logs()?, file)));
        let (stored, file) = match read() {
            Err(error) if file::is_damage(&error) => File::set_aside(path).and_then(|()| read())?,
            outcome => outcome?,
        };
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        // A parent tells a new file from the old one by this name.
        let new_name = hex::encode(rand::random::<[u8; 4]>());
        Ok(Self {
            path: path.into(),
            recorded: RefCell::new(recorded_paths(&settings)),
            book: RefCell::new(Book::new(settings, stored, &new_name, boot.trim(), clocks())),
            file: Arc::new(Mutex::new(file)),
            copier: Copier::default(),
            changed: Notify::new(),
            mounted: RefCell::default(),
            disk_problem: RefCell::default(),
            is_damaged: Cell::new(false),
        })
    }

    /// Returns when the link has ended, the history has been turned off, or its file is damaged.
    async fn work(&self, link: &Caller, inbox: Inbox, status: &Status, config: &mut watch::Receiver<Arc<Config>>) {
        let (queue, requests) = Queue::new();
        tokio::select! {
            () = self.listen(link, inbox, queue) => {}
            () = self.serve(link, requests) => {}
            () = self.keep_saving(link, status) => {}
            () = self.follow_config(link, config) => {}
            () = copier::run(self, link) => {}
        }
        self.copier.on_link_ended();
        self.book.borrow_mut().on_link_ended(clocks());
        self.save().await;
    }

    async fn listen(&self, link: &Caller, mut inbox: Inbox, queue: Queue) {
        while let Ok(payload) = inbox.next().await {
            match Arrival::read(&payload) {
                Some(Arrival::Signal(signal)) => self.record(&signal),
                Some(Arrival::Mounted(mount)) => {
                    self.mounted.borrow_mut().insert(mount.mount_point.clone());
                    self.note_if_recorded(&mount.mount_point, mount.is_broker);
                }
                Some(Arrival::Left { mount_point, .. }) => {
                    self.mounted.borrow_mut().remove(mount_point);
                    self.copier.on_left(mount_point);
                    self.book.borrow_mut().on_left(mount_point, clocks());
                }
                Some(Arrival::Request(request)) => queue.push(link, request),
                _ => {}
            }
            self.changed.notify_one();
            coop::consume_budget().await;
        }
    }

    /// The log of a child is copied whatever the patterns say.
    fn note_if_recorded(&self, mount_point: &str, is_broker: bool) {
        let mut book = self.book.borrow_mut();
        if is_broker {
            self.copier.on_mounted(mount_point);
        }
        if self.recorded.borrow().reaches(mount_point) {
            book.on_mounted(mount_point, clocks());
        }
    }

    fn record(&self, signal: &Signal<'_>) {
        let &Signal { path, source, name, value, ref header } = signal;
        // Comings and goings have records of their own.
        let mut book = self.book.borrow_mut();
        if path.starts_with(".broker") || (name == "lsmod" && book.device_of(path).is_none()) {
            return;
        }
        let is_repeat =
            header.others().any(|(key, value)| key.as_int() == Some(REPEAT_KEY) && value.as_bool() == Some(true));
        let content = Content { value: value.bytes(), user: header.user_id.and_then(Raw::as_str), is_repeat };
        book.record(
            Topic { path, source, signal: name, access: header.access.unwrap_or(Access::READ) },
            content,
            clocks(),
        );
    }

    async fn serve(&self, link: &Caller, mut requests: mpsc::Receiver<Request>) {
        while let Some(request) = requests.recv().await {
            request.answer_with(link, Visit::answer(self, link, &request)).await;
        }
    }

    async fn follow_config(&self, link: &Caller, config: &mut watch::Receiver<Arc<Config>>) {
        while config.changed().await.is_ok() {
            let Some(settings) = config.borrow().history.clone() else { return };
            let before = self.book.borrow().settings().record.clone();
            for (method, these, those) in
                [("subscribe", &settings.record, &before), ("unsubscribe", &before, &settings.record)]
            {
                for pattern in these.iter().filter(|pattern| !those.contains(pattern)) {
                    link.call(".broker/currentClient", method, pattern.as_str()).await.ok();
                }
            }
            self.recorded.replace(recorded_paths(&settings));
            self.book.borrow_mut().configure(settings);
            self.mounted.borrow().iter().for_each(|mount_point| self.note_if_recorded(mount_point, false));
            self.changed.notify_one();
        }
        // The broker has stopped, and the link still has its last news.
        std::future::pending().await
    }

    /// Returns only when the file is damaged. An idle history neither wakes nor writes.
    async fn keep_saving(&self, link: &Caller, status: &Status) {
        let (mut dropped, mut last_look) = (0, clocks());
        while !self.is_damaged.get() {
            let HistorySettings { commit_interval, max_age, .. } = *self.book.borrow().settings();
            let mut due =
                max_age.map(|age| Instant::now() + commit_interval.max(age / 10).min(Duration::from_hours(1)));
            loop {
                let problem = self.disk_problem.borrow().clone();
                status.report(problem.or_else(|| self.copier.problem())).await;
                if self.book.borrow().has_unsaved() {
                    let soon = Instant::now() + commit_interval;
                    due = Some(due.map_or(soon, |due| due.min(soon)));
                }
                if self.book.borrow().has_full_batch() {
                    break;
                }
                tokio::select! {
                    () = until(due) => break,
                    () = self.changed.notified() => sleep(Duration::from_millis(5)).await,
                }
            }

            self.save().await;
            // The answer comes behind all that the router still holds for this service.
            let info = link.call(".broker/currentClient", "info", Value::Null).await.unwrap_or_default();
            let total = info.field("droppedSignals").and_then(Value::as_int).unwrap_or(dropped);
            self.book.borrow_mut().note_lost(total - dropped, last_look);
            (dropped, last_look) = (total, clocks());
            if self.disk_problem.borrow().is_some() {
                let problem = self.disk_problem.borrow().clone();
                status.report(problem).await;
                sleep_until(Instant::now() + commit_interval).await;
            }
        }
    }

    /// Writes all that has come so far.
    async fn save(&self) {
        self.book.borrow_mut().seal(clocks());
        let mut left = self.book.borrow().count_sealed();
        loop {
            let (batch, file) = (self.book.borrow_mut().batch(clocks()), self.file.clone());
            let write = move || {
                let outcome = file.lock().unwrap_or_else(PoisonError::into_inner).commit(&batch);
                outcome.map(|spans| (batch, spans))
            };
            match spawn_blocking(write).await.unwrap_or_else(|panic| Err(panic.into())) {
                Ok((batch, spans)) => {
                    left = left.saturating_sub(batch.writes.len());
                    self.book.borrow_mut().on_saved(&batch, spans);
                    self.disk_problem.take();
                }
                Err(error) => {
                    self.is_damaged.set(file::is_damage(&error));
                    return drop(self.disk_problem.replace(Some(format!("records cannot be written: {error:#}"))));
                }
            }
            if left == 0 {
                return;
            }
        }
    }

    /// The result of `.history:status`.
    fn describe(&self) -> Value {
        let book = self.book.borrow();
        let own = &book.logs()[0];
        Value::map([
            ("lost", book.total_lost().into()),
            ("recorded", own.next_id().into()),
            ("unsaved", (own.next_id() - own.stored().ids.end).into()),
            ("series", Value::Int(book.logs().iter().map(|log| log.stored().catalogue.len() as i64).sum())),
            ("bytes", self.path.metadata().ok().map(|file| file.len() as i64).into()),
            ("problem", self.disk_problem.borrow().as_deref().into()),
        ])
    }
}
