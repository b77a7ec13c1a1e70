//! The layout of a firmware image in MCUboot's format (its `docs/design.md`), as `imgtool` writes it.
//!
//! A header and the body are followed by protected TLVs, if there are any, and then by the others.
//! The digest covers all but those last ones, among which it and its signature are.

use core::ops::Range;

/// The bytes of a header that have a meaning.
pub const HEADER_SIZE: usize = 32;
/// TLV: the SHA-256 digest.
pub const SHA256: u16 = 0x10;
/// TLV: an ECDSA signature on P-256, in DER.
pub const ECDSA: u16 = 0x22;
/// TLV: an Ed25519 signature of the digest.
pub const ED25519: u16 = 0x24;
/// Protected TLV: the vendor's UUID.
pub const VENDOR: u16 = 0x74;
/// Protected TLV: the UUID of the class of devices that the image is for.
pub const CLASS: u16 = 0x75;

const MAGIC: u32 = 0x96f3_b83d;
const PROTECTED_MAGIC: u16 = 0x6908;
const UNPROTECTED_MAGIC: u16 = 0x6907;

/// Fills a buffer from an offset in the image, or returns `None`.
pub trait Read: FnMut(u32, &mut [u8]) -> Option<()> {}

impl<F: FnMut(u32, &mut [u8]) -> Option<()>> Read for F {}

/// Where the parts of an image are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The program itself.
    pub body: Range<u32>,
    /// The digest covers everything before this.
    pub signed_length: u32,
    /// Major, minor, revision and build.
    pub version: (u8, u8, u16, u32),
    /// Not zero for an image that is encrypted, compressed or not to be booted.
    pub flags: u32,
}

/// Two little-endian numbers, as each TLV and each area of them begins with.
fn pair(read: &mut impl Read, at: u32) -> Option<(u16, u16)> {
    let mut bytes = [0; 4];
    read(at, &mut bytes)?;
    let [a, b, c, d] = bytes;
    Some((u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d])))
}

fn word(read: &mut impl Read, at: u32) -> Option<u32> {
    pair(read, at).map(|(low, high)| u32::from(high) << 16 | u32::from(low))
}

impl Layout {
    /// `None` unless the image starts with a header.
    pub fn read(read: &mut impl Read) -> Option<Self> {
        let (header_size, protected_size) = pair(read, 8)?;
        if word(read, 0)? != MAGIC || usize::from(header_size) < HEADER_SIZE {
            return None;
        }
        let body = u32::from(header_size)..word(read, 12)?.checked_add(header_size.into())?;
        let (major_and_minor, revision) = pair(read, 20)?;
        let [major, minor] = major_and_minor.to_le_bytes();
        Some(Self {
            signed_length: body.end.checked_add(protected_size.into())?,
            body,
            version: (major, minor, revision, word(read, 24)?),
            flags: word(read, 16)?,
        })
    }

    /// The length of the whole image. `None` if `read` does not reach its last TLVs.
    pub fn length(&self, read: &mut impl Read) -> Option<u32> {
        area(read, self.signed_length, UNPROTECTED_MAGIC).map(|area| area.end)
    }

    /// Where the value of the `nth` TLV of this kind is, counting from 0.
    pub fn find(&self, kind: u16, nth: usize, read: &mut impl Read) -> Option<Range<u32>> {
        let area = match kind {
            VENDOR | CLASS => area(read, self.body.end, PROTECTED_MAGIC).filter(|it| it.end == self.signed_length)?,
            _ => area(read, self.signed_length, UNPROTECTED_MAGIC)?,
        };
        let (mut at, mut found) = (area.start, 0);
        loop {
            let (next_kind, length) = pair(read, at)?;
            let start = at.checked_add(4)?;
            at = start.checked_add(length.into()).filter(|&end| end <= area.end)?;
            if next_kind == kind {
                if found == nth {
                    return Some(start..at);
                }
                found += 1;
            }
        }
    }
}

/// The TLVs of the area that starts `at`.
fn area(read: &mut impl Read, at: u32, magic: u16) -> Option<Range<u32>> {
    let (_, size) = pair(read, at).filter(|&(found, _)| found == magic)?;
    Some(at.checked_add(4)?..at.checked_add(size.into())?)
}
