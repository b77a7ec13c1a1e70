//! What both ends of a Silicon Heaven RPC 3 link share: messages, framing and the login hash.
//!
//! Nothing here does I/O or reads a clock, and only the RS-485 controller (feature `alloc`) allocates.
//!
//! ```
//! use shvhub_protocol::chainpack::{SliceSink, Writer};
//! use shvhub_protocol::{Body, Envelope, Message};
//!
//! let mut buffer = [0; 64];
//! let mut writer = Writer::new(SliceSink::new(&mut buffer));
//! Envelope::begin(&mut writer).request_id(7).method("set").path("pump/speed").param(&1200);
//!
//! let message = Message::parse(writer.into_sink().finish()?)?;
//! assert_eq!(message.header.path, b"pump/speed");
//! assert!(matches!(message.body, Body::Request(param) if param.as_int() == Some(1200)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![no_std]
#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::panic))]

#[cfg(feature = "alloc")]
extern crate alloc;

mod access;
mod body;
mod discovery;
mod envelope;
mod error;
pub mod framing;
mod header;
#[doc(hidden)]
pub mod image;
pub mod login;
#[doc(hidden)]
pub mod rs485;

pub use access::Access;
pub use body::{Body, Message, RemoteError};
pub use discovery::MethodInfo;
pub use envelope::Envelope;
pub use error::{ErrorCode, MessageError};
pub use header::Header;
pub use shvhub_chainpack as chainpack;

/// The payload of the frame that ends a session without ending the link. It is never answered.
pub const RESET_SESSION: &[u8] = &[0];

/// The version of SHV RPC that this crate implements: major and minor.
pub const SHV_VERSION: (u8, u8) = (3, 0);

/// The first byte of a payload that holds a ChainPack message.
const CHAINPACK_FORMAT: u8 = 1;

/// Keys of a message's meta and body (SHV "RPC Message").
mod key {
    pub(crate) const TYPE_ID: u8 = 1;
    pub(crate) const NAMESPACE_ID: u8 = 2;
    pub(crate) const REQUEST_ID: u8 = 8;
    pub(crate) const PATH: u8 = 9;
    pub(crate) const METHOD: u8 = 10;
    pub(crate) const CALLER_IDS: u8 = 11;
    pub(crate) const REV_CALLER_IDS: u8 = 13;
    pub(crate) const ACCESS: u8 = 14;
    pub(crate) const USER_ID: u8 = 16;
    pub(crate) const ACCESS_LEVEL: u8 = 17;
    pub(crate) const SOURCE: u8 = 19;

    pub(crate) const PARAM: u8 = 1;
    pub(crate) const RESULT: u8 = 2;
    pub(crate) const ERROR: u8 = 3;
    pub(crate) const DELAY: u8 = 4;
    pub(crate) const ABORT: u8 = 5;

    pub(crate) const ERROR_CODE: u8 = 1;
    pub(crate) const ERROR_MESSAGE: u8 = 2;

    /// The number of a key, if it is one that could be known.
    #[inline]
    pub(crate) fn number(key: crate::chainpack::Raw<'_>) -> Option<u8> {
        key.as_int()?.try_into().ok()
    }
}
