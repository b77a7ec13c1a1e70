//! A bootloader for the micro:bit v1. `shvhub-boot` is its logic, and this is what the chip needs.

#![no_std]
#![no_main]

use cortex_m::peripheral::SCB;
use embassy_boot::{BootLoader, BootLoaderConfig};
use embedded_storage::nor_flash::ReadNorFlash;
use nrf51_flash::{ACTIVE, BOOT_STATE, HEADER_SIZE, SLOT};
use shvhub_boot::Firmware;

/// The Ed25519 public key that updates must be signed with.
static KEY: [u8; 32] = from_hex(env!("SHV_UPDATE_KEY").as_bytes());
const VECTOR_TABLE: u32 = ACTIVE.start() + HEADER_SIZE;
const WATCHDOG_SECONDS: u32 = 8;

const fn from_hex(digits: &[u8]) -> [u8; 32] {
    assert!(digits.len() == 64, "SHV_UPDATE_KEY is 64 hexadecimal digits");
    let (mut key, mut index) = ([0; 32], 0);
    while index < digits.len() {
        key[index / 2] = key[index / 2] << 4 | (digits[index] as char).to_digit(16).unwrap() as u8;
        index += 1;
    }
    key
}

#[cortex_m_rt::entry]
fn main() -> ! {
    let mut loader = BootLoader::new(BootLoaderConfig { active: ACTIVE, dfu: SLOT, state: BOOT_STATE });
    let mut read = |offset, buffer: &mut [u8]| { ACTIVE }.read(offset, buffer).ok();
    match shvhub_boot::prepare(&mut loader, &mut read, HEADER_SIZE, &KEY) {
        Ok(Firmware::Confirmed) => {}
        Ok(Firmware::OnTrial) => start_watchdog(),
        Err(_) => SCB::sys_reset(),
    }
    // SAFETY: the firmware is linked to have its vector table there, and nothing here is needed any more.
    unsafe { cortex_m::asm::bootload(VECTOR_TABLE as *const u32) }
}

/// Firmware that hangs cannot end its own trial. Nothing but a reset stops the watchdog again.
fn start_watchdog() {
    // SAFETY: nothing else uses the watchdog, whose counter takes any value and whose task takes a 1.
    unsafe {
        let watchdog = &*nrf51_pac::WDT::ptr();
        watchdog.crv.write(|register| register.bits(WATCHDOG_SECONDS * 32_768));
        watchdog.tasks_start.write(|register| register.bits(1));
    }
}

// A Cortex-M0 cannot move its vector table, so each interrupt comes here and is passed on.
core::arch::global_asm!(
    ".section .text.DefaultHandler",
    ".global DefaultHandler",
    ".thumb_func",
    "DefaultHandler:",
    "    mrs r0, ipsr",
    "    lsls r0, r0, #2",
    "    ldr r1, ={table}",
    "    ldr r0, [r1, r0]",
    "    bx r0",
    table = const VECTOR_TABLE,
);

/// Firmware that crashes is reset, which ends a trial.
#[cortex_m_rt::exception(trampoline = false)]
unsafe fn HardFault() -> ! {
    SCB::sys_reset()
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    SCB::sys_reset()
}
