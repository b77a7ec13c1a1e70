//! The RS-485 link layer: a reliable byte stream between a controller and each of many stations on
//! one pair of wires. `docs/rs485-wire.md` specifies it.
//!
//! The wire format is stable. These types are not: firmware uses `shvhub_device::Bus`.

#[cfg(feature = "alloc")]
mod controller;
mod frame;
mod station;

#[cfg(feature = "alloc")]
pub use controller::{Controller, Counts, DeviceStatus, LinkKey, News, Status, Timing, Uid};
pub use frame::{FrameBytes, LEAD_IN, MAX_UID, VERSION};
pub use station::{Change, Station};
