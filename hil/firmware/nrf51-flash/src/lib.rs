//! The nRF51822's own flash. The processor stands still while it is written, for 22 ms at an erase.

#![no_std]

use embedded_storage::nor_flash::{self, ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};
use nrf51_pac::NVMC;

const PAGE_SIZE: usize = 1024;

/// The bootloader lies before this.
pub const BOOT_STATE: Partition = Partition::of_pages(35, 1);
/// What runs behind the bootloader.
pub const ACTIVE: Partition = Partition::of_pages(36, 48);
/// For an update. Swapping needs it a page larger than the active partition.
pub const SLOT: Partition = Partition::of_pages(84, 49);
/// The last pages, which no program here reaches.
pub const SETTINGS: Partition = Partition::of_pages(252, 4);
/// The bytes of an image before its vector table.
pub const HEADER_SIZE: u32 = 256;

/// Some whole pages.
#[derive(Clone, Copy)]
pub struct Partition {
    start: u32,
    size: u32,
}

impl Partition {
    const fn of_pages(first: u32, count: u32) -> Self {
        Self { start: first * PAGE_SIZE as u32, size: count * PAGE_SIZE as u32 }
    }

    pub const fn start(self) -> u32 {
        self.start
    }

    pub const fn size(self) -> u32 {
        self.size
    }
}

fn controller() -> &'static nrf51_pac::nvmc::RegisterBlock {
    // SAFETY: there is one core, and no interrupt uses these registers.
    unsafe { &*NVMC::ptr() }
}

fn wait_until_ready() {
    while controller().ready.read().ready().is_busy() {}
}

impl ErrorType for Partition {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for Partition {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Self::Error> {
        nor_flash::check_read(self, offset, buffer.len())?;
        for (address, byte) in (self.start + offset..).zip(buffer) {
            // SAFETY: flash is mapped from address 0, and the range has been checked.
            *byte = unsafe { (address as *const u8).read_volatile() };
        }
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.size as usize
    }
}

impl NorFlash for Partition {
    const WRITE_SIZE: usize = 4;
    const ERASE_SIZE: usize = PAGE_SIZE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        nor_flash::check_erase(self, from, to)?;
        controller().config.write(|config| config.wen().een());
        for page in (self.start + from..self.start + to).step_by(PAGE_SIZE) {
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
        for (address, word) in (self.start + offset..).step_by(4).zip(data.as_chunks().0) {
            // SAFETY: the address is that of a whole word of flash, and writing has been enabled.
            unsafe { (address as *mut u32).write_volatile(u32::from_le_bytes(*word)) };
            wait_until_ready();
        }
        controller().config.write(|config| config.wen().ren());
        Ok(())
    }
}
