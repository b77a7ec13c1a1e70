//! What waits for the server. While that is slow, only the names of topics wait, and each gets its newest value.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use super::{Command, Mqtt, Outgoing};
use crate::services::host::Context;

/// While less than this is on its way, a change is sent at once.
const ROOM_FOR_CHANGES: usize = 4 << 20;
/// What has had to wait goes on up to here, so that a stream of changes cannot keep it waiting.
const ROOM_FOR_WAITING: usize = 5 << 20;
/// Results and errors of commands cannot wait, and are dropped from here on.
const ROOM_FOR_REPLIES: usize = 8 << 20;
/// So that changes do not queue behind a large backlog, that is sent only so far ahead of what the server has taken.
const BACKLOG_AHEAD: usize = 256 * 1024;
/// The mirror's nodes are fewer. More can wait only for a server that is stuck while nodes come and go.
const MAX_WAITING: usize = 500_000;

/// Something to bring up to date on the server, from what the mirror has when its turn comes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Item {
    /// These three stand for many of the others.
    Everything,
    Device(Arc<str>),
    EntitiesOfDevice(Arc<str>),
    Availability(Arc<str>),
    Value(Arc<str>),
    Entities(Arc<str>),
    /// The server may have topics of this mounted device that it has no longer.
    Sweep(Arc<str>),
    /// The same for a device that is gone for good.
    Remove(Arc<str>),
    /// The server has this topic, which goes unless the bridge has it too.
    Clear(Arc<str>),
}

#[derive(Default)]
pub(super) struct Outbox {
    /// The weight of what the backend has, and the server has not taken yet.
    on_its_way: usize,
    /// How much of the backlog may follow for what the server has taken.
    credit: usize,
    order: VecDeque<Item>,
    waiting: HashSet<Item>,
    has_overflowed: bool,
}

impl Outbox {
    pub(super) fn send(&mut self, message: Outgoing, context: &mut Context<Mqtt>) {
        self.on_its_way += message.weight();
        self.credit = self.credit.saturating_sub(message.weight());
        context.submit(Command::Send(message));
    }

    pub(super) fn on_taken(&mut self, weight: usize) {
        self.on_its_way = self.on_its_way.saturating_sub(weight);
        self.credit = (self.credit + weight).min(BACKLOG_AHEAD);
    }

    pub(super) fn may_send_at_once(&self, item: &Item) -> bool {
        self.on_its_way < ROOM_FOR_CHANGES && (self.waiting.is_empty() || !self.waiting.contains(item))
    }

    pub(super) fn has_room_for_reply(&self) -> bool {
        self.on_its_way < ROOM_FOR_REPLIES
    }

    pub(super) fn add(&mut self, item: Item) {
        if self.order.len() >= MAX_WAITING {
            self.has_overflowed = true;
        } else if self.waiting.insert(item.clone()) {
            self.order.push_back(item);
        }
    }

    pub(super) fn has_next(&self) -> bool {
        let has_room = self.on_its_way < BACKLOG_AHEAD || (self.credit > 0 && self.on_its_way < ROOM_FOR_WAITING);
        has_room && !self.order.is_empty()
    }

    pub(super) fn next(&mut self) -> Option<Item> {
        if !self.has_next() {
            return None;
        }
        let item = self.order.pop_front()?;
        self.waiting.remove(&item);
        if self.order.is_empty() {
            (self.order, self.waiting) = (VecDeque::new(), HashSet::new());
        }
        Some(item)
    }

    /// Then only a new connection makes the server right again.
    pub(super) fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    /// Whether changes have to wait, so that values in between are left out.
    pub(super) fn is_congested(&self) -> bool {
        self.on_its_way >= ROOM_FOR_CHANGES
    }
}
