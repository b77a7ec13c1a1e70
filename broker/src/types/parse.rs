//! From the text of a description to a [`Type`].

use super::number::parse_decimal;
use super::{Field, Layout, Limits, Type};

/// Descriptions come from devices, so their size and depth are bounded.
const LONGEST: usize = 8192;
const DEEPEST: u8 = 24;
const MOST_CHOICES: usize = 32;
const RESERVED: [char; 9] = ['[', ']', '{', '}', '(', ')', ':', ',', '|'];

/// Names of types that older peers send, and that would read as a number with an odd unit.
const FREE_TEXT: &[&str] = &[
    "data", "date", "datetime", "decimal", "dict", "double", "float", "idir", "iget", "ils", "imap", "int", "integer",
    "uint", "unknown",
];

const STANDARD: [(&str, &str); 4] = [
    ("get", "i(0,)|n"),
    ("alert", "i{t:date,i(0,63):level,s:id,?:info}"),
    ("clientInfo", "i{i:clientId:1,s|n:userName,s|n:mountPoint,{i|n}|n:subscriptions,{?}:extra:63}"),
    ("stat", "i{i:type,i:size,i:pageSize,t|n:accessTime,t|n:modTime,i|n:maxWrite,i|n:maxRead,i|n:eraseSize}"),
];

impl Type {
    /// Whatever is no description means "any".
    pub(crate) fn of(description: &str) -> Self {
        let is_free_text = FREE_TEXT.contains(&description.trim_end_matches(|letter: char| letter.is_ascii_digit()));
        if description.len() > LONGEST || is_free_text {
            return Self::Any;
        }
        let mut parser = Parser { rest: description, depth: 0 };
        parser.one_of().filter(|_| parser.rest.is_empty()).unwrap_or_default()
    }
}

struct Parser<'a> {
    rest: &'a str,
    depth: u8,
}

/// pySHV prints `-^8` as `^-8`.
fn integer(text: &str) -> Option<i128> {
    let (is_negative, text) = (text.contains('-'), text.replacen('-', "", 1));
    let digits = text.trim_start_matches(['^', '>']);
    let number = digits.parse::<u64>().ok().filter(|_| !digits.starts_with('+'))?;
    let power = || 1_i128.checked_shl(number.try_into().ok()?).filter(|&power| power > 0);
    let magnitude = match &text[..text.len() - digits.len()] {
        "" => number.into(),
        "^" => power()?,
        ">" => power()? - 1,
        _ => return None,
    };
    Some(if is_negative { -magnitude } else { magnitude })
}

/// The inner `None` is a limit that is left out.
fn optional<T>(text: &str, parse: fn(&str) -> Option<T>) -> Option<Option<T>> {
    if text.is_empty() { Some(None) } else { parse(text).map(Some) }
}

fn limits<T>(least: &str, most: &str, parse: fn(&str) -> Option<T>) -> Option<Limits<T>> {
    Some(Limits { least: optional(least, parse)?, most: optional(most, parse)? })
}

impl<'a> Parser<'a> {
    fn eat(&mut self, expected: char) -> bool {
        self.rest.strip_prefix(expected).map(|rest| self.rest = rest).is_some()
    }

    fn text(&mut self) -> &'a str {
        let (text, rest) = self.rest.split_at(self.rest.find(RESERVED).unwrap_or(self.rest.len()));
        self.rest = rest;
        text
    }

    fn name(&mut self) -> Option<String> {
        Some(self.text()).filter(|name| !name.is_empty()).map(Into::into)
    }

    /// What stands in parentheses, if they come next.
    fn arguments(&mut self) -> Option<Vec<&'a str>> {
        if !self.eat('(') {
            return Some(Vec::new());
        }
        let (inside, rest) = self.rest.split_once(')')?;
        self.rest = rest;
        Some(inside.split(',').collect())
    }

    fn length(&mut self) -> Option<Limits<i128>> {
        match self.arguments()?[..] {
            [] => Some(Limits::default()),
            [exact] => limits(exact, exact, integer),
            [least, most] => limits(least, most, integer),
            _ => None,
        }
    }

    fn one_of(&mut self) -> Option<Type> {
        self.depth = Some(self.depth + 1).filter(|&depth| depth <= DEEPEST)?;
        let mut choices = Vec::new();
        loop {
            match self.single()? {
                Type::OneOf(more) => choices.extend(more),
                single => choices.push(single),
            }
            if !self.eat('|') {
                break;
            }
        }
        self.depth -= 1;
        // Each part of a value is held against every choice, so a device could make its values costly with them.
        if choices.len() > MOST_CHOICES {
            return Some(Type::Any);
        }
        if choices.len() == 1 { choices.pop() } else { Some(Type::OneOf(choices)) }
    }

    fn single(&mut self) -> Option<Type> {
        let first = self.rest.chars().next()?;
        self.eat(first);
        Some(match first {
            'n' => Type::Null,
            'b' => Type::Bool,
            't' => Type::DateTime,
            's' => Type::String(self.length()?),
            'x' => Type::Blob(self.length()?),
            'f' => Type::Double { unit: self.text().into() },
            'd' => self.decimal()?,
            'i' if self.eat('[') => self.enumeration()?,
            'i' if self.eat('{') => self.container(Layout::Struct, '}')?,
            'u' if self.eat('[') => self.container(Layout::Bitfield, ']')?,
            'i' | 'u' => self.integer(first == 'u')?,
            '[' => self.container(Layout::Tuple, ']')?,
            '{' => self.container(Layout::KeyStruct, '}')?,
            '?' => self.arguments().map(|_| Type::Any)?,
            '!' => {
                let name = self.name()?;
                STANDARD.iter().find(|standard| standard.0 == name).map_or(Type::Any, |standard| Type::of(standard.1))
            }
            _ => return None,
        })
    }

    fn integer(&mut self, is_unsigned: bool) -> Option<Type> {
        let limits = match self.arguments()?[..] {
            [] => Limits::default(),
            [most] if is_unsigned => limits("", most, integer)?,
            [least, most] => limits(least, most, integer)?,
            _ => return None,
        };
        Some(Type::Int { is_unsigned, limits, unit: self.text().into() })
    }

    fn decimal(&mut self) -> Option<Type> {
        let (least, most, places) = match self.arguments()?[..] {
            [] => ("", "", ""),
            [least, most] => (least, most, ""),
            [least, most, places] => (least, most, places),
            _ => return None,
        };
        let places = optional(places, |text| text.parse::<i16>().ok().map(i32::from))?;
        Some(Type::Decimal { limits: limits(least, most, parse_decimal)?, places, unit: self.text().into() })
    }

    /// The number after a colon, or else `next`.
    fn key(&mut self, next: i64) -> Option<i64> {
        if self.eat(':') { integer(self.text())?.try_into().ok() } else { Some(next) }
    }

    fn enumeration(&mut self) -> Option<Type> {
        let (mut names, mut next) = (Vec::new(), 0);
        loop {
            let name = self.name()?;
            let number = self.key(next)?;
            names.push((number, name));
            next = number.wrapping_add(1);
            if !self.eat(',') {
                return self.eat(']').then_some(Type::Enum(names));
            }
        }
    }

    /// A record if its first item has a name, and otherwise any number of items of one type.
    fn container(&mut self, layout: Layout, closing: char) -> Option<Type> {
        let mut kind = self.one_of()?;
        if self.eat(closing) {
            return match layout {
                Layout::Tuple => Some(Type::List(Box::new(kind), self.length()?)),
                Layout::Struct => Some(Type::IMap(Box::new(kind))),
                Layout::KeyStruct => Some(Type::Map(Box::new(kind))),
                Layout::Bitfield => None,
            };
        }
        let (mut fields, mut next) = (Vec::new(), 0);
        loop {
            let name = self.eat(':').then(|| self.name())??;
            let key = if matches!(layout, Layout::Struct | Layout::Bitfield) { self.key(next)? } else { next };
            next = key.checked_add(if layout == Layout::Bitfield { kind.bits()?.1.into() } else { 1 })?;
            if layout == Layout::Bitfield && (!(0..64).contains(&key) || next > 64) {
                return None;
            }
            fields.push(Field { name, key, kind });
            if !self.eat(',') {
                return self.eat(closing).then_some(Type::Record(layout, fields));
            }
            kind = self.one_of()?;
        }
    }
}
