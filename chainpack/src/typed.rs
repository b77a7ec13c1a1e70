//! Conversions between Rust types and ChainPack that need neither serde nor an allocator.

use crate::{DateTime, Decimal, Error, Raw, Sink, Writer};

/// A type with a ChainPack form.
pub trait Encode {
    /// Writes exactly one value.
    fn encode<S: Sink>(&self, writer: &mut Writer<S>);
}

/// A type that can be read from a ChainPack value, and may borrow from it.
pub trait Decode<'a>: Sized {
    /// Fails with [`Error::WrongType`] or [`Error::OutOfRange`] if the value does not suit.
    fn decode(raw: Raw<'a>) -> Result<Self, Error>;
}

/// Bytes that are a Blob. A plain `[u8]` is a List of numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blob<'a>(pub &'a [u8]);

macro_rules! scalars {
    ($($type:ty: $write:ident, $read:ident;)*) => {$(
        impl Encode for $type {
            fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
                writer.$write((*self).into());
            }
        }

        impl Decode<'_> for $type {
            fn decode(raw: Raw<'_>) -> Result<Self, Error> {
                raw.$read().ok_or(Error::WrongType)?.try_into().map_err(|_| Error::OutOfRange)
            }
        }
    )*};
}

scalars! {
    bool: bool, as_bool;
    i8: int, as_int;
    i16: int, as_int;
    i32: int, as_int;
    i64: int, as_int;
    u8: uint, as_int;
    u16: uint, as_int;
    u32: uint, as_int;
    u64: uint, as_uint;
    DateTime: date_time, as_date_time;
}

impl Encode for Decimal {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        writer.decimal(*self);
    }
}

/// An integer is accepted too: people type `21` for 21.0.
impl Decode<'_> for Decimal {
    fn decode(raw: Raw<'_>) -> Result<Self, Error> {
        let whole = || Some(Self::new(raw.as_int()?, 0));
        raw.as_decimal().or_else(whole).ok_or(Error::WrongType)
    }
}

impl Encode for f64 {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        writer.double(*self);
    }
}

/// Any number is accepted: in CPON `21.5` is a Decimal.
impl Decode<'_> for f64 {
    fn decode(raw: Raw<'_>) -> Result<Self, Error> {
        if let Some(double) = raw.as_double() {
            return Ok(double);
        }
        let Decimal { mantissa, exponent } = raw.decode()?;
        // Powers of ten up to 10^22 are exact, so everyday numbers are rounded only once.
        let scale = (0..exponent.unsigned_abs().min(400)).fold(1.0, |scale, _| scale * 10.0);
        let value = if exponent < 0 { mantissa as f64 / scale } else { mantissa as f64 * scale };
        if value.is_finite() { Ok(value) } else { Err(Error::OutOfRange) }
    }
}

impl Encode for f32 {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        writer.double((*self).into());
    }
}

impl Decode<'_> for f32 {
    fn decode(raw: Raw<'_>) -> Result<Self, Error> {
        let wide = f64::decode(raw)?;
        let narrow = wide as f32;
        if narrow.is_finite() == wide.is_finite() { Ok(narrow) } else { Err(Error::OutOfRange) }
    }
}

impl Encode for () {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        writer.null();
    }
}

impl Decode<'_> for () {
    fn decode(raw: Raw<'_>) -> Result<Self, Error> {
        raw.is_null().then_some(()).ok_or(Error::WrongType)
    }
}

impl Encode for str {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        writer.str(self);
    }
}

impl<'a> Decode<'a> for &'a str {
    fn decode(raw: Raw<'a>) -> Result<Self, Error> {
        raw.as_str().ok_or(Error::WrongType)
    }
}

impl Encode for Blob<'_> {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        writer.blob(self.0);
    }
}

impl<'a> Decode<'a> for Blob<'a> {
    fn decode(raw: Raw<'a>) -> Result<Self, Error> {
        raw.as_blob().map(Blob).ok_or(Error::WrongType)
    }
}

impl Encode for Raw<'_> {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        writer.raw(*self);
    }
}

impl<'a> Decode<'a> for Raw<'a> {
    fn decode(raw: Raw<'a>) -> Result<Self, Error> {
        Ok(raw)
    }
}

impl<T: Encode + ?Sized> Encode for &T {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        (**self).encode(writer);
    }
}

impl<T: Encode> Encode for Option<T> {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        match self {
            Some(value) => writer.value(value),
            None => writer.null(),
        };
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for Option<T> {
    fn decode(raw: Raw<'a>) -> Result<Self, Error> {
        if raw.is_null() { Ok(None) } else { T::decode(raw).map(Some) }
    }
}

impl<T: Encode> Encode for [T] {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        self.iter().fold(writer.list(), Writer::value).end();
    }
}

impl<T: Encode, const N: usize> Encode for [T; N] {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        self.as_slice().encode(writer);
    }
}

/// Reads a List of exactly `N` items.
impl<'a, T: Decode<'a>, const N: usize> Decode<'a> for [T; N] {
    fn decode(raw: Raw<'a>) -> Result<Self, Error> {
        let mut items = raw.items().ok_or(Error::WrongType)?;
        let decoded: [_; N] = core::array::from_fn(|_| items.next().ok_or(Error::OutOfRange).and_then(T::decode));
        if let Some(&error) = decoded.iter().find_map(|item| item.as_ref().err()) {
            return Err(error);
        }
        if items.next().is_some() {
            return Err(Error::OutOfRange);
        }
        Ok(decoded.map(|item| item.unwrap_or_else(|_| unreachable!())))
    }
}

macro_rules! tuples {
    ($(($($item:ident $index:tt),*))*) => {$(
        impl<$($item: Encode),*> Encode for ($($item,)*) {
            fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
                writer.list()$(.value(&self.$index))*.end();
            }
        }

        /// Reads a List. Items left off its end count as Null.
        impl<'a, $($item: Decode<'a>),*> Decode<'a> for ($($item,)*) {
            fn decode(raw: Raw<'a>) -> Result<Self, Error> {
                let mut items = raw.items().ok_or(Error::WrongType)?;
                let tuple = ($($item::decode(items.next().unwrap_or_default())?,)*);
                items.next().map_or(Ok(tuple), |_| Err(Error::WrongType))
            }
        }
    )*};
}

tuples!((A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3));

#[cfg(feature = "heapless")]
mod bounded {
    use super::{Decode, Encode, Error, Raw, Sink, Writer};

    impl<const N: usize> Encode for heapless::String<N> {
        fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
            writer.str(self);
        }
    }

    impl<const N: usize> Decode<'_> for heapless::String<N> {
        fn decode(raw: Raw<'_>) -> Result<Self, Error> {
            raw.decode::<&str>()?.try_into().map_err(|_| Error::OutOfRange)
        }
    }

    impl<T: Encode, const N: usize> Encode for heapless::Vec<T, N> {
        fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
            self.as_slice().encode(writer);
        }
    }

    impl<'a, T: Decode<'a>, const N: usize> Decode<'a> for heapless::Vec<T, N> {
        fn decode(raw: Raw<'a>) -> Result<Self, Error> {
            let mut list = Self::new();
            for item in raw.items().ok_or(Error::WrongType)? {
                list.push(item.decode()?).map_err(|_| Error::OutOfRange)?;
            }
            Ok(list)
        }
    }
}
