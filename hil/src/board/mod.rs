//! A simulated board in virtual time. Its firmware runs the real drivers of the device client,
//! against a UART that overruns, flushes early and goes deaf as real ones do.
//!
//! The firmware is a coroutine, so it can block as it would on a chip.

mod chip;
mod hal;
mod peripherals;
mod receiver;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use corosensei::Coroutine;

use self::chip::Chip;
pub(crate) use self::chip::Output;
pub use self::hal::Hal;
use self::peripherals::MILLIS;
pub use self::peripherals::Peripherals;
use crate::wire::Character;

/// A board that starts to run when it is plugged into a line or a bus.
pub struct Board {
    chip: Rc<RefCell<Chip>>,
    firmware: Coroutine<(), (), ()>,
    booted_at: Duration,
    first_millis: u32,
}

impl Board {
    /// `firmware` is the board's `main`.
    pub fn new(hal: Hal, firmware: impl FnOnce(Peripherals<'_>) + 'static) -> Self {
        let chip = Rc::new(RefCell::new(Chip::new(hal)));
        let shared = chip.clone();
        let firmware = Coroutine::new(move |yielder, ()| firmware(Peripherals { chip: &shared, yielder }));
        Self { chip, firmware, booted_at: Duration::ZERO, first_millis: 0 }
    }

    /// Starts its clock at `millis`, not at 0.
    #[must_use]
    pub fn with_clock(self, millis: u32) -> Self {
        Self { first_millis: millis, ..self }
    }

    /// How many bytes its receiver had no room for.
    pub fn overrun_bytes(&self) -> u64 {
        self.chip.borrow().receiver.lost_bytes()
    }

    /// How many bytes had not left when it turned its driver off.
    pub fn cut_bytes(&self) -> u64 {
        self.chip.borrow().cut_bytes()
    }

    pub(crate) fn power_on(&mut self, byte_time: Duration, now: Duration) {
        self.chip.borrow_mut().connect(byte_time);
        self.booted_at = now;
    }

    /// When to call [`advance`](Self::advance) next. It may lie in the past.
    pub(crate) fn next_due(&self) -> Duration {
        self.chip.borrow().next_due()
    }

    pub(crate) fn hear(&mut self, character: Character, now: Duration) {
        self.chip.borrow_mut().hear(character, now);
    }

    pub(crate) fn advance(&mut self, now: Duration) {
        if !self.chip.borrow_mut().advance(now) {
            return;
        }
        MILLIS.set(self.first_millis.wrapping_add((now - self.booted_at).as_millis() as u32));
        if self.firmware.done() || self.firmware.resume(()).as_return().is_some() {
            self.chip.borrow_mut().forget_wakes();
        }
    }

    pub(crate) fn next_output(&mut self) -> Option<Output> {
        self.chip.borrow_mut().next_output()
    }
}
