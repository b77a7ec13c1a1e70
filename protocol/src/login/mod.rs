//! The hash of a SHA1 login: `hex(sha1(nonce + hex(sha1(password))))`, in lower case both times.
//! With the feature `enrol`, also the proof of an enrolment token.

#[cfg(feature = "enrol")]
mod enrolment;
#[cfg(any(test, target_os = "none"))]
mod small_sha1;
#[cfg(all(feature = "enrol", any(test, target_os = "none")))]
mod small_sha256;

#[cfg(feature = "enrol")]
pub use self::enrolment::{ENROLMENT_ID_LENGTH, ENROLMENT_PROOF_LENGTH, enrolment_proof};
#[cfg(target_os = "none")]
use self::small_sha1::sha1;

/// A SHA-1 digest as 40 lower-case hexadecimal digits.
pub type HexDigest = [u8; 40];

/// What a broker stores instead of the password; `sha1pass` in its configuration.
pub fn password_hash(password: &[u8]) -> HexDigest {
    hex_sha1(password, &[])
}

/// What a client sends as `password`, given the nonce from `hello`.
pub fn proof(nonce: &[u8], password_hash: &HexDigest) -> HexDigest {
    hex_sha1(nonce, password_hash)
}

#[cfg(not(target_os = "none"))]
fn sha1(first: &[u8], second: &[u8]) -> [u8; 20] {
    use sha1::Digest;
    sha1::Sha1::new().chain_update(first).chain_update(second).finalize().into()
}

#[inline(never)]
fn hex_sha1(first: &[u8], second: &[u8]) -> HexDigest {
    let digit = |nibble: u8| nibble + if nibble < 10 { b'0' } else { b'a' - 10 };
    let mut text = [0; 40];
    for (pair, byte) in text.as_chunks_mut().0.iter_mut().zip(&sha1(first, second)) {
        *pair = [digit(byte >> 4), digit(byte & 15)];
    }
    text
}
