//! The records whose IDs leave the same remainder. They share a subject, and go to the stream one at a time.

use std::collections::VecDeque;

use super::page::Record;
use super::position::StreamState;
use super::{Command, LaneEnd};

pub(super) const LANES: usize = 32;

pub(super) struct Lane {
    number: usize,
    subject: String,
    last_id: i64,
    /// The stream's number of its last message, or 0.
    last_sequence: u64,
    /// The first is on its way.
    waiting: VecDeque<Record>,
}

impl Lane {
    /// `last_id` is what it is known to have stored, which the stream may have removed since.
    pub(super) fn new(number: usize, subject: String, last_id: Option<i64>) -> Self {
        Self { number, subject, last_id: last_id.unwrap_or(-1), last_sequence: 0, waiting: VecDeque::new() }
    }

    pub(super) fn last_id(&self) -> i64 {
        self.last_id
    }

    pub(super) fn last_sequence(&self) -> u64 {
        self.last_sequence
    }

    pub(super) fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn find_end(&self) -> Command {
        Command::FindEnd { lane: self.number, subject: self.subject.clone() }
    }

    pub(super) fn go_on_from(&mut self, end: Option<LaneEnd>) -> Result<(), String> {
        let Some(LaneEnd { sequence, payload }) = end else { return Ok(()) };
        let id = serde_json::from_slice::<serde_json::Value>(&payload).ok().and_then(|record| record["id"].as_i64());
        let id = id.ok_or_else(|| format!("another program publishes on {}", self.subject))?;
        self.last_id = self.last_id.max(id);
        self.last_sequence = sequence;
        Ok(())
    }

    /// Passes over a record that the stream has already.
    pub(super) fn add(&mut self, record: Record) {
        if record.id > self.last_id {
            self.waiting.push_back(record);
        }
    }

    /// `feed` is what each message ID begins with.
    pub(super) fn publish_first(&self, feed: &str) -> Option<Command> {
        let Record { id, text } = self.waiting.front()?;
        Some(Command::Publish {
            lane: self.number,
            subject: self.subject.clone(),
            message_id: format!("{feed}:{id}"),
            after_sequence: self.last_sequence,
            text: text.clone(),
        })
    }

    pub(super) fn on_stored(&mut self, sequence: u64) {
        if let Some(record) = self.waiting.pop_front() {
            (self.last_id, self.last_sequence) = (record.id, sequence);
        }
    }

    /// For when the server has said that the lane ends elsewhere. That is no fault if the stream's limits have
    /// removed its last message, and the lane then starts afresh.
    pub(super) fn explain_wrong_end(&mut self, end: Option<&LaneEnd>, stream: &StreamState) -> Result<(), String> {
        if end.is_some() || self.last_sequence == 0 || stream.last_sequence < self.last_sequence {
            return Err(format!("{} does not end where it should", self.subject));
        }
        self.last_sequence = 0;
        Ok(())
    }
}
