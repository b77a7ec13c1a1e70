//! A firmware image in MCUboot's format whose signature has been checked.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use ring::signature::{ECDSA_P256_SHA256_ASN1, ED25519, UnparsedPublicKey};
use sha2::{Digest, Sha256};
use shvhub_protocol::image::{self, Layout};
use uuid::Uuid;

use crate::{der, text};

pub(crate) enum Key {
    Ed25519(Vec<u8>),
    P256(Vec<u8>),
}

pub(crate) fn read_key_files(paths: &[PathBuf]) -> Result<Vec<Key>> {
    let read = |path: &PathBuf| read_key(&text::read_bytes(path)?).with_context(|| path.display().to_string());
    paths.iter().map(read).collect()
}

/// Reads a public key in PEM.
fn read_key(file: &[u8]) -> Result<Key> {
    const ADVICE: &str = "make the public key with `imgtool getpub -k KEY -e pem`";
    let pem = text::decode(file).with_context(|| format!("the key is not in PEM; {ADVICE}"))?;
    ensure!(!pem.contains("PRIVATE KEY"), "that is a private key, which belongs on no gateway; {ADVICE}");
    let body = pem.split("-----").nth(2).unwrap_or_default().split_whitespace().collect::<String>();
    let encoded = base64::engine::general_purpose::STANDARD.decode(body).unwrap_or_default();
    // The algorithm, and then the key behind a byte that counts unused bits.
    match der::contents(&encoded).next().and_then(|info| der::contents(info).nth(1)?.get(1..)) {
        Some(key) if key.len() == 32 => Ok(Key::Ed25519(key.into())),
        Some(key) if key.len() == 65 => Ok(Key::P256(key.into())),
        _ => bail!("expected an Ed25519 or a P-256 public key in PEM; {ADVICE}"),
    }
}

pub(crate) struct Image {
    bytes: Vec<u8>,
    /// Major, minor, revision and build.
    version: (u8, u8, u16, u32),
    vendor: Uuid,
    class: Uuid,
}

impl Image {
    pub(crate) fn check(mut bytes: Vec<u8>, keys: &[Key]) -> Result<Self> {
        ensure!(!keys.is_empty(), "there is no key to check the image with; name one with --key, or in `[update]`");
        let read = &mut |at: u32, buffer: &mut [u8]| {
            bytes.get(at as usize..)?.get(..buffer.len()).map(|found| buffer.copy_from_slice(found))
        };
        let layout =
            Layout::read(read).context("this is no image in MCUboot's format; make one with `imgtool sign`")?;
        let length = layout.length(read).map(|length| length as usize).filter(|&length| length <= bytes.len());
        let length = length.context("the image is cut short or damaged")?;
        ensure!(layout.flags == 0, "images that are encrypted, compressed or not for booting are not supported");
        let mut values = |kind| {
            let places = Vec::from_iter((0..8).map_while(|nth| layout.find(kind, nth, read)));
            Vec::from_iter(places.into_iter().map(|place| &bytes[place.start as usize..place.end as usize]))
        };

        let signed = &bytes[..layout.signed_length as usize];
        let digest = Sha256::digest(signed);
        ensure!(values(image::SHA256).contains(&&digest[..]), "the image is damaged: its hash is wrong");
        let (by_ed25519, by_p256) = (values(image::ED25519), values(image::ECDSA));
        ensure!(by_ed25519.len() + by_p256.len() > 0, "the image has no Ed25519 or P-256 signature");
        let has_signed = |key: &Key| match key {
            Key::Ed25519(key) => {
                by_ed25519.iter().any(|it| UnparsedPublicKey::new(&ED25519, key).verify(&digest, it).is_ok())
            }
            Key::P256(key) => {
                by_p256.iter().any(|it| UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key).verify(signed, it).is_ok())
            }
        };
        ensure!(keys.iter().any(has_signed), "the image's signature is not by that key");

        let mut uuid = |kind| Uuid::from_slice(values(kind).first()?).ok();
        let (vendor, class) = uuid(image::VENDOR).zip(uuid(image::CLASS)).context(
            "the image does not say which devices it is for; sign it with `--vid YOUR.DOMAIN --cid NAME`, where NAME \
             is the result of .app:name",
        )?;
        // `imgtool --pad` fills the slot and marks its end for MCUboot, which the device does by itself.
        bytes.truncate(length);
        Ok(Self { bytes, version: layout.version, vendor, class })
    }

    #[cfg(test)]
    pub(crate) fn unsigned(bytes: Vec<u8>, version: (u8, u8, u16, u32), kind: &str) -> Self {
        Self { bytes, version, vendor: Uuid::nil(), class: Uuid::new_v5(&Uuid::nil(), kind.as_bytes()) }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn version(&self) -> String {
        match self.version {
            (major, minor, revision, 0) => format!("{major}.{minor}.{revision}"),
            (major, minor, revision, build) => format!("{major}.{minor}.{revision}+{build}"),
        }
    }

    /// Whether `.app:version` says that this is what runs.
    pub(super) fn is_version(&self, reported: &str) -> bool {
        let reported = reported.trim_start_matches('v');
        reported.strip_suffix("+0").unwrap_or(reported) == self.version()
    }

    /// imgtool makes the class's UUID from its name and the vendor's UUID.
    pub(super) fn is_for(&self, name: &str) -> bool {
        Uuid::new_v5(&self.vendor, name.as_bytes()) == self.class
    }
}
