//! What a [`File`](crate::File) keeps its bytes in.

#[cfg(feature = "nor-flash")]
mod nor;
#[cfg(feature = "settings")]
mod settings;

#[cfg(feature = "nor-flash")]
pub use nor::NorFile;
#[cfg(feature = "settings")]
pub use settings::Settings;

use crate::Error;

#[cfg(any(feature = "nor-flash", feature = "settings"))]
pub(crate) const FLASH_FAILED: Error = Error::failed("the flash reported an error");

/// What can be done to a file, which decides the methods of its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileKind {
    /// `stat`, `size`, `crc` and `read`.
    ReadOnly,
    /// Also `write`, within the file.
    FixedSize,
    /// Also `write` past the end, `truncate` and `append`.
    Resizable,
    /// Of fixed size, and written in order from the start of an erase block.
    Flash {
        /// The bytes in an erase block.
        erase_size: u32,
    },
}

/// The bytes behind a file node. The node checks ranges against [`size`](Self::size) first.
pub trait Storage {
    /// What can be done to the file.
    const KIND: FileKind;
    /// Writes should start at multiples of this.
    const PAGE_SIZE: u32 = 1;

    /// The file's length in bytes.
    fn size(&self) -> u32;

    /// Fills `buffer` from within the file.
    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Error>;

    /// Stores `data`. The same write may come twice, when its answer was lost.
    fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), Error> {
        let _ = (offset, data);
        Err(Error::NOT_IMPLEMENTED)
    }

    /// Gives the file a new length.
    fn truncate(&mut self, size: u32) -> Result<(), Error> {
        let _ = size;
        Err(Error::NOT_IMPLEMENTED)
    }

    /// The kind and the page size, for the C library, where they are no constants.
    #[doc(hidden)]
    fn shv_layout(&self) -> (FileKind, u32) {
        (Self::KIND, Self::PAGE_SIZE)
    }
}

/// A constant, such as a data sheet in flash.
impl Storage for &[u8] {
    const KIND: FileKind = FileKind::ReadOnly;

    fn size(&self) -> u32 {
        self.len() as u32
    }

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Error> {
        let stored = self.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(stored.ok_or(Error::OUT_OF_RANGE)?);
        Ok(())
    }
}

/// A file in RAM. Gaps read as zeros.
impl<const N: usize> Storage for heapless::Vec<u8, N> {
    const KIND: FileKind = FileKind::Resizable;

    fn size(&self) -> u32 {
        self.as_slice().size()
    }

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Error> {
        self.as_slice().read(offset, buffer)
    }

    fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), Error> {
        let end = offset.saturating_add(data.size());
        Storage::truncate(self, end.max(self.size()))?;
        self.get_mut(offset as usize..end as usize).ok_or(Error::OUT_OF_RANGE)?.copy_from_slice(data);
        Ok(())
    }

    fn truncate(&mut self, size: u32) -> Result<(), Error> {
        self.resize(size as usize, 0).map_err(|_| Error::failed("the file is full"))
    }
}
