//! The two buffers, and the framing between them and the wire.

use core::marker::PhantomData;

use shvhub_protocol::framing::{Event, STALL_MILLIS, block, serial};

use crate::SendError;
use crate::chainpack::{self, Sink, SliceSink, Writer};

/// How messages are told apart on the wire: [`Serial`] or [`Block`].
pub trait Framing: sealed::Framing {}

mod sealed {
    use super::{Event, Sink, chainpack};

    pub trait Framing: Default {
        /// The link outlives its sessions, and can lose or damage bytes.
        const IS_LINE: bool;
        fn decode(&mut self, byte: u8, payload: &mut impl Sink) -> Option<Event>;
        fn in_frame(&self) -> bool;
        fn encode(buffer: &mut [u8], length: usize) -> Result<usize, chainpack::Error>;
    }
}

macro_rules! framing {
    ($(#[$doc:meta])* $name:ident, $module:ident, $is_line:expr) => {
        $(#[$doc])*
        #[derive(Debug, Default)]
        pub struct $name($module::Decoder);

        impl Framing for $name {}

        impl sealed::Framing for $name {
            const IS_LINE: bool = $is_line;

            fn decode(&mut self, byte: u8, payload: &mut impl Sink) -> Option<Event> {
                self.0.push(byte, payload)
            }

            fn in_frame(&self) -> bool {
                self.0.in_frame()
            }

            fn encode(buffer: &mut [u8], length: usize) -> Result<usize, chainpack::Error> {
                $module::frame_in_place(buffer, length)
            }
        }
    };
}

framing!(
    /// Framing with escapes and a CRC, for UARTs and USB serial.
    Serial, serial, true
);
framing!(
    /// Framing by length, for TCP.
    Block, block, false
);

/// What went wrong on the link since start-up. The counts wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Faults {
    /// Frames that arrived damaged or incomplete.
    pub bad_frames: u16,
    /// Messages that did not fit into the receive or the transmit buffer.
    pub oversized: u16,
}

pub(crate) fn count(counter: &mut u16) {
    *counter = counter.wrapping_add(1);
}

/// Keeps the start of a payload, however long that is.
struct Payload<'a> {
    buffer: &'a mut [u8],
    length: usize,
}

impl Sink for Payload<'_> {
    fn put(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if let Some(slot) = self.buffer.get_mut(self.length) {
                *slot = byte;
            }
            self.length = self.length.saturating_add(1);
        }
    }
}

/// The one incoming message.
pub(crate) struct Inbox<'a, F> {
    framing: F,
    payload: Payload<'a>,
    complete: bool,
    times_cleared: u8,
    /// Milliseconds until a frame in progress is given up.
    patience: u32,
}

impl<'a, F: Framing> Inbox<'a, F> {
    pub(crate) fn new(buffer: &'a mut [u8]) -> Self {
        let payload = Payload { buffer, length: 0 };
        Self { framing: F::default(), payload, complete: false, times_cleared: 0, patience: 0 }
    }

    /// Returns false if the byte ended a frame that is of no use.
    pub(crate) fn push(&mut self, byte: u8) -> bool {
        self.patience = STALL_MILLIS;
        let Some(event) = self.framing.decode(byte, &mut self.payload) else { return true };
        self.complete = event == Event::Frame;
        if !self.complete {
            self.payload.length = 0;
        }
        matches!(event, Event::Frame | Event::Noise)
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.complete
    }

    /// As much of the payload as the buffer took.
    pub(crate) fn payload(&self) -> &[u8] {
        self.payload.buffer.get(..self.payload.length).unwrap_or(self.payload.buffer)
    }

    pub(crate) fn is_cut_short(&self) -> bool {
        self.payload.length > self.capacity()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.payload.buffer.len()
    }

    pub(crate) fn clear(&mut self) {
        (self.framing, self.payload.length, self.complete) = (F::default(), 0, false);
        self.times_cleared = self.times_cleared.wrapping_add(1);
    }

    /// The count wraps.
    #[cfg(feature = "blocking")]
    pub(crate) fn times_cleared(&self) -> u8 {
        self.times_cleared
    }

    pub(crate) fn renew_patience(&mut self) {
        self.patience = STALL_MILLIS;
    }

    pub(crate) fn elapse(&mut self, millis: u32) {
        self.patience = self.patience.saturating_sub(millis);
    }

    /// Milliseconds until the frame in progress counts as stalled.
    pub(crate) fn patience(&self) -> Option<u32> {
        self.framing.in_frame().then_some(self.patience)
    }
}

pub(crate) type Draft<'b> = Writer<SliceSink<'b>>;

/// Finished frames that wait for the wire.
pub(crate) struct Outbox<'a, F> {
    buffer: &'a mut [u8],
    start: usize,
    end: usize,
    framing: PhantomData<F>,
}

impl<'a, F: Framing> Outbox<'a, F> {
    pub(crate) fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, start: 0, end: 0, framing: PhantomData }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.end == 0
    }

    pub(crate) fn pending(&self) -> &[u8] {
        self.buffer.get(self.start..self.end).unwrap_or_default()
    }

    pub(crate) fn consume(&mut self, count: usize) {
        self.start = self.start.saturating_add(count);
        if self.start >= self.end {
            self.clear();
        }
    }

    pub(crate) fn clear(&mut self) {
        (self.start, self.end) = (0, 0);
    }

    /// Queues the payload that `write` produces.
    pub(crate) fn push(&mut self, write: impl FnOnce(&mut Draft<'_>)) -> Result<(), SendError> {
        let mut draft = self.draft();
        write(&mut draft);
        let length = draft.sink().position();
        self.commit(length)
    }

    /// Queues bytes that need no framing, in place of everything that waits.
    pub(crate) fn replace(&mut self, bytes: &[u8]) {
        let mut sink = SliceSink::new(self.buffer);
        sink.put(bytes);
        (self.start, self.end) = (0, sink.finish().map_or(0, <[u8]>::len));
    }

    /// The free space, to write a payload in. Nothing is queued before [`commit`](Self::commit).
    pub(crate) fn draft(&mut self) -> Draft<'_> {
        Writer::new(SliceSink::new(self.free()))
    }

    pub(crate) fn commit(&mut self, length: usize) -> Result<(), SendError> {
        let no_room = if self.is_empty() { SendError::TooLarge } else { SendError::Busy };
        self.end += F::encode(self.free(), length).map_err(|_| no_room)?;
        Ok(())
    }

    fn free(&mut self) -> &mut [u8] {
        self.buffer.get_mut(self.end..).unwrap_or_default()
    }
}
