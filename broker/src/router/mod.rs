//! The broker as a state machine: bytes and the time go in, bytes and the next deadline come out.
//!
//! The server drives it in this order:
//!
//! 1. Report what happened: [`Router::open`], [`Router::receive`], [`Router::closed`],
//!    [`Router::saved`], [`Router::tick`].
//! 2. Carry out each [`Router::next_action`].
//! 3. For each link in [`Router::take_dirty`], write [`Router::output`] and report that with
//!    [`Router::written`].
//! 4. Wait for input, room to write, or [`Router::next_deadline`].

mod accounts;
mod admin;
mod admission;
#[cfg(any(test, feature = "fuzzing"))]
mod audit;
mod buses;
mod calls;
mod children;
mod claim;
mod clients;
mod counters;
mod deliver;
mod dial;
mod export;
mod forward;
#[cfg(feature = "fuzzing")]
mod fuzz;
mod inbox;
mod join_problems;
mod lifecycle;
mod lines;
mod link;
mod login;
mod message;
mod mounts;
mod nodes;
mod origin;
mod outbox;
mod pacer;
mod pacing;
mod persist;
mod ports;
mod quarantine;
mod reload;
mod review;
mod signals;
mod subscriptions;
#[cfg(test)]
mod tests;
mod timers;
mod transit;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use rand::rngs::StdRng;
use slotmap::SlotMap;

use self::accounts::Accounts;
use self::claim::Claims;
use self::counters::Counters;
#[cfg(feature = "fuzzing")]
pub use self::fuzz::fuzz_router;
use self::lines::Line;
pub(crate) use self::lines::PortStatus;
pub(crate) use self::link::LinkId;
use self::link::{ClientId, Link};
use self::mounts::Mounts;
pub(crate) use self::origin::{Listener, Origin};
use self::persist::Writes;
pub(crate) use self::ports::PortRequest;
use crate::auth::Authenticator;
pub(crate) use crate::auth::Now;
use crate::config::Config;
use crate::pattern::Index;
use crate::store::Change;

/// Something that only the server can do.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// The router has forgotten this link. Try once to write its last bytes, and close it.
    Close(LinkId, Vec<u8>),
    /// What the system still holds for this line belongs to a session that has ended.
    DiscardOutput(LinkId),
    /// Store these together, and answer with [`Router::saved`]. One batch is out at a time.
    Save(Vec<Change>),
    /// Read the configuration again, and answer with [`Router::reloaded`].
    Reload,
    Port(PortRequest),
}

pub(crate) struct Router {
    config: Arc<Config>,
    auth: Authenticator,
    now: Now,
    /// How many sockets the system lets the broker hold.
    descriptors: usize,

    links: SlotMap<LinkId, Link>,
    clients: BTreeMap<ClientId, LinkId>,
    last_client: ClientId,
    /// Sockets that have not logged in, oldest first.
    strangers: BTreeSet<(Instant, LinkId)>,
    lines: BTreeMap<String, Line>,
    bus_links: BTreeSet<LinkId>,
    port_requests: BTreeMap<u64, persist::Requester>,
    last_port_ticket: u64,
    mounts: Mounts,
    claims: Claims,
    subscribers: Index<LinkId>,
    writes: Writes,
    quarantined: BTreeSet<LinkId>,
    accounts: Accounts,
    /// Mounted brokers.
    children: BTreeSet<LinkId>,
    /// For each reload that has been asked for, who waits for it.
    reloads: VecDeque<persist::Requester>,

    timers: BTreeSet<(Instant, LinkId)>,
    call_sweep: Option<Instant>,
    /// When to look at the wall clock again, and the earliest time on it that ends a session.
    clock_check: Option<Instant>,
    sessions_expire_ms: i64,
    /// Sessions are ended, and logins resumed, between messages: never while a table is in use.
    doomed: VecDeque<(LinkId, String)>,
    resumable: VecDeque<LinkId>,
    dirty: Vec<LinkId>,
    actions: VecDeque<Action>,

    buffered_bytes: usize,
    open_calls: usize,
    subscription_count: usize,
    counters: Counters,
    /// Reused, so that routing a message allocates nothing.
    scratch: Scratch,
    spare_buffers: Vec<Vec<u8>>,
}

#[derive(Default)]
struct Scratch {
    head: Vec<u8>,
    path: String,
    recipients: Vec<LinkId>,
}

impl Router {
    pub(crate) fn new(config: Arc<Config>, stored: Vec<Change>, random: StdRng, descriptors: usize, now: Now) -> Self {
        let mut router = Self {
            auth: Authenticator::new(config.clone(), stored, random, now),
            config,
            now,
            descriptors,
            links: SlotMap::default(),
            clients: BTreeMap::new(),
            last_client: 0,
            strangers: BTreeSet::new(),
            lines: BTreeMap::new(),
            bus_links: BTreeSet::new(),
            port_requests: BTreeMap::new(),
            last_port_ticket: 0,
            mounts: Mounts::default(),
            claims: Claims::default(),
            subscribers: Index::default(),
            writes: Writes::default(),
            quarantined: BTreeSet::new(),
            accounts: Accounts::default(),
            children: BTreeSet::new(),
            reloads: VecDeque::new(),
            timers: BTreeSet::new(),
            call_sweep: None,
            clock_check: None,
            sessions_expire_ms: i64::MAX,
            doomed: VecDeque::new(),
            resumable: VecDeque::new(),
            dirty: Vec::new(),
            actions: VecDeque::new(),
            buffered_bytes: 0,
            open_calls: 0,
            subscription_count: 0,
            counters: Counters::default(),
            scratch: Scratch::default(),
            spare_buffers: Vec::new(),
        };
        router.observe_clock();
        router
    }

    /// Takes bytes from a link, split anywhere.
    pub(crate) fn receive(&mut self, id: LinkId, mut bytes: &[u8], now: Now) {
        self.now = now;
        let Some(link) = self.links.get_mut(id) else { return };
        link.last_byte = now.monotonic;
        link.traffic.count_input(bytes.len());
        let is_logging_in_on_bus = link.origin.is_on_bus() && link.session().is_none();
        // Messages borrow from the inbox while they are routed.
        let mut inbox = std::mem::take(&mut link.inbox);
        if is_logging_in_on_bus {
            self.extend_login(id, now.monotonic);
        }
        while let Some(link) = self.links.get_mut(id) {
            let limit = link.message_limit(&self.config.limits);
            let Some(incoming) = inbox.next(&mut bytes, limit, &mut link.traffic) else {
                let in_frame = inbox.in_frame();
                link.inbox = inbox;
                link.reckon(&mut self.buffered_bytes);
                if let Some(transit) = link.transit.as_mut().filter(|_| in_frame) {
                    transit.on_partial_frame(link.traffic.frames_ended(), now.monotonic);
                }
                // Any frame from a paced device can bring its next ping closer.
                if in_frame || link.pacer.is_some() {
                    self.arm(id);
                }
                break;
            };
            self.on_incoming(id, incoming);
            self.settle();
        }
        self.settle();
    }

    pub(crate) fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front().or_else(|| self.next_batch().map(Action::Save))
    }

    /// Moves the links that have new output into `into`.
    pub(crate) fn take_dirty(&mut self, into: &mut Vec<LinkId>) {
        for id in self.dirty.drain(..) {
            if let Some(link) = self.links.get_mut(id) {
                link.dirty = false;
                into.push(id);
            }
        }
    }

    /// How much of the message that is arriving is here already.
    pub(crate) fn partial_input(&self, id: LinkId) -> usize {
        self.links.get(id).map_or(0, |link| link.inbox.held() + link.in_transport)
    }

    /// What the transport cannot pass on yet counts like any other buffer.
    #[inline]
    pub(crate) fn held_by_transport(&mut self, id: LinkId, size: usize) {
        if let Some(link) = self.links.get_mut(id).filter(|link| link.in_transport != size) {
            link.in_transport = size;
            link.reckon(&mut self.buffered_bytes);
            self.settle();
        }
    }

    /// The largest message that the link may send now.
    pub(crate) fn message_limit(&self, id: LinkId) -> usize {
        self.links.get(id).map_or(0, |link| link.message_limit(&self.config.limits))
    }

    pub(crate) fn output(&self, id: LinkId) -> &[u8] {
        self.links.get(id).map_or(&[], |link| link.output())
    }

    pub(crate) fn written(&mut self, id: LinkId, count: usize, now: Now) {
        self.now = now;
        if let Some(link) = self.links.get_mut(id) {
            link.traffic.bytes_out += count as u64;
            if let Some(transit) = link.transit.as_mut().filter(|_| link.origin.is_line()) {
                transit.on_written(count, self.now.monotonic);
            }
            let from_outbox = link.pacer.as_mut().map_or(count, |pacer| pacer.consume(count));
            link.outbox.consume(from_outbox, &mut self.spare_buffers);
            // Which gives the spare buffers back.
            self.call_sweep.get_or_insert_with(|| self.now.monotonic + calls::SWEEP_PERIOD);
            // On a thin uplink our pings wait behind a backlog. That it moves shows that the peer is there.
            if link.origin.is_outgoing() && !link.origin.is_line() && !link.outbox.pending().is_empty() {
                link.last_message = self.now.monotonic;
            }
            link.reckon(&mut self.buffered_bytes);
            if link.pacer.is_some() {
                self.pace(id);
            }
        }
    }

    /// Does what was put off while a message was being routed.
    #[inline]
    fn settle(&mut self) {
        loop {
            if let Some((id, reason)) = self.doomed.pop_front() {
                self.expel(id, &reason);
            } else if let Some(id) = self.resumable.pop_front() {
                self.resume_login(id);
            } else if !self.relieve_memory() {
                return;
            }
        }
    }
}
