//! The header's error codes.

use shvhub_device::{Error, SendError, chainpack};

pub(crate) const OK: i32 = 0;
pub(crate) const ARGUMENT: i32 = -1;
pub(crate) const MEMORY: i32 = -2;
pub(crate) const IN_CALLBACK: i32 = -3;
pub(crate) const WRONG_TYPE: i32 = -4;
pub(crate) const OUT_OF_RANGE: i32 = -5;
pub(crate) const OFFLINE: i32 = -6;
pub(crate) const BUSY: i32 = -7;
pub(crate) const TOO_LARGE: i32 = -8;
pub(crate) const NO_SLOT: i32 = -9;
pub(crate) const STALE: i32 = -10;
pub(crate) const LINK: i32 = -11;
pub(crate) const TIMED_OUT: i32 = -12;
pub(crate) const FAILED: i32 = -13;

/// A count or [`OK`], or an error code.
pub(crate) type Status = Result<i32, i32>;

pub(crate) fn flattened(work: impl FnOnce() -> Status) -> i32 {
    let (Ok(status) | Err(status)) = work();
    status
}

pub(crate) fn of_sending(error: SendError) -> i32 {
    match error {
        SendError::Offline => OFFLINE,
        SendError::Busy => BUSY,
        SendError::TooLarge => TOO_LARGE,
        SendError::NoSlot => NO_SLOT,
        _ => STALE,
    }
}

pub(crate) fn of_decoding(error: chainpack::Error) -> i32 {
    if error == chainpack::Error::OutOfRange { OUT_OF_RANGE } else { WRONG_TYPE }
}

/// What a caller is told of the status that a callback has returned.
pub(crate) fn to_outcome(status: i32, message: Option<&'static str>) -> Result<(), Error> {
    Err(match (status, message) {
        (OK.., _) => return Ok(()),
        (WRONG_TYPE | OUT_OF_RANGE, Some(message)) => Error::invalid_param(message),
        (WRONG_TYPE, None) => chainpack::Error::WrongType.into(),
        (OUT_OF_RANGE, None) => chainpack::Error::OutOfRange.into(),
        _ => Error::failed(message.unwrap_or("it has failed")),
    })
}
