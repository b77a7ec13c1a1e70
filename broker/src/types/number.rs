//! Numbers as people write them.

use shvhub_chainpack::Decimal;

/// Beyond so many zeros, an exponent is easier to read.
const MOST_ZEROS: i32 = 12;

/// Such as `1.25`, `-.5` or `3e2`.
pub(super) fn parse_decimal(text: &str) -> Option<Decimal> {
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let exponent = exponent.parse::<i32>().ok()?.checked_sub(fraction.len().try_into().ok()?)?;
    Some(Decimal::new(format!("{whole}{fraction}").parse().ok()?, exponent))
}

/// The same number with this exponent, if that loses no digit.
pub(super) fn rescaled(number: Decimal, exponent: i32) -> Option<Decimal> {
    if number.mantissa == 0 {
        return Some(Decimal::new(0, exponent));
    }
    let factor = 10_i64.checked_pow(number.exponent.abs_diff(exponent))?;
    let mantissa = match number.exponent >= exponent {
        true => number.mantissa.checked_mul(factor)?,
        false => (number.mantissa % factor == 0).then(|| number.mantissa / factor)?,
    };
    Some(Decimal::new(mantissa, exponent))
}

pub(crate) fn to_double(Decimal { mantissa, exponent }: Decimal) -> f64 {
    format!("{mantissa}e{exponent}").parse().unwrap_or(f64::NAN)
}

pub(super) fn is_below(number: Decimal, other: Decimal) -> bool {
    let exponent = number.exponent.min(other.exponent);
    match (rescaled(number, exponent), rescaled(other, exponent)) {
        (Some(number), Some(other)) => number.mantissa < other.mantissa,
        _ => to_double(number) < to_double(other),
    }
}

pub(super) fn decimal_text(Decimal { mantissa, exponent }: Decimal) -> String {
    let (sign, digits) = (if mantissa < 0 { "-" } else { "" }, mantissa.unsigned_abs().to_string());
    if exponent > MOST_ZEROS || exponent < -MOST_ZEROS - digits.len() as i32 {
        return format!("{mantissa}e{exponent}");
    }
    let places = exponent.unsigned_abs() as usize;
    if exponent >= 0 {
        return format!("{mantissa}{}", "0".repeat(if mantissa == 0 { 0 } else { places }));
    }
    let padded = format!("{digits:0>width$}", width = places + 1);
    let (whole, fraction) = padded.split_at(padded.len() - places);
    format!("{sign}{whole}.{fraction}")
}

/// Firmware sends an `f32` as a Double, which then has digits that the device never meant.
pub(super) fn double_text(number: f64) -> String {
    let is_single = f64::from(number as f32) == number && number.abs() < 1e7;
    let shortest = if is_single { format!("{:e}", number as f32) } else { format!("{number:e}") };
    parse_decimal(&shortest).map_or(shortest, decimal_text)
}
