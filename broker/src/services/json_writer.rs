//! A value as JSON and as CPON, a token at a time. As a tree it could take 200 times its size.

use std::io::{self, Write};

use shvhub_chainpack::{Container, Raw, Reader, Token, Value};

const LARGEST_TEXT: usize = 32 << 20;
/// Room for a small value and for the fields that a signal adds to it.
const USUAL_TEXT: usize = 256;

struct Text(Vec<u8>);

impl Write for Text {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > LARGEST_TEXT {
            return Err(io::Error::other(format!("as text it is over {} MiB", LARGEST_TEXT >> 20)));
        }
        self.0.write(bytes)
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write(bytes).map(drop)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Open {
    kind: Container,
    /// Keys and values so far.
    count: usize,
}

/// The opening and the closing one in CPON, then in JSON.
fn brackets(kind: Container) -> [[&'static str; 2]; 2] {
    match kind {
        Container::List => [["[", "]"], ["[", "]"]],
        Container::Map => [["{", "}"], ["{", "}"]],
        Container::IMap => [["i{", "}"], ["{", "}"]],
        Container::Meta => [["<", ">"], ["", ""]],
    }
}

fn scalar(token: Token<'_>) -> Value {
    match token {
        Token::Null | Token::Begin(_) | Token::End => Value::Null,
        Token::Bool(value) => Value::Bool(value),
        Token::Int(number) => Value::Int(number),
        Token::UInt(number) => Value::UInt(number),
        Token::Double(number) => Value::Double(number),
        Token::Decimal(number) => Value::Decimal(number),
        Token::DateTime(time) => Value::DateTime(time),
        Token::String(text) => Value::String(text.into()),
        Token::Blob(bytes) => Value::Blob(bytes.into()),
        Token::BlobChain(chunks) => Value::Blob(chunks.flatten().copied().collect()),
    }
}

fn write_string(mut json: impl Write, text: &[u8]) -> io::Result<()> {
    let needs_no_escape = |byte: &u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\');
    if !text.iter().all(needs_no_escape) {
        return Ok(serde_json::to_writer(json, &String::from_utf8_lossy(text))?);
    }
    json.write_all(b"\"")?;
    json.write_all(text)?;
    json.write_all(b"\"")
}

/// Appends `text` as a JSON string, with a replacement for whatever is not UTF-8.
pub(super) fn push_string(json: &mut Vec<u8>, text: &[u8]) {
    // Writing to a Vec cannot fail.
    write_string(json, text).ok();
}

/// A JSON object of `result` and `cpon`. JSON has fewer types, so the exact value goes with it.
pub(super) fn write_value(value: Raw<'_>) -> io::Result<Vec<u8>> {
    let (mut cpon, mut json) = (Text(Vec::new()), Text(Vec::with_capacity(USUAL_TEXT)));
    json.write_all(br#"{"result":"#)?;
    let (mut reader, mut open) = (Reader::new(value.bytes()), Vec::<Open>::new());
    let (mut within_meta, mut follows_meta) = (0, false);
    while !reader.rest().is_empty() {
        let token = reader.token().map_err(io::Error::other)?;
        let (mut separator, mut is_key) = ("", false);
        if !std::mem::take(&mut follows_meta)
            && token != Token::End
            && let Some(Open { kind, count }) = open.last_mut()
        {
            let has_keys = *kind != Container::List;
            is_key = has_keys && *count % 2 == 0;
            separator = match *count {
                0 => "",
                _ if has_keys && !is_key => ":",
                _ => ",",
            };
            *count += 1;
        }
        let json: &mut dyn Write = if within_meta > 0 { &mut io::sink() } else { &mut json };
        let mut write_both = |in_cpon: &str, in_json: &str| {
            cpon.write_all(in_cpon.as_bytes()).and_then(|()| json.write_all(in_json.as_bytes()))
        };
        write_both(separator, separator)?;
        match token {
            Token::Begin(kind) => {
                let [[in_cpon, _], [in_json, _]] = brackets(kind);
                write_both(in_cpon, in_json)?;
                within_meta += usize::from(kind == Container::Meta);
                open.push(Open { kind, count: 0 });
            }
            Token::End => {
                let kind = open.pop().ok_or(io::ErrorKind::InvalidData)?.kind;
                let [[_, in_cpon], [_, in_json]] = brackets(kind);
                write_both(in_cpon, in_json)?;
                follows_meta = kind == Container::Meta;
                within_meta -= usize::from(follows_meta);
            }
            _ => {
                let value = scalar(token);
                write!(cpon, "{value}")?;
                match value {
                    Value::String(name) => serde_json::to_writer(json, &name)?,
                    _ if is_key => serde_json::to_writer(json, &value.to_string())?,
                    _ => serde_json::to_writer(json, &value)?,
                }
            }
        }
    }
    json.write_all(br#","cpon":"#)?;
    write_string(&mut json, &cpon.0)?;
    json.write_all(b"}")?;
    Ok(json.0)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value as Json, json};

    use super::*;

    fn of(value: &Value) -> io::Result<Vec<u8>> {
        write_value(Raw::new(&value.to_chainpack()).unwrap())
    }

    #[test]
    fn it_agrees_with_the_tree() {
        for cpon in [
            "null",
            "[]",
            r#"[true,-1,2u,1.5,0x1p-1,d"2020-01-02T03:04:05Z","a\"\n\0<é",b"\00\ffz",{},i{}]"#,
            r#"{"a":[[1],[2,{"b":null}]],"c":i{-1:"x",7:i{2:3}}}"#,
            r#"<1:2,"m":<3:[4]>{"n":5}>[<6:7>8,<9:{"o":1}>{"p":<1:1>null,"q":2},3]"#,
        ] {
            let value: Value = cpon.parse().unwrap();
            let found: Json = serde_json::from_slice(&of(&value).unwrap()).unwrap();
            assert_eq!(found, json!({ "result": value, "cpon": value.to_string() }));
        }
    }

    #[test]
    fn every_byte_in_a_string_is_written_as_serde_json_writes_it() {
        for byte in 0..=u8::MAX {
            let text = [b'a', byte];
            let mut json = Vec::new();
            push_string(&mut json, &text);
            assert_eq!(json, serde_json::to_vec(&String::from_utf8_lossy(&text)).unwrap());
        }
    }

    #[test]
    fn too_much_text_is_refused() {
        let error = of(&"x".repeat(17 << 20).into()).unwrap_err();
        assert_eq!(error.to_string(), "as text it is over 32 MiB");
    }
}
