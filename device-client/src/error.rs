use core::fmt;
use core::ops::RangeBounds;

use crate::{ErrorCode, RemoteError, chainpack};

/// The error that a method answers its caller with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    pub(crate) code: ErrorCode,
    pub(crate) message: &'static str,
}

impl Error {
    pub(crate) const NOT_FOUND: Self = Self::new(ErrorCode::METHOD_NOT_FOUND, "no such method, or no access");
    pub(crate) const WRONG_TYPE: Self = Self::invalid_param("wrong parameter type");
    pub(crate) const OUT_OF_RANGE: Self = Self::invalid_param("out of range");
    pub(crate) const NOT_IMPLEMENTED: Self = Self::new(ErrorCode::NOT_IMPLEMENTED, "not implemented");
    pub(crate) const RESULT_TOO_LARGE: Self = Self::failed("result too large for the device's buffer");

    /// An error with any code.
    pub const fn new(code: ErrorCode, message: &'static str) -> Self {
        Self { code, message }
    }

    /// The parameter does not suit the method.
    pub const fn invalid_param(message: &'static str) -> Self {
        Self::new(ErrorCode::INVALID_PARAM, message)
    }

    /// The method could not do its work.
    pub const fn failed(message: &'static str) -> Self {
        Self::new(ErrorCode::METHOD_CALL_EXCEPTION, message)
    }

    /// Gives `value` back if it is within `range`, and an InvalidParam error otherwise.
    pub fn unless_within<T: PartialOrd>(value: T, range: impl RangeBounds<T>) -> Result<T, Self> {
        if range.contains(&value) { Ok(value) } else { Err(Self::OUT_OF_RANGE) }
    }

    /// The code that the caller gets.
    pub const fn code(&self) -> ErrorCode {
        self.code
    }
}

/// A parameter that does not decode is the caller's mistake.
impl From<chainpack::Error> for Error {
    fn from(error: chainpack::Error) -> Self {
        match error {
            chainpack::Error::OutOfRange => Self::OUT_OF_RANGE,
            chainpack::Error::BufferFull => Self::RESULT_TOO_LARGE,
            _ => Self::WRONG_TYPE,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.message)
    }
}

impl core::error::Error for Error {}

#[cfg(feature = "defmt")]
impl defmt::Format for Error {
    fn format(&self, f: defmt::Formatter<'_>) {
        defmt::write!(f, "error {=i32}: {=str}", self.code.0, self.message);
    }
}

/// Why the device did not queue a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum SendError {
    /// The device is not logged in.
    Offline,
    /// Earlier messages fill the transmit buffer; try again when they have been sent.
    Busy,
    /// The message would not fit even into an empty transmit buffer.
    TooLarge,
    /// Every slot for calls or subscriptions is taken.
    NoSlot,
    /// The ticket's call has been answered or aborted.
    Stale,
}

impl fmt::Display for SendError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Offline => "not logged in",
            Self::Busy => "the transmit buffer is in use",
            Self::TooLarge => "the message is larger than the transmit buffer",
            Self::NoSlot => "every slot is taken",
            Self::Stale => "the call has already ended",
        })
    }
}

impl core::error::Error for SendError {}

/// Why a call that the device made gave no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallError<'a> {
    /// The callee or a broker answered with an error.
    Remote(RemoteError<'a>),
    /// No answer came in time.
    TimedOut,
    /// The session ended first.
    Offline,
    /// The answer was malformed, or larger than the receive buffer.
    Unreadable,
    /// A call from an [`Outgoing`](crate::Outgoing) is larger than the transmit buffer, or the
    /// device has no [room for calls](crate::Device::with_calls).
    NotSent(SendError),
}

#[cfg(feature = "defmt")]
impl defmt::Format for CallError<'_> {
    fn format(&self, f: defmt::Formatter<'_>) {
        match self {
            Self::Remote(error) => defmt::write!(f, "error {=i32}: {=str}", error.code().0, error.message()),
            Self::TimedOut => defmt::write!(f, "timed out"),
            Self::Offline => defmt::write!(f, "offline"),
            Self::Unreadable => defmt::write!(f, "unreadable answer"),
            Self::NotSent(error) => defmt::write!(f, "not sent: {}", error),
        }
    }
}
