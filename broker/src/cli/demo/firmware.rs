//! The pumps' update slot, and a signed image for it. The image has a version, but no program.

use std::path::{Path, PathBuf};

use shvhub_device::{Error, FileKind, Storage, Updater};
use shvhub_protocol::image::Layout;

pub(super) const PUMP_NAME: &str = "shvhub-demo-pump";
const SLOT_SIZE: usize = 16 * 1024;

/// Stands for a board's flash together with its bootloader.
#[derive(Clone, Default)]
pub(super) struct Slot {
    bytes: Vec<u8>,
    is_install_requested: bool,
    /// The minor version that is confirmed, and the one on trial.
    confirmed: u8,
    on_trial: Option<u8>,
}

impl Slot {
    /// What a bootloader does at a reset. Returns the minor version that then runs.
    pub(super) fn boot(&mut self) -> u8 {
        let layout = Layout::read(&mut |offset, buffer: &mut [u8]| self.read(offset, buffer).ok());
        let is_requested = std::mem::take(&mut self.is_install_requested);
        self.on_trial = layout.filter(|_| is_requested).map(|layout| layout.version.1);
        self.on_trial.unwrap_or(self.confirmed)
    }
}

impl Storage for Slot {
    const KIND: FileKind = FileKind::FixedSize;

    fn size(&self) -> u32 {
        SLOT_SIZE as u32
    }

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Error> {
        self.bytes.resize(SLOT_SIZE, 0xff);
        self.bytes.as_slice().read(offset, buffer)
    }

    fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), Error> {
        self.bytes.resize(SLOT_SIZE, 0xff);
        self.bytes[offset as usize..][..data.len()].copy_from_slice(data);
        Ok(())
    }
}

impl Updater for Slot {
    fn begin(&mut self) -> Result<(), Error> {
        self.is_install_requested = false;
        Ok(())
    }

    fn request_install(&mut self) -> Result<(), Error> {
        self.is_install_requested = true;
        Ok(())
    }

    fn is_on_trial(&mut self) -> bool {
        self.on_trial.is_some()
    }

    fn confirm(&mut self) -> Result<(), Error> {
        self.confirmed = self.on_trial.take().unwrap_or(self.confirmed);
        Ok(())
    }
}

/// Those of the image and of the public key.
pub(super) fn files(folder: &Path) -> [PathBuf; 2] {
    ["demo-pump-1.1.0.bin", "demo-key.pem"].map(|name| folder.join(name))
}

/// Signs an image of version 1.1.0 with a key that is made for this run, and then forgotten.
#[cfg(feature = "update")]
pub(super) fn write_update(folder: &Path) -> anyhow::Result<[PathBuf; 2]> {
    use base64::Engine;
    use ring::signature::{Ed25519KeyPair, KeyPair};
    use sha2::{Digest, Sha256};
    use shvhub_protocol::image::{CLASS, ED25519, SHA256, VENDOR};
    use uuid::Uuid;

    const BODY_SIZE: u32 = 6000;
    const KEY_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x21, 0];
    let tagged =
        |tag: u16, length: usize, value: &[u8]| [&tag.to_le_bytes(), &(length as u16).to_le_bytes(), value].concat();
    let area = |magic, entries: [(u16, &[u8]); 2]| {
        let entries = entries.map(|(kind, value)| tagged(kind, value.len(), value)).concat();
        tagged(magic, 4 + entries.len(), &entries)
    };
    let vendor = Uuid::new_v5(&Uuid::NAMESPACE_DNS, b"demo.example");
    let class = Uuid::new_v5(&vendor, PUMP_NAME.as_bytes());
    let protected = area(0x6908, [(VENDOR, vendor.as_bytes()), (CLASS, class.as_bytes())]);

    // The magic, the load address, the sizes of header, protected area and body, the flags, and the version.
    let header = [0x96f3_b83d, 0, 32 | (protected.len() as u32) << 16, BODY_SIZE, 0, 0x0101, 0, 0];
    let mut image = [header.map(u32::to_le_bytes).concat(), vec![0; BODY_SIZE as usize], protected].concat();
    let key = Ed25519KeyPair::from_seed_unchecked(&rand::random::<[u8; 32]>()).map_err(anyhow::Error::msg)?;
    let digest = Sha256::digest(&image);
    image.extend(area(0x6907, [(SHA256, &digest), (ED25519, key.sign(&digest).as_ref())]));

    let public = base64::engine::general_purpose::STANDARD.encode([&KEY_PREFIX, key.public_key().as_ref()].concat());
    let [image_file, key_file] = files(folder);
    std::fs::write(&image_file, image)?;
    std::fs::write(&key_file, format!("-----BEGIN PUBLIC KEY-----\n{public}\n-----END PUBLIC KEY-----\n"))?;
    Ok([image_file, key_file])
}
