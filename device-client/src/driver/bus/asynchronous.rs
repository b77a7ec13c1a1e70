use core::convert::Infallible;
use core::future::ready;

use embassy_futures::select::{Either, select};
use embassy_futures::yield_now;
use embedded_hal::digital::OutputPin;
use embedded_hal_async::delay::DelayNs;
use embedded_io_async::{Read, Write};

use super::timing::Backlog;
use super::{BusDriver, Driving};
use crate::driver::{LinkError, SMALL_WRITE, at_most, transferred};
use crate::{Application, Block, Device};

/// How often a write that waits for room is tried again.
const RETRY_MICROS: u32 = 250;

impl<P: Read + Write, E: OutputPin<Error = Infallible>, D: DelayNs> BusDriver<'_, P, E, D> {
    /// Waits for input or a timer, and deals with it. Call it in a loop; after an error, carry on.
    ///
    /// It is cancel-safe if the port's `read` is, as that of a buffered UART is. Dropping it in
    /// mid-answer releases the driver, and the broker asks again.
    pub async fn turn<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, Block, C, L, S>,
    ) -> Result<(), LinkError<P::Error>> {
        let sleep = self.bus.poll(device, (self.clock)());
        // A glitch is reported as an error, and the frame around it still has to be answered.
        let first_try = self.wait_for_input(device, sleep).await;
        if first_try.is_err() {
            self.take_waiting_input(device).await?;
        }
        self.send_answer(device).await?;
        self.bus.poll(device, (self.clock)());
        first_try
    }

    async fn wait_for_input<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, Block, C, L, S>,
        millis: u32,
    ) -> Result<(), LinkError<P::Error>> {
        let mut chunk = [0; 32];
        if let Either::First(count) = select(self.port.read(&mut chunk), self.delay.delay_ms(millis)).await {
            self.bus.receive(device, at_most(&chunk, transferred(count)?), (self.clock)());
        }
        // Also after the timer: a read that waits in esp-hal lets bytes gather, and a new one takes them.
        self.take_waiting_input(device).await
    }

    async fn take_waiting_input<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, Block, C, L, S>,
    ) -> Result<(), LinkError<P::Error>> {
        let mut chunk = [0; 32];
        while let Either::First(count) = select(self.port.read(&mut chunk), ready(())).await {
            self.bus.receive(device, at_most(&chunk, transferred(count)?), (self.clock)());
        }
        Ok(())
    }

    async fn send_answer<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &Device<'_, A, Block, C, L, S>,
    ) -> Result<(), LinkError<P::Error>> {
        let Some(mut answer) = self.bus.answer(device, (self.clock)()) else { return Ok(()) };
        let mut backlog = Backlog::new(&answer, self.hold_micros);
        self.delay.delay_us(answer.turnaround_micros()).await;
        let driving = Driving::start(&mut self.enable);

        // The newest byte is always held back, since it may turn out to be the last.
        let mut held = answer.next().unwrap_or_default();
        let mut all_but_last = answer.map(|following| core::mem::replace(&mut held, following));
        let mut chunk = [0; SMALL_WRITE];
        while let count @ 1.. = fill(&mut chunk, &mut all_but_last) {
            write_all(&mut self.port, &mut self.delay, at_most(&chunk, count)).await?;
            if let Some(backlog) = &mut backlog {
                backlog.add(count, (self.clock)());
            }
        }
        if let Some(backlog) = &mut backlog {
            self.delay.delay_us(backlog.micros_until_idle((self.clock)())).await;
        }
        write_all(&mut self.port, &mut self.delay, &[held]).await?;
        if let Some(backlog) = &backlog {
            self.delay.delay_us(backlog.last_byte_micros()).await;
        }
        self.port.flush().await?;
        if let Some(micros @ 1..) = self.hold_micros {
            self.delay.delay_us(micros).await;
        }

        drop(driving);
        self.bus.answered((self.clock)());
        Ok(())
    }
}

/// Returns how many bytes it has put into `chunk`.
fn fill(chunk: &mut [u8], bytes: &mut impl Iterator<Item = u8>) -> usize {
    let mut count = 0;
    for (slot, byte) in chunk.iter_mut().zip(bytes) {
        *slot = byte;
        count += 1;
    }
    count
}

/// embassy-stm32 does not wake a write that waits for room. Without a timer that has it polled
/// again, the driver would stay on and jam the bus.
async fn write_all<P: Write>(port: &mut P, delay: &mut impl DelayNs, bytes: &[u8]) -> Result<(), P::Error> {
    match select(port.write_all(bytes), keep_waking(delay)).await {
        Either::First(written) => written,
        Either::Second(never) => match never {},
    }
}

async fn keep_waking(delay: &mut impl DelayNs) -> Infallible {
    loop {
        delay.delay_us(RETRY_MICROS).await;
        yield_now().await;
    }
}
