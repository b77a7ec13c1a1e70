//! Moving bytes between a [`Device`](crate::Device) and a port.

#[cfg(feature = "async")]
mod asynchronous;
#[cfg(feature = "blocking")]
mod blocking;
mod bus;
#[cfg(all(feature = "async", feature = "blocking"))]
mod polled;

use core::fmt;

#[cfg(feature = "async")]
pub use asynchronous::AsyncDriver;
pub use bus::{AutoDirection, BusDriver};
#[cfg(all(feature = "async", feature = "blocking"))]
pub use polled::Polled;

/// The most that is written to a UART at once where the HAL may take all or nothing. That of
/// embassy-stm32 never takes more than its whole transmit buffer holds.
const SMALL_WRITE: usize = 16;

/// Why a driver stopped. On a serial line, carry on: the device recovers by itself. On TCP, close
/// the connection and call [`Device::link_closed`](crate::Device::link_closed).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum LinkError<E> {
    /// The port failed.
    Io(E),
    /// The other side closed the connection, or the device has given it up.
    Closed,
}

impl<E> From<E> for LinkError<E> {
    fn from(error: E) -> Self {
        Self::Io(error)
    }
}

impl<E: fmt::Display> fmt::Display for LinkError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(f),
            Self::Closed => f.write_str("the connection has ended"),
        }
    }
}

impl<E: core::error::Error> core::error::Error for LinkError<E> {}

fn at_most(bytes: &[u8], count: usize) -> &[u8] {
    bytes.get(..count).unwrap_or(bytes)
}

/// A read or write of no bytes is the end of the stream.
fn transferred<E>(count: Result<usize, E>) -> Result<usize, LinkError<E>> {
    match count? {
        0 => Err(LinkError::Closed),
        count => Ok(count),
    }
}
