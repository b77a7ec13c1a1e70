//! One device on a bus, as a stream for the hub.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use shvhub_protocol::rs485::{Controller, LinkKey};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::server::stream::Stream;

/// What the bus's thread and the hub both use. Neither holds the lock across a system call.
pub(super) struct Shared {
    pub(super) state: Mutex<State>,
    /// An eventfd that wakes the bus's thread.
    pub(super) work: OwnedFd,
}

pub(super) struct State {
    pub(super) controller: Controller,
    /// For each stream that the hub holds: how to wake it, or why it has ended.
    pub(super) streams: HashMap<LinkKey, Result<Waker, String>>,
}

impl Shared {
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn announce_work(&self) {
        rustix::io::write(&self.work, &1u64.to_ne_bytes()).ok();
    }
}

impl State {
    pub(super) fn wake(&self, key: LinkKey) {
        self.streams.get(&key).into_iter().flatten().for_each(Waker::wake_by_ref);
    }

    pub(super) fn end(&mut self, key: LinkKey, reason: &str) {
        self.wake(key);
        self.streams.entry(key).and_modify(|stream| *stream = Err(reason.into()));
    }
}

pub(super) struct BusLink {
    pub(super) key: LinkKey,
    pub(super) shared: Arc<Shared>,
}

impl BusLink {
    fn with<T>(&self, context: &Context<'_>, act: impl FnOnce(&mut Controller) -> Option<T>) -> Poll<io::Result<T>> {
        let state = &mut *self.shared.lock();
        match state.streams.get_mut(&self.key) {
            Some(Ok(waker)) => waker.clone_from(context.waker()),
            Some(Err(reason)) => return Poll::Ready(Err(io::Error::other(reason.clone()))),
            None => return Poll::Ready(Err(io::ErrorKind::NotConnected.into())),
        }
        act(&mut state.controller).map_or(Poll::Pending, |done| Poll::Ready(Ok(done)))
    }
}

impl Stream for BusLink {}

impl AsyncRead for BusLink {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.with(context, |controller| controller.read(self.key, buffer.remaining()).filter(|bytes| !bytes.is_empty()))
            .map_ok(|bytes| buffer.put_slice(&bytes))
    }
}

impl AsyncWrite for BusLink {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = self.with(context, |controller| controller.write(self.key, bytes).filter(|&count| count > 0));
        if written.is_ready() {
            self.shared.announce_work();
        }
        written
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Drop for BusLink {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        state.streams.remove(&self.key);
        state.controller.close(self.key);
        drop(state);
        self.shared.announce_work();
    }
}
