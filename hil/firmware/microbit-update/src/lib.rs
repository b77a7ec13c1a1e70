//! Firmware for the micro:bit v1 that takes updates. The two programs differ in their link alone.

#![no_std]

use cortex_m::peripheral::SCB;
use embassy_boot::BlockingFirmwareState;
use microbit::board;
use nrf51_flash::{ACTIVE, BOOT_STATE, Partition, SLOT};
use shvhub_device::{Application, Device, DeviceInfo, EmbassyBoot, Framing, NorFile, Tree, Update, UpdateNodes};

/// How long new firmware has to log in and be confirmed.
const TRIAL_SECONDS: u16 = match u16::from_str_radix(env!("SHV_TRIAL_SECONDS"), 10) {
    Ok(seconds) => seconds,
    Err(_) => panic!("SHV_TRIAL_SECONDS is a number"),
};

pub struct Updatable {
    update: Update<EmbassyBoot<'static, Partition, Partition>>,
    reset_wanted: bool,
}

impl Application for Updatable {
    const NAME: &str = "shvhub-microbit-update";
    const VERSION: &str = env!("SHV_VERSION");
    const TREE: Tree<Self> = &[
        &DeviceInfo::new("micro:bit", "1").reset(|app: &mut Self| app.reset_wanted = true),
        &UpdateNodes::new(|app: &mut Self| &mut app.update),
    ];
}

impl Updatable {
    /// `None` the second time.
    pub fn take() -> Option<Self> {
        let state = BlockingFirmwareState::new(BOOT_STATE, cortex_m::singleton!(: [u8; 4] = [0; 4])?);
        let updater = EmbassyBoot::new(NorFile::new(SLOT, 0..ACTIVE.size())?, state).ok()?;
        Some(Self { update: Update::new(updater, TRIAL_SECONDS), reset_wanted: false })
    }
}

/// For every round of the main loop.
pub fn tend(device: &mut Device<'_, Updatable, impl Framing>) {
    // The bootloader starts the watchdog for a trial, and it runs on after that.
    // SAFETY: nothing else here uses the watchdog.
    unsafe { &*nrf51_pac::WDT::ptr() }.rr[0].write(|register| register.rr().reload());

    let has_answered_reset = device.app().reset_wanted && device.output().is_empty();
    if has_answered_reset || device.app_mut().update.has_failed_trial(board::millis()) {
        SCB::sys_reset();
    }
}
