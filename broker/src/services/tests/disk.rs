//! The state folder, on a disk that can be slow, full or unreadable. The history has the real SQLite, in memory.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::firmware;
use crate::services::fleet::{self, Fleet};
use crate::services::history::{self, Committed, Contents, DiskError, File, History};
use crate::services::host::{Backend, Service};
use crate::services::update::{CheckImage, ImageChecked, Updates};

const FULL: &str = "the disk is full";
const UNREADABLE: &str = "the disk cannot be read";

pub(super) struct Disk {
    pub(super) now: Instant,
    /// How long each command takes.
    pub(super) latency: Duration,
    pub(super) is_full: bool,
    pub(super) is_unreadable: bool,
    /// Tells one run of the system from the next.
    pub(super) boots: u32,
    pub(super) fleet: BTreeMap<String, Vec<u8>>,
    pub(super) fleet_writes: usize,
    /// For the running fleet and history: whether its last command that changes or opens a file has failed.
    pub(super) has_failed: [bool; 2],
    history: File,
    pub(super) position: Option<Vec<u8>>,
}

pub(super) type SharedDisk = Rc<RefCell<Disk>>;

impl Disk {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            now,
            latency: Duration::ZERO,
            is_full: false,
            is_unreadable: false,
            boots: 0,
            fleet: BTreeMap::new(),
            fleet_writes: 0,
            has_failed: [false; 2],
            history: File::in_memory().unwrap(),
            position: None,
        }
    }

    pub(super) fn try_to_write(&self) -> Result<(), String> {
        if self.is_full { Err(FULL.into()) } else { Ok(()) }
    }

    fn try_to_read(&self) -> Result<(), String> {
        if self.is_unreadable { Err(UNREADABLE.into()) } else { Ok(()) }
    }

    fn for_fleet(&mut self, command: fleet::Command) -> fleet::Report {
        match command {
            fleet::Command::Read => {
                self.has_failed[0] = self.is_unreadable;
                fleet::Report::Read(self.try_to_read().map(|()| self.fleet.clone().into_iter().collect()))
            }
            fleet::Command::Write(batch) => {
                self.has_failed[0] = self.is_full;
                self.fleet_writes += 1;
                for (mount_point, facts) in batch.into_iter().filter(|_| !self.is_full) {
                    match facts {
                        Some(facts) => self.fleet.insert(mount_point, facts),
                        None => self.fleet.remove(&mount_point),
                    };
                }
                fleet::Report::Written(self.try_to_write())
            }
        }
    }

    fn for_history(&mut self, command: history::Command) -> history::Report {
        match command {
            history::Command::Open { .. } => {
                self.has_failed[1] = self.is_unreadable;
                let read = |()| Contents::read(&self.history, "own".into(), self.boots.to_string()).unwrap();
                history::Report::Opened(self.try_to_read().map(read))
            }
            history::Command::Commit(batch) => {
                self.has_failed[1] = self.is_full;
                let outcome = self.try_to_write().map(|()| Committed::write(&mut self.history, batch).unwrap());
                history::Report::Committed(outcome.map_err(|cause| DiskError { cause, is_damage: false }))
            }
            history::Command::Read(request, question) => {
                let outcome = question.answer(&request, &self.history);
                history::Report::Read(request, outcome)
            }
        }
    }
}

/// A command takes effect only when its time is over, so a power cut before that loses it.
pub(super) struct OnDisk<S: Service> {
    disk: SharedDisk,
    run: fn(&mut Disk, S::Command) -> S::Report,
    commands: VecDeque<(Instant, S::Command)>,
}

impl<S: Service> Backend<S> for OnDisk<S> {
    fn submit(&mut self, command: S::Command) {
        let disk = self.disk.borrow();
        self.commands.push_back((disk.now + disk.latency, command));
    }

    fn poll_report(&mut self, _: &mut Context<'_>) -> Poll<S::Report> {
        let disk = &mut *self.disk.borrow_mut();
        match self.commands.pop_front_if(|(due, _)| *due <= disk.now) {
            Some((_, command)) => Poll::Ready((self.run)(disk, command)),
            None => Poll::Pending,
        }
    }
}

pub(super) fn of_fleet(disk: &SharedDisk) -> OnDisk<Fleet> {
    disk.borrow_mut().has_failed[0] = false;
    OnDisk { disk: disk.clone(), run: Disk::for_fleet, commands: VecDeque::new() }
}

pub(super) fn of_history(disk: &SharedDisk) -> OnDisk<History> {
    disk.borrow_mut().has_failed[1] = false;
    OnDisk { disk: disk.clone(), run: Disk::for_history, commands: VecDeque::new() }
}

/// Signatures have tests of their own, against imgtool.
pub(super) fn of_updates(disk: &SharedDisk) -> OnDisk<Updates> {
    let check = |_: &mut Disk, CheckImage { number, bytes, .. }| {
        let image = Some(firmware::image()).filter(|image| image.bytes() == bytes);
        ImageChecked { number, image: image.ok_or("that is no image".into()) }
    };
    OnDisk { disk: disk.clone(), run: check, commands: VecDeque::new() }
}
