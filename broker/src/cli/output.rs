//! Results on standard output. Whatever a device sent is shown as text, never as terminal controls.

use std::io::{self, Write};

use anyhow::Result;
use shvhub_chainpack::Value;

use crate::text::printable;

/// Standard output takes no more.
#[derive(Debug)]
pub(super) struct Closed(pub(super) io::Error);

impl std::fmt::Display for Closed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "cannot write the output: {}", self.0)
    }
}

impl std::error::Error for Closed {}

pub(super) fn bytes(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    Ok(stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(Closed)?)
}

pub(super) fn line(text: &str) -> Result<()> {
    bytes(format!("{}\n", printable(text)).as_bytes())
}

/// A line for the person at the terminal, apart from the results.
pub(super) fn note(text: &str) {
    io::stderr().write_all(format!("{}\n", printable(text)).as_bytes()).ok();
}

/// A value as a table cell: a String without its quotes, and `-` for nothing.
pub(super) fn cell(value: Option<&Value>) -> String {
    match value.filter(|value| !value.is_null()) {
        Some(value) => value.as_str().map_or_else(|| value.to_string(), Into::into),
        None => "-".into(),
    }
}

/// Seconds in the largest unit of which there are two, or Null.
pub(super) fn time_span(seconds: Option<&Value>) -> Value {
    let in_words = |seconds: i64| {
        let units = [(86_400, "d"), (3600, "h"), (60, "min")];
        let (size, unit) = units.into_iter().find(|(size, _)| seconds >= 2 * size).unwrap_or((1, "s"));
        format!("{} {unit}", seconds / size)
    };
    seconds.and_then(Value::as_int).map(in_words).into()
}

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) json: bool,
}

impl Output {
    pub(super) fn value(self, value: &Value) -> Result<()> {
        line(&if self.json { serde_json::to_string(value)? } else { value.to_string() })
    }

    /// A [table](Self::table) of a List.
    pub(super) fn list(self, rows: &Value, columns: &[(&str, &str)]) -> Result<()> {
        self.table(rows.as_list().unwrap_or_default().into(), columns)
    }

    /// One row for each Map, with a column for each pair of heading and key.
    pub(super) fn table(self, rows: Vec<Value>, columns: &[(&str, &str)]) -> Result<()> {
        if self.json {
            return self.value(&Value::List(rows));
        }
        let headings = columns.iter().map(|&(heading, _)| heading.to_owned()).collect();
        let cells =
            |row: &Value| columns.iter().map(|(_, key)| printable(&cell(row.field(key))).into_owned()).collect();
        let table: Vec<Vec<String>> = std::iter::once(headings).chain(rows.iter().map(cells)).collect();
        // One very long cell should not push every other row's columns off the screen.
        let width = |column: usize| table.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60);
        let widths: Vec<_> = (0..columns.len()).map(width).collect();
        for row in &table {
            line(
                row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>().trim_end(),
            )?;
        }
        Ok(())
    }
}
