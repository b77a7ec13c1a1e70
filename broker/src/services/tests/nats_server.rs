//! A NATS server with one stream, as the backends see it. It has no duplicate window, so only the lanes keep
//! a record from being stored twice.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use serde_json::Value as Json;

use super::disk::SharedDisk;
use crate::services::host::Backend;
use crate::services::nats::stream::{self, Feed, LaneEnd, StreamState};
use crate::services::nats::{Command, Nats, Report};

const MAX_PAYLOAD: usize = 1 << 20;

pub(super) struct NatsServer {
    pub(super) now: Instant,
    pub(super) is_up: bool,
    /// It stores the next message, and its answer is lost.
    pub(super) loses_an_answer: bool,
    /// Each signal and reply, with its subject.
    pub(super) published: Vec<(String, Json)>,
    /// The records that the stream has ever stored, by their IDs.
    pub(super) records: BTreeMap<i64, Json>,
    /// The stream refuses a message while it holds so many.
    pub(super) capacity: usize,
    purged: usize,
    last_by_subject: BTreeMap<String, (u64, Bytes)>,
    reports: VecDeque<Report>,
    /// What the bridge was last told. `None` until it wants a connection.
    is_known_to_be_up: Option<bool>,
}

impl NatsServer {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            now,
            is_up: true,
            loses_an_answer: false,
            published: Vec::new(),
            records: BTreeMap::new(),
            capacity: usize::MAX,
            purged: 0,
            last_by_subject: BTreeMap::new(),
            reports: VecDeque::new(),
            is_known_to_be_up: None,
        }
    }

    pub(super) fn request(&mut self, reply_to: &str, call: &Json) {
        if self.is_known_to_be_up == Some(true) {
            self.reports.push_back(Report::Request {
                payload: call.to_string().into(),
                reply_to: Some(reply_to.to_owned().into()),
            });
        }
    }

    pub(super) fn reply_on(&self, subject: &str) -> Option<&Json> {
        self.published.iter().rfind(|(own, _)| own == subject).map(|(_, reply)| reply)
    }

    /// As when a consumer has emptied a work queue.
    pub(super) fn purge(&mut self) {
        self.purged = self.records.len();
        self.last_by_subject.clear();
    }

    fn state(&self) -> StreamState {
        let (messages, last_sequence) = ((self.records.len() - self.purged) as u64, self.records.len() as u64);
        StreamState { created_nanos: 1, messages, last_sequence, max_message_size: MAX_PAYLOAD }
    }

    fn end_of(&self, subject: &str) -> Option<LaneEnd> {
        self.last_by_subject
            .get(subject)
            .map(|(sequence, payload)| LaneEnd { sequence: *sequence, payload: payload.clone() })
    }

    fn store(&mut self, lane: usize, subject: String, after_sequence: u64, text: Bytes) -> stream::Report {
        if self.end_of(&subject).map_or(0, |end| end.sequence) != after_sequence {
            return stream::Report::WrongEnd { lane, end: self.end_of(&subject), stream: self.state() };
        }
        if self.records.len() - self.purged >= self.capacity {
            return stream::Report::Failed("maximum messages exceeded".into());
        }
        let record: Json = serde_json::from_slice(&text).unwrap();
        let before = self.records.insert(record["id"].as_i64().unwrap(), record);
        assert_eq!(before, None, "a record is in the stream twice");
        let sequence = self.records.len() as u64;
        self.last_by_subject.insert(subject, (sequence, text));
        match std::mem::take(&mut self.loses_an_answer) {
            true => stream::Report::Failed("timed out".into()),
            false => stream::Report::Stored { lane, sequence },
        }
    }
}

pub(super) struct ToNats(pub(super) Rc<RefCell<NatsServer>>);

impl Backend<Nats> for ToNats {
    fn submit(&mut self, command: Command) {
        let server = &mut *self.0.borrow_mut();
        match command {
            Command::Connect { .. } => {
                server.reports.clear();
                server.is_known_to_be_up = Some(false);
            }
            Command::Publish(message) => {
                server.reports.push_back(Report::Taken(message.weight()));
                let subject = String::from_utf8(message.subject.into()).unwrap();
                server.published.push((subject, serde_json::from_slice(&message.payload).unwrap()));
            }
        }
    }

    fn poll_report(&mut self, _: &mut Context<'_>) -> Poll<Report> {
        let server = &mut *self.0.borrow_mut();
        if server.is_known_to_be_up == Some(!server.is_up) {
            server.is_known_to_be_up = Some(server.is_up);
            let problem = (!server.is_up).then(|| "the connection is lost".into());
            return Poll::Ready(Report::State { max_payload: server.is_up.then_some(MAX_PAYLOAD), problem });
        }
        server.reports.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

pub(super) struct ToStream {
    server: Rc<RefCell<NatsServer>>,
    disk: SharedDisk,
    commands: VecDeque<stream::Command>,
    opens_at: Option<Instant>,
}

impl ToStream {
    pub(super) fn new(server: &Rc<RefCell<NatsServer>>, disk: &SharedDisk) -> Self {
        Self { server: server.clone(), disk: disk.clone(), commands: VecDeque::new(), opens_at: None }
    }
}

impl Backend<Feed> for ToStream {
    fn submit(&mut self, command: stream::Command) {
        if let stream::Command::Open { pause } = command {
            self.commands.clear();
            self.opens_at = Some(self.server.borrow().now + pause);
        } else {
            self.commands.push_back(command);
        }
    }

    fn poll_report(&mut self, _: &mut Context<'_>) -> Poll<stream::Report> {
        let (server, disk) = (&mut *self.server.borrow_mut(), &mut *self.disk.borrow_mut());
        if self.opens_at.take_if(|at| *at <= server.now && server.is_up).is_some() {
            return Poll::Ready(stream::Report::Stream(server.state()));
        }
        let Some(command) = self.commands.pop_front() else { return Poll::Pending };
        Poll::Ready(match command {
            stream::Command::ReadPosition => stream::Report::PositionRead(Ok(disk.position.clone())),
            stream::Command::WritePosition(bytes) => {
                stream::Report::PositionWritten(disk.try_to_write().map(|()| disk.position = Some(bytes)))
            }
            _ if !server.is_up => stream::Report::Failed("timed out".into()),
            stream::Command::Open { .. } | stream::Command::Inspect => stream::Report::Stream(server.state()),
            stream::Command::FindEnd { lane, subject } => stream::Report::End { lane, end: server.end_of(&subject) },
            stream::Command::Publish { lane, subject, after_sequence, text, .. } => {
                server.store(lane, subject, after_sequence, text)
            }
        })
    }
}
