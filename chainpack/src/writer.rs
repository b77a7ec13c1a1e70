use crate::{DateTime, Decimal, Encode, Raw, Sink, schema};

/// Encodes values in their shortest form.
///
/// The writer keeps no state: the caller pairs each `list`, `map`, `imap` and `meta` with an `end`,
/// and writes keys and values in turn.
#[derive(Debug, Default)]
pub struct Writer<S> {
    sink: S,
}

impl<S: Sink> Writer<S> {
    /// Appends to `sink`.
    pub const fn new(sink: S) -> Self {
        Self { sink }
    }

    /// The sink, for bytes that are not ChainPack.
    pub fn sink(&mut self) -> &mut S {
        &mut self.sink
    }

    /// Gives the sink back.
    pub fn into_sink(self) -> S {
        self.sink
    }

    /// Writes anything that implements [`Encode`].
    pub fn value<T: Encode + ?Sized>(&mut self, value: &T) -> &mut Self {
        value.encode(self);
        self
    }

    /// Copies a value that is already encoded.
    pub fn raw(&mut self, value: Raw<'_>) -> &mut Self {
        self.sink.put(value.bytes());
        self
    }

    /// Writes Null.
    pub fn null(&mut self) -> &mut Self {
        self.byte(schema::NULL)
    }

    /// Writes a Bool.
    pub fn bool(&mut self, value: bool) -> &mut Self {
        self.byte(if value { schema::TRUE } else { schema::FALSE })
    }

    /// Writes an Int.
    #[cfg_attr(not(target_os = "none"), inline)]
    pub fn int(&mut self, value: i64) -> &mut Self {
        match value {
            0..64 => self.byte(schema::TINY_INT | value as u8),
            _ => self.byte(schema::INT).bare_int(value),
        }
    }

    /// Writes an Int of one byte, as keys and enumerations are: less code than [`int`](Self::int).
    #[inline]
    pub fn small_int(&mut self, value: u8) -> &mut Self {
        match value {
            0..64 => self.byte(schema::TINY_INT | value),
            _ => self.byte(schema::INT).byte(0x80).byte(value),
        }
    }

    /// Writes a UInt.
    pub fn uint(&mut self, value: u64) -> &mut Self {
        match value {
            0..64 => self.byte(value as u8),
            _ => self.byte(schema::UINT).bare_uint(value),
        }
    }

    /// Writes a Double.
    pub fn double(&mut self, value: f64) -> &mut Self {
        self.byte(schema::DOUBLE).sink.put(&value.to_le_bytes());
        self
    }

    /// Writes a Decimal.
    pub fn decimal(&mut self, value: Decimal) -> &mut Self {
        self.byte(schema::DECIMAL).bare_int(value.mantissa).bare_int(value.exponent.into())
    }

    /// Writes a DateTime.
    pub fn date_time(&mut self, value: DateTime) -> &mut Self {
        self.byte(schema::DATE_TIME).bare_int(value.to_wire())
    }

    /// Writes a String.
    pub fn str(&mut self, value: &str) -> &mut Self {
        self.utf8(value.as_bytes())
    }

    /// Writes a String from bytes that the caller knows to be UTF-8.
    pub fn utf8(&mut self, value: &[u8]) -> &mut Self {
        self.str_header(value.len()).sink.put(value);
        self
    }

    /// Starts a String whose `length` bytes the caller then puts in the [`sink`](Self::sink).
    pub fn str_header(&mut self, length: usize) -> &mut Self {
        self.byte(schema::STRING).bare_uint(length as u64)
    }

    /// Writes a Blob.
    pub fn blob(&mut self, value: &[u8]) -> &mut Self {
        self.blob_header(value.len()).sink.put(value);
        self
    }

    /// Starts a Blob whose `length` bytes the caller then puts in the [`sink`](Self::sink).
    pub fn blob_header(&mut self, length: usize) -> &mut Self {
        self.byte(schema::BLOB).bare_uint(length as u64)
    }

    /// Opens a List.
    pub fn list(&mut self) -> &mut Self {
        self.byte(schema::LIST)
    }

    /// Opens a Map, whose keys are Strings.
    pub fn map(&mut self) -> &mut Self {
        self.byte(schema::MAP)
    }

    /// Opens an IMap, whose keys are Ints.
    pub fn imap(&mut self) -> &mut Self {
        self.byte(schema::IMAP)
    }

    /// Opens a meta map. The value that it describes follows its `end`.
    pub fn meta(&mut self) -> &mut Self {
        self.byte(schema::META)
    }

    /// Closes the innermost container.
    pub fn end(&mut self) -> &mut Self {
        self.byte(schema::END)
    }

    /// Writes an unsigned number with no type byte, the form that lengths take.
    #[inline]
    pub fn bare_uint(&mut self, value: u64) -> &mut Self {
        match value {
            0..0x80 => self.byte(value as u8),
            _ => self.number(value, None),
        }
    }

    fn bare_int(&mut self, value: i64) -> &mut Self {
        self.number(value.unsigned_abs(), Some(value < 0))
    }

    /// Writes a length prefix, the sign if there is one, and the magnitude in big-endian order.
    fn number(&mut self, magnitude: u64, negative: Option<bool>) -> &mut Self {
        let bits = u32::from(negative.is_some()) + significant_bits(magnitude);
        let sign = u8::from(negative == Some(true));
        let (mut length, mut head) = (1, 0);
        if bits <= 28 {
            while bits > 7 * length {
                length += 1;
                head = head >> 1 | 0x80;
            }
            head |= sign << (7 - length);
        } else {
            length = bits.div_ceil(8);
            self.byte(0xf0 | (length - 4) as u8);
            head = sign << 7;
        }
        let bytes = magnitude.to_le_bytes();
        for index in (0..length as usize).rev() {
            self.byte(head | bytes.get(index).unwrap_or(&0));
            head = 0;
        }
        self
    }

    #[inline]
    fn byte(&mut self, byte: u8) -> &mut Self {
        self.sink.put_byte(byte);
        self
    }
}

#[inline]
fn significant_bits(mut number: u64) -> u32 {
    if cfg!(not(target_os = "none")) {
        return u64::BITS - number.leading_zeros();
    }
    // Small processors have no instruction for that, and a loop is shorter than the library's routine.
    let mut bits = 0;
    while number != 0 {
        number >>= 1;
        bits += 1;
    }
    bits
}
