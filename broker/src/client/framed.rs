//! The two halves of a stream, each of which deals in whole payloads.

use std::io::{self, ErrorKind};
use std::time::Duration;

use shvhub_chainpack::Error;
use shvhub_protocol::framing::{Event, block, serial};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio::time::{self, Instant, timeout_at};

use super::memory_account::{AccountedBytes, MemoryAccount};
use crate::server::Stream;
use crate::url::Framing;

/// What a serial driver takes before it makes a program wait.
const SYSTEM_BUFFER: usize = 4096;

/// What is being received counts on `account`, and may be up to `size_limit` long.
pub(crate) fn split(
    stream: Box<dyn Stream>,
    framing: Framing,
    size_limit: usize,
    account: &MemoryAccount,
) -> (Receiver, Sender) {
    let (reader, writer) = tokio::io::split(stream);
    let receiver = Receiver {
        stream: BufReader::new(reader),
        decoder: Decoder { framing, size_limit, prefix: Vec::new(), length: None, serial: serial::Decoder::new() },
        payload: account.hold(Vec::new()),
        last_byte_at: Instant::now(),
    };
    (receiver, Sender { stream: writer, framing, byte_time: Duration::ZERO })
}

struct Decoder {
    framing: Framing,
    size_limit: usize,
    /// The bytes of a block's length, until that is complete.
    prefix: Vec<u8>,
    length: Option<usize>,
    serial: serial::Decoder,
}

impl Decoder {
    /// Takes bytes off `input`. Returns whether the payload is complete.
    fn decode(&mut self, input: &mut &[u8], payload: &mut AccountedBytes) -> io::Result<bool> {
        if self.framing == Framing::Block {
            self.decode_block(input, payload)
        } else {
            self.decode_serial(input, payload)
        }
    }

    fn decode_block(&mut self, input: &mut &[u8], payload: &mut AccountedBytes) -> io::Result<bool> {
        let length = loop {
            if let Some(length) = self.length {
                break length;
            }
            let Some(&byte) = input.split_off_first() else { return Ok(false) };
            self.prefix.push(byte);
            match block::split_length(&self.prefix) {
                Ok((length, _)) => self.length = Some(self.check_size(length)?),
                Err(Error::Truncated) => {}
                Err(_) => return Err(io::Error::new(ErrorKind::InvalidData, "the other end does not speak SHV")),
            }
        };

        let (own, rest) = input.split_at(input.len().min(length - payload.len()));
        *input = rest;
        payload.extend(own);
        if payload.len() < length {
            return Ok(false);
        }
        self.prefix.clear();
        self.length = None;
        Ok(true)
    }

    fn decode_serial(&mut self, input: &mut &[u8], payload: &mut AccountedBytes) -> io::Result<bool> {
        let push =
            if self.framing == Framing::Line { serial::Decoder::push } else { serial::Decoder::push_without_crc };
        self.check_size(payload.len() as u64)?;
        while let Some(&byte) = input.split_off_first() {
            match push(&mut self.serial, byte, payload) {
                Some(Event::Frame) => return Ok(true),
                Some(_) => drop(payload.take()),
                None => {}
            }
        }
        Ok(false)
    }

    fn check_size(&self, size: u64) -> io::Result<usize> {
        let too_large = || format!("the other end sent a message of over {} MiB", self.size_limit >> 20);
        let size = usize::try_from(size).ok().filter(|&size| size <= self.size_limit);
        size.ok_or_else(|| io::Error::new(ErrorKind::InvalidData, too_large()))
    }
}

pub(crate) struct Receiver {
    stream: BufReader<ReadHalf<Box<dyn Stream>>>,
    decoder: Decoder,
    /// What has arrived of the next one.
    payload: AccountedBytes,
    /// When that last grew.
    last_byte_at: Instant,
}

impl Receiver {
    /// Nothing is lost if this is cancelled.
    pub(crate) async fn receive(&mut self) -> io::Result<AccountedBytes> {
        loop {
            let mut input = self.stream.fill_buf().await?;
            if input.is_empty() {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "the broker closed the connection"));
            }

            let offered = input.len();
            let is_complete = self.decoder.decode(&mut input, &mut self.payload)?;
            let used = offered - input.len();
            self.stream.consume(used);
            if is_complete {
                return Ok(self.payload.take());
            }
            self.last_byte_at = Instant::now();
        }
    }

    /// Returns `None` at the deadline, unless a message is arriving then. That one may be the
    /// answer, so it is waited for until it pauses for `timeout`.
    pub(super) async fn receive_by(
        &mut self,
        deadline: Instant,
        timeout: Duration,
    ) -> io::Result<Option<AccountedBytes>> {
        if Instant::now() >= deadline {
            return Ok(None);
        }
        let mut wait_until = deadline;
        loop {
            if let Ok(payload) = timeout_at(wait_until, self.receive()).await {
                return payload.map(Some);
            }
            wait_until = self.last_byte_at + timeout;
            if self.payload.is_empty() || wait_until <= Instant::now() {
                return Ok(None);
            }
        }
    }
}

pub(crate) struct Sender {
    stream: WriteHalf<Box<dyn Stream>>,
    framing: Framing,
    /// Zero on anything but a serial line.
    byte_time: Duration,
}

impl Sender {
    pub(super) fn set_speed(&mut self, bytes_per_second: usize) {
        self.byte_time = Duration::from_secs(1) / bytes_per_second.max(1) as u32;
    }

    pub(super) fn into_parts(self) -> (WriteHalf<Box<dyn Stream>>, Framing) {
        (self.stream, self.framing)
    }

    /// Fails if nothing is taken for `timeout`. Returns how long the line may still need to send it.
    pub(crate) async fn send(&mut self, payload: AccountedBytes, timeout: Duration) -> io::Result<Duration> {
        let mut start = Vec::new();
        let rest: &[u8] = if self.framing == Framing::Block && payload.len() > SYSTEM_BUFFER {
            block::write_length(payload.len(), &mut start);
            &payload
        } else {
            self.framing.append(&mut start, &payload, &[]);
            &[]
        };

        let line_time = self.byte_time * (start.len() + rest.len()).min(SYSTEM_BUFFER) as u32;
        for bytes in [&start, rest] {
            self.write(bytes, timeout + 2 * line_time).await?;
        }
        time::timeout(timeout, self.stream.flush()).await.map_err(|_| not_taken())??;
        Ok(line_time)
    }

    async fn write(&mut self, mut bytes: &[u8], timeout: Duration) -> io::Result<()> {
        while !bytes.is_empty() {
            match time::timeout(timeout, self.stream.write(bytes)).await.map_err(|_| not_taken())?? {
                0 => return Err(ErrorKind::WriteZero.into()),
                count => bytes = &bytes[count..],
            }
        }
        Ok(())
    }
}

fn not_taken() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "the broker does not take the request")
}
