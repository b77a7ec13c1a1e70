//! Opmantek's tokens: a time and a user's name, encrypted as `openssl aes-128-cbc` does it.
//!
//! They carry no MAC, so every failure has to look the same.

use aes::Aes128;
use aes::cipher::block_padding::Pkcs7;
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use anyhow::{Context, Result};
use rand::RngExt;
use rand::rngs::StdRng;
use sha2::Digest;

use super::{Claims, Scheme};
use crate::auth::{Denial, Fields, sha256, short_id};
use crate::config::{Listeners, SharedKeySettings};

const MAGIC: &[u8] = b"Salted__";
/// How far the clock of the system that makes tokens may be ahead.
const SKEW_MS: i64 = 60_000;

/// OpenSSL's `EVP_BytesToKey` with one round.
fn cipher<D: Digest, C: KeyIvInit>(passphrase: &[u8], salt: &[u8]) -> Option<C> {
    let first = D::digest([passphrase, salt].concat());
    let bytes = [&first[..], &D::digest([&first[..], passphrase, salt].concat())].concat();
    C::new_from_slices(&bytes[..16], &bytes[16..32]).ok()
}

fn parse(plain: &[u8]) -> Option<(i64, String)> {
    let (seconds, user) = str::from_utf8(plain).ok()?.split_once(' ')?;
    let is_strict = seconds.len() <= 11 && seconds.bytes().all(|digit| digit.is_ascii_digit());
    (is_strict && !user.is_empty() && !user.contains(char::is_control)).then_some((seconds.parse().ok()?, user.into()))
}

impl Scheme for SharedKeySettings {
    fn kind(&self) -> &'static str {
        "shared-key"
    }

    fn listeners(&self) -> &Listeners {
        &self.listeners
    }

    fn open(&self, token: &str) -> Option<Result<Claims, Denial>> {
        let bytes = hex::decode(token).ok()?;
        let (salt, encrypted) = bytes.strip_prefix(MAGIC)?.split_at_checked(8)?;
        // Nothing in a token says which digest made its key.
        let decrypt = |cipher: cbc::Decryptor<Aes128>| parse(&cipher.decrypt_padded_vec::<Pkcs7>(encrypted).ok()?);
        let open_with = |key: &Vec<u8>| {
            let ciphers = [cipher::<md5::Md5, _>(key, salt), cipher::<sha2::Sha256, _>(key, salt)];
            Some((ciphers.into_iter().flatten().find_map(decrypt)?, key.clone()))
        };
        let ((seconds, user), key) = self.keys.iter().find_map(open_with)?;
        Some(Ok(Claims {
            id: short_id(&sha256(&bytes)),
            user,
            from_ms: seconds * 1000 - SKEW_MS,
            expires_ms: (seconds + 1) * 1000 + self.max_age.as_millis() as i64,
            is_users: true,
            key,
            ..Claims::default()
        }))
    }

    fn create(&self, fields: &mut Fields, now_ms: i64, random: &mut StdRng) -> Result<String> {
        let (plain, salt) = (format!("{} {}", now_ms / 1000, fields.required("user")?), random.random::<[u8; 8]>());
        // MD5, as that is what Opmantek's own products are known to read.
        let cipher = self.keys.first().and_then(|key| cipher::<md5::Md5, cbc::Encryptor<Aes128>>(key, &salt));
        Ok(hex::encode(
            [MAGIC, &salt, &cipher.context("there is no key")?.encrypt_padded_vec::<Pkcs7>(plain.as_bytes())].concat(),
        ))
    }
}
