//! Strings and blobs, read and written.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::{self, Write};

use nom::Parser;
use nom::bytes::complete::{tag, take_till};

use super::{Parsed, fault};

/// Characters and the letters that stand for them after a backslash. Blobs use the first five,
/// since there `\b`, `\f` and `\0` start a pair of hexadecimal digits.
const ESCAPES: [(char, char); 8] =
    [('\\', '\\'), ('"', '"'), ('\t', 't'), ('\r', 'r'), ('\n', 'n'), ('\u{c}', 'f'), ('\u{8}', 'b'), ('\0', '0')];
/// JSON has the first, and shvc writes the others. They are only read, as other readers lack them.
const FOREIGN_ESCAPES: [(char, char); 3] = [('/', '/'), ('\u{7}', 'a'), ('\u{b}', 'v')];
const BLOB_ESCAPES: &[(char, char)] = ESCAPES.split_at(5).0;

pub(super) fn string(input: &str) -> Parsed<'_, String> {
    let (rest, bytes) = quoted(input, "\"", |escape, out| {
        let (rest, c) = named_escape(escape, &ESCAPES)
            .or_else(|| named_escape(escape, &FOREIGN_ESCAPES))
            .or_else(|| unicode_escape(escape))?;
        out.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
        Some(rest)
    })?;
    Ok((rest, String::from_utf8(bytes).map_err(|_| fault(input, "this string is not UTF-8"))?))
}

pub(super) fn blob(input: &str) -> Parsed<'_, Vec<u8>> {
    quoted(input, "b\"", |escape, out| {
        let named = named_escape(escape, BLOB_ESCAPES).map(|(rest, c)| (rest, u32::from(c)));
        let (rest, byte) = named.or_else(|| hex_digits(escape, 2))?;
        out.push(byte as u8);
        Some(rest)
    })
}

pub(super) fn hex_blob(input: &str) -> Parsed<'_, Vec<u8>> {
    let (mut input, _) = tag("x\"").parse(input)?;
    let mut bytes = Vec::new();
    while let Some((rest, byte)) = hex_digits(input, 2) {
        bytes.push(byte as u8);
        input = rest;
    }
    let rest = input.strip_prefix('"').ok_or(fault(input, "expected two hexadecimal digits or `\"`"))?;
    Ok((rest, bytes))
}

/// `unescape` is given what follows a backslash and returns what follows the escape.
fn quoted<'a>(
    start: &'a str,
    opening: &'static str,
    unescape: impl Fn(&'a str, &mut Vec<u8>) -> Option<&'a str>,
) -> Parsed<'a, Vec<u8>> {
    let (mut input, _) = tag(opening).parse(start)?;
    let mut bytes = Vec::new();
    loop {
        let (rest, run) = take_till(|c| c == '"' || c == '\\').parse(input)?;
        bytes.extend_from_slice(run.as_bytes());
        input = match rest.split_at_checked(1) {
            Some(("\"", after)) => return Ok((after, bytes)),
            Some((_, escape)) => {
                unescape(escape, &mut bytes).ok_or(fault(rest, "unknown escape; a backslash is written `\\\\`"))?
            }
            None => return Err(fault(start, "this quote is never closed")),
        };
    }
}

fn named_escape<'a>(input: &'a str, table: &[(char, char)]) -> Option<(&'a str, char)> {
    table.iter().find_map(|&(c, letter)| Some((input.strip_prefix(letter)?, c)))
}

fn unicode_escape(input: &str) -> Option<(&str, char)> {
    let (rest, first) = hex_digits(input.strip_prefix('u')?, 4)?;
    if let Some(c) = char::from_u32(first) {
        return Some((rest, c));
    }
    let (rest, second) = hex_digits(rest.strip_prefix("\\u")?, 4)?;
    Some((rest, char::decode_utf16([first as u16, second as u16]).next()?.ok()?))
}

fn hex_digits(input: &str, count: usize) -> Option<(&str, u32)> {
    let (digits, rest) = input.split_at_checked(count)?;
    Some((rest, digits.chars().try_fold(0, |number, c| Some(number << 4 | c.to_digit(16)?))?))
}

fn escape_letter(c: char, table: &[(char, char)]) -> Option<char> {
    table.iter().find(|escape| escape.0 == c).map(|escape| escape.1)
}

pub(super) fn write_string(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    f.write_char('"')?;
    for c in text.chars() {
        match escape_letter(c, &ESCAPES) {
            Some(letter) => write!(f, "\\{letter}")?,
            None => f.write_char(c)?,
        }
    }
    f.write_char('"')
}

pub(super) fn write_blob(f: &mut fmt::Formatter<'_>, bytes: &[u8]) -> fmt::Result {
    f.write_str("b\"")?;
    for &byte in bytes {
        match escape_letter(byte.into(), BLOB_ESCAPES) {
            Some(letter) => write!(f, "\\{letter}")?,
            None if (0x20..0x7f).contains(&byte) => f.write_char(byte.into())?,
            None => write!(f, "\\{byte:02x}")?,
        }
    }
    f.write_char('"')
}
