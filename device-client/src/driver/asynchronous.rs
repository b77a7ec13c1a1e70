use core::future::ready;
use core::ops::Range;
use core::pin::pin;

use embassy_futures::select::{Either, select};
use embassy_futures::yield_now;
use embedded_hal_async::delay::DelayNs;
use embedded_io_async::{Read, Write};

use super::{LinkError, SMALL_WRITE, at_most, transferred};
use crate::{Application, Device, Framing};

/// One byte short of a full USB packet, which the host would hold back until a shorter one follows.
const LARGE_WRITE: usize = 63;

/// Runs a [`Device`] over an asynchronous port.
pub struct AsyncDriver<P, D> {
    port: P,
    delay: D,
    clock: fn() -> u32,
    /// One full-speed USB packet.
    input: [u8; 64],
    unread: Range<usize>,
    unflushed: bool,
    /// The most that is written to a serial port at once.
    write_size: usize,
    writes_eagerly: bool,
}

impl<P: Read + Write, D: DelayNs> AsyncDriver<P, D> {
    /// `clock` gives milliseconds; with Embassy, `|| Instant::now().as_millis() as u32`.
    pub fn new(port: P, delay: D, clock: fn() -> u32) -> Self {
        Self {
            port,
            delay,
            clock,
            input: [0; 64],
            unread: 0..0,
            unflushed: false,
            write_size: LARGE_WRITE,
            writes_eagerly: false,
        }
    }

    /// For a serial port whose `write` takes the bytes at once and only then waits, as esp-hal's
    /// `UsbSerialJtag` does. With this, [`turn`](Self::turn) is cancel-safe on such a port too.
    #[must_use]
    pub fn with_eager_writes(mut self) -> Self {
        self.writes_eagerly = true;
        self
    }

    /// The port, to wait for a connection on.
    pub fn port(&mut self) -> &mut P {
        &mut self.port
    }

    /// Waits for one thing to happen (input, room for output or a timer) and deals with it. Call
    /// it in a loop.
    ///
    /// It is cancel-safe if the port's `read` and `write` are, as those of buffered UARTs, USB
    /// endpoints and TCP sockets are: nothing is lost or doubled when `select` drops it.
    pub async fn turn<A: Application, F: Framing, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, F, C, L, S>,
    ) -> Result<(), LinkError<P::Error>> {
        if self.feed(device) {
            return Ok(());
        }
        let sleep = device.poll((self.clock)());
        if device.wants_new_link() {
            self.unread = 0..0;
            return Err(LinkError::Closed);
        }
        let has_output = !device.output().is_empty();
        if self.unflushed && (F::IS_LINE || !has_output) {
            // Each write to a serial port is flushed before the next. embassy-stm32 would never wake
            // a write that has to wait for room.
            if let Either::First(flushed) = select(self.port.flush(), self.delay.delay_ms(sleep)).await {
                self.unflushed = false;
                flushed?;
            }
        } else if has_output && F::IS_LINE {
            self.read_what_waits(device).await?;
            self.write_to_line(device).await?;
            self.feed(device);
        } else if has_output {
            self.unflushed = true;
            if let Either::First(count) = select(self.port.write(device.output()), self.delay.delay_ms(sleep)).await {
                device.sent(transferred(count)?);
                self.feed(device);
            }
        } else if self.unread.is_empty()
            && let Either::First(count) = select(self.port.read(&mut self.input), self.delay.delay_ms(sleep)).await
        {
            self.unread = 0..transferred(count)?;
            self.feed(device);
        }
        Ok(())
    }

    /// Keeps the UART from overrunning while the device has much to send.
    async fn read_what_waits<A: Application, F: Framing, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, F, C, L, S>,
    ) -> Result<(), P::Error> {
        while self.unread.is_empty()
            && let Either::First(count) = select(self.port.read(&mut self.input), ready(())).await
        {
            self.unread = 0..count?;
            if !self.feed(device) || !device.is_receiving() {
                break;
            }
        }
        Ok(())
    }

    async fn write_to_line<A: Application, F: Framing, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, F, C, L, S>,
    ) -> Result<(), LinkError<P::Error>> {
        if self.write_piece(device, self.write_size).await.is_ok() {
            return Ok(());
        }
        // embassy-stm32 refuses a write that is larger than its transmit buffer.
        self.write_piece(device, SMALL_WRITE).await?;
        self.write_size = SMALL_WRITE;
        Ok(())
    }

    /// The device's timers run meanwhile, but do not cancel the write: not every port allows that.
    async fn write_piece<A: Application, F: Framing, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, F, C, L, S>,
        size: usize,
    ) -> Result<(), LinkError<P::Error>> {
        let mut copy = [0; LARGE_WRITE];
        let Ok(length) = embedded_io::Read::read(&mut at_most(device.output(), size), &mut copy);
        let piece = at_most(&copy, length);
        if piece.is_empty() {
            return Ok(());
        }

        let mut write = pin!(self.port.write(piece));
        let count = loop {
            match select(&mut write, ready(())).await {
                Either::First(count) => break transferred(count)?,
                Either::Second(()) if self.writes_eagerly => break piece.len(),
                Either::Second(()) => {}
            }
            let sleep = device.poll((self.clock)());
            if !device.output().starts_with(piece) {
                // The session has ended. The next one starts by aborting any frame that was begun.
                return Ok(());
            }
            match select(&mut write, self.delay.delay_ms(sleep)).await {
                Either::First(count) => break transferred(count)?,
                Either::Second(()) => yield_now().await,
            }
        };
        device.sent(count);
        self.unflushed = true;
        Ok(())
    }

    /// Returns whether the device took anything, in which case the application may have work to do.
    fn feed<A: Application, F: Framing, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, F, C, L, S>,
    ) -> bool {
        let taken = device.receive(self.input.get(self.unread.clone()).unwrap_or_default(), (self.clock)());
        self.unread.start += taken;
        taken > 0
    }
}
