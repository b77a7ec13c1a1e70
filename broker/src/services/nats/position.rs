//! How far the history is in the stream. A stream with limits forgets its messages, so it cannot always tell.

use std::path::Path;

use async_nats::jetstream::stream::Info;
use serde_json::{Value as Json, json};

pub(super) const FILE_NAME: &str = "nats-position.json";

#[derive(Clone)]
pub(super) struct Position {
    /// Tells this log and this stream from any others, also from an earlier stream of the same name.
    feed: String,
    /// Every record before this one has been stored.
    pub(super) next_id: i64,
    /// The stream's number of a message that had been stored by then.
    pub(super) sequence: u64,
}

impl Position {
    pub(super) fn at_start(log: &str, stream: &Info) -> Self {
        let feed = format!("{log} {} {}", stream.config.name, stream.created.unix_timestamp_nanos());
        Self { feed, next_id: 0, sequence: 0 }
    }

    /// Whether this position knows more than the stream. If the server has lost messages, as when it was
    /// restored from a backup, they have to be sent again.
    pub(super) fn applies_to(&self, log: &str, stream: &Info) -> bool {
        let has_removed_messages = stream.state.messages < stream.state.last_sequence;
        let has_lost_messages = stream.state.last_sequence < self.sequence;
        self.feed == Self::at_start(log, stream).feed && has_removed_messages && !has_lost_messages
    }

    /// `None` if the file is missing or damaged.
    pub(super) fn read(file: &Path) -> Option<Self> {
        let fields: Json = serde_json::from_slice(&std::fs::read(file).ok()?).ok()?;
        Some(Self {
            feed: fields["feed"].as_str()?.into(),
            next_id: fields["nextId"].as_i64()?,
            sequence: fields["sequence"].as_u64()?,
        })
    }

    pub(super) fn write(&self, file: &Path) -> std::io::Result<()> {
        let fields = json!({ "feed": self.feed, "nextId": self.next_id, "sequence": self.sequence });
        let draft = file.with_added_extension("new");
        std::fs::write(&draft, fields.to_string())?;
        std::fs::rename(draft, file)
    }
}
