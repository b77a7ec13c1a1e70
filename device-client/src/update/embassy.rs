use embassy_boot::{BlockingFirmwareState, State};
use embedded_storage::nor_flash::NorFlash;

use super::Updater;
use crate::storage::FLASH_FAILED;
use crate::{Error, FileKind, NorFile, Storage};

/// An [`Updater`] for a bootloader that is built on embassy-boot.
///
/// embassy-boot swaps whatever the slot holds. To have the signature of an MCUboot image checked,
/// do that in the bootloader, as the example in `hil/boot` does.
pub struct EmbassyBoot<'d, Slot, BootState> {
    slot: NorFile<Slot>,
    state: BlockingFirmwareState<'d, BootState>,
    is_on_trial: bool,
}

impl<'d, Slot: NorFlash, BootState: NorFlash> EmbassyBoot<'d, Slot, BootState> {
    /// `slot` is the start of the DFU partition, as large as the active one. Make this once, at
    /// start-up: that is when a swap in the state means that the firmware is on trial.
    pub fn new(slot: NorFile<Slot>, mut state: BlockingFirmwareState<'d, BootState>) -> Result<Self, Error> {
        let is_on_trial = state.get_state().map_err(|_| FLASH_FAILED)? == State::Swap;
        Ok(Self { slot, state, is_on_trial })
    }
}

impl<Slot: NorFlash, BootState> Storage for EmbassyBoot<'_, Slot, BootState> {
    const KIND: FileKind = NorFile::<Slot>::KIND;
    const PAGE_SIZE: u32 = NorFile::<Slot>::PAGE_SIZE;

    fn size(&self) -> u32 {
        self.slot.size()
    }

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Error> {
        self.slot.read(offset, buffer)
    }

    fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), Error> {
        self.slot.write(offset, data)
    }
}

impl<Slot: NorFlash, BootState: NorFlash> Updater for EmbassyBoot<'_, Slot, BootState> {
    fn begin(&mut self) -> Result<(), Error> {
        self.state.mark_booted().map_err(|_| FLASH_FAILED)
    }

    fn request_install(&mut self) -> Result<(), Error> {
        self.state.mark_updated().map_err(|_| FLASH_FAILED)
    }

    fn is_on_trial(&mut self) -> bool {
        self.is_on_trial
    }

    fn confirm(&mut self) -> Result<(), Error> {
        self.state.mark_booted().map_err(|_| FLASH_FAILED)?;
        self.is_on_trial = false;
        Ok(())
    }
}
