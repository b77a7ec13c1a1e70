use core::convert::Infallible;

use embedded_hal::delay::DelayNs;
use embedded_hal::digital::OutputPin;
use embedded_io::{Read, ReadReady, Write};
use shvhub_protocol::rs485::LEAD_IN;

use super::timing::Backlog;
use super::{AutoDirection, BusDriver, Driving};
use crate::driver::{LinkError, transferred};
use crate::{Application, Block, Device};

/// A bus with a broker on it is seldom silent for this long.
const FIRST_SUSPICION_MILLIS: u32 = 256;
const MOST_DOUBLINGS: u8 = 4;

/// For how long nothing has been heard.
#[derive(Default)]
pub(super) struct Silence {
    since: Option<u32>,
    suspicions: u8,
    /// A receiver that was deaf has overrun meanwhile. It reports that as an error with its next
    /// byte, which makes it deaf again. So it is woken in every round until it hears something.
    was_deaf: bool,
}

impl Silence {
    /// Whether to suspect the receiver now. The longer the silence, the more seldom that is.
    fn is_suspicious(&mut self, now: u32) -> bool {
        let since = *self.since.get_or_insert(now);
        if now.wrapping_sub(since) < FIRST_SUSPICION_MILLIS << self.suspicions {
            return self.was_deaf;
        }
        self.since = None;
        self.was_deaf = false;
        self.suspicions = MOST_DOUBLINGS.min(self.suspicions + 1);
        true
    }
}

impl<P: Read + ReadReady + Write, E: OutputPin<Error = Infallible>, D: DelayNs> BusDriver<'_, P, E, D> {
    /// One turn of a polling main loop. Returns for how many milliseconds the loop may sleep or do
    /// other work, unless a byte arrives first. After an error, carry on.
    pub fn service<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, Block, C, L, S>,
    ) -> Result<u32, LinkError<P::Error>> {
        // A glitch is reported as an error, and the frame after it still has to be answered.
        let first_try = self.take_input(device);
        if first_try.is_err() {
            self.take_input(device)?;
        }
        self.answer(device)?;
        if self.silence.is_suspicious((self.clock)()) {
            let is_first_wake = !self.silence.was_deaf;
            if self.wake_receiver()? {
                self.take_input(device)?;
                self.silence.was_deaf = is_first_wake;
            }
        }
        let sleep = self.bus.poll(device, (self.clock)());
        first_try.map(|()| sleep)
    }

    fn take_input<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, Block, C, L, S>,
    ) -> Result<(), LinkError<P::Error>> {
        while self.port.read_ready()? {
            let mut chunk = [0; 16];
            let count = transferred(self.port.read(&mut chunk))?;
            self.silence = Silence::default();
            self.bus.receive(device, chunk.get(..count).unwrap_or_default(), (self.clock)());
        }
        Ok(())
    }

    fn answer<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &Device<'_, A, Block, C, L, S>,
    ) -> Result<(), LinkError<P::Error>> {
        let Some(mut answer) = self.bus.answer(device, (self.clock)()) else { return Ok(()) };
        let mut backlog = Backlog::new(&answer, self.hold_micros);
        self.delay.delay_us(answer.turnaround_micros());
        let driving = Driving::start(&mut self.enable);

        let mut byte = answer.next().unwrap_or_default();
        for following in answer {
            transferred(self.port.write(&[byte]))?;
            if let Some(backlog) = &mut backlog {
                backlog.add(1, (self.clock)());
            }
            byte = following;
        }
        if let Some(backlog) = &mut backlog {
            self.delay.delay_us(backlog.micros_until_idle((self.clock)()));
        }
        transferred(self.port.write(&[byte]))?;
        if let Some(backlog) = &backlog {
            self.delay.delay_us(backlog.last_byte_micros());
        }
        self.port.flush()?;
        self.delay.delay_us(self.hold_micros.unwrap_or(0));

        drop(driving);
        self.bus.answered((self.clock)());
        Ok(())
    }

    /// After a line error some HALs stop receiving until the next `read`, and leave `read_ready`
    /// false. Only a read of no bytes is sure not to block. embassy-rp ignores that one, but empties
    /// its FIFO whenever a byte is written. With the driver off, that byte does not reach the wire.
    /// A transceiver that switches by itself would send it, so there none is written.
    ///
    /// Returns whether that has brought input.
    fn wake_receiver(&mut self) -> Result<bool, LinkError<P::Error>> {
        self.bus.distrust_input();
        if typeid::of::<E>() != typeid::of::<AutoDirection>() {
            self.port.write(&[LEAD_IN])?;
        }
        self.port.read(&mut [])?;
        Ok(self.port.read_ready()?)
    }
}
