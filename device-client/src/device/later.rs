//! Calls to the device that are answered later.

use shvhub_protocol::{Envelope, Header};

use super::Device;
use crate::chainpack::{Encode, Sink, SliceSink, Writer};
use crate::link::{Draft, Outbox};
use crate::tree::Offer;
use crate::{Application, Error, Event, Framing, SendError, Ticket};

/// The open header of a response, which says whom it is for. This is room for any request ID and
/// the caller IDs of five brokers or more.
pub(super) type Address = heapless::Vec<u8, 52>;

struct Owed {
    ticket: Ticket,
    address: Address,
    progress: f32,
    /// The properties that the method changes.
    changes: &'static [&'static str],
}

pub(super) struct Later<const N: usize> {
    slots: [Option<Owed>; N],
    issued: u32,
}

impl<'a, A: Application, F: Framing, const C: usize, const S: usize> Device<'a, A, F, C, 0, S> {
    /// Makes room for `N` calls to wait for their [reply](Self::reply) at once. Further ones are
    /// answered with TryAgainLater.
    pub fn with_late_replies<const N: usize>(self) -> Device<'a, A, F, C, N, S> {
        let Self { inbox, core, calls, subscriptions, .. } = self;
        Device { inbox, core, calls, later: Later::new(), subscriptions }
    }
}

impl<A: Application, F: Framing, const C: usize, const L: usize, const S: usize> Device<'_, A, F, C, L, S> {
    /// Answers a call to a [`Method::later`](crate::Method::later). After [`SendError::Busy`] the
    /// call is still open; a result that is too large reaches the caller as an error.
    pub fn reply<T: Encode>(&mut self, ticket: Ticket, outcome: Result<T, Error>) -> Result<(), SendError> {
        const { assert!(L > 0, "make room for late replies with `Device::with_late_replies`") };
        let address = self.later.get(ticket)?.address.clone();
        let sent = match outcome {
            Ok(result) => self.send(|out| resume(out, &address).result(&result)),
            Err(error) => self.send(|out| resume(out, &address).error(error.code, error.message)),
        };
        if sent != Err(SendError::Busy) {
            self.close_late_reply(ticket, sent);
        }
        sent
    }

    /// The work is done, and its reply has been `sent` or never can be. Work that has failed may
    /// have changed something too, so its properties are signalled either way.
    pub(super) fn close_late_reply(&mut self, ticket: Ticket, sent: Result<(), SendError>) {
        if sent == Err(SendError::TooLarge) {
            let Error { code, message } = Error::RESULT_TOO_LARGE;
            self.later.answer(ticket, &mut self.core.outbox, |reply| reply.error(code, message)).ok();
        }
        for path in self.later.get(ticket).map_or(&[][..], |owed| owed.changes) {
            self.changed(path);
        }
        self.later.remove(ticket);
    }

    /// Tells the caller that its call is still running, and how far it is, from 0 to 1. If the link
    /// is busy, the figure is kept for when the caller asks.
    pub fn progress(&mut self, ticket: Ticket, progress: f32) -> Result<(), SendError> {
        const { assert!(L > 0, "make room for late replies with `Device::with_late_replies`") };
        let owed = self.later.get(ticket)?;
        owed.progress = progress;
        let address = owed.address.clone();
        self.send(|out| resume(out, &address).delay(progress.into()))
    }
}

fn resume<'w, 'b>(out: &'w mut Draft<'b>, address: &Address) -> Envelope<'w, SliceSink<'b>> {
    out.sink().put(address);
    Envelope::resume(out)
}

impl<const N: usize> Later<N> {
    pub(super) fn new() -> Self {
        Self { slots: [const { None }; N], issued: 0 }
    }

    pub(super) fn address(request: &Header<'_>) -> Option<Address> {
        if N == 0 {
            return None;
        }
        let mut address = Address::new();
        address.resize(address.capacity(), 0).ok()?;
        let mut writer = Writer::new(SliceSink::new(&mut address));
        Envelope::reply(&mut writer, request).suspend();
        let length = writer.into_sink().finish().ok()?.len();
        address.truncate(length);
        Some(address)
    }

    pub(super) fn find(&self, address: &Address) -> Option<(Ticket, f32)> {
        let owed = self.slots.iter().flatten().find(|owed| owed.address == *address)?;
        Some((owed.ticket, owed.progress))
    }

    pub(super) fn offer(&mut self) -> Option<Offer> {
        self.slots.iter().find(|slot| slot.is_none())?;
        self.issued = self.issued.wrapping_add(1);
        Some(Offer { ticket: Ticket(self.issued), is_taken: false, changes: &[] })
    }

    pub(super) fn insert(&mut self, Offer { ticket, changes, .. }: Offer, address: Address) {
        if let Some(slot) = self.slots.iter_mut().find(|slot| slot.is_none()) {
            *slot = Some(Owed { ticket, address, progress: 0.0, changes });
        }
    }

    /// Queues a response to the ticket's call, which stays open.
    pub(super) fn answer<F: Framing>(
        &mut self,
        ticket: Ticket,
        outbox: &mut Outbox<'_, F>,
        write: impl FnOnce(Envelope<'_, SliceSink<'_>>),
    ) -> Result<(), SendError> {
        let address = &self.get(ticket)?.address;
        outbox.push(|out| write(resume(out, address)))
    }

    pub(super) fn abort(&mut self, ticket: Ticket, app: &mut impl Application) {
        self.remove(ticket);
        app.event(Event::Aborted(ticket));
    }

    pub(super) fn abort_all(&mut self, app: &mut impl Application) {
        for owed in self.slots.iter_mut().filter_map(Option::take) {
            app.event(Event::Aborted(owed.ticket));
        }
    }

    fn get(&mut self, ticket: Ticket) -> Result<&mut Owed, SendError> {
        self.slots.iter_mut().flatten().find(|owed| owed.ticket == ticket).ok_or(SendError::Stale)
    }

    fn remove(&mut self, ticket: Ticket) {
        for slot in &mut self.slots {
            slot.take_if(|owed| owed.ticket == ticket);
        }
    }
}
