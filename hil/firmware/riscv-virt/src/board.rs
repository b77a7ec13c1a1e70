//! The 16550 UART, the machine timer and the reset device of QEMU's `virt`.

use core::convert::Infallible;

use heapless::Deque;

pub const RING_SIZE: usize = 256;

const UART_DATA: Register<u8> = Register::at(0x1000_0000);
const UART_INTERRUPTS: Register<u8> = Register::at(0x1000_0001);
const UART_FIFOS: Register<u8> = Register::at(0x1000_0002);
const UART_STATUS: Register<u8> = Register::at(0x1000_0005);
const DATA_READY: u8 = 0x01;
const ROOM_TO_SEND: u8 = 0x20;
const UART_SOURCE: usize = 10;

const PLIC_UART_PRIORITY: Register<u32> = Register::at(0x0c00_0000 + 4 * UART_SOURCE);
const PLIC_ENABLE: Register<u32> = Register::at(0x0c00_2000);
const PLIC_CLAIM: Register<u32> = Register::at(0x0c20_0004);

/// Low word, then high word.
const TIME: [Register<u32>; 2] = [Register::at(0x0200_bff8), Register::at(0x0200_bffc)];
const ALARM: [Register<u32>; 2] = [Register::at(0x0200_4000), Register::at(0x0200_4004)];
const TICKS_PER_MILLI: u64 = 10_000;

const POWER: Register<u32> = Register::at(0x0010_0000);
const POWER_RESET: u32 = 0x7777;

/// A place in the machine's map of devices.
pub struct Register<T>(*mut T);

impl<T> Register<T> {
    pub const fn at(address: usize) -> Self {
        Self(core::ptr::with_exposed_provenance_mut(address))
    }

    pub fn read(&self) -> T {
        // SAFETY: every address in this program is an aligned device address, outside its memory.
        unsafe { self.0.read_volatile() }
    }

    pub fn write(&self, value: T) {
        // SAFETY: as for `read`.
        unsafe { self.0.write_volatile(value) }
    }
}

pub fn start() -> Uart {
    // FIFOs on with a threshold of 14 bytes, and an interrupt line for input.
    UART_FIFOS.write(0xc7);
    UART_INTERRUPTS.write(0x01);
    PLIC_UART_PRIORITY.write(1);
    PLIC_ENABLE.write(1 << UART_SOURCE);
    // SAFETY: interrupts stay off globally, so these only end `wfi` and no handler runs.
    unsafe {
        riscv::register::mie::set_mext();
        riscv::register::mie::set_mtimer();
    }
    Uart { ring: Deque::new() }
}

fn ticks() -> u64 {
    loop {
        let (high, low) = (TIME[1].read(), TIME[0].read());
        if TIME[1].read() == high {
            return u64::from(high) << 32 | u64::from(low);
        }
    }
}

pub fn millis() -> u32 {
    (ticks() / TICKS_PER_MILLI) as u32
}

/// Ends early when a byte arrives.
pub fn sleep(uart: &Uart, millis: u32) {
    let alarm = ticks() + u64::from(millis) * TICKS_PER_MILLI;
    ALARM[0].write(alarm as u32);
    ALARM[1].write((alarm >> 32) as u32);
    PLIC_CLAIM.write(PLIC_CLAIM.read());
    if millis > 0 && uart.ring.is_empty() && UART_STATUS.read() & DATA_READY == 0 {
        riscv::asm::wfi();
    }
}

pub fn reset() -> ! {
    loop {
        POWER.write(POWER_RESET);
    }
}

pub struct Uart {
    /// The UART itself holds 16 bytes. This takes what arrives while an answer is being sent.
    ring: Deque<u8, RING_SIZE>,
}

impl Uart {
    fn collect_input(&mut self) {
        while !self.ring.is_full() && UART_STATUS.read() & DATA_READY != 0 {
            self.ring.push_back(UART_DATA.read()).ok();
        }
    }
}

impl embedded_io::ErrorType for Uart {
    type Error = Infallible;
}

impl embedded_io::ReadReady for Uart {
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        self.collect_input();
        Ok(!self.ring.is_empty())
    }
}

impl embedded_io::Read for Uart {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Infallible> {
        while !buffer.is_empty() && self.ring.is_empty() {
            self.collect_input();
        }
        let count = buffer.len().min(self.ring.len());
        buffer[..count].fill_with(|| self.ring.pop_front().unwrap_or_default());
        Ok(count)
    }
}

impl embedded_io::Write for Uart {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        for &byte in bytes {
            self.collect_input();
            while UART_STATUS.read() & ROOM_TO_SEND == 0 {}
            UART_DATA.write(byte);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}
