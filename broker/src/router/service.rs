//! What the router and a service know of each other.
//!
//! A service is a client within this program. It needs no login and is not listed among the clients.
//! Besides messages it gets [`News`], which stay typed values and never cross a wire.

use std::collections::{BTreeSet, VecDeque};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use crate::auth::Rights;

/// The first byte of a payload that stands for the next item in the [`Mailbox`]. No message starts with it.
pub(crate) const NEWS_MARKER: u8 = 0xff;
const MAX_NOTED_SENDERS: usize = 4096;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What a service's session is like.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct ServiceSession {
    pub(crate) user: &'static str,
    /// `None` gives it every right.
    pub(crate) roles: Option<Vec<String>>,
    /// The node of the broker's own that it answers for.
    pub(crate) node: Option<&'static str>,
    /// Anybody may call these there, as the service itself decides what each caller gets to see.
    pub(crate) open_methods: &'static [&'static str],
    pub(crate) subscriptions: Vec<String>,
    /// When it is behind, its signals are dropped and counted, and never collapsed.
    pub(crate) counts_losses: bool,
    /// It gets [`News::Mounted`], [`News::Left`] and [`News::Listed`].
    pub(crate) hears_of_mounts: bool,
    /// It may fetch from the history's logs without the level `srv`. Its roles still decide which records it gets.
    pub(crate) may_fetch_logs: bool,
    /// A larger response is replaced by an error.
    pub(crate) max_response_size: usize,
}

impl ServiceSession {
    /// A session with every right, no node and no subscriptions.
    pub(crate) fn new(user: &'static str) -> Self {
        Self {
            user,
            roles: None,
            node: None,
            open_methods: &[],
            subscriptions: Vec::new(),
            counts_losses: false,
            hears_of_mounts: false,
            may_fetch_logs: false,
            max_response_size: 2 << 20,
        }
    }
}

/// What marks a link as that of a service.
#[derive(Clone)]
pub(crate) struct ServiceLink {
    pub(crate) session: ServiceSession,
    pub(crate) mailbox: Arc<Mailbox>,
}

/// A device that is mounted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mount {
    pub(crate) mount_point: Arc<str>,
    pub(crate) device_id: Option<Arc<str>>,
    /// The user whose share it uses, of whatever devices share.
    pub(crate) owner: Arc<str>,
    /// Its host, its port, or its place on a bus.
    pub(crate) address: Box<str>,
    /// `None` on the network.
    pub(crate) line: Option<SharedLine>,
    /// This takes a moment to find out, so a broker is told of twice.
    pub(crate) is_broker: bool,
}

/// A serial line or a bus.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SharedLine {
    pub(crate) name: Arc<str>,
    pub(crate) bytes_per_second: usize,
}

/// Why a session has ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LeaveReason {
    Shutdown,
    /// The peer has sent ResetSession, as a board does when it boots.
    Reset,
    /// The transport has ended, with this cause.
    LinkEnded(String),
    /// The broker has ended it, with this cause.
    Expelled(String),
}

impl fmt::Display for LeaveReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Shutdown => "the broker is shutting down",
            Self::Reset => "the peer reset the session",
            Self::LinkEnded(cause) | Self::Expelled(cause) => cause,
        })
    }
}

/// Who has sent a request to a service. The router keeps the rights current for as long as the service holds this,
/// also after the session has ended.
pub(crate) struct Principal {
    pub(crate) user: Arc<str>,
    /// The user whose share it uses, of whatever callers share.
    pub(crate) owner: Arc<str>,
    /// The subtree that it sees as the root.
    pub(crate) root: Box<str>,
    pub(crate) may_fetch_logs: bool,
    rights: Mutex<Option<Arc<Rights>>>,
}

impl Principal {
    pub(super) fn new(user: Arc<str>, owner: Arc<str>, root: &str, may_fetch_logs: bool) -> Self {
        Self { user, owner, root: root.into(), may_fetch_logs, rights: Mutex::default() }
    }

    /// `None` once its user or its token is gone.
    pub(crate) fn rights(&self) -> Option<Arc<Rights>> {
        lock(&self.rights).clone()
    }

    pub(super) fn set_rights(&self, rights: Option<Arc<Rights>>) {
        *lock(&self.rights) = rights;
    }
}

pub(crate) enum News {
    Mounted(Mount),
    Left {
        mount_point: Arc<str>,
        reason: LeaveReason,
    },
    /// All devices that were mounted when the link was opened have been told of.
    Listed,
    /// The request just before this comes from that caller.
    Caller(Arc<Principal>),
    /// Signals for this service have been dropped; see [`Mailbox::take_missed`].
    Missed,
}

/// Signals that the router had to drop.
pub(crate) struct MissedSignals {
    pub(crate) count: u64,
    pub(crate) since: Instant,
    /// The mount points of the devices that have sent them. `None` if those are too many to note.
    pub(crate) senders: Option<BTreeSet<Arc<str>>>,
}

/// News on their way to one service. For each, the link carries a marker, which puts it in order with the messages.
#[derive(Default)]
pub(crate) struct Mailbox {
    news: Mutex<VecDeque<News>>,
    missed: Mutex<Option<MissedSignals>>,
}

impl Mailbox {
    pub(super) fn push(&self, news: News) {
        lock(&self.news).push_back(news);
    }

    /// Call this once for each marker.
    pub(crate) fn pop(&self) -> Option<News> {
        let mut news = lock(&self.news);
        let first = news.pop_front();
        if news.is_empty() {
            news.shrink_to(16);
        }
        first
    }

    /// Returns whether this is the first since the service has last looked.
    pub(super) fn count_missed(&self, sender: Option<&str>, now: Instant) -> bool {
        let mut missed = lock(&self.missed);
        let missed = missed.get_or_insert(MissedSignals { count: 0, since: now, senders: Some(BTreeSet::new()) });
        if let (Some(senders), Some(sender)) = (&mut missed.senders, sender)
            && !senders.contains(sender)
        {
            senders.insert(sender.into());
            missed.senders.take_if(|senders| senders.len() > MAX_NOTED_SENDERS);
        }
        missed.count += 1;
        missed.count == 1
    }

    pub(crate) fn take_missed(&self) -> Option<MissedSignals> {
        lock(&self.missed).take()
    }
}
