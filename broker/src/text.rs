//! Text on its way in from files, and on its way out to terminals and logs.

use std::borrow::Cow;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

/// Reads text such as `1h 30m`.
pub(crate) fn duration_with_units(text: &str) -> Option<Duration> {
    // humantime panics when a sum ends right at the largest Duration, which such a text cannot reach.
    let whole_digits = |number: &str| number.split('.').next().unwrap_or_default().matches(char::is_numeric).count();
    let is_modest = text.len() <= 64 && text.split(char::is_alphabetic).all(|number| whole_digits(number) <= 11);
    humantime::parse_duration(Some(text).filter(|_| is_modest)?).ok()
}

/// Reads a text file as editors save it; see [`decode`].
pub(crate) fn read_file(path: &Path) -> Result<String> {
    decode(&read_bytes(path)?).with_context(|| path.display().to_string())
}

pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|error| anyhow!(crate::files::cannot_read(path, &error)))
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and turns every kind of line end into `\n`.
pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(anyhow!("the text is UTF-32; save it as UTF-8")),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0, ..] | [_, 0, ..] => {
            return Err(anyhow!("the text looks like UTF-16 without a byte-order mark; save it as UTF-8"));
        }
        _ => String::from_utf8(bytes.into()).map_err(|error| {
            let line = bytes[..error.utf8_error().valid_up_to()].split(|&byte| byte == b'\n').count();
            anyhow!("line {line} is not UTF-8; save the text as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, odd) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    ensure!(odd.is_empty() && text.is_ok(), "the text is damaged UTF-16; save it as UTF-8");
    Ok(text?)
}

/// Whether a character could move the cursor, break a line or reorder what is shown.
pub(crate) fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Spells unprintable characters as `\uXXXX`, which is also valid inside JSON and our CPON strings.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unprintable) {
        return text.into();
    }
    text.chars().map(|c| if is_unprintable(c) { format!("\\u{:04x}", c as u32) } else { c.into() }).collect()
}

/// The candidate that `typed` is most likely a misspelling of.
pub(crate) fn nearest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |candidate: &str| {
        let (typed, candidate) = (typed.to_lowercase(), candidate.to_lowercase());
        strsim::jaro_winkler(&typed, &candidate) + strsim::normalized_damerau_levenshtein(&typed, &candidate)
    };
    candidates.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// Like [`nearest`], but only one that is close enough to have been meant.
pub(crate) fn similar<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str> + Clone) -> Option<&'a str> {
    let exact = candidates.clone().into_iter().find(|&candidate| candidate == typed);
    let is_close = |found: &&str| {
        let (typed, found) = (typed.to_lowercase(), found.to_lowercase());
        strsim::jaro_winkler(&typed, &found) >= 0.8 || strsim::damerau_levenshtein(&typed, &found) <= 1
    };
    exact.or_else(|| nearest(typed, candidates).filter(is_close))
}

/// Names a character that word processors and web pages put in place of a plain one, or that cannot be seen.
pub(crate) fn name_of_lookalike(c: char) -> Option<&'static str> {
    match c {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => Some("a no-break space"),
        '\u{2000}'..='\u{200a}' | '\u{3000}' => Some("a typographic space"),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => Some("an invisible character"),
        '\u{2018}'..='\u{201f}' => Some("a typographic quote"),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => Some("a typographic dash"),
        _ => None,
    }
}

/// Says which is the first such character in the text.
pub(crate) fn find_lookalike(text: &str) -> Option<String> {
    text.chars().find_map(|c| Some(format!("{} (U+{:04X})", name_of_lookalike(c)?, u32::from(c))))
}

/// What is odd about a password or a key, and would hardly be seen. It never quotes the secret.
pub(crate) fn oddity_of_secret(secret: &str) -> Option<&'static str> {
    match secret {
        _ if secret.contains('\n') => Some("has several lines, which all count"),
        _ if secret.trim() != secret => Some("starts or ends with white space, which counts"),
        _ if secret.contains(|c| name_of_lookalike(c).is_some()) => {
            Some("has a no-break space, a typographic mark or an invisible character")
        }
        _ if secret.len() > 2 && secret.starts_with('"') && secret.ends_with('"') => Some("is in quotes, which count"),
        _ => None,
    }
}

/// No token has white space or quotes, so what a file or a shell has put around one can go.
pub(crate) fn bare_token(text: &str) -> &str {
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\'') || name_of_lookalike(c).is_some();
    let token = text.trim_matches(is_padding);
    token.strip_prefix("Bearer ").unwrap_or(token).trim_matches(is_padding)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_encodings_and_line_ends_decode_alike() {
        let marked = "\u{feff}a = \"é😀\"\r\nb\r";
        let units = || marked.encode_utf16();
        for bytes in [
            marked.into(),
            units().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
            units().flat_map(u16::to_be_bytes).collect(),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "a = \"é😀\"\nb\n");
        }
    }

    #[test]
    fn ambiguous_encodings_are_named() {
        assert!(decode(b"a\nb\xe9").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
        assert!(decode(b"a\0b\0").unwrap_err().to_string().contains("UTF-16 without"));
        assert!(decode(b"\xff\xfea\0b").unwrap_err().to_string().contains("damaged UTF-16"));
    }

    #[test]
    fn control_characters_stay_text() {
        assert_eq!(printable("é\x1b[2J\n\u{9b}\u{202e}"), r"é\u001b[2J\u000a\u009b\u202e");
    }
}

#[test]
fn a_duration_near_the_largest_is_refused_and_does_not_panic() {
    for text in ["18446744073709551615s 1000ms", "18446744 073709551 615s 1000ms", "584542046090y 19782015s 1000ms"] {
        assert_eq!(duration_with_units(text), None);
    }
    assert_eq!(duration_with_units("1h 30m 500ms"), Some(Duration::from_millis(5_400_500)));
}
