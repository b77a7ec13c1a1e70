//! Int, UInt, Decimal and Double, read and written.

use alloc::format;
use core::fmt;

use nom::Parser;
use nom::branch::alt;
use nom::bytes::complete::{tag_no_case, take_while, take_while1};
use nom::character::complete::{char, digit1, one_of};
use nom::combinator::{opt, recognize, success, value};
use nom::sequence::preceded;

use super::{Parsed, fault};
use crate::{Decimal, Value};

/// The part of a number before any exponent or suffix.
struct Significand<'a> {
    negative: bool,
    radix: u32,
    whole: &'a str,
    fraction: &'a str,
}

pub(super) fn parse(start: &str) -> Parsed<'_, Value> {
    let radix = alt((value(16, tag_no_case("0x")), value(2, tag_no_case("0b")), success(10)));
    let (input, (sign, radix)) = (opt(one_of("+-")), radix).parse(start)?;
    let is_digit = |c: char| c.is_digit(radix);
    let exponent = (one_of("eEpP"), recognize((opt(one_of("+-")), digit1)));
    let (rest, (whole, fraction, exponent, unsigned)) =
        (take_while1(is_digit), opt(preceded(char('.'), take_while(is_digit))), opt(exponent), opt(char('u')))
            .parse(input)?;

    let digits = Significand { negative: sign == Some('-'), radix, whole, fraction: fraction.unwrap_or("") };
    let power = exponent.map_or(Some(0), |(_, power)| power.parse::<i32>().ok());
    let number = match (fraction, exponent, unsigned) {
        (None, None, None) => digits.integer().map(Value::Int),
        (None, None, Some(_)) => digits.integer().map(Value::UInt),
        (_, _, Some(_)) => return Err(fault(start, "only a whole number takes the suffix `u`")),
        (_, Some(('p' | 'P', _)), _) => power.and_then(|power| digits.double(power)).map(Value::Double),
        _ if radix == 10 => power.and_then(|power| digits.decimal(power)).map(Value::Decimal),
        _ => return Err(fault(start, "a hexadecimal or binary fraction needs a `p` exponent")),
    };
    Ok((rest, number.ok_or(fault(start, "this number is out of range"))?))
}

impl Significand<'_> {
    fn digits(&self) -> impl Iterator<Item = u32> {
        self.whole.chars().chain(self.fraction.chars()).filter_map(|c| c.to_digit(self.radix))
    }

    /// All the digits, as if there were no point.
    fn integer<T: TryFrom<i128>>(&self) -> Option<T> {
        let magnitude = self
            .digits()
            .try_fold(0i128, |sum, digit| sum.checked_mul(self.radix.into())?.checked_add(digit.into()))?;
        (if self.negative { -magnitude } else { magnitude }).try_into().ok()
    }

    fn decimal(&self, power: i32) -> Option<Decimal> {
        Some(Decimal::new(self.integer()?, power.checked_sub(self.fraction.len().try_into().ok()?)?))
    }

    fn double(&self, power: i32) -> Option<f64> {
        let mut power = i64::from(power);
        let magnitude = if self.radix == 10 {
            format!("{}.{}0", self.whole, self.fraction).parse().ok()?
        } else {
            let bits = self.radix.ilog2();
            power -= i64::from(bits) * self.fraction.len() as i64;
            let mut kept = 0u64;
            for digit in self.digits() {
                if kept >> 60 == 0 {
                    kept = kept << bits | u64::from(digit);
                } else {
                    // Digits past a Double's precision only decide the rounding.
                    kept |= u64::from(digit != 0);
                    power += i64::from(bits);
                }
            }
            kept as f64
        };
        let scaled = times_power_of_two(magnitude, power);
        scaled.is_finite().then_some(if self.negative { -scaled } else { scaled })
    }
}

fn times_power_of_two(mut number: f64, power: i64) -> f64 {
    let mut left = power.clamp(-3000, 3000);
    while left != 0 {
        let step = left.clamp(-1000, 1000);
        number *= f64::from_bits(((1023 + step) as u64) << 52);
        left -= step;
    }
    number
}

/// Keeps mantissa and exponent apart: `2.50` and `25e-1` are different encodings.
impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let magnitude = self.mantissa.unsigned_abs();
        let digits = magnitude.checked_ilog10().unwrap_or(0) + 1;
        let places = self.exponent.unsigned_abs();
        if self.exponent >= 0 || places > digits + 5 {
            return write!(f, "{}e{}", self.mantissa, self.exponent);
        }
        let (whole, fraction) = match 10_u64.checked_pow(places) {
            Some(one) => (magnitude / one, magnitude % one),
            None => (0, magnitude),
        };
        let sign = if self.mantissa < 0 { "-" } else { "" };
        write!(f, "{sign}{whole}.{fraction:0width$}", width = places as usize)
    }
}

/// Everyday magnitudes get decimal digits, which people can read; all forms read back exactly.
pub(super) fn write_double(f: &mut fmt::Formatter<'_>, number: f64) -> fmt::Result {
    if number.is_nan() {
        return f.write_str("nan");
    }
    if number.is_infinite() {
        return write!(f, "{number}");
    }
    if number == 0.0 || (1e-4..1e15).contains(&number.abs()) {
        return write!(f, "{number:?}p0");
    }
    let sign = if number < 0.0 { "-" } else { "" };
    let bits = number.abs().to_bits();
    let (leading, power) = match (bits >> 52) as i32 {
        0 => (0, -1022),
        biased => (1, biased - 1023),
    };
    write!(f, "{sign}0x{leading}.{:013x}p{power:+}", bits & ((1 << 52) - 1))
}
