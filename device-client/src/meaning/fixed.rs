use core::ops::{Add, Neg, Sub};

use super::Typed;
use crate::chainpack::{Decimal, Decode, Encode, Error, Raw, Sink, Writer};

/// A number with a fixed count of decimal places, from 0 to 9, kept in an `i32`.
///
/// It is sent as a Decimal, so every tool shows exactly these digits. It takes a Decimal, an integer
/// or a Double, rounded to its places. Neither way needs floating-point code.
///
/// ```
/// use shvhub_device::Fixed;
///
/// let hertz = Fixed::<2>::from_units(4998);
/// assert_eq!(hertz, Fixed::from_f32(49.98));
/// assert!(hertz < Fixed::from_int(50));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Fixed<const DECIMALS: u8>(i32);

impl<const DECIMALS: u8> Fixed<DECIMALS> {
    const ONE: i32 = 10_i32.pow(DECIMALS as u32);

    /// From steps of its last place: 2305 is 230.5 with one place.
    pub const fn from_units(units: i32) -> Self {
        Self(units)
    }

    /// A whole number, or the nearest that fits.
    pub const fn from_int(whole: i32) -> Self {
        Self(whole.saturating_mul(Self::ONE))
    }

    /// The nearest that fits. A float that is not a number gives 0.
    pub const fn from_f32(value: f32) -> Self {
        Self((value * Self::ONE as f32 + 0.5_f32.copysign(value)) as i32)
    }

    /// In steps of its last place.
    pub const fn units(self) -> i32 {
        self.0
    }

    /// As a float.
    pub const fn to_f32(self) -> f32 {
        self.0 as f32 / Self::ONE as f32
    }
}

/// It stops at the largest value.
impl<const DECIMALS: u8> Add for Fixed<DECIMALS> {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

/// It stops at the smallest value.
impl<const DECIMALS: u8> Sub for Fixed<DECIMALS> {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl<const DECIMALS: u8> Neg for Fixed<DECIMALS> {
    type Output = Self;

    fn neg(self) -> Self {
        Self(self.0.saturating_neg())
    }
}

impl<const DECIMALS: u8> Typed for Fixed<DECIMALS> {
    #[expect(clippy::indexing_slicing, reason = "more places do not compile")]
    const DESCRIPTION: &'static str =
        ["d(,,0)", "d(,,1)", "d(,,2)", "d(,,3)", "d(,,4)", "d(,,5)", "d(,,6)", "d(,,7)", "d(,,8)", "d(,,9)"]
            [DECIMALS as usize];
}

impl<const DECIMALS: u8> Encode for Fixed<DECIMALS> {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        writer.decimal(Decimal::new(self.0.into(), -i32::from(DECIMALS)));
    }
}

impl<const DECIMALS: u8> Decode<'_> for Fixed<DECIMALS> {
    fn decode(raw: Raw<'_>) -> Result<Self, Error> {
        decode_units(raw, DECIMALS).map(Self)
    }
}

/// Any number, in steps of its last place if it has so many `decimals`.
pub fn decode_units(raw: Raw<'_>, decimals: u8) -> Result<i32, Error> {
    let (is_negative, magnitude) = match raw.as_double() {
        Some(double) => (double.is_sign_negative(), scale_double(double.to_bits(), decimals)),
        None => {
            let Decimal { mantissa, exponent } = raw.decode()?;
            (mantissa < 0, scale_decimal(mantissa.unsigned_abs(), exponent.saturating_add(decimals.into())))
        }
    };
    let magnitude = i64::from(magnitude.ok_or(Error::OutOfRange)?);
    i32::try_from(if is_negative { -magnitude } else { magnitude }).map_err(|_| Error::OutOfRange)
}

/// `digits × 10^exponent`, rounded. Past 20 steps, every number is 0 or too large.
fn scale_decimal(mut digits: u64, exponent: i32) -> Option<u32> {
    let mut dropped = 0;
    for _ in exponent.max(-21)..0 {
        (digits, dropped) = divide_by_ten(digits);
    }
    let rounded = u32::try_from(digits + u64::from(dropped >= 5)).ok()?;
    (0..exponent.min(21)).try_fold(rounded, |units, _| (units <= u32::MAX / 10).then(|| units * 10))
}

/// Bit by bit, since the library's 64-bit division takes a kilobyte on a small processor.
fn divide_by_ten(mut number: u64) -> (u64, u8) {
    let mut remainder = 0;
    for _ in 0..u64::BITS {
        remainder = remainder << 1 | (number >> 63) as u8;
        number <<= 1;
        if remainder >= 10 {
            remainder -= 10;
            number |= 1;
        }
    }
    (number, remainder)
}

/// The magnitude of the Double with these bits, times `10^decimals`, rounded.
fn scale_double(bits: u64, decimals: u8) -> Option<u32> {
    const HIDDEN_BIT: u64 = 1 << 52;
    let mut digits = bits & (HIDDEN_BIT - 1) | HIDDEN_BIT;
    let mut fraction_bits = 1075 - (bits >> 52 & 0x7ff) as i32;
    for _ in 0..decimals {
        // Times five, and one bit less of fraction. Dropping two more keeps the digits within 64 bits.
        digits += digits >> 2;
        fraction_bits -= 3;
    }
    if fraction_bits < 1 {
        return None;
    }
    let halves = digits.checked_shr(fraction_bits as u32 - 1).unwrap_or(0);
    u32::try_from(halves.div_ceil(2)).ok()
}
