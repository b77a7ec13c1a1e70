//! What the controller tells its owner.

use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

/// Names one stream, and never a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkKey(pub(super) u64);

/// A station's unique ID. It is shown in hexadecimal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Uid(pub(super) Vec<u8>);

impl fmt::Display for Uid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Something that the owner has to act on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum News {
    /// A stream has begun.
    Joined(LinkKey, Uid),
    /// There is something to read, or room to write.
    Ready(LinkKey),
    /// The stream has ended for this reason.
    Left(LinkKey, &'static str),
}

/// Totals of a bus or of one device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Stream bytes received.
    pub bytes_in: u64,
    /// Stream bytes delivered.
    pub bytes_out: u64,
    /// Turns granted.
    pub polls: u64,
    /// Turns that brought no valid answer.
    pub retries: u64,
    /// Those of them that brought a damaged one.
    pub errors: u64,
    /// Valid frames outside their turn.
    pub out_of_turn: u64,
}

/// One device that is on the bus, or was until lately.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceStatus {
    /// Which.
    pub uid: Uid,
    /// `online`, `silent`, `dead` or `left`.
    pub state: &'static str,
    /// What somebody should look into.
    pub problem: Option<&'static str>,
    /// Since it was first seen.
    pub counts: Counts,
}

/// The state of a bus.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// In the order of their IDs.
    pub devices: Vec<DeviceStatus>,
    /// What somebody should look into.
    pub problem: Option<&'static str>,
    /// Of all devices together.
    pub counts: Counts,
    /// Bytes that were part of no valid frame.
    pub noise_bytes: u64,
    /// The share of the last second or so that went to turns with data in them.
    pub load_percent: u8,
    /// The longest that a device has lately had to wait for its turn.
    pub round: Duration,
}
