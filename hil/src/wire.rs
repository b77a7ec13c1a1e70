//! What a receiver makes of a byte, and the bit errors that hit it on the way.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// One byte as a UART has received it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Character {
    pub(crate) byte: u8,
    /// Its stop bit was missing.
    pub(crate) has_error: bool,
}

/// The seeded randomness of a wire.
#[derive(Debug)]
pub(crate) struct Interference {
    random: SmallRng,
    /// The chance for a byte to be hit.
    byte_error_rate: f64,
    damaged_bytes: u64,
}

impl Interference {
    pub(crate) fn new(seed: u64) -> Self {
        Self { random: SmallRng::seed_from_u64(seed), byte_error_rate: 0.0, damaged_bytes: 0 }
    }

    pub(crate) fn set_bit_error_rate(&mut self, rate: f64) {
        self.byte_error_rate = 1.0 - (1.0 - rate).powi(10);
    }

    pub(crate) fn damaged_bytes(&self) -> u64 {
        self.damaged_bytes
    }

    pub(crate) fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.random.random_bool(probability)
    }

    /// An error in a data bit flips it, one in the stop bit is a framing error, and one in the start
    /// bit loses the byte.
    pub(crate) fn pass(&mut self, byte: u8) -> Option<Character> {
        if !self.chance(self.byte_error_rate) {
            return Some(Character { byte, has_error: false });
        }
        self.damaged_bytes += 1;
        match self.random.random_range(0..10) {
            bit @ 0..8 => Some(Character { byte: byte ^ (1 << bit), has_error: false }),
            8 => Some(Character { byte, has_error: true }),
            _ => None,
        }
    }

    /// What receivers make of drivers that fight, or of a false start bit.
    pub(crate) fn garbage(&mut self) -> Character {
        Character { byte: self.random.random(), has_error: self.random.random_bool(0.5) }
    }
}
