//! Signals, out and in.

use shvhub_protocol::{Envelope, Header};

use super::{Core, Device};
use crate::chainpack::{Encode, Raw};
use crate::group::Signals;
use crate::tree::{self, Call};
use crate::{Application, Event, Framing, SendError};

impl<A: Application, F: Framing, const C: usize, const L: usize, const S: usize> Device<'_, A, F, C, L, S> {
    /// Changes the application's state and signals the property at `path`; see
    /// [`changed`](Self::changed).
    pub fn update<T>(&mut self, path: &str, change: impl FnOnce(&mut A) -> T) -> T {
        self.changed(path);
        change(&mut self.core.app)
    }

    /// Has the property at `path` signal `chng` as soon as the link is free, with the value that it
    /// has then. So this never fails or falls behind, and what changes while the device is offline
    /// is signalled after the next login.
    ///
    /// Returns whether the tree has such a property; if not, there is also an
    /// [`Event::NoSuchProperty`]. To have the compiler check the name, use [`Tracked`](crate::Tracked).
    pub fn changed(&mut self, path: &str) -> bool {
        let exists = self.core.changes.mark::<A>(path);
        if !exists {
            self.core.app.event(Event::NoSuchProperty(path));
        }
        exists
    }

    /// Sends any other signal. Receivers need Read access to the method `source` at `path`.
    pub fn signal<T: Encode + ?Sized>(
        &mut self,
        path: &str,
        source: &str,
        name: &str,
        value: &T,
    ) -> Result<(), SendError> {
        self.send(|out| Envelope::begin(out).path(path).method(name).source(source).param(value))
    }
}

impl<A: Application, F: Framing> Core<'_, A, F> {
    /// Returns the milliseconds until a change that has to wait is due.
    pub(super) fn signal_changes(&mut self) -> u32 {
        if !self.is_online() {
            return u32::MAX;
        }
        self.signal_entries();

        let now = self.clock.last.unwrap_or(0);
        let mut signals = Signals::new(&mut self.outbox, self.changes.branch_cursor, now);
        loop {
            for branch in A::TREE.iter().filter_map(|node| node.branch()) {
                branch.signal(&mut self.app, &mut signals);
            }
            if !signals.end_pass() {
                break;
            }
        }
        let outcome = signals.outcome();
        self.changes.branch_cursor = outcome.cursor;
        self.session.sent |= !self.outbox.is_empty();
        if let Some(name) = outcome.too_large {
            self.report_too_large(name);
        }
        outcome.sleep
    }

    fn report_too_large(&mut self, path: &str) {
        log!("shv: a signal of {=str} is too large for the transmit buffer", path);
        crate::link::count(&mut self.faults.oversized);
        self.app.event(Event::SignalTooLarge(path));
    }

    /// On a line it queues one, so that input is looked at between two. Elsewhere it queues all that fit.
    fn signal_entries(&mut self) {
        while (self.outbox.is_empty() || !F::IS_LINE)
            && let Some(index) = self.changes.take_next()
        {
            let Some((node, getter)) = tree::signalling::<A>(index) else { continue };
            let mut draft = self.outbox.draft();
            let signal = Envelope::begin(&mut draft).path(node.path()).method(getter.signal);
            signal.source(getter.name).access_level(getter.access).open_param();
            let no_request = Header::default();
            let mut call = Call::new::<F>(draft, &no_request, Raw::NULL, &mut self.changes);
            call.uptime = self.clock.uptime_seconds;
            if node.call(0, &mut self.app, &mut call).is_ok() {
                let length = call.finish();
                match self.outbox.commit(length) {
                    Err(SendError::Busy) if !F::IS_LINE => return self.changes.put_back(index),
                    Err(_) => self.report_too_large(node.path()),
                    Ok(()) => {}
                }
            }
        }
    }

    pub(super) fn on_signal(&mut self, header: &Header<'_>, value: Raw<'_>) {
        let text = |bytes| core::str::from_utf8(bytes).ok();
        if let (Some(path), Some(source), Some(name)) =
            (text(header.path), text(header.source.unwrap_or(b"get")), text(header.method.unwrap_or(b"chng")))
        {
            self.app.event(Event::Signal { path, source, name, value });
        }
    }
}
