//! Stepping over a value while checking its structure, without decoding it.

use crate::{Error, Raw, Reader, schema};

/// The deepest nesting of containers that any reader in this crate accepts.
pub const MAX_DEPTH: usize = 128;

/// The open containers.
#[derive(Default)]
struct Nesting {
    /// Its type byte.
    innermost: Option<u8>,
    /// The type bytes of those around it, two bits each.
    outer: [u32; MAX_DEPTH / 16],
    depth: usize,
}

impl Nesting {
    #[inline]
    fn push(&mut self, container: u8, max_depth: usize) -> Result<(), Error> {
        let word = self.outer.get_mut(self.depth / 16);
        let word = word.filter(|_| self.depth < max_depth).ok_or(Error::TooDeep)?;
        *word = *word << 2 | u32::from(self.innermost.unwrap_or(0) & 3);
        self.innermost = Some(container);
        self.depth += 1;
        Ok(())
    }

    #[inline]
    fn pop(&mut self) {
        self.depth -= 1;
        if let Some(word) = self.outer.get_mut(self.depth / 16) {
            self.innermost = (self.depth > 0).then_some(schema::LIST | (*word & 3) as u8);
            *word >>= 2;
        }
    }
}

impl<'a> Reader<'a> {
    /// Steps over one value, with its meta, and returns its bytes.
    ///
    /// This checks types, lengths, keys and nesting. It looks neither inside strings nor at the
    /// size of numbers, so a value that this crate cannot decode can still be passed on.
    #[inline]
    pub fn skip(&mut self) -> Result<Raw<'a>, Error> {
        self.skip_within(MAX_DEPTH)
    }

    /// Like [`skip`](Self::skip), with at most `max_depth` containers inside one another.
    #[inline]
    pub fn skip_within(&mut self, max_depth: usize) -> Result<Raw<'a>, Error> {
        let mut start = self.clone();
        match self.byte()? {
            ..=schema::NULL => {}
            first @ schema::LIST..=schema::META => self.skip_container(first, max_depth)?,
            first => self.skip_scalar(first)?,
        }
        start.take(start.rest().len() - self.rest().len()).map(Raw::checked)
    }

    fn skip_container(&mut self, mut next: u8, max_depth: usize) -> Result<(), Error> {
        let mut nesting = Nesting::default();
        // Each turn starts on the first byte of a value.
        loop {
            match next {
                ..=schema::NULL => {}
                schema::LIST..=schema::META => nesting.push(next, max_depth)?,
                _ => self.skip_scalar(next)?,
            }
            next = loop {
                let Some(container) = nesting.innermost else {
                    return Ok(());
                };
                let byte = self.byte()?;
                if byte == schema::END {
                    nesting.pop();
                    if container == schema::META {
                        break self.annotated()?;
                    }
                } else if container == schema::LIST {
                    break byte;
                } else {
                    self.skip_key(byte, container)?;
                    break self.byte()?;
                }
            };
        }
    }

    fn annotated(&mut self) -> Result<u8, Error> {
        match self.byte()? {
            schema::META => Err(Error::MissingValue),
            first => Ok(first),
        }
    }

    fn skip_key(&mut self, first: u8, container: u8) -> Result<(), Error> {
        match first {
            ..=schema::TINY_LAST | schema::INT | schema::UINT if container != schema::MAP => {}
            schema::STRING | schema::C_STRING if container != schema::IMAP => {}
            _ => return Err(Error::InvalidKey),
        }
        self.skip_scalar(first)
    }

    #[inline]
    fn skip_scalar(&mut self, first: u8) -> Result<(), Error> {
        match first {
            ..=schema::NULL | schema::FALSE | schema::TRUE => Ok(()),
            schema::STRING | schema::BLOB => self.sized().map(drop),
            schema::INT | schema::UINT | schema::DATE_TIME => self.number().map(drop),
            schema::DOUBLE => self.take(8).map(drop),
            schema::DECIMAL => {
                self.number()?;
                if self.leave() { Ok(()) } else { self.number().map(drop) }
            }
            schema::C_STRING => self.until_nul().map(drop),
            schema::BLOB_CHAIN => {
                while !self.sized()?.is_empty() {}
                Ok(())
            }
            schema::END => Err(Error::MissingValue),
            _ => Err(Error::UnknownType),
        }
    }
}
