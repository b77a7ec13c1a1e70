//! Records as the results of `getLog`, `getSnapshot` and `fetch` have them. The two number their keys differently.

use std::collections::HashMap;

use shvhub_chainpack::{DateTime, Raw, Value, Writer};
use shvhub_protocol::Access;

use super::block::{Kind, Record};
use super::query::Entry;
use super::series::Topic;
use crate::services::host::Encoded;

/// Far above any real ID, and far enough from overflow.
pub(super) const HIGHEST_ID: i64 = 1 << 60;
pub(super) const MAX_FETCHED: usize = 4096;
const MAX_NAMES_OF_A_PAGE: usize = 1 << 20;

/// Writes the time, the names from the key `first` on, the value, and the keys 7 and 8.
fn write_common(writer: &mut Writer<Vec<u8>>, entry: &Entry, first: u8) {
    writer.small_int(1).value(&Value::from(DateTime::from_unix_millis(entry.time)));
    let Some(series) = &entry.series else { return };
    let names = [(&*series.path, ""), (&series.name.signal, "chng"), (&series.name.source, "get")];
    for (key, (name, _)) in (first..).zip(names).filter(|(_, (name, default))| name != default) {
        writer.small_int(key).str(name);
    }
    writer.small_int(first + 3).raw(Raw::new(&entry.value).unwrap_or_default());
    if let Some(user) = &entry.user {
        writer.small_int(7).str(user);
    }
    if entry.is_repeat {
        writer.small_int(8).bool(true);
    }
}

/// Each record has its names in full, which every reader understands.
pub(super) fn log(entries: &[Entry], marks_inaccurate: bool) -> Encoded {
    let mut writer = Writer::new(Vec::new());
    writer.list();
    for entry in entries {
        write_common(writer.imap(), entry, 3);
        if entry.is_inaccurate && marks_inaccurate {
            writer.small_int(10).bool(true);
        }
        writer.end();
    }
    writer.end();
    Encoded(writer.into_sink())
}

/// An ID is given only after a hole, as older readers do not know its key.
pub(super) fn records(entries: &[Entry], offset: i64) -> Encoded {
    let (mut writer, mut expected_id) = (Writer::new(Vec::new()), offset);
    writer.list();
    for entry in entries {
        write_common(writer.imap().small_int(0).small_int(entry.kind as u8), entry, 2);
        writer.small_int(6).small_int(entry.series.as_ref().map_or(Access::READ, |it| it.name.access).level());
        if std::mem::replace(&mut expected_id, entry.id + 1) != entry.id {
            writer.small_int(9).int(entry.id);
        }
        if entry.kind == Kind::TimeJump {
            writer.small_int(60).raw(Raw::new(&entry.value).unwrap_or_default());
        }
        writer.end();
    }
    writer.end();
    Encoded(writer.into_sink())
}

/// Reads a result of `fetch`, or its first records if they are costly to copy. `None` unless it is one.
pub(super) fn read_records(result: Raw<'_>, offset: i64) -> Option<Vec<(Topic<'_>, Record<'_>)>> {
    let (mut records, mut next_id) = (Vec::<(Topic<'_>, Record<'_>)>::new(), offset);
    let mut bytes_of_names = 0;
    for item in result.items()?.take(MAX_FETCHED) {
        let fields: HashMap<_, _> = item.entries()?.filter_map(|(key, value)| Some((key.as_int()?, value))).collect();
        let field = |key| fields.get(&key).copied().filter(|value| !value.is_null());
        let text = |key, default| field(key).map_or(Some(default), Raw::as_str);
        let (topic, kind) = match field(10) {
            Some(back) => records.iter().nth_back(back.as_int()?.try_into().ok()?).map(|it| (it.0, it.1.kind))?,
            None => {
                let access = field(6).and_then(Raw::as_int).map_or(Access::READ, Access::from_level);
                let topic = Topic { path: text(2, "")?, signal: text(3, "chng")?, source: text(4, "get")?, access };
                (topic, Kind::from_number(field(0)?.as_int()?)?)
            }
        };
        let id = field(9).map_or(Some(next_id), Raw::as_int).filter(|id| (next_id..HIGHEST_ID).contains(id))?;
        next_id = id + 1;
        let record = Record {
            id,
            time: field(1)?.as_date_time()?.unix_millis(),
            kind,
            series: 0,
            value: field(if kind == Kind::TimeJump { 60 } else { 5 }).unwrap_or_default().bytes(),
            user: field(7).and_then(Raw::as_str),
            is_repeat: field(8).and_then(Raw::as_bool) == Some(true),
        };
        records.push((topic, record));
        // A record of a few bytes can refer back to long names.
        bytes_of_names += topic.path.len() + topic.signal.len() + topic.source.len();
        if bytes_of_names > MAX_NAMES_OF_A_PAGE {
            break;
        }
    }
    Some(records)
}

#[test]
fn a_page_that_refers_back_to_a_long_path_is_read_in_parts() {
    let first = format!(r#"i{{0:1,1:d"2030-01-01T00:00:00Z",2:"{}"}}"#, "p".repeat(10_000));
    let further = r#",i{1:d"2030-01-01T00:00:00Z",10:0}"#.repeat(5000);
    let page = format!("[{first}{further}]").parse::<Value>().unwrap().to_chainpack();
    let records = read_records(Raw::new(&page).unwrap(), 7).unwrap();
    assert_eq!((records.len(), records[104].1.id), (105, 111));
}
