use crate::{DateTime, Decimal, Error, schema};

/// The kinds of value that hold others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Container {
    /// Values in order.
    List = schema::LIST,
    /// String keys with values.
    Map = schema::MAP,
    /// Int keys with values.
    IMap = schema::IMAP,
    /// Int or String keys with values, describing the value that follows.
    Meta = schema::META,
}

/// One step through encoded data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'a> {
    /// No value.
    Null,
    /// A Bool.
    Bool(bool),
    /// An Int.
    Int(i64),
    /// A UInt.
    UInt(u64),
    /// A Double, or a Decimal's infinity or NaN.
    Double(f64),
    /// A finite Decimal.
    Decimal(Decimal),
    /// A DateTime.
    DateTime(DateTime),
    /// A String or CString.
    String(&'a str),
    /// A Blob.
    Blob(&'a [u8]),
    /// A Blob sent in parts.
    BlobChain(Chunks<'a>),
    /// The start of a container.
    Begin(Container),
    /// The end of the innermost container.
    End,
}

/// The parts of a BlobChain.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Chunks<'a>(&'a [u8]);

impl<'a> Iterator for Chunks<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let mut reader = Reader::new(self.0);
        let chunk = reader.sized().ok().filter(|chunk| !chunk.is_empty())?;
        self.0 = reader.rest();
        Some(chunk)
    }
}

/// Reads encoded data from the front, borrowing strings and blobs from it.
///
/// [`token`](Self::token) judges one token at a time; [`skip`](Self::skip) checks a whole value.
/// After an error the position is unspecified.
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    /// Starts at the first byte.
    #[inline]
    pub const fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    /// The bytes not yet read.
    #[inline]
    pub const fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Reads the next token.
    #[inline]
    pub fn token(&mut self) -> Result<Token<'a>, Error> {
        Ok(match self.byte()? {
            tiny @ ..schema::TINY_INT => Token::UInt(tiny.into()),
            tiny @ schema::TINY_INT..=schema::TINY_LAST => Token::Int((tiny & schema::TINY_MASK).into()),
            schema::NULL => Token::Null,
            schema::FALSE => Token::Bool(false),
            schema::TRUE => Token::Bool(true),
            schema::UINT => Token::UInt(self.bare_uint()?),
            schema::INT => Token::Int(self.bare_int()?),
            schema::DOUBLE => Token::Double(self.bare_double()?),
            schema::DECIMAL => self.bare_decimal()?,
            schema::DATE_TIME => Token::DateTime(DateTime::from_wire(self.bare_int()?)?),
            schema::STRING => Token::String(utf8(self.sized()?)?),
            schema::C_STRING => Token::String(utf8(self.until_nul()?)?),
            schema::BLOB => Token::Blob(self.sized()?),
            schema::BLOB_CHAIN => {
                let chunks = Chunks(self.rest);
                while !self.sized()?.is_empty() {}
                Token::BlobChain(chunks)
            }
            schema::LIST => Token::Begin(Container::List),
            schema::MAP => Token::Begin(Container::Map),
            schema::IMAP => Token::Begin(Container::IMap),
            schema::META => Token::Begin(Container::Meta),
            schema::END => Token::End,
            _ => return Err(Error::UnknownType),
        })
    }

    /// Steps into `container` if that is what comes next.
    #[cfg_attr(not(target_os = "none"), inline)]
    pub fn enter(&mut self, container: Container) -> bool {
        self.eat(container as u8)
    }

    /// Steps over the end of a container if that is what comes next.
    #[cfg_attr(not(target_os = "none"), inline)]
    pub fn leave(&mut self) -> bool {
        self.eat(schema::END)
    }

    /// Reads an Int of up to 28 bits that is not negative, if that is what comes next. With
    /// [`short_str`](Self::short_str), a quick way through the usual message header.
    #[doc(hidden)]
    #[inline(always)]
    pub fn short_int(&mut self) -> Option<u32> {
        let (value, rest) = match *self.rest {
            [tiny @ schema::TINY_INT..=schema::TINY_LAST, ref rest @ ..] => ([0, 0, 0, tiny & schema::TINY_MASK], rest),
            [schema::INT, a @ 0x80..0xa0, b, ref rest @ ..] => ([0, 0, a & 0x1f, b], rest),
            [schema::INT, a @ 0xc0..0xd0, b, c, ref rest @ ..] => ([0, a & 0x0f, b, c], rest),
            [schema::INT, a @ 0xe0..0xe8, b, c, d, ref rest @ ..] => ([a & 0x07, b, c, d], rest),
            _ => return None,
        };
        self.rest = rest;
        Some(u32::from_be_bytes(value))
    }

    /// Reads the bytes of a String of under 128, if that is what comes next.
    #[doc(hidden)]
    #[inline(always)]
    pub fn short_str(&mut self) -> Option<&'a [u8]> {
        let [schema::STRING, length @ ..0x80, ref rest @ ..] = *self.rest else { return None };
        let (text, rest) = rest.split_at_checked(length.into())?;
        self.rest = rest;
        Some(text)
    }

    /// Like [`short_int`](Self::short_int), giving the encoded value.
    #[doc(hidden)]
    #[inline(always)]
    pub fn short_int_raw(&mut self) -> Option<crate::Raw<'a>> {
        let start = self.rest;
        self.short_int()?;
        start.get(..start.len() - self.rest.len()).map(crate::Raw::checked)
    }

    /// Reads an unsigned number with no type byte, the form that lengths take.
    #[cfg_attr(not(target_os = "none"), inline)]
    pub fn bare_uint(&mut self) -> Result<u64, Error> {
        #[cfg(not(target_os = "none"))]
        if let [short @ ..0x80, ref rest @ ..] = *self.rest {
            self.rest = rest;
            return Ok(short.into());
        }
        let (first, _, tail) = self.number()?;
        accumulate(first, tail)
    }

    pub(crate) fn bare_int(&mut self) -> Result<i64, Error> {
        let (first, sign, tail) = self.number()?;
        let magnitude = accumulate(first & !sign, tail)?;
        match first & sign {
            0 => i64::try_from(magnitude).ok(),
            _ => 0i64.checked_sub_unsigned(magnitude),
        }
        .ok_or(Error::OutOfRange)
    }

    pub(crate) fn bare_double(&mut self) -> Result<f64, Error> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or(Error::Truncated)?;
        self.rest = rest;
        Ok(f64::from_le_bytes(*bytes))
    }

    pub(crate) fn bare_decimal(&mut self) -> Result<Token<'a>, Error> {
        let mantissa = self.bare_int()?;
        if self.leave() {
            return match mantissa {
                1 => Ok(Token::Double(f64::INFINITY)),
                -1 => Ok(Token::Double(f64::NEG_INFINITY)),
                0 | 2 => Ok(Token::Double(f64::NAN)),
                _ => Err(Error::OutOfRange),
            };
        }
        let exponent = self.bare_int()?.try_into().map_err(|_| Error::OutOfRange)?;
        Ok(Token::Decimal(Decimal { mantissa, exponent }))
    }

    /// Splits a number into its first data bits, the mask of the highest of those, and the rest.
    #[cfg_attr(not(target_os = "none"), inline)]
    pub(crate) fn number(&mut self) -> Result<(u8, u8, &'a [u8]), Error> {
        let head = self.byte()?;
        let (first, top, more) = match head {
            0x00..0x80 => (head, 0x40, 0),
            0x80..0xc0 => (head & 0x3f, 0x20, 1),
            0xc0..0xe0 => (head & 0x1f, 0x10, 2),
            0xe0..0xf0 => (head & 0x0f, 0x08, 3),
            0xf0..0xfe => (self.byte()?, 0x80, usize::from(head & 0x0f) + 3),
            _ => return Err(Error::OutOfRange),
        };
        Ok((first, top, self.take(more)?))
    }

    #[cfg_attr(not(target_os = "none"), inline)]
    pub(crate) fn sized(&mut self) -> Result<&'a [u8], Error> {
        let length = self.bare_uint()?;
        self.take(length.try_into().unwrap_or(usize::MAX))
    }

    pub(crate) fn until_nul(&mut self) -> Result<&'a [u8], Error> {
        let length = self.rest.iter().position(|&byte| byte == 0);
        let text = self.take(length.unwrap_or(usize::MAX))?;
        self.byte()?;
        Ok(text)
    }

    #[cfg_attr(not(target_os = "none"), inline)]
    pub(crate) fn take(&mut self, length: usize) -> Result<&'a [u8], Error> {
        let (taken, rest) = self.rest.split_at_checked(length).ok_or(Error::Truncated)?;
        self.rest = rest;
        Ok(taken)
    }

    #[cfg_attr(not(target_os = "none"), inline)]
    pub(crate) fn byte(&mut self) -> Result<u8, Error> {
        self.rest.split_off_first().copied().ok_or(Error::Truncated)
    }

    #[cfg_attr(not(target_os = "none"), inline)]
    fn eat(&mut self, expected: u8) -> bool {
        self.rest.first() == Some(&expected) && self.byte().is_ok()
    }
}

#[inline]
fn accumulate(first: u8, tail: &[u8]) -> Result<u64, Error> {
    let mut value = u64::from(first);
    for &byte in tail {
        if value >> 56 != 0 {
            return Err(Error::OutOfRange);
        }
        value = value << 8 | u64::from(byte);
    }
    Ok(value)
}

#[inline]
fn utf8(bytes: &[u8]) -> Result<&str, Error> {
    core::str::from_utf8(bytes).map_err(|_| Error::InvalidUtf8)
}
