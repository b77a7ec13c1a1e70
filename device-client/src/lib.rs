//! A Silicon Heaven RPC device for microcontrollers: no allocator, no `unsafe`, no atomics.
//!
//! Declare the device's nodes once. Logging in, keeping alive, `ls`, `dir`, access checks and
//! recovery after a fault follow from that.
//!
//! ```
//! use shvhub_device::{Access, Application, Device, Error, Login, Method, Property, Tree};
//!
//! struct Sensor { celsius: i16, peak: i16, period: u16 }
//!
//! impl Application for Sensor {
//!     const NAME: &str = "thermometer";
//!     const VERSION: &str = "1.0.0";
//!     const TREE: Tree<Self> = &[
//!         &Property::new("celsius", |s: &Self| s.celsius),
//!         &Property::new("period", |s: &Self| s.period).settable(|s, seconds| {
//!             s.period = Error::unless_within(seconds, 1..=3600)?;
//!             Ok(())
//!         }),
//!         &Method::new("", "takePeak", Access::COMMAND, |s: &mut Self, (): ()| {
//!             Ok(core::mem::replace(&mut s.peak, s.celsius))
//!         }),
//!     ];
//! }
//!
//! let (mut rx, mut tx) = ([0; 192], [0; 320]);
//! let login = Login::sha1("probe", "secret").device_id("cellar");
//! let mut device = Device::serial(Sensor { celsius: 0, peak: 0, period: 10 }, &login, &mut rx, &mut tx);
//!
//! device.update("celsius", |sensor| sensor.celsius = 12);
//! device.poll(0);
//! assert!(!device.output().is_empty(), "the login starts at once");
//! ```
//!
//! [`Device`] does no I/O and reads no clock; its page shows how to drive it by hand. A [`Bus`]
//! puts it on RS-485.
//!
//! | Feature | Adds |
//! |---|---|
//! | `blocking` (default) | `Device::service` and `BusDriver::service`, for a polling main loop over `embedded-io` |
//! | `async` | `AsyncDriver` and `BusDriver::turn`, for Embassy and other executors, over `embedded-io-async` |
//! | both | `Polled`, which lets a polling main loop use an asynchronous port |
//! | `derive` | `#[derive(Typed)]` for values and `#[derive(Group)]` for subtrees; see [`Typed`] and [`Group`] |
//! | `settings` | `Settings`, which keeps values in flash |
//! | `embassy-boot` | `EmbassyBoot`, an [`Updater`] for bootloaders that are built on that crate |
//! | `enrol` | `Login::enrol`, with the SHA-256 that it needs |
//! | `nor-flash` | `NorFile`, a [`Storage`] in `embedded-storage` NOR flash |
//! | `defmt` | log lines about the session, and `Format` for the error types |

#![no_std]
#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::panic))]

/// Logs through defmt, or not at all.
macro_rules! log {
    ($($arguments:tt)*) => {
        #[cfg(feature = "defmt")]
        defmt::info!($($arguments)*);
    };
}

mod application;
mod bus;
mod device;
#[cfg(any(feature = "async", feature = "blocking"))]
mod driver;
mod error;
mod group;
mod link;
mod login;
mod meaning;
mod outgoing;
mod session;
mod storage;
mod tree;
mod update;

pub use application::{Application, CallId, Event, Ticket};
pub use bus::{Answer, Bus};
pub use device::Device;
#[cfg(feature = "async")]
pub use driver::AsyncDriver;
#[cfg(all(feature = "async", feature = "blocking"))]
pub use driver::Polled;
#[cfg(any(feature = "async", feature = "blocking"))]
pub use driver::{AutoDirection, BusDriver, LinkError};
pub use error::{CallError, Error, SendError};
pub use group::{Group, Mount, Tracked};
pub use link::{Block, Faults, Framing, Serial};
pub use login::Login;
pub use meaning::{Fixed, Typed};
pub use outgoing::Outgoing;
#[cfg(feature = "derive")]
pub use shvhub_device_derive::{Group, Typed};
pub use shvhub_protocol::{Access, ErrorCode, MethodInfo, RemoteError, chainpack};
#[cfg(feature = "nor-flash")]
pub use storage::NorFile;
#[cfg(feature = "settings")]
pub use storage::Settings;
pub use storage::{FileKind, Storage};
pub use tree::{Alert, Alerts, Borrowable, BorrowedProperty, Call, DeviceInfo, File, Method, Node, Property, Tree};
#[cfg(feature = "embassy-boot")]
pub use update::EmbassyBoot;
pub use update::{Update, UpdateNodes, Updater, Upload};

/// For the derive macros and the C library. None of it is stable.
#[doc(hidden)]
pub mod __private {
    pub use crate::group::{Branch, Field, Member, Place, Signals, Trail, Visit};
    pub use crate::meaning::description::{Part, as_text, join, length};
    pub use crate::meaning::number::{Literal, Number, check_length, check_range, leaves_band};
    pub use crate::meaning::{decode_units, expect_imap};
    pub use crate::tree::{DEVICE_METHODS, below, route};

    pub const fn ticket(number: u32) -> crate::Ticket {
        crate::Ticket(number)
    }

    pub const fn ticket_number(ticket: crate::Ticket) -> u32 {
        ticket.0
    }

    pub const fn call_number(call: crate::CallId) -> u32 {
        call.0
    }
}
