//! What is known of each device: its tree with typed methods, its name, version, alerts and last values.
//!
//! The mirror is the only code that asks devices in the background. A service says what it [`Wants`], hears
//! of each [`Change`], and looks the rest up here. [`Asker`] is the service that keeps the mirror current.

mod agenda;
mod answers;
mod asker;
mod device;
mod discovery;
mod facts;
mod pace;
mod table;
mod tree;
mod wants;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::agenda::{Question, ReadCause, Task};
pub(super) use self::asker::Asker;
pub(super) use self::device::Device;
use self::device::Errand;
pub(super) use self::discovery::MAX_DEPTH;
pub(super) use self::facts::{Alert, MAX_TEXT, shortened};
use self::pace::Party;
pub(super) use self::table::MemoryLimits;
use self::table::Table;
pub(super) use self::tree::Node;
use self::wants::AllWants;
pub(super) use self::wants::{View, Wants};
use super::host::Shared;
use crate::client::{Call, Failure};
use crate::router::{LeaveReason, Mount};

/// Each names a mount point or a whole path. The mirror has the new state by then.
pub(super) enum Change {
    /// It comes again when the device turns out to be a broker.
    Mounted(Arc<str>),
    Left(Arc<str>, LeaveReason),
    /// The device has answered for its name, its version or its alerts, which may be as before.
    Name(Arc<str>),
    Version(Arc<str>),
    Alerts(Arc<str>),
    /// The node is new, has other methods, or is gone.
    Node(Arc<str>),
    /// The node has another value, or none any more. A signal counts even if it repeats the value.
    Value {
        path: Arc<str>,
        is_signal: bool,
    },
    /// The device [is wholly known](Device::is_wholly_known).
    Discovered(Arc<str>),
    /// The mirror no longer keeps this device, which is away.
    Released(Arc<str>),
    /// An operator has said that the device is gone for good.
    Forgotten(Arc<str>),
    /// The end of an [errand](Mirror::ask). The result is in ChainPack.
    Answered {
        ticket: u64,
        result: Result<Vec<u8>, Failure>,
        took: Duration,
    },
}

pub(super) struct Mirror {
    table: Table,
    wants: AllWants,
    last_ticket: u64,
}

impl Shared for Mirror {
    type Change = Change;

    fn next_change(&mut self) -> Option<Change> {
        self.table.changes.pop_front()
    }
}

impl Mirror {
    pub(super) fn new(limits: MemoryLimits) -> Self {
        Self { table: Table::new(limits), wants: AllWants::default(), last_ticket: 0 }
    }

    /// A device that is away is known only while some service wants its values.
    pub(super) fn device(&self, mount_point: &str) -> Option<&Device> {
        self.table.get(mount_point)
    }

    pub(super) fn devices(&self) -> impl Iterator<Item = &Device> {
        self.table.iter()
    }

    /// The device that has this path.
    pub(super) fn device_of(&self, path: &str) -> Option<&Device> {
        self.table.device_of(path)
    }

    /// Whether a device is known above or below this path, or at it.
    pub(super) fn has_device_near(&self, path: &str) -> bool {
        self.device_of(path).is_some() || self.table.below(path).next().is_some()
    }

    /// Replaces all that this service has wanted so far.
    pub(super) fn want(&mut self, service: &'static str, wants: Wants, now: Instant) {
        let had_wanted = (self.wants.identity(), self.wants.alerts());
        let changes_values = self.wants.set(service, wants);
        for mount_point in self.table.mount_points() {
            self.table.change(&mount_point, |device, _| {
                if changes_values {
                    // Nodes that nobody wants any more must not stay, and the others are soon found again.
                    device.forget_contents(self.wants.reaches(&mount_point), now);
                }
                if device.is_online() {
                    device.plan_facts(
                        self.wants.identity() && !had_wanted.0,
                        self.wants.alerts() && !had_wanted.1,
                        now,
                    );
                }
            });
            if changes_values && self.device(&mount_point).is_some_and(|device| !device.is_online()) {
                self.table.release(&mount_point);
            }
        }
    }

    /// Has a value read again, as not every property signals its changes.
    pub(super) fn refresh(&mut self, path: &str, now: Instant) {
        let Some(device) = self.device_of(path).filter(|device| device.is_online()) else { return };
        let mount_point = device.mount.mount_point.clone();
        self.table.change(&mount_point, |device, _| {
            let is_this =
                |task: &Task| matches!(&task.question, Question::Read(it, ReadCause::Refresh) if **it == *path);
            let contents = device.contents.as_ref().filter(|_| !device.agenda.tasks().any(is_this))?;
            let (path, _) = contents.tree.get(path)?;
            let task = Task::alone(Question::Read(path.clone(), ReadCause::Refresh));
            device.agenda.plan(task, now);
            Some(())
        });
    }

    /// Makes a call of a service's own to a device, at the pace of its line. Exactly one [`Change::Answered`]
    /// with the returned ticket follows.
    pub(super) fn ask(&mut self, mount_point: &str, call: Call, now: Instant) -> u64 {
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        let Some(Mount { mount_point, line, .. }) =
            self.device(mount_point).filter(|it| it.is_online()).map(|it| it.mount.clone())
        else {
            self.table.changes.push_back(Change::errand_of_absent_device(ticket));
            return ticket;
        };
        let party = Party::errands(&mount_point);
        if !self.table.pace.has(&party) {
            self.table.pace.add(&party, line.as_ref());
        }
        self.table.change(&mount_point, |device, _| device.errands.push_back(Errand { ticket, call, since: now }));
        ticket
    }

    /// Tells all services that a device which is away will not come back.
    pub(super) fn forget(&mut self, mount_point: &str) {
        if self.device(mount_point).is_some_and(Device::is_online) {
            return;
        }
        let mount_point = Arc::from(mount_point);
        self.table.release(&mount_point);
        self.table.changes.push_back(Change::Forgotten(mount_point));
    }

    #[cfg(test)]
    pub(super) fn check_invariants(&self) {
        self.table.check_invariants();
    }
}

impl Change {
    fn errand_of_absent_device(ticket: u64) -> Self {
        Self::Answered { ticket, result: Err(Failure::later("the device is away")), took: Duration::ZERO }
    }
}
