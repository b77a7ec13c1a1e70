use core::ops::Range;

use embedded_storage::nor_flash::NorFlash;

use super::{FLASH_FAILED, FileKind, Storage};
use crate::Error;

/// Partial words pass through a buffer of this size.
const WORD_LIMIT: usize = 64;

/// A region of NOR flash as a file of fixed size, such as the slot for a firmware update.
///
/// A write that reaches the start of an erase block erases the block. So send a file from its
/// start and in order, as `shvhub put` does; a write that would damage earlier data is refused.
#[derive(Debug)]
pub struct NorFile<F> {
    flash: F,
    region: Range<u32>,
    written: u32,
    /// What the last erase left. That is `0x00` on some chips, such as the STM32L0 and L1.
    erased: u8,
}

impl<F: NorFlash> NorFile<F> {
    /// Returns `None` unless `region` is whole erase blocks within the flash.
    pub fn new(flash: F, region: Range<u32>) -> Option<Self> {
        const {
            let fits = WORD_LIMIT.is_multiple_of(F::READ_SIZE) && WORD_LIMIT.is_multiple_of(F::WRITE_SIZE);
            assert!(fits, "words of this size need a `Storage` of their own");
        }
        let aligned = |address: u32| (address as usize).is_multiple_of(F::ERASE_SIZE);
        let valid = aligned(region.start)
            && aligned(region.end)
            && !region.is_empty()
            && region.end as usize <= flash.capacity();
        valid.then_some(Self { flash, region, written: 0, erased: 0xff })
    }

    /// Where the latest write ended: after a transfer, the length of what was sent.
    pub fn written(&self) -> u32 {
        self.written
    }

    /// The flash, for what lies outside the region.
    pub fn flash(&mut self) -> &mut F {
        &mut self.flash
    }

    fn address(&self, offset: u32, length: usize) -> Result<u32, Error> {
        let fits = u64::from(offset) + length as u64 <= self.size().into();
        if fits { Ok(self.region.start + offset) } else { Err(Error::OUT_OF_RANGE) }
    }

    /// Writes within one erase block.
    fn program(&mut self, offset: u32, data: &[u8]) -> Result<(), Error> {
        let address = self.address(offset, data.len())?;
        if (address as usize).is_multiple_of(F::ERASE_SIZE) {
            self.flash.erase(address, address + F::ERASE_SIZE as u32).map_err(|_| FLASH_FAILED)?;
            let mut first = [0];
            self.read(offset, &mut first)?;
            [self.erased] = first;
        }
        for (at, wanted) in (offset..).step_by(WORD_LIMIT).zip(data.chunks(WORD_LIMIT)) {
            let mut buffer = [0; WORD_LIMIT];
            let words = buffer.get_mut(..wanted.len().next_multiple_of(F::WRITE_SIZE)).unwrap_or_default();
            self.read(at, words)?;
            // Many chips allow one write for each erase, and a repeated request needs none.
            if words.starts_with(wanted) {
                continue;
            }
            if words.iter().any(|&byte| byte != self.erased) {
                return Err(Error::failed("not erased: write in order from the start of an erase block"));
            }
            words.iter_mut().zip(wanted).for_each(|(slot, byte)| *slot = *byte);
            self.flash.write(self.region.start + at, words).map_err(|_| FLASH_FAILED)?;
        }
        Ok(())
    }
}

impl<F: NorFlash> Storage for NorFile<F> {
    const KIND: FileKind = FileKind::Flash { erase_size: F::ERASE_SIZE as u32 };
    const PAGE_SIZE: u32 = F::WRITE_SIZE as u32;

    fn size(&self) -> u32 {
        self.region.end - self.region.start
    }

    fn read(&mut self, offset: u32, mut buffer: &mut [u8]) -> Result<(), Error> {
        let mut address = self.address(offset, buffer.len())? as usize;
        while !buffer.is_empty() {
            let skipped = address % F::READ_SIZE;
            let count = buffer.len().min(WORD_LIMIT - skipped);
            let mut bounce = [0; WORD_LIMIT];
            let words = bounce.get_mut(..(skipped + count).next_multiple_of(F::READ_SIZE)).unwrap_or_default();
            self.flash.read((address - skipped) as u32, words).map_err(|_| FLASH_FAILED)?;
            let filled = buffer.split_off_mut(..count).unwrap_or_default();
            filled.iter_mut().zip(words.iter().skip(skipped)).for_each(|(slot, byte)| *slot = *byte);
            address += count;
        }
        Ok(())
    }

    fn write(&mut self, mut offset: u32, mut data: &[u8]) -> Result<(), Error> {
        self.address(offset, data.len())?;
        if !offset.is_multiple_of(Self::PAGE_SIZE) {
            return Err(Error::invalid_param("the offset is not a multiple of the page size"));
        }
        while !data.is_empty() {
            let left_in_block = F::ERASE_SIZE - offset as usize % F::ERASE_SIZE;
            let part = data.split_off(..left_in_block.min(data.len())).unwrap_or_default();
            self.program(offset, part)?;
            offset += part.len() as u32;
        }
        self.written = offset;
        Ok(())
    }
}
