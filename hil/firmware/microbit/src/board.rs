//! The nRF51822's UART, timer and pins, as the micro:bit wires them.
//!
//! This uses the registers and not nrf51-hal, whose UART has no receive interrupt and no buffer.
//! Whatever arrived beyond the 6 bytes of the FIFO during a method would be lost.

use core::convert::Infallible;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU32};

use cortex_m::peripheral::NVIC;
use nrf51_pac::{GPIO, Interrupt, Peripherals, UART0, interrupt};

/// Pins for the UART: transmit, receive.
pub const USB_SERIAL: [usize; 2] = [24, 25];
pub const RINGS_0_AND_1: [usize; 2] = [3, 2];
const RING_2_PIN: usize = 1;
const BUTTON_A_PIN: usize = 17;
/// Row 1 and column 1 of the display: its top left LED.
const LED_ROW_PIN: usize = 13;
const LED_COLUMN_PIN: usize = 4;
const TICK_MILLIS: u32 = 1;

pub const RING_SIZE: usize = 128;

/// Holds the requests that arrive while an answer is being sent. The counters wrap with it.
static RING: [AtomicU8; RING_SIZE] = [const { AtomicU8::new(0) }; RING_SIZE];
static RECEIVED: AtomicU8 = AtomicU8::new(0);
static TAKEN: AtomicU8 = AtomicU8::new(0);
static MILLIS: AtomicU32 = AtomicU32::new(0);

fn peripherals() -> Peripherals {
    // SAFETY: there is one core, and the main loop and the interrupts share no register but the
    // UART's INTENSET and INTENCLR, whose writes change one bit each.
    unsafe { Peripherals::steal() }
}

/// Writes a register that takes any value.
macro_rules! set {
    ($register:expr, $value:expr) => {
        $register.write(|register| {
            // SAFETY: events, tasks, pin numbers, pin masks and compare values have no invalid bits.
            unsafe { register.bits($value) }
        })
    };
}

#[inline(always)] // Lets the pin numbers become constants.
pub fn start([tx_pin, rx_pin]: [usize; 2]) -> (Uart, Pins) {
    let Peripherals { CLOCK: clock, GPIO: gpio, TIMER0: timer, UART0: uart, .. } = peripherals();
    // The crystal, since the internal oscillator is not steady enough for a UART.
    set!(clock.tasks_hfclkstart, 1);

    set!(gpio.outset, 1 << tx_pin);
    set!(gpio.dirset, 1 << tx_pin | 1 << LED_ROW_PIN | 1 << LED_COLUMN_PIN);
    for pin in [rx_pin, BUTTON_A_PIN] {
        gpio.pin_cnf[pin].write(|pin| pin.input().connect().pull().pullup());
    }

    set!(uart.pseltxd, tx_pin as u32);
    set!(uart.pselrxd, rx_pin as u32);
    uart.baudrate.write(|register| register.baudrate().baud115200());
    uart.enable.write(|register| register.enable().enabled());
    uart.intenset.write(|register| register.rxdrdy().set());
    set!(uart.tasks_starttx, 1);
    set!(uart.tasks_startrx, 1);

    // 16 MHz / 2^4 is one count each microsecond.
    set!(timer.prescaler, 4);
    set!(timer.cc[0], TICK_MILLIS * 1000);
    timer.shorts.write(|register| register.compare0_clear().enabled());
    timer.intenset.write(|register| register.compare0().set());
    set!(timer.tasks_start, 1);

    // SAFETY: nothing here relies on these interrupts being masked.
    unsafe {
        NVIC::unmask(Interrupt::UART0);
        NVIC::unmask(Interrupt::TIMER0);
    }
    (Uart(uart), Pins { gpio, button_down: false, sampled_at: 0 })
}

/// The 64 bits that the factory has given this chip.
pub fn unique_id() -> [u8; 8] {
    let [low, high] = [0, 1].map(|word| peripherals().FICR.deviceid[word].read().bits());
    (u64::from(high) << 32 | u64::from(low)).to_be_bytes()
}

pub fn millis() -> u32 {
    MILLIS.load(Relaxed)
}

/// Wakes for a byte or the next tick.
pub fn sleep_until_interrupt() {
    // With interrupts held back, a byte cannot slip in between the check and the sleep.
    cortex_m::interrupt::free(|_| {
        if waiting() == 0 {
            cortex_m::asm::wfi();
        }
    });
}

fn waiting() -> u8 {
    RECEIVED.load(Acquire).wrapping_sub(TAKEN.load(Acquire))
}

fn slot(counter: u8) -> &'static AtomicU8 {
    &RING[usize::from(counter) % RING.len()]
}

#[interrupt]
fn TIMER0() {
    let timer = peripherals().TIMER0;
    set!(timer.events_compare[0], 0);
    // Reading it back makes sure that it is clear before the handler returns.
    timer.events_compare[0].read();
    MILLIS.store(millis().wrapping_add(TICK_MILLIS), Relaxed);
}

#[interrupt]
fn UART0() {
    let uart = peripherals().UART0;
    while uart.events_rxdrdy.read().bits() != 0 {
        if usize::from(waiting()) == RING.len() {
            // The rest waits in the UART's own six bytes until `read` has made room.
            uart.intenclr.write(|register| register.rxdrdy().clear());
            return;
        }
        set!(uart.events_rxdrdy, 0);
        let received = RECEIVED.load(Relaxed);
        slot(received).store(uart.rxd.read().bits() as u8, Relaxed);
        RECEIVED.store(received.wrapping_add(1), Release);
    }
}

pub struct Uart(UART0);

impl embedded_io::ErrorType for Uart {
    type Error = Infallible;
}

impl embedded_io::ReadReady for Uart {
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        Ok(waiting() > 0)
    }
}

impl embedded_io::Read for Uart {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Infallible> {
        let Some(first) = buffer.first_mut() else { return Ok(0) };
        while waiting() == 0 {}
        let taken = TAKEN.load(Relaxed);
        *first = slot(taken).load(Relaxed);
        TAKEN.store(taken.wrapping_add(1), Release);
        self.0.intenset.write(|register| register.rxdrdy().set());
        Ok(1)
    }
}

impl embedded_io::Write for Uart {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        for &byte in bytes {
            set!(self.0.events_txdrdy, 0);
            set!(self.0.txd, byte.into());
            while self.0.events_txdrdy.read().bits() == 0 {}
        }
        Ok(bytes.len())
    }

    /// `write` has waited for the last stop bit already.
    fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

pub struct Pins {
    gpio: GPIO,
    button_down: bool,
    sampled_at: u32,
}

impl Pins {
    /// Looks every 16 ms, which is longer than the contacts bounce.
    pub fn button_was_pressed(&mut self) -> bool {
        let was_down = self.button_down;
        if core::mem::replace(&mut self.sampled_at, millis() / 16) != self.sampled_at {
            self.button_down = self.gpio.in_.read().bits() & 1 << BUTTON_A_PIN == 0;
        }
        self.button_down && !was_down
    }

    pub fn set_led(&mut self, on: bool) {
        if on { set!(self.gpio.outset, 1 << LED_ROW_PIN) } else { set!(self.gpio.outclr, 1 << LED_ROW_PIN) }
    }
}

pub struct Ring2(GPIO);

impl Ring2 {
    pub fn output() -> Self {
        let gpio = peripherals().GPIO;
        set!(gpio.dirset, 1 << RING_2_PIN);
        Self(gpio)
    }
}

impl embedded_hal::digital::ErrorType for Ring2 {
    type Error = Infallible;
}

impl embedded_hal::digital::OutputPin for Ring2 {
    fn set_low(&mut self) -> Result<(), Infallible> {
        set!(self.0.outclr, 1 << RING_2_PIN);
        Ok(())
    }

    fn set_high(&mut self) -> Result<(), Infallible> {
        set!(self.0.outset, 1 << RING_2_PIN);
        Ok(())
    }
}

pub struct Delay;

impl embedded_hal::delay::DelayNs for Delay {
    /// `asm::delay` counts rounds of a loop, and on this core one takes 4 cycles, or 250 ns. Rounding
    /// that down to a power of two spares a division.
    fn delay_ns(&mut self, nanos: u32) {
        cortex_m::asm::delay(nanos / 128);
    }

    fn delay_us(&mut self, micros: u32) {
        cortex_m::asm::delay(micros.saturating_mul(4));
    }
}
