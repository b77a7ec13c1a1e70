//! The receiving half of a UART: a FIFO in the hardware, and the ring that an interrupt moves it to.

use std::collections::VecDeque;
use std::time::Duration;

use embedded_io::ErrorKind;

use super::hal::{Hal, OnLineError};
use crate::wire::Character;

pub(super) struct Receiver {
    hal: Hal,
    fifo: VecDeque<Character>,
    ring: VecDeque<u8>,
    is_masked: bool,
    has_error: bool,
    /// The next byte that gets in carries the flag of an overrun before it.
    has_overrun: bool,
    /// Counts the interrupts that wake a read which waits.
    wakes: u64,
    idle_at: Option<Duration>,
    lost_bytes: u64,
}

impl Receiver {
    pub(super) fn new(hal: Hal) -> Self {
        Self {
            hal,
            fifo: VecDeque::new(),
            ring: VecDeque::new(),
            is_masked: false,
            has_error: false,
            has_overrun: false,
            wakes: 0,
            idle_at: None,
            lost_bytes: 0,
        }
    }

    pub(super) fn lost_bytes(&self) -> u64 {
        self.lost_bytes
    }

    pub(super) fn wakes(&self) -> u64 {
        self.wakes
    }

    pub(super) fn is_ready(&self) -> bool {
        !self.ring.is_empty()
    }

    pub(super) fn next_due(&self) -> Option<Duration> {
        self.idle_at
    }

    pub(super) fn hear(&mut self, mut character: Character, byte_time: Duration, now: Duration) {
        if self.hal.idle_bits > 0 {
            // A byte that follows at once has begun by then, so the line is not idle.
            self.idle_at = Some(now + byte_time * (self.hal.idle_bits + 1) / 10);
        }
        if self.fifo.len() == self.hal.receive_fifo {
            return self.overrun();
        }
        character.has_error |= std::mem::take(&mut self.has_overrun) && self.hal.on_line_error == OnLineError::Mask;
        self.fifo.push_back(character);
        if self.fifo.len() >= self.hal.fifo_threshold && !self.is_masked {
            self.interrupt();
        }
    }

    fn overrun(&mut self) {
        self.lost_bytes += 1;
        self.has_overrun = true;
        if self.hal.overrun_empties_ring {
            self.lost_bytes += self.ring.drain(..).count() as u64;
            self.has_error = true;
            self.interrupt();
        }
    }

    pub(super) fn advance(&mut self, now: Duration) {
        if self.idle_at.take_if(|at| *at <= now).is_some() && !self.is_masked {
            self.interrupt();
            self.wakes += u64::from(self.is_ready());
        }
    }

    /// The interrupt handler. In embassy-rp every write runs it too, masked or not.
    pub(super) fn interrupt(&mut self) {
        while self.ring.len() < self.hal.ring
            && let Some(character) = self.fifo.pop_front()
        {
            if !character.has_error || self.hal.on_line_error == OnLineError::Deliver {
                self.ring.push_back(character.byte);
                continue;
            }
            self.has_error = true;
            if self.hal.on_line_error == OnLineError::Mask {
                self.is_masked = true;
                break;
            }
        }
        self.wakes += u64::from(self.has_error || self.ring.len() >= self.hal.wake_threshold);
    }

    /// `None` if a read has to wait.
    pub(super) fn read(&mut self, buffer: &mut [u8]) -> Option<Result<usize, ErrorKind>> {
        if buffer.is_empty() {
            return Some(Ok(0));
        }
        let error_is_next = self.ring.is_empty() || self.hal.on_line_error == OnLineError::Report;
        let outcome = if error_is_next && std::mem::take(&mut self.has_error) {
            Err(ErrorKind::InvalidData)
        } else if self.ring.is_empty() {
            return None;
        } else {
            std::io::Read::read(&mut self.ring, buffer).map_err(|_| ErrorKind::Other)
        };

        self.is_masked = false;
        if self.fifo.len() >= self.hal.fifo_threshold || (self.idle_at.is_none() && !self.fifo.is_empty()) {
            self.interrupt();
        }
        Some(outcome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTE: Duration = Duration::from_millis(1);

    fn hear(receiver: &mut Receiver, count: usize, has_error: bool) {
        for _ in 0..count {
            receiver.hear(Character { byte: 7, has_error }, BYTE, Duration::ZERO);
        }
        receiver.advance(Duration::from_secs(1));
    }

    #[test]
    fn what_fits_neither_ring_nor_fifo_is_lost() {
        let mut receiver = Receiver::new(Hal::EMBASSY_RP);
        hear(&mut receiver, 300, false);
        assert_eq!(receiver.lost_bytes(), 300 - 256 - 32);
    }

    #[test]
    fn a_line_error_masks_embassy_rp_until_a_read_and_read_ready_hides_it() {
        let mut receiver = Receiver::new(Hal::EMBASSY_RP);
        hear(&mut receiver, 1, true);
        hear(&mut receiver, 5, false);
        assert_eq!(receiver.read(&mut []), Some(Ok(0)));
        assert!(!receiver.is_ready());
        assert_eq!(receiver.read(&mut [0; 8]), Some(Err(ErrorKind::InvalidData)));
        assert_eq!(receiver.read(&mut [0; 8]), Some(Ok(5)));
    }
}
