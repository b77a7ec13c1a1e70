//! What somebody has typed or sent, before its type gives it a meaning.

use shvhub_chainpack::Value;

use super::number::{decimal_text, double_text};

const DEEPEST: u8 = 32;

#[derive(Clone, Debug)]
pub(crate) enum Given {
    /// Text without quotes: a number, a name, a string or CPON.
    Word(String),
    /// A value that is not a container.
    Scalar(Value),
    List(Vec<Given>),
    Fields(Vec<(String, Given)>),
}

/// Splits at each `separator` that is outside quotes and brackets.
fn split<'a>(text: &'a str, separators: &[char]) -> Vec<&'a str> {
    let (mut parts, mut start) = (Vec::new(), 0);
    let (mut depth, mut is_quoted, mut is_escaped) = (0_i32, false, false);
    for (at, letter) in text.char_indices() {
        match letter {
            _ if std::mem::take(&mut is_escaped) => {}
            '\\' => is_escaped = is_quoted,
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            '[' | '{' => depth += 1,
            ']' | '}' => depth -= 1,
            _ if depth == 0 && separators.contains(&letter) => {
                parts.push(&text[start..at]);
                start = at + 1;
            }
            _ => {}
        }
    }
    parts.push(&text[start..]);
    parts
}

fn items(text: &str) -> impl Iterator<Item = &str> {
    split(text, &[',']).into_iter().map(str::trim).filter(|item| !item.is_empty())
}

impl Given {
    /// Reads `a, b` and `[a, b]` as a List, and `a=1, b=2` and `{a: 1, b: 2}` as fields.
    pub(super) fn container(text: &str) -> Self {
        let text = text.trim();
        let is_bare = split(text, &[',', '=', ':']).len() > 1 || !text.ends_with([']', '}']);
        match is_bare {
            true if items(text).all(|item| split(item, &['=']).len() > 1) => Self::nested(&format!("{{{text}}}"), 0),
            true => Self::nested(&format!("[{text}]"), 0),
            false => Self::nested(text, 0),
        }
    }

    fn nested(text: &str, depth: u8) -> Self {
        let between = |opening, closing| text.strip_prefix(opening)?.strip_suffix(closing).filter(|_| depth < DEEPEST);
        if let Some(inside) = between("[", ']') {
            return Self::List(items(inside).map(|item| Self::nested(item, depth + 1)).collect());
        }
        let field = |item: &str| {
            let name = *split(item, &[':', '=']).first()?;
            let value = item.get(name.len() + 1..)?.trim();
            Some((Self::Word(name.trim().into()).text()?, Self::nested(value, depth + 1)))
        };
        let fields = between("{", '}').or(between("i{", '}')).and_then(|inside| items(inside).map(field).collect());
        fields.map_or_else(|| Self::Word(text.into()), Self::Fields)
    }

    /// As the text of a scalar, without any quotes.
    pub(super) fn text(&self) -> Option<String> {
        Some(match self {
            Self::Word(word) => match word.parse() {
                Ok(Value::String(quoted)) => quoted,
                _ => word.clone(),
            },
            Self::Scalar(Value::String(text)) => text.clone(),
            Self::Scalar(Value::UInt(number)) => number.to_string(),
            &Self::Scalar(Value::Double(number)) if number.fract() == 0.0 => format!("{number}"),
            &Self::Scalar(Value::Double(number)) => double_text(number),
            &Self::Scalar(Value::Decimal(number)) => decimal_text(number),
            Self::Scalar(Value::Null) | Self::List(_) | Self::Fields(_) => return None,
            Self::Scalar(other) => other.to_string(),
        })
    }

    /// For a type that says nothing: CPON where it is that, and otherwise a string.
    pub(super) fn untyped(&self) -> Value {
        match self {
            Self::Word(word) => word.parse().unwrap_or_else(|_| word.as_str().into()),
            Self::Scalar(value) => value.clone(),
            Self::List(items) => items.iter().map(Self::untyped).collect(),
            Self::Fields(fields) => Value::map(fields.iter().map(|(name, given)| (name, given.untyped()))),
        }
    }
}

impl From<&Value> for Given {
    fn from(value: &Value) -> Self {
        match value.plain() {
            Value::List(items) => Self::List(items.iter().map(Self::from).collect()),
            Value::Map(map) => Self::Fields(map.iter().map(|(name, item)| (name.clone(), item.into())).collect()),
            Value::IMap(map) => Self::Fields(map.iter().map(|(key, item)| (key.to_string(), item.into())).collect()),
            scalar => Self::Scalar(scalar.clone()),
        }
    }
}
