//! What the broker passes on has to mean the same to every reader.
//!
//! Meta keys that the broker does not know are passed on. Other implementations keep a key in 32
//! bits, so to them 2³² + 10 is the method, and replaces the one that the broker has checked.

use shvhub_chainpack::{Container, Error, Raw, Reader};
use shvhub_protocol::Header;

/// The specification knows about 20, and each costs every reader a table entry.
const MOST_OTHER_KEYS: usize = 256;

/// What a message has beside its value is gone through several times, and no use of it needs more.
pub(in crate::router) const MOST_BESIDE_THE_VALUE: usize = 1 << 20;

/// The first byte of an IMap, and of the one-byte Ints 0 to 63.
const IMAP: u8 = 0x8a;
const SHORT_INTS: std::ops::Range<u8> = 0x40..0x80;

fn is_plain_number(key: Raw<'_>) -> bool {
    key.meta().is_none() && key.as_int().is_some_and(|number| i32::try_from(number).is_ok())
}

fn is_plain_text(key: Raw<'_>) -> bool {
    key.meta().is_none() && key.as_str().is_some()
}

/// For a message that has been read without an error. `value` is what its body carries.
#[inline]
pub(in crate::router) fn check(
    header: &Header<'_>,
    encoded_body: &[u8],
    value: Option<Raw<'_>>,
    nesting: usize,
) -> Result<(), Error> {
    if header.others().next().is_some() {
        check_other_keys(header, nesting)?;
    }
    // Nearly every body is one short key and its value.
    let is_usual = matches!(encoded_body, [IMAP, key, ..] if SHORT_INTS.contains(key))
        && value.is_some_and(|value| value.bytes().len() + 3 == encoded_body.len() && !value.is_null());
    if is_usual { Ok(()) } else { check_body_keys(encoded_body, value.map_or(&[], Raw::bytes)) }
}

fn check_other_keys(header: &Header<'_>, nesting: usize) -> Result<(), Error> {
    for (earlier, (key, value)) in header.others().enumerate() {
        if earlier == MOST_OTHER_KEYS || !(is_plain_number(key) || is_plain_text(key)) {
            return Err(Error::InvalidKey);
        }
        Reader::new(value.bytes()).skip_within(nesting)?;
    }
    Ok(())
}

/// Of a key that is there twice, some readers take the first and some the last.
fn check_body_keys(encoded_body: &[u8], checked_value: &[u8]) -> Result<(), Error> {
    if encoded_body.len() > checked_value.len() + MOST_BESIDE_THE_VALUE {
        return Err(Error::InvalidKey);
    }
    let mut reader = Reader::new(encoded_body);
    reader.enter(Container::IMap);
    let mut seen = smallvec::SmallVec::<[_; 4]>::new();
    while !reader.leave() {
        let key = reader.skip()?;
        if !is_plain_number(key) || seen.contains(&key.as_int()) || seen.len() == MOST_OTHER_KEYS {
            return Err(Error::InvalidKey);
        }
        seen.push(key.as_int());
        if reader.rest().as_ptr() == checked_value.as_ptr() {
            reader = Reader::new(&reader.rest()[checked_value.len()..]);
        } else {
            reader.skip()?;
        }
    }
    Ok(())
}
