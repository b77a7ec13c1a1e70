//! Joining a type description at compile time, for the derive macros.

#![expect(clippy::indexing_slicing, clippy::panic, reason = "this runs only in the compiler")]

use super::number::{Number, Plain};

/// A piece of a description.
#[derive(Clone, Copy, Debug)]
pub enum Part {
    /// As it is.
    Text(&'static str),
    /// In decimal.
    Count(usize),
    /// The letter of a kind of number, its bounds such as `1,63` or none, and its decimal places.
    Number(u8, &'static str, u8),
}

impl Part {
    /// A number of this type, within `bounds` unless those are empty.
    pub const fn number<T: Number>(bounds: &'static str) -> Self {
        Self::Number(T::Plain::LETTER, bounds, T::Plain::DECIMALS)
    }
}

/// Counts on past its end.
struct Buffer<const N: usize> {
    bytes: [u8; N],
    length: usize,
}

impl<const N: usize> Buffer<N> {
    const fn of(parts: &[Part]) -> Self {
        let mut buffer = Self { bytes: [0; N], length: 0 };
        let mut index = 0;
        while index < parts.len() {
            match parts[index] {
                Part::Text(text) => buffer.text(text),
                Part::Count(count) => buffer.count(count),
                Part::Number(letter, bounds, decimals) => buffer.number(letter, bounds, decimals),
            }
            index += 1;
        }
        buffer
    }

    const fn byte(&mut self, byte: u8) {
        if self.length < N {
            self.bytes[self.length] = byte;
        }
        self.length += 1;
    }

    const fn text(&mut self, text: &str) {
        let mut index = 0;
        while index < text.len() {
            self.byte(text.as_bytes()[index]);
            index += 1;
        }
    }

    const fn count(&mut self, count: usize) {
        if count >= 10 {
            self.count(count / 10);
        }
        self.byte(b'0' + (count % 10) as u8);
    }

    const fn number(&mut self, letter: u8, bounds: &str, decimals: u8) {
        self.byte(letter);
        // SHV has no way to describe the range of a Double.
        if letter == b'f' || (letter != b'd' && bounds.is_empty()) {
            return;
        }
        self.byte(b'(');
        self.text(if bounds.is_empty() { "," } else { bounds });
        if letter == b'd' {
            self.byte(b',');
            self.count(decimals as usize);
        }
        self.byte(b')');
    }
}

/// How many bytes [`join`] needs.
pub const fn length(parts: &[Part]) -> usize {
    Buffer::<0>::of(parts).length
}

/// The parts, one after another.
pub const fn join<const N: usize>(parts: &[Part]) -> [u8; N] {
    Buffer::of(parts).bytes
}

/// What [`join`] has made.
pub const fn as_text(bytes: &'static [u8]) -> &'static str {
    match core::str::from_utf8(bytes) {
        Ok(text) => text,
        Err(_) => panic!("a description is made of whole strings"),
    }
}
