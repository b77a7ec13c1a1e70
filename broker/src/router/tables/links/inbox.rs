//! Cutting a link's input into payloads. Memory follows the bytes that arrive, never a length that
//! a peer declares.

use shvhub_chainpack::{Error, Sink};
use shvhub_protocol::Header;
use shvhub_protocol::framing::{Event, block, serial};

use super::traffic::Traffic;
use crate::router::message::CallKey;
use crate::url::Framing;

/// How much of an oversized message is kept, to find out whom to answer.
const HEAD: usize = 512;

pub(in crate::router) enum Incoming<'a> {
    Payload(&'a [u8]),
    /// The start of a payload over the limit. `skipped` says that the link can go on after it.
    Oversized {
        head: &'a [u8],
        skipped: bool,
    },
    /// Block framing has lost its place for good.
    Garbage,
}

#[derive(Default)]
pub(in crate::router) struct Inbox {
    framing: Framing,
    serial: serial::Decoder,
    /// The frame so far. A whole block within one read is never copied here.
    buffer: Vec<u8>,
    /// The buffer was handed out last time and is done with.
    spent: bool,
    /// Block framing: bytes of an oversized frame still to come. Serial: bytes that were not kept.
    excess: u64,
}

struct Bounded<'a> {
    buffer: &'a mut Vec<u8>,
    excess: &'a mut u64,
    limit: usize,
}

impl Sink for Bounded<'_> {
    fn put(&mut self, bytes: &[u8]) {
        if *self.excess == 0 && self.buffer.len() + bytes.len() <= self.limit {
            self.buffer.extend_from_slice(bytes);
        } else {
            *self.excess += bytes.len() as u64;
            self.buffer.truncate(HEAD);
            self.buffer.shrink_to_fit();
        }
    }
}

impl Inbox {
    pub(super) fn new(framing: Framing) -> Self {
        Self { framing, ..Self::default() }
    }

    #[inline]
    pub(super) fn held(&self) -> usize {
        self.buffer.len()
    }

    /// How much of a serial frame's payload has arrived, kept or not.
    pub(super) fn size_so_far(&self) -> usize {
        self.buffer.len().saturating_add(self.excess.try_into().unwrap_or(usize::MAX))
    }

    pub(super) fn in_frame(&self) -> bool {
        if self.framing == Framing::Block { !self.buffer.is_empty() || self.excess > 0 } else { self.serial.in_frame() }
    }

    /// The call that the unfinished frame answers, if enough of it is here to tell.
    pub(super) fn arriving_response(&self) -> Option<CallKey> {
        if !self.in_frame() || self.spent {
            return None;
        }
        let payload = match self.framing {
            Framing::Block => block::split_length(&self.buffer).ok()?.1,
            _ => &self.buffer,
        };
        let mut header = Header::default();
        header.read(payload).ok()?;
        CallKey::of(&header).filter(|_| header.method.is_none())
    }

    pub(super) fn abandon_frame(&mut self) {
        *self = Self::new(self.framing);
    }

    /// Takes bytes off `input` until something is complete. `None` means that all were taken.
    #[inline]
    pub(super) fn next<'a, 'i: 'a>(
        &'a mut self,
        input: &mut &'i [u8],
        limit: usize,
        traffic: &mut Traffic,
    ) -> Option<Incoming<'a>> {
        if std::mem::take(&mut self.spent) {
            self.buffer = Vec::new();
        }
        let incoming = if self.framing != Framing::Block {
            self.next_serial(input, limit, traffic)
        } else {
            self.next_block(input, limit)
        }?;
        traffic.frames_in += 1;
        traffic.bytes_since_frame = input.len() as u64;
        Some(incoming)
    }

    #[inline]
    fn next_block<'a, 'i: 'a>(&'a mut self, input: &mut &'i [u8], limit: usize) -> Option<Incoming<'a>> {
        self.excess -= take(input, self.excess).len() as u64;
        if self.buffer.is_empty()
            && let Ok((length, rest)) = block::split_length(input)
            && length <= rest.len().min(limit) as u64
        {
            *input = rest;
            return Some(Incoming::Payload(take(input, length)));
        }
        let (length, start) = loop {
            match block::split_length(&self.buffer) {
                Ok((length, rest)) => break (length, self.buffer.len() - rest.len()),
                Err(Error::Truncated) => self.buffer.push(*input.split_off_first()?),
                Err(_) => return Some(Incoming::Garbage),
            }
        };
        let oversized = length > limit as u64;
        let wanted = start + if oversized { HEAD } else { length as usize };
        self.buffer.extend_from_slice(take(input, wanted.saturating_sub(self.buffer.len()) as u64));
        // Far past the limit it is no message at all, and waiting for its end would take too long.
        let is_worth_skipping = length / 4 <= limit as u64;
        if self.buffer.len() < wanted && is_worth_skipping {
            return None;
        }
        self.spent = true;
        let payload = &self.buffer[start..];
        self.excess = length - payload.len() as u64;
        Some(if oversized {
            Incoming::Oversized { head: payload, skipped: is_worth_skipping }
        } else {
            Incoming::Payload(payload)
        })
    }

    fn next_serial(&mut self, input: &mut &[u8], limit: usize, traffic: &mut Traffic) -> Option<Incoming<'_>> {
        loop {
            let mut payload = Bounded { buffer: &mut self.buffer, excess: &mut self.excess, limit };
            let push =
                if self.framing == Framing::Line { serial::Decoder::push } else { serial::Decoder::push_without_crc };
            let Some(event) = push(&mut self.serial, *input.split_off_first()?, &mut payload) else { continue };
            let oversized = std::mem::take(&mut self.excess) > 0;
            match event {
                Event::Frame => {
                    self.spent = true;
                    let head = &self.buffer;
                    return Some(if oversized {
                        Incoming::Oversized { head, skipped: true }
                    } else {
                        Incoming::Payload(head)
                    });
                }
                Event::Noise => traffic.noise_bytes += 1,
                Event::Corrupt => traffic.crc_errors += 1,
                _ => traffic.broken_frames += 1,
            }
            self.buffer = Vec::new();
        }
    }
}

#[inline]
fn take<'a>(input: &mut &'a [u8], at_most: u64) -> &'a [u8] {
    let (taken, rest) = input.split_at(at_most.min(input.len() as u64) as usize);
    *input = rest;
    taken
}
