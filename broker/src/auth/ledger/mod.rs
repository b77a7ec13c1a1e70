//! The broker's copy of the store, and how far the disk is behind it.
//!
//! A change counts here at once, so two logins cannot both take a token's last use. If the disk
//! then fails, what gave a right is taken back, and what took one away stays and is written later.

mod tables;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Deref;

pub(super) use self::tables::Key;
use self::tables::Tables;
use crate::store::Change;

/// Names a record in little room. If two ever shared one, a session would merely be looked at in vain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RecordId(u64);

impl RecordId {
    pub(super) fn of(key: &Key) -> Self {
        Self(BuildHasherDefault::<DefaultHasher>::new().hash_one(key))
    }

    /// For the ID of a token that proves itself.
    pub(crate) fn of_token(id: &str) -> Self {
        Self::of(&Key::Token(id.into()))
    }
}

#[derive(Default)]
struct Unsaved {
    undo: Option<Change>,
    is_withdrawal: bool,
}

#[derive(Default)]
pub(crate) struct Ledger {
    tables: Tables,
    waiting: BTreeMap<Key, Unsaved>,
    in_flight: BTreeMap<Key, Unsaved>,
    /// Withdrawals that go with the next batch.
    failed: BTreeSet<Key>,
    /// Since [`take_changed`](Self::take_changed).
    changed: BTreeSet<RecordId>,
}

impl Deref for Ledger {
    type Target = Tables;

    fn deref(&self) -> &Tables {
        &self.tables
    }
}

impl Ledger {
    pub(super) fn new(stored: Vec<Change>) -> Self {
        let mut ledger = Self::default();
        stored.into_iter().for_each(|change| drop(ledger.tables.apply(change)));
        ledger
    }

    /// Returns the change that takes it back.
    fn apply(&mut self, change: Change) -> Change {
        self.changed.insert(RecordId::of(&Key::of(&change)));
        self.tables.apply(change)
    }

    /// The records that have changed since the last call.
    pub(crate) fn take_changed(&mut self) -> BTreeSet<RecordId> {
        std::mem::take(&mut self.changed)
    }

    /// A change that is taken back if it cannot be stored.
    pub(super) fn put(&mut self, change: Change) {
        let previous = self.apply(change);
        self.waiting.entry(Key::of(&previous)).or_default().undo.get_or_insert(previous);
    }

    /// A change that holds whatever the disk does.
    pub(super) fn withdraw(&mut self, change: Change) {
        let key = Key::of(&self.apply(change));
        self.in_flight.entry(key.clone()).and_modify(|earlier| earlier.undo = None);
        self.waiting.insert(key, Unsaved { undo: None, is_withdrawal: true });
    }

    /// A correction that holds whatever the disk does, unless the record itself is taken back.
    pub(super) fn amend(&mut self, change: Change) {
        let key = Key::of(&change);
        let has_undo =
            |changes: &BTreeMap<Key, Unsaved>| changes.get(&key).is_some_and(|earlier| earlier.undo.is_some());
        if has_undo(&self.waiting) || has_undo(&self.in_flight) { self.put(change) } else { self.withdraw(change) }
    }

    pub(crate) fn has_news(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(crate) fn has_unsaved_withdrawals(&self) -> bool {
        !self.failed.is_empty() || self.waiting.values().chain(self.in_flight.values()).any(|it| it.is_withdrawal)
    }

    /// Whether a withdrawal of this key has yet to reach the disk.
    pub(super) fn is_withdrawal_unsaved(&self, key: &Key) -> bool {
        let unsaved = [&self.waiting, &self.in_flight].map(|changes| changes.get(key));
        self.failed.contains(key) || unsaved.into_iter().flatten().any(|change| change.is_withdrawal)
    }

    pub(crate) fn has_failed_withdrawals(&self) -> bool {
        !self.failed.is_empty()
    }

    /// Answer with [`saved`](Self::saved) before asking again.
    pub(super) fn take_batch(&mut self) -> Vec<Change> {
        self.in_flight = std::mem::take(&mut self.waiting);
        for key in std::mem::take(&mut self.failed) {
            self.in_flight.entry(key).or_default().is_withdrawal = true;
        }
        self.in_flight.keys().map(|key| self.tables.get(key)).collect()
    }

    /// A failure also takes back what waits, as that may build on what failed.
    pub(super) fn saved(&mut self, succeeded: bool) {
        let in_flight = std::mem::take(&mut self.in_flight);
        if succeeded {
            return;
        }
        for (key, unsaved) in std::mem::take(&mut self.waiting).into_iter().chain(in_flight) {
            unsaved.undo.into_iter().for_each(|undo| drop(self.apply(undo)));
            self.failed.extend(unsaved.is_withdrawal.then_some(key));
        }
    }
}
