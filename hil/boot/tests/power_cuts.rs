//! A whole update on a model of flash, with the power cut at each of its writes and erases in turn.
//!
//! The write that is cut is torn: each of its bits has changed or not, by chance. So is an erase.

use std::cell::RefCell;
use std::rc::Rc;

use embassy_boot::{BlockingFirmwareState, BootLoader, BootLoaderConfig};
use embedded_storage::nor_flash::{ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use sha2::{Digest, Sha256};
use shvhub_device::{EmbassyBoot, NorFile, Storage, Update, Updater};

const PAGE: usize = 256;
const ACTIVE_SIZE: usize = 4 * PAGE;
const HEADER_SIZE: u32 = 32;

struct Chip {
    bytes: Vec<u8>,
    /// The power is gone when this has reached 0.
    changes_left: usize,
    random: StdRng,
}

#[derive(Clone)]
struct Partition {
    chip: Rc<RefCell<Chip>>,
    start: usize,
    size: usize,
}

impl Partition {
    fn change(&self, offset: usize, length: usize, new: impl Fn(usize, u8) -> u8) -> Result<(), NorFlashErrorKind> {
        let Chip { bytes, changes_left, random } = &mut *self.chip.borrow_mut();
        *changes_left = changes_left.checked_sub(1).ok_or(NorFlashErrorKind::Other)?;
        for (index, byte) in bytes[self.start + offset..][..length].iter_mut().enumerate() {
            let done = if *changes_left == 0 { random.random() } else { 0xff };
            *byte = new(index, *byte) & done | *byte & !done;
        }
        if *changes_left == 0 { Err(NorFlashErrorKind::Other) } else { Ok(()) }
    }
}

impl ErrorType for Partition {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for Partition {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Self::Error> {
        embedded_storage::nor_flash::check_read(self, offset, buffer.len())?;
        buffer.copy_from_slice(&self.chip.borrow().bytes[self.start + offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.size
    }
}

impl NorFlash for Partition {
    const WRITE_SIZE: usize = 4;
    const ERASE_SIZE: usize = PAGE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        (from as usize..to as usize).step_by(PAGE).try_for_each(|page| self.change(page, PAGE, |_, _| 0xff))
    }

    fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), Self::Error> {
        let mut words = (offset as usize..).step_by(4).zip(data.chunks(4));
        words.try_for_each(|(at, word)| self.change(at, 4, |index, old| old & word[index]))
    }
}

fn image(filling: u8, key: &salty::Keypair) -> Vec<u8> {
    let header = [0x96f3_b83d, 0, HEADER_SIZE, 800, 0, filling.into(), 0, 0].map(u32::to_le_bytes).concat();
    let signed = [header, (0..800).map(|index| filling ^ (index % 251) as u8).collect()].concat();
    let signature = key.sign(&Sha256::digest(&signed)).to_bytes();
    [&signed[..], &[0x07, 0x69, 72, 0, 0x24, 0, 64, 0], &signature].concat()
}

struct Board {
    state: Partition,
    active: Partition,
    slot: Partition,
    key: [u8; 32],
}

impl Board {
    fn new(firmware: &[u8], key: [u8; 32], seed: u64) -> Self {
        let mut bytes = vec![0xff; 2 * PAGE + 2 * ACTIVE_SIZE];
        bytes[PAGE..][..firmware.len()].copy_from_slice(firmware);
        let chip = Rc::new(RefCell::new(Chip { bytes, changes_left: usize::MAX, random: StdRng::seed_from_u64(seed) }));
        let part = |start, size| Partition { chip: chip.clone(), start, size };
        Self {
            state: part(0, PAGE),
            active: part(PAGE, ACTIVE_SIZE),
            slot: part(PAGE + ACTIVE_SIZE, ACTIVE_SIZE + PAGE),
            key,
        }
    }

    fn power_for(&self, changes: usize) {
        self.state.chip.borrow_mut().changes_left = changes;
    }

    /// Gives what then runs.
    fn boot(&self, length: usize) -> Option<Vec<u8>> {
        let config =
            BootLoaderConfig { active: self.active.clone(), dfu: self.slot.clone(), state: self.state.clone() };
        let mut read = |offset, buffer: &mut [u8]| self.active.clone().read(offset, buffer).ok();
        shvhub_boot::prepare(&mut BootLoader::new(config), &mut read, HEADER_SIZE, &self.key).ok()?;
        let mut running = vec![0; length];
        read(0, &mut running).map(|()| running)
    }

    fn as_firmware(
        &self,
        work: impl FnOnce(&mut Update<EmbassyBoot<'_, Partition, Partition>>) -> Option<()>,
    ) -> Option<()> {
        let mut word = [0; 4];
        let state = BlockingFirmwareState::new(self.state.clone(), &mut word);
        let slot = NorFile::new(self.slot.clone(), 0..ACTIVE_SIZE as u32)?;
        work(&mut Update::new(EmbassyBoot::new(slot, state).ok()?, 60))
    }

    /// `None` if the power was cut.
    fn update(&self, image: &[u8], is_confirmed: bool) -> Option<Vec<u8>> {
        let mut pieces = (0..).step_by(128).zip(image.chunks(128));
        self.as_firmware(|update| pieces.try_for_each(|(offset, piece)| update.write(offset, piece).ok()))?;
        if self.boot(image.len())? == image && is_confirmed {
            self.as_firmware(|update| update.updater().confirm().ok())?;
        }
        self.boot(image.len())
    }
}

/// After each cut the board has to boot whole firmware, and to take the next update.
fn cut_at_every_write(is_signed: bool, is_confirmed: bool) {
    let [key, other_key] = [1, 2].map(|seed| salty::Keypair::from(&[seed; 32]));
    let (old, new, next) = (image(1, &key), image(2, if is_signed { &key } else { &other_key }), image(3, &key));
    for cut in 1.. {
        let board = Board::new(&old, key.public.to_bytes(), cut as u64);
        board.power_for(cut);
        if let Some(running) = board.update(&new, is_confirmed) {
            assert!(cut > 500 && running == *if is_signed && is_confirmed { &new } else { &old });
            return;
        }
        // A second cut hits the recovery.
        board.power_for(cut % 97 + 1);
        board.boot(old.len());
        board.power_for(usize::MAX);
        for _ in 0..2 {
            let running = board.boot(old.len()).unwrap();
            assert!(running == old || (is_signed && running == new), "after a cut at change {cut}");
        }
        if cut % 8 == 0 {
            assert!(board.update(&next, true) == Some(next.clone()), "no update after a cut at change {cut}");
        }
    }
}

#[test]
fn a_good_update_ends_with_the_old_or_the_new_firmware() {
    cut_at_every_write(true, true);
}

#[test]
fn so_does_one_that_is_never_confirmed() {
    cut_at_every_write(true, false);
}

#[test]
fn firmware_with_a_wrong_signature_never_runs() {
    cut_at_every_write(false, true);
}
