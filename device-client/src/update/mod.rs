//! Taking new firmware over SHV's nodes `fwUpdate` and `fwStable`.

#[cfg(feature = "embassy-boot")]
mod embassy;
mod nodes;

#[cfg(feature = "embassy-boot")]
pub use embassy::EmbassyBoot;
pub use nodes::UpdateNodes;
use shvhub_protocol::image::{HEADER_SIZE, Layout};

use crate::{Error, FileKind, Storage};

/// The slot that a bootloader takes new firmware from, and what that bootloader is told.
///
/// The bootloader checks the image, starts it on trial, and brings the old firmware back at the next
/// reset unless the new one has been confirmed.
pub trait Updater: Storage {
    /// The slot is about to be overwritten, so withdraw any request to install what it holds.
    fn begin(&mut self) -> Result<(), Error>;

    /// The slot holds a whole image. Have it started on trial at the next reset.
    fn request_install(&mut self) -> Result<(), Error>;

    /// Whether the firmware that is running has yet to be confirmed.
    fn is_on_trial(&mut self) -> bool;

    /// Keep the firmware that is running.
    fn confirm(&mut self) -> Result<(), Error>;
}

/// How far the image has come that is being sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Upload {
    /// Nothing has been sent since the board started.
    #[default]
    None,
    /// So many bytes have come. If no more do, the upload was interrupted, and nothing is installed.
    Partial(u32),
    /// It is whole, with so many bytes, and the next reset starts it.
    Finished(u32),
}

/// The state of an update, for the application to keep and [`UpdateNodes`] to show.
///
/// It takes an image in MCUboot's format, written in order from its start. The image says how long
/// it is, which is how a finished upload is told from an interrupted one.
#[derive(Debug)]
pub struct Update<U> {
    updater: U,
    upload: Upload,
    trial_millis: u32,
    started_at: Option<u32>,
}

impl<U: Updater> Update<U> {
    /// New firmware has `trial_seconds` to log in and be confirmed.
    pub const fn new(updater: U, trial_seconds: u16) -> Self {
        Self { updater, upload: Upload::None, trial_millis: trial_seconds as u32 * 1000, started_at: None }
    }

    /// How far the image has come that is being sent.
    pub fn upload(&self) -> Upload {
        self.upload
    }

    /// Whether the time for a trial has run out. Ask in the main loop, and reset the board if so:
    /// that brings the old firmware back. Time counts from the first call.
    pub fn has_failed_trial(&mut self, now: u32) -> bool {
        let started_at = *self.started_at.get_or_insert(now);
        now.wrapping_sub(started_at) >= self.trial_millis && self.updater.is_on_trial()
    }

    /// For firmware that confirms itself, after a test of its own.
    pub fn updater(&mut self) -> &mut U {
        &mut self.updater
    }

    /// The image's length, if the `received` bytes are enough to tell.
    fn image_length(&mut self, received: u32) -> Result<Option<u32>, Error> {
        if received < HEADER_SIZE as u32 {
            return Ok(None);
        }
        let size = self.size();
        let mut read = |at: u32, buffer: &mut [u8]| {
            (at.checked_add(buffer.len() as u32)? <= received).then(|| self.updater.read(at, buffer).ok())?
        };
        match Layout::read(&mut read) {
            Some(layout) if layout.signed_length < size => Ok(layout.length(&mut read)),
            Some(_) => Err(Error::invalid_param("the image is larger than the slot")),
            None => Err(Error::invalid_param("this is no image in MCUboot's format")),
        }
    }
}

impl<U: Updater> Storage for Update<U> {
    const KIND: FileKind = U::KIND;
    const PAGE_SIZE: u32 = U::PAGE_SIZE;

    fn size(&self) -> u32 {
        self.updater.size()
    }

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Error> {
        self.updater.read(offset, buffer)
    }

    fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), Error> {
        if self.updater.is_on_trial() {
            return Err(Error::failed("the firmware is on trial, and the slot holds the way back"));
        }
        match self.upload {
            Upload::Partial(received) if (1..=received).contains(&offset) => {}
            Upload::Finished(received) if (1..=received).contains(&offset) => self.updater.begin()?,
            _ if offset == 0 => self.updater.begin()?,
            _ => return Err(Error::invalid_param("write the image in order, from its start")),
        }
        self.upload = Upload::Partial(offset);
        self.updater.write(offset, data)?;

        let received = offset + data.len() as u32;
        self.upload = Upload::Partial(received);
        if self.image_length(received)?.is_some_and(|length| length <= received) {
            self.updater.request_install()?;
            self.upload = Upload::Finished(received);
        }
        Ok(())
    }

    fn shv_layout(&self) -> (FileKind, u32) {
        self.updater.shv_layout()
    }
}
