//! `convert`.

use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, ValueEnum};
use shvhub_chainpack::{Reader, Value, cpon};

use super::output;
use crate::text;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Chainpack,
    Cpon,
    Json,
}

#[derive(Args)]
pub(super) struct Convert {
    /// One value or several in a row; standard input if left out
    file: Option<PathBuf>,
    /// The input's format [default: by the file's ending, or else CPON for text and ChainPack for binary]
    #[arg(long, ignore_case = true)]
    from: Option<Format>,
    /// The output's format
    #[arg(long, ignore_case = true, default_value = "cpon")]
    to: Format,
    /// Indent CPON and JSON
    #[arg(long)]
    pretty: bool,
}

impl Convert {
    pub(super) fn run(self, json: bool) -> Result<()> {
        let file = self.file.as_deref().filter(|&path| path != Path::new("-"));
        let name = file.map_or("standard input".into(), |path| path.display().to_string());
        let mut input = Vec::new();
        match file {
            Some(path) => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut input)),
            None => std::io::stdin().read_to_end(&mut input),
        }
        .with_context(|| format!("cannot read {name}"))?;

        let by_ending = || Format::from_str(file?.extension()?.to_str()?, true).ok();
        let values = match self.from.or_else(by_ending) {
            Some(format) => read(&input, format),
            None => read_by_guess(&input),
        };
        let values = values.context(name.clone())?;
        ensure!(!values.is_empty(), "{name} holds no value");
        values.iter().try_for_each(|value| write(value, if json { Format::Json } else { self.to }, self.pretty))
    }
}

/// In ChainPack, an integer from 0 to 63 is one byte that is also a character. Every other value
/// starts with a byte that no text starts with.
fn read_by_guess(input: &[u8]) -> Result<Vec<Value>> {
    match input {
        [0xfe, 0xff, ..] => read(input, Format::Cpon),
        [0x80..=0x8f | 0xfd | 0xfe, ..] => read(input, Format::Chainpack),
        [byte] if byte.is_ascii_digit() || byte.is_ascii_whitespace() => {
            bail!(
                "this one byte is text, and also {byte}u in ChainPack; say which with --from cpon or --from chainpack"
            )
        }
        [_] => read(input, Format::Chainpack),
        _ => read(input, Format::Cpon).map_err(|error| match read(input, Format::Chainpack) {
            Ok(_) if !input.ends_with(b"\n") => anyhow!("{error:#}; if it is ChainPack, say --from chainpack"),
            _ => error,
        }),
    }
}

fn read(input: &[u8], format: Format) -> Result<Vec<Value>> {
    Ok(match format {
        Format::Cpon => cpon::parse_all(&text::decode(input)?)?,
        Format::Json => {
            serde_json::Deserializer::from_str(&text::decode(input)?).into_iter().collect::<Result<_, _>>()?
        }
        Format::Chainpack => {
            let (mut reader, mut values) = (Reader::new(input), Vec::new());
            while !reader.rest().is_empty() {
                let value = Value::read(&mut reader);
                values
                    .push(value.map_err(|error| anyhow!("near byte {}: {error}", input.len() - reader.rest().len()))?);
            }
            values
        }
    })
}

fn write(value: &Value, format: Format, pretty: bool) -> Result<()> {
    let on_terminal = std::io::stdout().is_terminal();
    let text = match (format, pretty) {
        (Format::Chainpack, _) => {
            ensure!(!on_terminal, "ChainPack is binary; send it to a file or a pipe");
            return output::bytes(&value.to_chainpack());
        }
        (Format::Cpon, false) => value.to_string(),
        (Format::Cpon, true) => format!("{value:#}"),
        (Format::Json, false) => serde_json::to_string(value)?,
        (Format::Json, true) => serde_json::to_string_pretty(value)?,
    };
    // Other CPON readers know no escape for control characters, so a file gets them as they are.
    if on_terminal { text.lines().try_for_each(output::line) } else { output::bytes((text + "\n").as_bytes()) }
}
