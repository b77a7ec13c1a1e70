//! What lies between a wire and a program on the host.

use std::collections::VecDeque;
use std::time::Duration;

use crate::transmitter::Transmitter;

/// A full USB packet goes at once.
const PACKET: usize = 62;

/// The habits of a serial or RS-485 adapter.
#[derive(Clone, Copy, Debug, Default)]
pub struct Adapter {
    /// Received bytes are handed over in clumps, this far apart. Bytes to send wait up to 1 ms.
    pub delay: Duration,
    /// On a bus, it receives what it sends.
    pub echo: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Buffers {
    pub(crate) adapter: Adapter,
    pub(crate) transmitter: Transmitter,
    to_send: VecDeque<(Duration, Vec<u8>)>,
    received: Vec<u8>,
    hand_over_at: Option<Duration>,
}

impl Buffers {
    pub(crate) fn new(adapter: Adapter) -> Self {
        Self { adapter, ..Self::default() }
    }

    /// How many of the program's bytes have not left in full.
    pub(crate) fn unsent(&self) -> usize {
        self.transmitter.unsent() + self.to_send.iter().map(|(_, bytes)| bytes.len()).sum::<usize>()
    }

    pub(crate) fn write(&mut self, bytes: &[u8], now: Duration) {
        self.to_send.push_back((now + self.adapter.delay.min(Duration::from_millis(1)), bytes.into()));
    }

    pub(crate) fn discard_output(&mut self) {
        self.to_send.clear();
        self.transmitter.discard();
    }

    pub(crate) fn hear(&mut self, byte: u8, now: Duration) {
        self.received.push(byte);
        let period = self.adapter.delay.as_nanos().max(1) as u64;
        let next_clump = Duration::from_nanos((now.as_nanos() as u64).next_multiple_of(period));
        self.hand_over_at = Some(if self.received.len() >= PACKET { now } else { next_clump });
    }

    pub(crate) fn next_due(&self) -> Duration {
        let due = [self.to_send.front().map(|&(at, _)| at), self.hand_over_at, self.transmitter.next_due()];
        due.into_iter().flatten().min().unwrap_or(Duration::MAX)
    }

    pub(crate) fn take_to_send(&mut self, now: Duration) -> Option<Vec<u8>> {
        self.to_send.pop_front_if(|(at, _)| *at <= now).map(|(_, bytes)| bytes)
    }

    pub(crate) fn take_received(&mut self, now: Duration) -> Option<Vec<u8>> {
        self.hand_over_at.take_if(|at| *at <= now).map(|_| std::mem::take(&mut self.received))
    }
}
