//! How far the history is in the stream. A stream with limits forgets its messages, so it cannot always tell.

use serde_json::{Value as Json, json};

/// What the server says of the stream.
#[derive(Clone, Copy)]
pub(in crate::services) struct StreamState {
    /// Tells this stream from an earlier one of the same name.
    pub(in crate::services) created_nanos: i128,
    pub(in crate::services) messages: u64,
    pub(in crate::services) last_sequence: u64,
    /// The largest message that both the server and the stream take.
    pub(in crate::services) max_message_size: usize,
}

#[derive(Clone, PartialEq)]
pub(super) struct Position {
    /// Tells this log and this stream from any others.
    feed: String,
    /// Every record before this one has been stored.
    pub(super) next_id: i64,
    /// The stream's number of a message that had been stored by then.
    pub(super) sequence: u64,
    /// The last record that each lane has stored, after a failure in the middle of a page. Otherwise it is empty.
    pub(super) lane_ids: Vec<i64>,
}

impl Position {
    pub(super) fn at_start(log: &str, stream_name: &str, stream: &StreamState) -> Self {
        Self {
            feed: format!("{log} {stream_name} {}", stream.created_nanos),
            next_id: 0,
            sequence: 0,
            lane_ids: Vec::new(),
        }
    }

    /// Whether this position knows more than the stream. If the server has lost messages, as when it was
    /// restored from a backup, they have to be sent again.
    pub(super) fn applies_to(&self, start: &Self, stream: &StreamState) -> bool {
        let has_removed_messages = stream.messages < stream.last_sequence;
        let has_lost_messages = stream.last_sequence < self.sequence;
        self.feed == start.feed && has_removed_messages && !has_lost_messages
    }

    /// Stored files have this form. `None` if it is damaged.
    pub(super) fn from_stored(bytes: &[u8]) -> Option<Self> {
        let fields: Json = serde_json::from_slice(bytes).ok()?;
        Some(Self {
            feed: fields["feed"].as_str()?.into(),
            next_id: fields["nextId"].as_i64()?,
            sequence: fields["sequence"].as_u64()?,
            lane_ids: serde_json::from_value(fields["laneIds"].clone()).unwrap_or_default(),
        })
    }

    pub(super) fn to_stored(&self) -> Vec<u8> {
        let mut fields = json!({ "feed": self.feed, "nextId": self.next_id, "sequence": self.sequence });
        if !self.lane_ids.is_empty() {
            fields["laneIds"] = json!(self.lane_ids);
        }
        fields.to_string().into()
    }
}

#[test]
fn a_position_has_the_form_that_released_files_have() {
    let stored = br#"{"feed":"1a2b3c4d SHV 1800000000123456789","nextId":42,"sequence":40}"#;
    let stream =
        StreamState { created_nanos: 1_800_000_000_123_456_789, messages: 0, last_sequence: 40, max_message_size: 0 };
    let position = Position::from_stored(stored).unwrap();
    assert!(position.applies_to(&Position::at_start("1a2b3c4d", "SHV", &stream), &stream));
    assert_eq!((position.next_id, position.to_stored()), (42, stored.into()));
}
