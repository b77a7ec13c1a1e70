//! The errors that the broker sends in place of a device's response.

use shvhub_chainpack::Writer;
use shvhub_protocol::{Envelope, ErrorCode, RemoteError};

/// Keys of a response's body, and of the error in it. SHV leaves the last to the application.
const ERROR_KEY: u8 = 3;
const CODE_KEY: u8 = 1;
const MESSAGE_KEY: u8 = 2;
const DATA_KEY: u8 = 3;

/// Why a call has no response. The error has the same code as a device's own, so its data tells them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Interruption {
    DeviceLeft,
    TimedOut,
    /// The caller is a service, and too many responses wait for it already.
    Congested,
    /// The response was malformed or too large.
    Rejected,
}

impl Interruption {
    const ALL: [Self; 4] = [Self::DeviceLeft, Self::TimedOut, Self::Congested, Self::Rejected];

    fn name(self) -> &'static str {
        match self {
            Self::DeviceLeft => "deviceLeft",
            Self::TimedOut => "timedOut",
            Self::Congested => "congested",
            Self::Rejected => "rejected",
        }
    }

    pub(super) fn message(self) -> &'static str {
        match self {
            Self::DeviceLeft => "the device left before it answered",
            Self::TimedOut => "the device did not answer within limits.callTimeout",
            Self::Congested => "the response was dropped, as too many wait for this service",
            Self::Rejected => "the response was dropped",
        }
    }

    /// `None` for an error of the device's own.
    pub(crate) fn of(error: RemoteError<'_>) -> Option<Self> {
        if error.code() != ErrorCode::METHOD_CALL_EXCEPTION {
            return None;
        }
        match error.raw().int_field(DATA_KEY.into()) {
            Some(data) => Self::ALL.into_iter().find(|cause| data.as_str() == Some(cause.name())),
            // Earlier releases, which may be further down a chain, send only the text.
            None => Self::ALL.into_iter().find(|cause| error.message() == cause.message()),
        }
    }

    pub(super) fn write(self, response: Envelope<'_, Vec<u8>>, message: &str) {
        let mut body = Writer::new(Vec::new());
        body.imap().small_int(ERROR_KEY).imap();
        body.small_int(CODE_KEY).int(ErrorCode::METHOD_CALL_EXCEPTION.0.into());
        body.small_int(MESSAGE_KEY).str(message);
        body.small_int(DATA_KEY).str(self.name());
        body.end().end();
        response.encoded_body(body.sink());
    }
}
