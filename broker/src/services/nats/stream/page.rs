//! The history's records as the stream's messages.

use bytes::Bytes;
use serde_json::{Value as Json, json};
use shvhub_chainpack::{Raw, Value};

use crate::client::{self, Failure};
use crate::pattern::Paths;

/// The IDs of one page span at most so many. A page is stored whole before the next is begun.
pub(super) const PAGE: i64 = 4096;

pub(super) struct Record {
    pub(super) id: i64,
    /// Its JSON.
    pub(super) text: Bytes,
}

pub(super) struct Page {
    pub(super) records: Vec<Record>,
    /// The ID after those that it spans.
    pub(super) next_id: i64,
}

fn describe(record: Raw<'_>, id: i64) -> Json {
    let field = |key| record.int_field(key).unwrap_or_default();
    let text = |key, default| field(key).as_str().unwrap_or(default);
    let (kind, time) = (field(0).as_int(), Value::from(field(1).as_date_time()));
    let mut json = match kind {
        Some(3) => return json!({ "id": id, "time": time, "type": "timeJump", "seconds": field(60).as_int() }),
        Some(4) => return json!({ "id": id, "time": time, "type": "timeAmbiguity" }),
        _ => json!({
            "id": id, "time": time, "type": if kind == Some(2) { "keep" } else { "normal" },
            "path": text(2, ""), "signal": text(3, "chng"), "source": text(4, "get"),
            "result": null, "cpon": null, "userId": field(7).as_str(),
        }),
    };
    // One value that cannot be read must not hold up all records after it.
    match client::decode(field(5)) {
        Ok(value) => (json["result"], json["cpon"]) = (json!(value), value.to_string().into()),
        Err(Failure::TooCostly) => json["tooLarge"] = true.into(),
        Err(_) => json["unreadable"] = true.into(),
    }
    json
}

/// A record that the server would refuse would hold up all after it, so it goes without its value.
fn text_of(mut record: Json, max_size: usize) -> Bytes {
    let text = record.to_string();
    if text.len() <= max_size {
        return text.into();
    }
    for key in ["result", "cpon", "userId"] {
        record[key] = Json::Null;
    }
    record["tooLarge"] = true.into();
    record.to_string().into()
}

impl Page {
    /// Reads the result of `fetch` from `offset`. `None` if it has no records.
    pub(super) fn read(result: Raw<'_>, offset: i64, export: &Paths, max_size: usize) -> Option<Self> {
        let (mut page, mut end) = (Self { records: Vec::new(), next_id: offset }, None);
        for record in result.items()? {
            let id = record.int_field(9).and_then(Raw::as_int).unwrap_or(page.next_id);
            if id >= *end.get_or_insert(id + PAGE) {
                break;
            }
            page.next_id = id + 1;
            if record.int_field(2).and_then(Raw::as_str).is_none_or(|path| export.contains(path)) {
                page.records.push(Record { id, text: text_of(describe(record, id), max_size) });
            }
        }
        end.map(|_| page)
    }
}
