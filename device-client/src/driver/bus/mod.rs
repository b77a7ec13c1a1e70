//! Moving bytes between a [`Bus`] and a UART with an RS-485 transceiver.

#[cfg(feature = "async")]
mod asynchronous;
#[cfg(feature = "blocking")]
mod blocking;
mod timing;

use core::convert::Infallible;

use embedded_hal::digital::{ErrorType, OutputPin};

use crate::Bus;

/// Runs a device on an RS-485 bus: `service` in a polling main loop, `turn` under an executor.
///
/// Many HALs return from `flush` while bytes are still in the UART. So the driver-enable pin is
/// timed from the length of a byte, which the broker announces. For that `delay` has to be accurate
/// to within the bus's turnaround.
pub struct BusDriver<'a, P, E, D> {
    bus: Bus<'a>,
    port: P,
    enable: E,
    delay: D,
    clock: fn() -> u32,
    /// `None` unless the firmware vouches for its `flush`.
    hold_micros: Option<u32>,
    #[cfg(feature = "blocking")]
    silence: blocking::Silence,
}

impl<'a, P, E: OutputPin<Error = Infallible>, D> BusDriver<'a, P, E, D> {
    /// `enable` is the transceiver's DE pin, active high, or [`AutoDirection`]. `clock` gives
    /// milliseconds and must step by one.
    #[inline(always)] // Built in place: a second copy on the stack would count against small RAM.
    pub fn new(bus: Bus<'a>, port: P, mut enable: E, delay: D, clock: fn() -> u32) -> Self {
        let Ok(()) = enable.set_low();
        Self {
            bus,
            port,
            enable,
            delay,
            clock,
            hold_micros: None,
            #[cfg(feature = "blocking")]
            silence: blocking::Silence::default(),
        }
    }

    /// Releases the driver this long after the port's `flush` has returned, instead of timing it
    /// from the length of a byte. `hold(0)` suits a port whose `write` waits for the last stop bit.
    /// Time past the last bit must stay under the bus's turnaround.
    #[must_use]
    #[inline(always)] // As for `new`.
    pub fn hold(mut self, micros: u32) -> Self {
        self.hold_micros = Some(micros);
        self
    }

    /// The state of the link.
    pub fn bus(&self) -> &Bus<'a> {
        &self.bus
    }
}

/// In place of a pin, where the transceiver or the UART switches direction by itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct AutoDirection;

impl ErrorType for AutoDirection {
    type Error = Infallible;
}

impl OutputPin for AutoDirection {
    fn set_low(&mut self) -> Result<(), Infallible> {
        Ok(())
    }

    fn set_high(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

/// Lets go of the wire however sending ends: a driver left on would jam every other device.
struct Driving<'a, E: OutputPin<Error = Infallible>>(&'a mut E);

impl<'a, E: OutputPin<Error = Infallible>> Driving<'a, E> {
    fn start(enable: &'a mut E) -> Self {
        let Ok(()) = enable.set_high();
        Self(enable)
    }
}

impl<E: OutputPin<Error = Infallible>> Drop for Driving<'_, E> {
    fn drop(&mut self) {
        let Ok(()) = self.0.set_low();
    }
}
