//! Typed reading of a TOML table, with errors that name file, line and key but never a value,
//! which could be a secret. serde's derived mapping is not used because its errors quote the value.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::text;

/// Keeps sums of instants and durations far from overflow.
const LONGEST: Duration = Duration::from_hours(100 * 365 * 24);

#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub(super) path: &'a Path,
    pub(super) text: &'a str,
    pub(super) warnings: &'a RefCell<Vec<String>>,
}

impl Source<'_> {
    pub(super) fn error(&self, offset: usize, problem: impl Display) -> Error {
        let line = self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
        anyhow!("{}:{line}: {problem}", self.path.display())
    }

    /// An editor does not show what is wrong with a line that has a no-break space, so that is named.
    pub(super) fn syntax_error(&self, offset: usize, problem: impl Display) -> Error {
        let start = self.text[..self.text.floor_char_boundary(offset)].rfind('\n').map_or(0, |end| end + 1);
        match self.text[start..].lines().next().and_then(text::find_lookalike) {
            Some(found) => self.error(offset, format!("the line has {found}; type a plain character in its place")),
            None => self.error(offset, problem),
        }
    }

    pub(super) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }
}

pub(super) struct Section<'a> {
    pub(super) source: Source<'a>,
    /// The dotted name, ending in a dot unless this is the top level.
    prefix: String,
    offset: usize,
    table: &'a DeTable<'a>,
}

impl<'a> Section<'a> {
    pub(super) fn root(source: Source<'a>, table: &'a DeTable<'a>, known: &[&str]) -> Result<Self> {
        Self { source, prefix: String::new(), offset: 0, table }.allowing(known)
    }

    fn allowing(self, known: &[&str]) -> Result<Self> {
        let Some(unknown) = self.table.keys().find(|key| !known.contains(&key.get_ref().as_ref())) else {
            return Ok(self);
        };
        let nearest = text::nearest(unknown.get_ref(), known.iter().copied()).unwrap_or_default();
        let problem = format!("unknown key `{}{unknown}`; the nearest known key is `{nearest}`", self.prefix);
        Err(self.source.error(unknown.span().start, problem))
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    /// Points at the key, or at the table if the key is not there.
    pub(super) fn error(&self, key: &str, problem: impl Display) -> Error {
        self.error_at(self.table.get(key).map_or(self.offset, |value| value.span().start), key, problem)
    }

    pub(super) fn warn(&self, key: &str, doubt: Option<impl Display>) {
        self.source.warnings.borrow_mut().extend(doubt.map(|doubt| self.error(key, doubt).to_string()));
    }

    /// For a value that is no secret.
    pub(super) fn warn_of_lookalike(&self, key: &str, value: &str) {
        self.warn(key, text::find_lookalike(value).map(|found| format!("it has {found}")));
    }

    fn error_at(&self, offset: usize, key: &str, problem: impl Display) -> Error {
        self.source.error(offset, format_args!("`{}{key}`: {problem:#}", self.prefix))
    }

    fn nested(&self, name: &str, value: &'a Spanned<DeValue<'a>>) -> Result<Self> {
        let offset = value.span().start;
        let table = value.get_ref().as_table().ok_or_else(|| self.error_at(offset, name, "expected a table"))?;
        Ok(Self { source: self.source, prefix: format!("{}{name}.", self.prefix), offset, table })
    }

    /// `[key]`
    pub(super) fn table(&self, key: &str, known: &[&str]) -> Result<Option<Self>> {
        self.table.get(key).map(|value| self.nested(key, value)?.allowing(known)).transpose()
    }

    /// `[key.NAME]`
    pub(super) fn named_tables(&self, key: &str, known: &[&str]) -> Result<Vec<(String, Self)>> {
        let Some(value) = self.table.get(key) else { return Ok(Vec::new()) };
        let outer = self.nested(key, value)?;
        let entry = |(name, value): (&Spanned<_>, _)| {
            outer.warn_of_lookalike(&name.to_string(), &name.to_string());
            Ok((name.to_string(), outer.nested(&name.to_string(), value)?.allowing(known)?))
        };
        outer.table.iter().map(entry).collect()
    }

    /// `[[key]]`
    pub(super) fn table_list(&self, key: &str, known: &[&str]) -> Result<Vec<Self>> {
        let Some(value) = self.table.get(key) else { return Ok(Vec::new()) };
        let items = value.get_ref().as_array().ok_or_else(|| self.error(key, format!("write it as [[{key}]]")))?;
        items.iter().map(|item| self.nested(key, item)?.allowing(known)).collect()
    }

    fn value<T>(
        &self,
        key: &str,
        expected: impl Display,
        read: impl FnOnce(&DeValue<'_>) -> Option<T>,
    ) -> Result<Option<T>> {
        let value = self.table.get(key).map(|value| read(value.get_ref()));
        value.map(|value| value.ok_or_else(|| self.error(key, format!("expected {expected}")))).transpose()
    }

    /// A number is taken as its digits, as pyshvbroker takes it.
    pub(super) fn string(&self, key: &str) -> Result<Option<String>> {
        self.value(key, "text in quotes", |value| {
            value.as_str().map(Into::into).or(integer(value).map(|number| number.to_string()))
        })
    }

    pub(super) fn parsed<T>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        self.string(key)?.map(|text| parse(&text).map_err(|problem| self.error(key, problem))).transpose()
    }

    pub(super) fn path(&self, key: &str) -> Result<Option<PathBuf>> {
        let path = self.string(key)?.map(|path| self.source.folder().join(path));
        self.warn(key, path.as_deref().and_then(super::doubts::of_path));
        Ok(path)
    }

    /// One string or a list of them.
    pub(super) fn list<T>(&self, key: &str, mut parse: impl FnMut(&str) -> Result<T>) -> Result<Option<Vec<T>>> {
        let Some(value) = self.table.get(key) else { return Ok(None) };
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items);
        let read = |item: &Spanned<DeValue<'_>>| {
            let text = item.get_ref().as_str().ok_or(anyhow!("expected text in quotes, or a list of such"));
            text.and_then(&mut parse).map_err(|problem| self.error_at(item.span().start, key, problem))
        };
        items.iter().map(read).collect::<Result<_>>().map(Some)
    }

    /// Strings that pass `check`; none if the key is not there.
    pub(super) fn names(&self, key: &str, check: impl Fn(&str) -> Result<()>) -> Result<Vec<String>> {
        let read = |text: &str| {
            self.warn_of_lookalike(key, text);
            check(text).map_err(|error| match text::find_lookalike(text) {
                Some(found) => error.context(format!("it has {found}")),
                None => error,
            })?;
            Ok(text.into())
        };
        Ok(self.list(key, read)?.unwrap_or_default())
    }

    pub(super) fn flag(&self, key: &str) -> Result<bool> {
        Ok(self.value(key, "true or false", |value| value.as_bool())?.unwrap_or(false))
    }

    pub(super) fn count(&self, key: &str, range: RangeInclusive<usize>) -> Result<Option<usize>> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.value(key, expected, |value| integer(value)?.try_into().ok().filter(|count| range.contains(count)))
    }

    pub(super) fn size(&self, key: &str, range: RangeInclusive<usize>) -> Result<Option<usize>> {
        let most = if *range.end() == usize::MAX { "up".into() } else { format!("to {}", range.end()) };
        let expected = format!("bytes from {} {most}, as a number or text such as \"16MiB\"", range.start());
        self.value(key, expected, |value| {
            let bytes = value.as_str().map_or_else(|| integer(value)?.try_into().ok(), parse_size);
            bytes.filter(|bytes| range.contains(bytes))
        })
    }

    pub(super) fn duration(&self, key: &str, least: Duration) -> Result<Option<Duration>> {
        let shortest = humantime::format_duration(least);
        let expected = format!("seconds, or text such as \"30d\", from {shortest} to 100 years");
        self.value(key, expected, |value| {
            let duration = match value {
                DeValue::String(text) => parse_duration(text).ok(),
                DeValue::Float(number) => parse_duration(number.as_str()).ok(),
                _ => integer(value)?.try_into().ok().map(Duration::from_secs),
            };
            duration.filter(|duration| (least..=LONGEST).contains(duration))
        })
    }
}

/// Seconds, or text such as `1h 30m`.
pub(crate) fn parse_duration(text: &str) -> Result<Duration> {
    let duration = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => text::duration_with_units(text),
    };
    duration.filter(|duration| *duration <= LONGEST).ok_or(anyhow!("expected seconds, or text such as 30d or 500ms"))
}

fn integer(value: &DeValue<'_>) -> Option<i64> {
    value.as_integer().and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok())
}

fn parse_size(text: &str) -> Option<usize> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let factor: usize = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "kib" => 1 << 10,
        "mib" => 1 << 20,
        "gib" => 1 << 30,
        "kb" => 1000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        _ => return None,
    };
    factor.checked_mul(digits.parse().ok()?)
}
