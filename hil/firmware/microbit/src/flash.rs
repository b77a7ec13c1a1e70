//! The nRF51822's own flash. The processor stands still while it is written, for 22 ms at an erase.

use embedded_storage::nor_flash::{self, ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};
use nrf51_pac::NVMC;

const SIZE: usize = 256 * 1024;
const PAGE_SIZE: usize = 1024;

/// All of it, by address. The caller keeps away from the program.
pub struct Flash;

impl Flash {
    /// The last four pages, which no program here reaches.
    pub const SETTINGS: core::ops::Range<u32> = 252 * 1024..256 * 1024;
}

fn controller() -> &'static nrf51_pac::nvmc::RegisterBlock {
    // SAFETY: there is one core, and no interrupt uses these registers.
    unsafe { &*NVMC::ptr() }
}

fn wait_until_ready() {
    while controller().ready.read().ready().is_busy() {}
}

impl ErrorType for Flash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for Flash {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Self::Error> {
        nor_flash::check_read(self, offset, buffer.len())?;
        for (address, byte) in (offset..).zip(buffer) {
            // SAFETY: flash is mapped from address 0, and the range has been checked.
            *byte = unsafe { (address as *const u8).read_volatile() };
        }
        Ok(())
    }

    fn capacity(&self) -> usize {
        SIZE
    }
}

impl NorFlash for Flash {
    const WRITE_SIZE: usize = 4;
    const ERASE_SIZE: usize = PAGE_SIZE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        nor_flash::check_erase(self, from, to)?;
        controller().config.write(|config| config.wen().een());
        for page in (from..to).step_by(PAGE_SIZE) {
            // SAFETY: the register takes the address of any page.
            controller().erasepage().write(|register| unsafe { register.bits(page) });
            wait_until_ready();
        }
        controller().config.write(|config| config.wen().ren());
        Ok(())
    }

    fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), Self::Error> {
        nor_flash::check_write(self, offset, data.len())?;
        controller().config.write(|config| config.wen().wen());
        for (address, word) in (offset..).step_by(4).zip(data.as_chunks().0) {
            // SAFETY: the address is that of a whole word of flash, and writing has been enabled.
            unsafe { (address as *mut u32).write_volatile(u32::from_le_bytes(*word)) };
            wait_until_ready();
        }
        controller().config.write(|config| config.wen().ren());
        Ok(())
    }
}
