//! Which entry gets which port. An entry that names a port wins over every pattern, under whatever
//! symlink either finds it. Between two of a kind, the earlier in the configuration wins.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::entry::{Device, PortEntry};
use super::releases::Releases;
use super::tty;
use crate::router::Listener;

/// udev makes a port's symlinks a moment after its node. So a pattern leaves a new port alone for
/// this long, if one of those symlinks could give the port to another entry.
const TIME_FOR_SYMLINKS: Duration = Duration::from_millis(900);

pub(super) enum Verdict {
    Open,
    Released,
    Down(String),
}

/// One line that is shown, and what to do about it.
pub(super) struct Finding {
    /// The index of its entry.
    pub(super) entry: usize,
    pub(super) listener: Arc<Listener>,
    pub(super) path: PathBuf,
    pub(super) device: Option<Device>,
    pub(super) verdict: Verdict,
}

#[derive(Default)]
pub(super) struct Survey {
    /// For each port that only patterns find, when it may be opened.
    free_at: HashMap<Device, Instant>,
}

impl Survey {
    /// The port has failed. What has its identity next may be another one, which is new again.
    pub(super) fn forget(&mut self, device: Device) {
        self.free_at.remove(&device);
    }

    pub(super) fn look(&mut self, entries: &[PortEntry], releases: &Releases, now: Instant) -> Vec<Finding> {
        let mut look = Look { releases, findings: Vec::new(), taken: HashSet::new(), may_be_outranked: false };
        for (index, entry) in entries.iter().enumerate().filter(|(_, entry)| entry.pattern().is_none()) {
            look.at_name(index, entry);
        }

        let before = std::mem::take(&mut self.free_at);
        for (index, entry) in entries.iter().enumerate().filter(|(_, entry)| entry.pattern().is_some()) {
            let paths = entry.paths();
            if paths.is_empty() {
                look.add(index, entry, entry.path().into(), None, Verdict::Down("no port matches".into()));
            }
            for path in paths {
                let Some(device) = Device::at(&path).filter(|&device| look.taken.insert(device)) else { continue };
                let wait = if look.may_be_outranked { TIME_FOR_SYMLINKS } else { Duration::ZERO };
                let free_at = before.get(&device).copied().unwrap_or(now + wait);
                self.free_at.insert(device, free_at);
                if free_at <= now {
                    look.add(index, entry, path, Some(device), Verdict::Open);
                }
            }
            look.may_be_outranked = true;
        }
        look.findings
    }
}

/// One look at all entries, in the order of their rank.
struct Look<'a> {
    releases: &'a Releases,
    findings: Vec<Finding>,
    taken: HashSet<Device>,
    /// A symlink that appears could give a port to one of the entries so far.
    may_be_outranked: bool,
}

impl Look<'_> {
    fn at_name(&mut self, index: usize, entry: &PortEntry) {
        let path = entry.path();
        let device = Device::find(path);
        let verdict = match &device {
            Ok(device) if self.taken.insert(*device) => Verdict::Open,
            Ok(_) => Verdict::Down("an earlier entry of the configuration names the same port".into()),
            Err(error) => Verdict::Down(tty::explain(*error, path).to_string()),
        };
        self.may_be_outranked |= device.is_err();
        self.add(index, entry, path.into(), device.ok(), verdict);
    }

    fn add(&mut self, index: usize, entry: &PortEntry, path: PathBuf, device: Option<Device>, verdict: Verdict) {
        let verdict = if self.releases.includes(&path, device) { Verdict::Released } else { verdict };
        self.findings.push(Finding { entry: index, listener: entry.listener(&path), path, device, verdict });
    }
}
