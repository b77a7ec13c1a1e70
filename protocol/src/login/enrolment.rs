#[cfg(target_os = "none")]
use super::small_sha256::sha256;

/// So many characters at the start of an enrolment token are its public ID.
pub const ENROLMENT_ID_LENGTH: usize = 16;
/// The characters in a proof.
pub const ENROLMENT_PROOF_LENGTH: usize = 59;

/// What a device sends in place of an enrolment token: its ID, then `base64url(sha256(device_id + token))`.
///
/// ```
/// let token = b"RMtO6mEJmUlJfoWfofiLgjguUEpuIzWP3sXeoBNSbLIVumlw";
/// let proof = shvhub_protocol::login::enrolment_proof(token, "test-wjN6iQTk7TOXZbHHkQDH1T2zfrPcphTxchiPvTgzbww");
/// // The example in the documentation of DSA, where the scheme comes from.
/// assert_eq!(&proof, b"RMtO6mEJmUlJfoWfegkDI-jCG-4J2Ke1L26hX_63vHlq9zsRJbFUWWIgE8U");
/// ```
pub fn enrolment_proof(token: &[u8], device_id: &str) -> [u8; ENROLMENT_PROOF_LENGTH] {
    let mut proof = [b'-'; ENROLMENT_PROOF_LENGTH];
    let (id, digest) = proof.split_at_mut(ENROLMENT_ID_LENGTH);
    id.iter_mut().zip(token).for_each(|(slot, &byte)| *slot = byte);
    // The `base64` crate would add a kilobyte to firmware for these 43 characters.
    let hash = sha256(device_id.as_bytes(), token);
    for (index, slot) in digest.iter_mut().enumerate() {
        let (at, skipped_bits) = (index * 6 / 8, index * 6 % 8);
        let pair = u16::from_be_bytes([at, at + 1].map(|at| hash.get(at).copied().unwrap_or(0)));
        *slot = match (pair >> (10 - skipped_bits)) as u8 & 63 {
            sextet @ 0..26 => b'A' + sextet,
            sextet @ 26..52 => b'a' + (sextet - 26),
            sextet @ 52..62 => b'0' + (sextet - 52),
            62 => b'-',
            _ => b'_',
        };
    }
    proof
}

#[cfg(not(target_os = "none"))]
pub(super) fn sha256(first: &[u8], second: &[u8]) -> [u8; 32] {
    use sha2::Digest;
    sha2::Sha256::new().chain_update(first).chain_update(second).finalize().into()
}
