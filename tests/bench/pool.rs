//! Many connections on one thread.

use std::io::{ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use std::net::TcpStream;
use std::os::fd::OwnedFd;

use anyhow::{Result, bail, ensure};
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use shvhub_chainpack::{Encode, Raw, Value, Writer};
use shvhub_protocol::framing::block;
use shvhub_protocol::{Body, Envelope, ErrorCode, Message};

use crate::subject::Subject;

const PATIENCE: Timespec = Timespec { tv_sec: 30, tv_nsec: 0 };

/// What waits to be written to each connection.
#[derive(Default)]
pub(crate) struct Output {
    queues: Vec<Vec<u8>>,
    waiting: Vec<usize>,
    draft: Writer<Vec<u8>>,
}

impl Output {
    pub(crate) fn send(&mut self, to: usize, write: impl FnOnce(&mut Writer<Vec<u8>>)) {
        self.draft.sink().clear();
        write(&mut self.draft);
        self.waiting.extend(self.queues[to].is_empty().then_some(to));
        block::write_length(self.draft.sink().len(), &mut self.queues[to]);
        self.queues[to].extend_from_slice(self.draft.sink());
    }

    pub(crate) fn send_bytes(&mut self, to: usize, pieces: &[&[u8]]) {
        self.waiting.extend(self.queues[to].is_empty().then_some(to));
        pieces.iter().for_each(|piece| self.queues[to].extend_from_slice(piece));
    }

    pub(crate) fn call(&mut self, from: usize, id: usize, path: &str, method: &str, param: &(impl Encode + ?Sized)) {
        self.send(from, |out| Envelope::begin(out).request_id(id as i64).method(method).path(path).param(param));
    }
}

struct Connection {
    stream: TcpStream,
    input: Vec<u8>,
    is_blocked: bool,
}

/// How the connections of a pool treat requests.
pub(crate) enum Manner {
    /// They answer `echo` with its parameter, and refuse other requests.
    Echoing,
    /// They answer `echo` with this ChainPack.
    Answering(Vec<u8>),
    /// They say that they are brokers, and take every subscription.
    Broker,
    Silent,
}

pub(crate) struct Pool<'a> {
    pub(crate) manner: Manner,
    pub(crate) subject: &'a Subject,
    pub(crate) output: Output,
    connections: Vec<Connection>,
    poller: OwnedFd,
    buffer: Vec<u8>,
}

impl<'a> Pool<'a> {
    pub(crate) fn new(subject: &'a Subject) -> Result<Self> {
        let poller = epoll::create(CreateFlags::CLOEXEC)?;
        let (manner, buffer) = (Manner::Echoing, vec![0; 256 * 1024]);
        Ok(Self { manner, subject, output: Output::default(), connections: Vec::new(), poller, buffer })
    }

    /// Returns the connection's number.
    pub(crate) fn connect(&mut self) -> Result<usize> {
        let number = self.connections.len();
        let stream = TcpStream::connect(("127.0.0.1", self.subject.port))?;
        stream.set_nodelay(true).and(stream.set_nonblocking(true))?;
        // Closing then leaves no port in TIME_WAIT, of which churn would run out.
        rustix::net::sockopt::set_socket_linger(&stream, Some(std::time::Duration::ZERO))?;
        epoll::add(&self.poller, &stream, EventData::new_u64(number as u64), EventFlags::IN)?;
        self.connections.push(Connection { stream, input: Vec::new(), is_blocked: false });
        self.output.queues.push(Vec::new());
        Ok(number)
    }

    /// Connects a peer for each item, mounted there unless that is empty, and logs all in at once.
    /// Returns their numbers.
    pub(crate) fn join(&mut self, mount_points: impl IntoIterator<Item = String>) -> Result<Vec<usize>> {
        let first = self.connections.len();
        let mount_points = Vec::from_iter(mount_points);
        for _ in &mount_points {
            let number = self.connect()?;
            if !self.subject.is_relay {
                self.output.call(number, 1, "", "hello", &());
                self.flush()?;
            }
        }
        let mut missing = if self.subject.is_relay { 0 } else { mount_points.len() };
        while missing > 0 {
            self.turn(|from, message, output| {
                match message.header.request_id {
                    Some(1) => output.call(from, 2, "", "login", &login(&mount_points[from - first])?),
                    Some(_) => missing -= 1,
                    None => {}
                }
                Ok(())
            })?;
        }
        Ok((first..self.connections.len()).collect())
    }

    /// Waits for the responses to so many calls.
    pub(crate) fn settle(&mut self, mut missing: usize) -> Result<()> {
        while missing > 0 {
            self.turn(|_, message, _| {
                missing -= usize::from(matches!(message.body, Body::Response(_)));
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Writes what waits, then hands over the responses and signals that come next. An error
    /// response fails the run.
    pub(crate) fn turn(&mut self, mut hear: impl FnMut(usize, &Message<'_>, &mut Output) -> Result<()>) -> Result<()> {
        self.turn_with_errors(|from, message, output| match message.body {
            Body::Error(error) => bail!("{}: {}", error.code(), error.message()),
            _ => hear(from, message, output),
        })
    }

    pub(crate) fn expect_errors(&mut self, mut missing: usize) -> Result<()> {
        while missing > 0 {
            self.turn_with_errors(|_, message, _| {
                missing -= usize::from(matches!(message.body, Body::Error(_)));
                Ok(())
            })?;
        }
        Ok(())
    }

    fn turn_with_errors(&mut self, mut hear: impl FnMut(usize, &Message<'_>, &mut Output) -> Result<()>) -> Result<()> {
        let manner = std::mem::replace(&mut self.manner, Manner::Silent);
        let outcome = self.exchange(|from, input, output| {
            let whole =
                block::split_length(input).ok().and_then(|(length, rest)| rest.split_at_checked(length as usize));
            let Some((payload, after)) = whole else { return Ok(None) };
            let message = Message::parse(payload)?;
            match message.body {
                Body::Request(_) if matches!(manner, Manner::Silent) => {}
                Body::Request(param) => output.send(from, |out| answer(&manner, &message, param, out)),
                _ => hear(from, &message, output)?,
            }
            Ok(Some(input.len() - after.len()))
        });
        self.manner = manner;
        outcome
    }

    /// Writes what waits, and reads once. `take` returns the size of the message that its input
    /// starts with, or `None` if that is not complete.
    pub(crate) fn exchange(
        &mut self,
        mut take: impl FnMut(usize, &[u8], &mut Output) -> Result<Option<usize>>,
    ) -> Result<()> {
        self.flush()?;
        let mut room = [MaybeUninit::uninit(); 256];
        let (events, _) = epoll::wait(&self.poller, &mut room, Some(&PATIENCE))?;
        ensure!(!events.is_empty(), "messages are missing");
        for event in events {
            let (from, flags) = (event.data.u64() as usize, event.flags);
            let Connection { stream, input, .. } = &mut self.connections[from];
            self.output.waiting.extend(flags.contains(EventFlags::OUT).then_some(from));
            match stream.read(&mut self.buffer) {
                Ok(0) => bail!("the broker closed a connection"),
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                count => input.extend_from_slice(&self.buffer[..count?]),
            }
            let mut used = 0;
            while let Some(size) = take(from, &input[used..], &mut self.output)? {
                used += size;
            }
            input.drain(..used);
        }
        Ok(())
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        for to in self.output.waiting.drain(..) {
            let (connection, queue) = (&mut self.connections[to], &mut self.output.queues[to]);
            match connection.stream.write(queue) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                count => drop(queue.drain(..count?)),
            }
            if std::mem::replace(&mut connection.is_blocked, !queue.is_empty()) != connection.is_blocked {
                let flags = if connection.is_blocked { EventFlags::IN | EventFlags::OUT } else { EventFlags::IN };
                epoll::modify(&self.poller, &connection.stream, EventData::new_u64(to as u64), flags)?;
            }
        }
        Ok(())
    }
}

fn answer(manner: &Manner, request: &Message<'_>, param: Raw<'_>, out: &mut Writer<Vec<u8>>) {
    let response = Envelope::reply(out, &request.header);
    match (manner, request.header.method.unwrap_or_default()) {
        (Manner::Answering(result), b"echo") => response.result(&Raw::new(result).unwrap_or_default()),
        (_, b"echo") => response.result(&param),
        (Manner::Broker, b"ls") => response.result(&["currentClient"][..]),
        (Manner::Broker, _) => response.result(&true),
        _ => response.error(ErrorCode::METHOD_NOT_FOUND, ""),
    }
}

fn login(mount_point: &str) -> Result<Value> {
    let device =
        if mount_point.is_empty() { String::new() } else { format!(r#""device":{{"mountPoint":"{mount_point}"}}"#) };
    let credentials = r#""login":{"type":"PLAIN","user":"bench","password":"bench"}"#;
    Ok(format!(r#"{{{credentials},"options":{{"idleWatchDogTimeOut":3600,{device}}}}}"#).parse()?)
}
