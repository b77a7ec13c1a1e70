//! What a service holds for a session counts among the router's buffers, and goes when the session does.

use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Waker};

use shvhub_chainpack::Sink;
use tokio::io::DuplexStream;
use tokio::sync::Notify;

use crate::server::{Stream, delegate_io};

/// A smaller buffer is not worth waking the router for.
const LEAST_COUNTED: usize = 32 * 1024;
/// What a link in memory holds in each direction.
const LINK_BUFFER: usize = 32 * 1024;

#[derive(Default)]
struct State {
    held: usize,
    has_ended: bool,
    router: Option<Waker>,
}

/// The bytes that are held for one session. On a link that is not in memory, nobody reads the sum.
#[derive(Clone, Default)]
pub(crate) struct MemoryAccount {
    state: Arc<Mutex<State>>,
    /// Notified when the session has ended with buffers left. Their connection must then close.
    eviction: Arc<Notify>,
}

impl MemoryAccount {
    pub(crate) fn new(eviction: Arc<Notify>) -> Self {
        Self { state: Arc::default(), eviction }
    }

    pub(crate) async fn evicted(&self) {
        self.eviction.notified().await;
    }

    /// The client's end and the router's end of a link in memory.
    pub(super) fn link(&self) -> (Box<dyn Stream>, Box<dyn Stream>) {
        let (clients_end, stream) = tokio::io::duplex(LINK_BUFFER);
        (Box::new(clients_end), Box::new(RoutersEnd { stream, account: self.clone() }))
    }

    pub(crate) fn hold(&self, bytes: Vec<u8>) -> AccountedBytes {
        AccountedBytes { charge: self.charge(bytes.len()), bytes }
    }

    pub(crate) fn count(&self, stream: Box<dyn Stream>) -> Box<dyn Stream> {
        Box::new(Counted { stream, charge: self.charge(0) })
    }

    fn charge(&self, size: usize) -> Charge {
        let mut charge = Charge { size: 0, account: self.clone() };
        charge.set(size);
        charge
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.lock();
        change(&mut state);
        match state.has_ended {
            false => state.router.iter().for_each(Waker::wake_by_ref),
            true if state.held > 0 => self.eviction.notify_one(),
            true => {}
        }
    }
}

struct Charge {
    size: usize,
    account: MemoryAccount,
}

impl Charge {
    fn set(&mut self, size: usize) {
        let size = if size < LEAST_COUNTED { 0 } else { size };
        let before = std::mem::replace(&mut self.size, size);
        if size != before {
            self.account.update(|state| state.held = state.held + size - before);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// Bytes on an account.
pub(crate) struct AccountedBytes {
    bytes: Vec<u8>,
    charge: Charge,
}

impl AccountedBytes {
    pub(crate) fn extend(&mut self, more: &[u8]) {
        self.bytes.extend_from_slice(more);
        self.charge.set(self.bytes.len());
    }

    /// Leaves an empty one on the same account.
    pub(super) fn take(&mut self) -> Self {
        std::mem::replace(self, self.charge.account.hold(Vec::new()))
    }
}

impl Sink for AccountedBytes {
    fn put(&mut self, bytes: &[u8]) {
        self.extend(bytes);
    }
}

impl Deref for AccountedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for AccountedBytes {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// A stream whose own buffers are on an account.
struct Counted {
    stream: Box<dyn Stream>,
    charge: Charge,
}

impl Counted {
    fn recount(&mut self, _: &Context<'_>) {
        self.charge.set(self.stream.held());
    }
}

impl Stream for Counted {}

delegate_io!(Counted, recount);

struct RoutersEnd {
    stream: DuplexStream,
    account: MemoryAccount,
}

impl Stream for RoutersEnd {
    fn held(&self) -> usize {
        self.account.lock().held
    }
}

impl RoutersEnd {
    fn note_reader(&self, context: &Context<'_>) {
        self.account.lock().router = Some(context.waker().clone());
    }
}

delegate_io!(RoutersEnd, note_reader);

impl Drop for RoutersEnd {
    fn drop(&mut self) {
        self.account.update(|state| state.has_ended = true);
    }
}
