//! The bytes of each kind of frame.

use crate::framing::serial::{Crc32, ESC, ETX, STX, is_control};

/// The most bytes in a unique ID.
pub const MAX_UID: usize = 16;
/// Goes before an STX. A driver that turns on can make a false start bit, which destroys the byte
/// that follows. This byte has no falling edge after its start bit, so receivers fall in step again.
pub const LEAD_IN: u8 = 0xff;
/// The highest version of the wire format.
pub const VERSION: u8 = 2;
/// The longest management payload: an Assign with the longest ID.
pub(super) const MAX_MANAGEMENT: usize = 13 + MAX_UID;

/// In the count byte of version 2: another frame follows, and this one is not to be answered.
pub(super) const NO_TURN: u8 = 0x80;
/// The rest of that byte, which numbers the controller's data.
pub(super) const COUNT: u8 = 0x7f;

pub(super) const FROM_STATION: u16 = 0x8000;
/// The number of the data in this frame.
pub(super) const SEQUENCE: u16 = 0x4000;
/// The number of the data that the sender of this frame expects next.
pub(super) const EXPECTED: u16 = 0x2000;
/// The sender of this frame has no room for data.
pub(super) const FULL: u16 = 0x1000;
pub(super) const HANDLE: u16 = 0x0fff;

const DISCOVER: u8 = 1;
const HELLO: u8 = 2;
const ASSIGN: u8 = 3;
const RELEASE: u8 = 4;
const RESET: u8 = 5;
const INVITE: u8 = 6;

/// The stations whose handles, masked with `mask`, give `value`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Group {
    pub(super) mask: u8,
    pub(super) value: u8,
}

impl Group {
    pub(super) fn contains(self, handle: u16) -> bool {
        handle as u8 & self.mask == self.value
    }
}

/// The rules of a bus, which every Discover repeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Rules {
    pub(super) turnaround_micros: u16,
    pub(super) answer_millis: u16,
    pub(super) lease_seconds: u8,
    /// How long one byte takes, or 0 if the controller does not say.
    pub(super) byte_micros: u16,
}

/// A frame with the handle 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Management<'a> {
    Discover {
        version: u8,
        seed: u16,
        level: u8,
        rules: Rules,
    },
    /// The tag tells apart two stations that have the same ID.
    Hello {
        version: u8,
        seed: u16,
        tag: u16,
        segment: u16,
        uid: &'a [u8],
    },
    Assign {
        version: u8,
        seed: u16,
        tag: u16,
        handle: u16,
        segment: u16,
        uid: &'a [u8],
    },
    Release {
        handle: u16,
    },
    Reset,
    /// Lets the stations of a group send without being polled.
    Invite {
        open_millis: u16,
        group: Group,
        /// Headers of two bytes each, which count as those of polls do.
        receipts: &'a [u8],
    },
}

impl<'a> Management<'a> {
    /// Reads what follows the header. Later versions may add types, and bytes at the end.
    #[inline]
    pub(super) fn parse(body: &'a [u8]) -> Option<Self> {
        let word = |at: usize| Some(u16::from_be_bytes([*body.get(at)?, *body.get(at + 1)?]));
        let uid = |at: usize| {
            let length = usize::from(*body.get(at)?);
            body.get(at + 1..at + 1 + length).filter(|_| matches!(length, 1..=MAX_UID))
        };
        Some(match *body.first_chunk()? {
            [DISCOVER, version] => {
                let rules = Rules {
                    turnaround_micros: word(5)?,
                    answer_millis: word(7)?,
                    lease_seconds: *body.get(9)?,
                    byte_micros: word(10).unwrap_or(0),
                };
                Self::Discover { version, seed: word(2)?, level: *body.get(4)?, rules }
            }
            [HELLO, version] => Self::Hello { version, seed: word(2)?, tag: word(4)?, segment: word(6)?, uid: uid(8)? },
            [ASSIGN, version] => Self::Assign {
                version,
                seed: word(2)?,
                tag: word(4)?,
                handle: word(6)? & HANDLE,
                segment: word(8)?,
                uid: uid(10)?,
            },
            [RELEASE, _] => Self::Release { handle: word(2)? & HANDLE },
            [RESET, _] => Self::Reset,
            [INVITE, _] => Self::Invite {
                open_millis: word(2)?,
                group: Group { mask: *body.get(4)?, value: *body.get(5)? },
                receipts: body.get(6..)?,
            },
            _ => return None,
        })
    }

    /// `direction` is [`FROM_STATION`] or 0.
    #[inline(always)] // Leaves firmware with the two kinds that it sends.
    pub(super) fn encode(self, direction: u16) -> FrameBytes<'a> {
        let mut frame = FrameBytes::new(direction, &[]);
        let kind = |kind, version| u16::from_be_bytes([kind, version]);
        let uid = match self {
            Self::Discover { version, seed, level, rules } => {
                frame.word(kind(DISCOVER, version)).word(seed).byte(level);
                frame.word(rules.turnaround_micros).word(rules.answer_millis).byte(rules.lease_seconds);
                frame.word(rules.byte_micros);
                return frame;
            }
            Self::Hello { version, seed, tag, segment, uid } => {
                frame.word(kind(HELLO, version)).word(seed).word(tag).word(segment);
                uid
            }
            Self::Assign { version, seed, tag, handle, segment, uid } => {
                frame.word(kind(ASSIGN, version)).word(seed).word(tag).word(handle).word(segment);
                uid
            }
            Self::Release { handle } => {
                frame.word(kind(RELEASE, 1)).word(handle);
                return frame;
            }
            Self::Reset => {
                frame.word(kind(RESET, 1));
                return frame;
            }
            Self::Invite { open_millis, group, receipts } => {
                frame.word(kind(INVITE, 2)).word(open_millis).byte(group.mask).byte(group.value);
                frame.tail = receipts;
                return frame;
            }
        };
        frame.byte(uid.len() as u8).tail = uid;
        frame
    }
}

/// One end's half of the alternating-bit protocol.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Window {
    /// [`SEQUENCE`] and [`EXPECTED`], as the next frame will carry them.
    pub(super) bits: u16,
    /// Bytes sent and not acknowledged. They are sent again exactly as they were.
    pub(super) in_flight: usize,
    pub(super) peer_is_full: bool,
}

impl Window {
    /// Returns how many bytes the peer's header acknowledges.
    pub(super) fn acknowledge(&mut self, header: u16) -> usize {
        self.peer_is_full = header & FULL != 0;
        if self.in_flight == 0 || (header << 1 ^ self.bits) & SEQUENCE == 0 {
            return 0;
        }
        self.bits ^= SEQUENCE;
        core::mem::take(&mut self.in_flight)
    }

    /// Returns whether the data after this header is new, and from then on expects the next.
    pub(super) fn accept(&mut self, header: u16) -> bool {
        let is_new = (header >> 1 ^ self.bits) & EXPECTED == 0;
        if is_new {
            self.bits ^= EXPECTED;
        }
        is_new
    }

    /// How many of the `waiting` bytes go into the next frame.
    pub(super) fn next_length(&mut self, waiting: usize, segment: usize) -> usize {
        if self.peer_is_full {
            return 0;
        }
        if self.in_flight == 0 {
            self.in_flight = waiting.min(segment);
        }
        self.in_flight
    }
}

/// A frame as it goes on the wire, made a byte at a time so that it needs no buffer.
#[derive(Clone, Debug)]
pub struct FrameBytes<'a> {
    head: [u8; 14],
    head_length: usize,
    tail: &'a [u8],
    position: usize,
    /// The second byte of an escape, or 0.
    held: u8,
    crc: Crc32,
}

impl<'a> FrameBytes<'a> {
    pub(super) fn new(header: u16, data: &'a [u8]) -> Self {
        let mut frame = Self { head: [0; 14], head_length: 0, tail: data, position: 0, held: 0, crc: Crc32::new() };
        frame.word(header);
        frame
    }

    pub(super) fn byte(&mut self, byte: u8) -> &mut Self {
        if let Some(slot) = self.head.get_mut(self.head_length) {
            *slot = byte;
        }
        self.head_length += 1;
        self
    }

    fn word(&mut self, word: u16) -> &mut Self {
        self.byte((word >> 8) as u8).byte(word as u8)
    }
}

impl Iterator for FrameBytes<'_> {
    type Item = u8;

    fn next(&mut self) -> Option<u8> {
        let length = self.head_length + self.tail.len();
        let mut byte = core::mem::take(&mut self.held);
        if byte == 0 {
            self.position += 1;
            byte = match self.position.checked_sub(2) {
                None => return Some(STX),
                Some(at) if at < self.head_length => *self.head.get(at)?,
                Some(at) if at < length => *self.tail.get(at - self.head_length)?,
                Some(at) if at == length => return Some(ETX),
                Some(at) => *self.crc.value().to_be_bytes().get(at - length - 1)?,
            };
            if is_control(byte) {
                (self.held, byte) = (byte & 0x0f, ESC);
            }
        }
        if self.position < length + 2 {
            self.crc.update(&[byte]);
        }
        Some(byte)
    }
}
