//! Just enough of DER to find a name or a key. webpki has no way to give those of a certificate of version 1.

#![cfg_attr(not(all(feature = "tls", feature = "jwt")), allow(dead_code))]

/// Takes one element off the front. Returns all of it, and its content.
fn take<'a>(input: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (&[_, first], mut rest) = input.split_first_chunk()?;
    let length = match first.checked_sub(0x80) {
        Some(digits @ 1..=3) => {
            rest.split_off(..digits.into())?.iter().fold(0, |length, &digit| length << 8 | usize::from(digit))
        }
        Some(_) => return None,
        None => first.into(),
    };
    let content = rest.split_off(..length)?;
    Some((input.split_off(..input.len() - rest.len())?, content))
}

/// The contents of the elements that follow one another here.
pub(crate) fn contents(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || Some(take(&mut input)?.1))
}

/// Whether the bytes are one SEQUENCE, as every certificate, key and revocation list is.
pub(crate) fn is_sequence(mut input: &[u8]) -> bool {
    input.starts_with(&[0x30]) && take(&mut input).is_some() && input.is_empty()
}

pub(crate) struct Certificate<'a> {
    /// The content of the subject's name.
    pub(crate) subject: &'a [u8],
    /// The whole SubjectPublicKeyInfo.
    pub(crate) public_key: &'a [u8],
}

impl<'a> Certificate<'a> {
    /// RFC 5280, section 4.1.
    pub(crate) fn parse(der: &'a [u8]) -> Option<Self> {
        const VERSION: &[u8] = &[0xa0];
        let mut fields = contents(contents(der).next()?).next()?;
        let has_version = fields.starts_with(VERSION);
        // The version, the serial number, the algorithm, the issuer and the validity.
        for _ in 0..4 + usize::from(has_version) {
            take(&mut fields)?;
        }
        Some(Self { subject: take(&mut fields)?.1, public_key: take(&mut fields)?.0 })
    }

    /// `None` unless there is exactly one.
    pub(crate) fn common_name(&self) -> Option<&'a str> {
        const COMMON_NAME: &[u8] = &[0x55, 4, 3];
        let attributes = contents(self.subject).flat_map(contents).map(|it| Vec::from_iter(contents(it)));
        let names: Vec<_> = attributes.filter(|attribute| attribute.first() == Some(&COMMON_NAME)).collect();
        let [name] = &names[..] else { return None };
        str::from_utf8(name.get(1)?).ok()
    }
}
