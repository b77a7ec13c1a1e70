use crate::{Container, DateTime, Decimal, Decode, Error, Reader, Token, schema};

/// One encoded value whose structure has been checked.
///
/// The accessors look past any meta, and give `None` for a value of another type. Equality
/// compares the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Raw<'a>(&'a [u8]);

impl Default for Raw<'_> {
    fn default() -> Self {
        Self::NULL
    }
}

impl<'a> Raw<'a> {
    /// Null, which also stands for a value that was left out.
    pub const NULL: Self = Self(&[schema::NULL]);

    /// Checks that `bytes` are exactly one value.
    pub fn new(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes);
        let raw = reader.skip()?;
        if reader.rest().is_empty() { Ok(raw) } else { Err(Error::TrailingBytes) }
    }

    #[inline]
    pub(crate) const fn checked(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The encoding, meta included.
    #[inline]
    pub const fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// Converts to a Rust type.
    pub fn decode<T: Decode<'a>>(self) -> Result<T, Error> {
        T::decode(self)
    }

    /// Whether this is Null.
    pub fn is_null(self) -> bool {
        self.open().0 == schema::NULL
    }

    /// A Bool.
    pub fn as_bool(self) -> Option<bool> {
        match self.open().0 {
            schema::FALSE => Some(false),
            schema::TRUE => Some(true),
            _ => None,
        }
    }

    /// An Int, or a UInt that fits.
    #[cfg_attr(not(target_os = "none"), inline)]
    pub fn as_int(self) -> Option<i64> {
        match self.open() {
            (tiny @ ..=schema::TINY_LAST, _) => Some((tiny & schema::TINY_MASK).into()),
            (schema::INT, mut reader) => reader.bare_int().ok(),
            (schema::UINT, mut reader) => reader.bare_uint().ok()?.try_into().ok(),
            _ => None,
        }
    }

    /// A UInt, or an Int that is not negative.
    pub fn as_uint(self) -> Option<u64> {
        match self.open() {
            (schema::UINT, mut reader) => reader.bare_uint().ok(),
            _ => self.as_int()?.try_into().ok(),
        }
    }

    /// A Double.
    pub fn as_double(self) -> Option<f64> {
        self.open_as(schema::DOUBLE)?.bare_double().ok()
    }

    /// A finite Decimal.
    pub fn as_decimal(self) -> Option<Decimal> {
        match self.open_as(schema::DECIMAL)?.bare_decimal() {
            Ok(Token::Decimal(decimal)) => Some(decimal),
            _ => None,
        }
    }

    /// A DateTime.
    pub fn as_date_time(self) -> Option<DateTime> {
        self.open_as(schema::DATE_TIME)?.bare_int().and_then(DateTime::from_wire).ok()
    }

    /// A String that is valid UTF-8.
    #[cfg_attr(not(target_os = "none"), inline)]
    pub fn as_str(self) -> Option<&'a str> {
        core::str::from_utf8(self.as_str_bytes()?).ok()
    }

    /// A String's bytes, not checked to be UTF-8.
    #[cfg_attr(not(target_os = "none"), inline)]
    pub fn as_str_bytes(self) -> Option<&'a [u8]> {
        match self.open() {
            (schema::STRING, mut reader) => reader.sized().ok(),
            (schema::C_STRING, mut reader) => reader.until_nul().ok(),
            _ => None,
        }
    }

    /// A Blob, or a BlobChain of at most one part. Longer chains are not contiguous: read them
    /// with [`Reader::token`].
    pub fn as_blob(self) -> Option<&'a [u8]> {
        match self.open() {
            (schema::BLOB, mut reader) => reader.sized().ok(),
            (schema::BLOB_CHAIN, mut reader) => reader.sized().ok().filter(|_| reader.rest().len() <= 1),
            _ => None,
        }
    }

    /// The items of a List.
    pub fn items(self) -> Option<Items<'a>> {
        self.open_as(schema::LIST).map(Items)
    }

    /// The keys and values of a Map or an IMap.
    pub fn entries(self) -> Option<Entries<'a>> {
        match self.open() {
            (schema::MAP | schema::IMAP, reader) => Some(Entries(reader)),
            _ => None,
        }
    }

    /// The keys and values of this value's meta.
    pub fn meta(self) -> Option<Entries<'a>> {
        let mut reader = Reader::new(self.0);
        reader.enter(Container::Meta).then_some(Entries(reader))
    }

    /// The value under a String key of a Map.
    pub fn field(self, name: &str) -> Option<Self> {
        let mut entries = self.entries()?;
        Some(entries.find(|(key, _)| key.as_str_bytes() == Some(name.as_bytes()))?.1)
    }

    /// The value under an Int key of an IMap.
    pub fn int_field(self, number: i64) -> Option<Self> {
        Some(self.entries()?.find(|(key, _)| key.as_int() == Some(number))?.1)
    }

    /// The type byte after any meta, and a reader of what follows it.
    #[cfg_attr(not(target_os = "none"), inline)]
    fn open(self) -> (u8, Reader<'a>) {
        let mut reader = Reader::new(self.0);
        if reader.enter(Container::Meta) {
            while !reader.leave() && reader.skip().is_ok() {}
        }
        (reader.byte().unwrap_or(schema::NULL), reader)
    }

    #[inline]
    fn open_as(self, expected: u8) -> Option<Reader<'a>> {
        let (first, reader) = self.open();
        (first == expected).then_some(reader)
    }
}

/// The items of a List; see [`Raw::items`].
#[derive(Clone, Debug)]
pub struct Items<'a>(Reader<'a>);

impl<'a> Iterator for Items<'a> {
    type Item = Raw<'a>;

    fn next(&mut self) -> Option<Raw<'a>> {
        next_before_end(&mut self.0)
    }
}

/// Pairs of key and value; see [`Raw::entries`].
#[derive(Clone, Debug)]
pub struct Entries<'a>(Reader<'a>);

impl<'a> Iterator for Entries<'a> {
    type Item = (Raw<'a>, Raw<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        Some((next_before_end(&mut self.0)?, next_before_end(&mut self.0)?))
    }
}

fn next_before_end<'a>(reader: &mut Reader<'a>) -> Option<Raw<'a>> {
    match reader.rest() {
        [schema::END, ..] => None,
        _ => reader.skip().ok(),
    }
}
