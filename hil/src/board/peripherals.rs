//! What simulated firmware is given: the traits of embedded-io and embedded-hal, in virtual time.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use corosensei::Yielder;
use embedded_io::ErrorKind;

use super::chip::{Chip, Condition};
use super::hal::Writing;

/// A write that is polled this often at one instant is being waited for in a busy loop.
const MOST_POLLS: u32 = 8;
/// What one round of such a loop is taken to last.
const SPIN_TIME: Duration = Duration::from_micros(10);

thread_local! {
    /// The clock of the board that is running. Drivers take their clock as a plain function.
    pub(super) static MILLIS: Cell<u32> = const { Cell::new(0) };
}

/// A board's UART, its driver-enable pin and its delay, all in one handle that can be copied.
#[derive(Clone, Copy)]
pub struct Peripherals<'a> {
    pub(super) chip: &'a RefCell<Chip>,
    pub(super) yielder: &'a Yielder<(), ()>,
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

impl Peripherals<'_> {
    /// The board's clock.
    pub fn millis() -> u32 {
        MILLIS.get()
    }

    /// Keeps the processor busy. Interrupts still run.
    pub fn work(self, duration: Duration) {
        let end = self.now() + duration;
        while self.now() < end {
            self.suspend(|chip| chip.wake_at(end));
        }
    }

    /// Sleeps until the receive ring holds something, and at most for `duration`.
    pub fn sleep(self, duration: Duration) {
        self.suspend(|chip| {
            chip.wake_at(chip.now + duration);
            chip.wake_on(Condition::Input);
        });
    }

    /// The executor.
    pub fn run<T>(self, future: impl Future<Output = T>) -> T {
        let woken = Arc::new(Woken::default());
        let waker = Waker::from(woken.clone());
        let mut future = pin!(future);
        loop {
            self.chip.borrow_mut().forget_wakes();
            if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return output;
            }
            if !woken.0.swap(false, Relaxed) {
                self.yielder.suspend(());
            }
        }
    }

    fn now(self) -> Duration {
        self.chip.borrow().now
    }

    fn suspend(self, name_wakes: impl FnOnce(&mut Chip)) {
        let mut chip = self.chip.borrow_mut();
        chip.forget_wakes();
        name_wakes(&mut chip);
        drop(chip);
        self.yielder.suspend(());
    }

    fn block_until(self, condition: Condition) {
        while !self.chip.borrow().is_met(condition) {
            self.suspend(|chip| chip.wake_on(condition));
        }
    }

    async fn wait_until(self, condition: Condition, is_woken: bool) {
        let mut polls = (self.now(), 0);
        poll_fn(|_| {
            polls = if polls.0 == self.now() { (polls.0, polls.1 + 1) } else { (self.now(), 0) };
            if polls.1 > MOST_POLLS {
                self.work(SPIN_TIME);
            }
            let mut chip = self.chip.borrow_mut();
            if chip.is_met(condition) {
                return Poll::Ready(());
            }
            if is_woken {
                chip.wake_on(condition);
            }
            Poll::Pending
        })
        .await;
    }

    fn flushed(self) -> Condition {
        Condition::Unsent(self.chip.borrow().hal.unsent_after_flush)
    }

    fn writing(self) -> Writing {
        self.chip.borrow().hal.writing
    }
}

impl embedded_io::ErrorType for Peripherals<'_> {
    type Error = ErrorKind;
}

impl embedded_io::ReadReady for Peripherals<'_> {
    fn read_ready(&mut self) -> Result<bool, ErrorKind> {
        Ok(self.chip.borrow().receiver.is_ready())
    }
}

impl embedded_io::Read for Peripherals<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, ErrorKind> {
        let outcome = self.chip.borrow_mut().receiver.read(buffer);
        outcome.unwrap_or_else(|| self.run(embedded_io_async::Read::read(&mut { *self }, buffer)))
    }
}

impl embedded_io_async::Read for Peripherals<'_> {
    async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, ErrorKind> {
        loop {
            if let Some(outcome) = self.chip.borrow_mut().receiver.read(buffer) {
                return outcome;
            }
            let wakes = self.chip.borrow().receiver.wakes();
            self.wait_until(Condition::WakeAfter(wakes), true).await;
        }
    }
}

impl embedded_io::Write for Peripherals<'_> {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, ErrorKind> {
        loop {
            let attempt = self.chip.borrow_mut().write(bytes);
            match attempt {
                Ok(outcome) if self.writing() == Writing::Waiting => {
                    self.block_until(Condition::Unsent(0));
                    return outcome;
                }
                Ok(outcome) => return outcome,
                Err(room) => self.block_until(room),
            }
        }
    }

    fn flush(&mut self) -> Result<(), ErrorKind> {
        self.block_until(self.flushed());
        Ok(())
    }
}

impl embedded_io_async::Write for Peripherals<'_> {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, ErrorKind> {
        loop {
            let attempt = self.chip.borrow_mut().write(bytes);
            match attempt {
                Ok(outcome) => return outcome,
                Err(room) => self.wait_until(room, self.writing() != Writing::AllOrNothing).await,
            }
        }
    }

    async fn flush(&mut self) -> Result<(), ErrorKind> {
        self.wait_until(self.flushed(), true).await;
        Ok(())
    }
}

impl embedded_hal::digital::ErrorType for Peripherals<'_> {
    type Error = Infallible;
}

impl embedded_hal::digital::OutputPin for Peripherals<'_> {
    fn set_low(&mut self) -> Result<(), Infallible> {
        self.chip.borrow_mut().set_driver(false);
        Ok(())
    }

    fn set_high(&mut self) -> Result<(), Infallible> {
        self.chip.borrow_mut().set_driver(true);
        Ok(())
    }
}

impl embedded_hal::delay::DelayNs for Peripherals<'_> {
    fn delay_ns(&mut self, nanos: u32) {
        self.work(Duration::from_nanos(nanos.into()));
    }
}

impl embedded_hal_async::delay::DelayNs for Peripherals<'_> {
    async fn delay_ns(&mut self, nanos: u32) {
        // The timer fires at its first tick after the time is up.
        let tick = self.chip.borrow().hal.timer_tick.as_nanos() as u64;
        let end = Duration::from_nanos((self.now().as_nanos() as u64 + u64::from(nanos) + 1).next_multiple_of(tick));
        poll_fn(|_| {
            let mut chip = self.chip.borrow_mut();
            if chip.now >= end {
                return Poll::Ready(());
            }
            chip.wake_at(end);
            Poll::Pending
        })
        .await;
    }
}
