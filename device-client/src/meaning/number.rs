//! Ranges and deadbands on any kind of number, for the derive macros.

use core::cmp::Ordering;

use crate::chainpack::{self, Decode, Raw};
use crate::{Error, Fixed};

/// A number, or a type that wraps one.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is no number, so it cannot have a range, a unit or a deadband",
    note = "use an integer, a float or `Fixed`, or a struct of one of them that has a unit"
)]
pub trait Number {
    /// The number inside.
    type Plain: Plain;

    /// Gives it.
    fn plain(&self) -> Self::Plain;
}

/// An integer, a float or a [`Fixed`].
pub trait Plain: Copy + for<'r> Decode<'r> {
    /// What its description starts with.
    const LETTER: u8;
    /// Its decimal places, unless it is a float.
    const DECIMALS: u8 = 0;

    /// `None` for a float that is not a number.
    fn compare(self, limit: Literal) -> Option<Ordering>;

    /// What is remembered of the value that was signalled last.
    fn mark(self) -> u32;

    /// Whether it is less than `width` away from the value that gave `mark`.
    fn is_near(self, mark: u32, width: Literal) -> bool {
        i64::from((self.mark().wrapping_sub(mark) as i32).unsigned_abs()) < width.units
    }
}

/// A number from an attribute, in the forms that the kinds of number compare with.
#[derive(Clone, Copy, Debug)]
pub struct Literal {
    units: i64,
    real: f64,
}

impl Literal {
    /// `digits` with so many `decimals`, for comparing with a `T`.
    pub const fn new<T: Number>(digits: i64, decimals: u32) -> Self {
        let real = digits as f64 / 10_i64.pow(decimals) as f64;
        if T::Plain::LETTER == b'f' {
            return Self { units: 0, real };
        }
        assert!(decimals <= T::Plain::DECIMALS as u32, "this number has more decimal places than its type");
        assert!(digits >= 0 || T::Plain::LETTER != b'u', "an unsigned type has no negative values");
        Self { units: digits * 10_i64.pow(T::Plain::DECIMALS as u32 - decimals), real }
    }
}

impl<T: Plain> Number for T {
    type Plain = Self;

    fn plain(&self) -> Self {
        *self
    }
}

macro_rules! integers {
    ($($letter:literal: $($type:ty),*;)*) => {$($(
        impl Plain for $type {
            const LETTER: u8 = $letter;

            fn compare(self, limit: Literal) -> Option<Ordering> {
                Some(i128::from(self).cmp(&limit.units.into()))
            }

            fn mark(self) -> u32 {
                self as u32
            }
        }
    )*)*};
}

integers! {
    b'i': i8, i16, i32, i64;
    b'u': u8, u16, u32, u64;
}

macro_rules! floats {
    ($($type:ty),*) => {$(
        impl Plain for $type {
            const LETTER: u8 = b'f';

            fn compare(self, limit: Literal) -> Option<Ordering> {
                self.partial_cmp(&(limit.real as Self))
            }

            fn mark(self) -> u32 {
                (self as f32).to_bits()
            }

            fn is_near(self, mark: u32, width: Literal) -> bool {
                self.mark() == mark || (self as f32 - f32::from_bits(mark)).abs() < width.real as f32
            }
        }
    )*};
}

floats!(f32, f64);

impl<const DECIMALS: u8> Plain for Fixed<DECIMALS> {
    const LETTER: u8 = b'd';
    const DECIMALS: u8 = DECIMALS;

    fn compare(self, limit: Literal) -> Option<Ordering> {
        self.units().compare(limit)
    }

    fn mark(self) -> u32 {
        self.units().mark()
    }
}

/// A value of another type passes: decoding it gives the error for that.
#[inline(always)] // Leaves only the form of each limit that this type compares with.
pub fn check_range<T: Number>(
    raw: Raw<'_>,
    least: Option<Literal>,
    most: Option<Literal>,
    message: &'static str,
) -> Result<(), Error> {
    let fits = match raw.decode::<T::Plain>() {
        Ok(value) => {
            let is_enough = least.is_none_or(|least| value.compare(least).is_some_and(Ordering::is_ge));
            is_enough && most.is_none_or(|most| value.compare(most).is_some_and(Ordering::is_le))
        }
        Err(error) => error != chainpack::Error::OutOfRange,
    };
    if fits { Ok(()) } else { Err(Error::invalid_param(message)) }
}

/// The same for the length of a String.
pub fn check_length(raw: Raw<'_>, most: usize, message: &'static str) -> Result<(), Error> {
    let fits = raw.as_str_bytes().is_none_or(|text| text.len() <= most);
    if fits { Ok(()) } else { Err(Error::invalid_param(message)) }
}

/// The value's own mark, unless it is within `width` of the one that was signalled `last`.
#[inline(always)] // As for `check_range`.
pub fn leaves_band<T: Number>(value: &T, last: Option<u32>, width: Literal) -> Option<u32> {
    let value = value.plain();
    (!last.is_some_and(|last| value.is_near(last, width))).then(|| value.mark())
}
