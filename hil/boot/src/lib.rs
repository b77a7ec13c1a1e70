//! What the example bootloader does at every reset, apart from any chip, so that a test can cut its power.
//!
//! embassy-boot swaps the slot with the running firmware, and swaps back at the next reset unless the
//! new firmware has been confirmed. This adds the check of the signature. It checks after the swap,
//! because only then is it sure to see the very bytes that will run, wherever the power was cut before.

#![no_std]

use embassy_boot::{AlignedBuffer, BootError, BootLoader, State};
use embedded_storage::nor_flash::NorFlash;
use sha2::{Digest, Sha256};
use shvhub_protocol::image::{self, Layout, Read};

/// How many signatures of an image are tried.
const MOST_SIGNATURES: usize = 4;

/// The firmware that is to be started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firmware {
    /// It has run before.
    Confirmed,
    /// It is new, and its signature is good.
    OnTrial,
}

/// Finishes, makes or takes back a swap. `active` reads the partition that firmware runs from, and
/// the program in an image has to start at `body_offset`.
pub fn prepare(
    loader: &mut BootLoader<impl NorFlash, impl NorFlash, impl NorFlash>,
    active: &mut impl Read,
    body_offset: u32,
    key: &[u8; 32],
) -> Result<Firmware, BootError> {
    let buffer = &mut AlignedBuffer([0; 256]).0;
    loop {
        loader.prepare_boot(buffer)?;
        if loader.read_state(buffer)? != State::Swap {
            return Ok(Firmware::Confirmed);
        }
        if verify(active, body_offset, key).is_some() {
            return Ok(Firmware::OnTrial);
        }
    }
}

fn verify(read: &mut impl Read, body_offset: u32, key: &[u8; 32]) -> Option<()> {
    let layout = Layout::read(read).filter(|layout| layout.body.start == body_offset && layout.flags == 0)?;
    let (mut hash, mut buffer) = (Sha256::new(), [0; 64]);
    for offset in (0..layout.signed_length).step_by(buffer.len()) {
        let part = &mut buffer[..(layout.signed_length - offset).min(64) as usize];
        read(offset, part)?;
        hash.update(part);
    }
    let (digest, key) = (hash.finalize(), salty::PublicKey::try_from(key).ok()?);
    (0..MOST_SIGNATURES).find_map(|nth| {
        let place = layout.find(image::ED25519, nth, read).filter(|place| place.len() == buffer.len())?;
        read(place.start, &mut buffer)?;
        key.verify(&digest, &salty::Signature::from(&buffer)).ok()
    })
}
