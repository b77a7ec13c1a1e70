//! What is remembered of each device beyond its link.

use alloc::collections::BTreeMap;
use core::time::Duration;

use super::{Counts, DeviceStatus, Uid};

/// Twice the most links, so that there is always one without a link to forget.
const MOST_RECORDS: usize = 2 * super::MOST_LINKS;
/// How long a fault is shown after it was last seen; longer than a duplicate keeps quiet.
const SHOWN_FOR_LEASES: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Record {
    pub(super) counts: Counts,
    pub(super) died: bool,
    pub(super) fault: Option<(&'static str, Duration)>,
    pub(super) linked: bool,
    pub(super) joined_at: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Roster {
    records: BTreeMap<Uid, Record>,
    pub(super) total: Counts,
}

impl Roster {
    pub(super) fn enter(&mut self, uid: &Uid, now: Duration) {
        if self.records.len() >= MOST_RECORDS
            && let Some((oldest, _)) = self.records.iter().min_by_key(|(_, record)| (record.linked, record.joined_at))
        {
            self.records.remove(&oldest.clone());
        }
        let record = self.records.entry(uid.clone()).or_default();
        (record.died, record.linked, record.joined_at) = (false, true, now);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub(super) fn update(&mut self, uid: &Uid, change: impl FnOnce(&mut Record)) {
        self.records.get_mut(uid).map(change);
    }

    pub(super) fn count(&mut self, uid: &Uid, add: impl Fn(&mut Counts)) {
        add(&mut self.total);
        self.update(uid, |record| add(&mut record.counts));
    }

    pub(super) fn describe(
        &self,
        is_silent: impl Fn(&Uid) -> bool,
        lease: Duration,
        now: Duration,
    ) -> impl Iterator<Item = DeviceStatus> {
        self.records.iter().map(move |(uid, record)| {
            let (state, problem) = match record {
                Record { linked: true, .. } if is_silent(uid) => ("silent", Some("it has stopped answering")),
                Record { linked: true, .. } => ("online", None),
                Record { died: true, .. } => ("dead", Some("it has stopped answering")),
                _ => ("left", None),
            };
            let fault = record.fault.filter(|&(_, at)| now < at + lease * SHOWN_FOR_LEASES).map(|(fault, _)| fault);
            DeviceStatus { uid: uid.clone(), state, problem: fault.or(problem), counts: record.counts }
        })
    }
}
