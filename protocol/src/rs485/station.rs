//! The device's end. It speaks only when it is polled or invited.

use core::ops::Range;

use super::frame::{
    COUNT, FROM_STATION, FULL, FrameBytes, HANDLE, MAX_MANAGEMENT, MAX_UID, Management, NO_TURN, Rules, VERSION, Window,
};
use crate::chainpack::Sink;
use crate::framing::{Event, serial};

/// What a frame, or the passing of time, did to the station's link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// A new stream begins in both directions.
    Joined,
    /// The stream has ended.
    Left,
    /// A frame for this station says that so many bytes of the output have arrived, and can be dropped.
    Acknowledged(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Answers Discover once the timer has run out.
    Searching,
    /// Has answered the latest Discover.
    Introduced,
    /// The timer is the lease.
    Linked,
    /// Answers its next poll with Release.
    Leaving,
}

/// The payload being received: its start always, and its data where that is wanted.
#[derive(Debug)]
struct Payload<'a> {
    length: usize,
    handle: u16,
    /// The bytes of `segment` that the application has yet to take.
    unread: Range<usize>,
    /// There was no room when this frame began.
    refused: bool,
    /// That of the link, or before there is one, that of the Hello.
    version: u8,
    segment: &'a mut [u8],
    start: [u8; MAX_MANAGEMENT],
}

impl Payload<'_> {
    fn header(&self) -> u16 {
        u16::from_be_bytes([self.start[0], self.start[1]])
    }

    /// How much data has come, after the header and the count byte of version 2. It wraps below zero.
    fn data_length(&self) -> usize {
        self.length.wrapping_sub(1 + usize::from(self.version))
    }
}

impl Sink for Payload<'_> {
    fn put(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if let Some(slot) = self.start.get_mut(self.length) {
                *slot = byte;
            }
            if let Some(slot) = self.segment.get_mut(self.data_length()).filter(|_| !self.refused) {
                *slot = byte;
            }
            self.length = self.length.saturating_add(1);
        }
    }
}

/// One device on a bus.
#[derive(Debug)]
pub struct Station<'a> {
    state: State,
    has_turn: bool,
    highest_version: u8,
    /// In version 2, how many frames of data it has taken.
    taken: u8,
    /// For how long the latest frame, an Invite, lets it begin to send. Otherwise 0.
    open_millis: u16,
    seed: u16,
    tag: u16,
    send_limit: u16,
    rules: Rules,
    /// Milliseconds.
    timer: u32,
    window: Window,
    uid: &'a [u8],
    decoder: serial::Decoder,
    payload: Payload<'a>,
}

impl<'a> Station<'a> {
    /// `uid` is 1 to [`MAX_UID`] bytes. `segment` holds the data of one frame.
    #[inline(always)] // Built in place: a second copy on the stack would count against small RAM.
    pub fn new(uid: &'a [u8], segment: &'a mut [u8]) -> Self {
        Self {
            state: State::Searching,
            has_turn: false,
            highest_version: VERSION,
            taken: 0,
            open_millis: 0,
            seed: 0,
            tag: 0,
            send_limit: 0,
            rules: Rules::default(),
            timer: 0,
            window: Window::default(),
            uid: uid.get(..MAX_UID).unwrap_or(uid),
            decoder: serial::Decoder::new(),
            payload: Payload {
                length: 0,
                handle: 0,
                unread: 0..0,
                refused: false,
                version: 1,
                segment,
                start: [0; MAX_MANAGEMENT],
            },
        }
    }

    /// Makes it behave as a station that knows only version 1.
    pub fn limit_to_version_1(&mut self) {
        self.highest_version = 1;
    }

    /// Whether the latest frame has asked for an answer.
    pub fn has_turn(&self) -> bool {
        self.has_turn
    }

    /// Whether it would take up an invitation that came `age_millis` ago, given this `output`.
    pub fn accepts_invitation(&self, output: &[u8], age_millis: u32) -> bool {
        let has_data = !output.is_empty() && !self.window.peer_is_full;
        age_millis < self.open_millis.into() && (has_data || self.state == State::Leaving)
    }

    /// Whether there is a stream.
    pub fn is_linked(&self) -> bool {
        self.state == State::Linked
    }

    /// How long the wire must stay undriven before an answer.
    pub fn turnaround_micros(&self) -> u16 {
        self.rules.turnaround_micros
    }

    /// How long after its turn began an answer may still be started.
    pub fn answer_millis(&self) -> u16 {
        self.rules.answer_millis
    }

    /// How long one byte takes on the wire, or 0 if the controller has not said.
    pub fn byte_micros(&self) -> u16 {
        self.rules.byte_micros
    }

    /// Received bytes of the stream.
    pub fn unread(&self) -> &[u8] {
        self.payload.segment.get(self.payload.unread.clone()).unwrap_or_default()
    }

    /// Drops the first `count` [`unread`](Self::unread) bytes.
    pub fn consume(&mut self, count: usize) {
        self.payload.unread.start += count;
    }

    /// Ends the stream if there is one, and stays out of discovery for a while.
    pub fn leave(&mut self, pause_millis: u32) {
        if self.is_linked() {
            self.state = State::Leaving;
        }
        (self.timer, self.payload.unread) = (pause_millis, 0..0);
    }

    /// Lets time pass.
    pub fn elapse(&mut self, millis: u32) -> Option<Change> {
        self.timer = self.timer.saturating_sub(millis);
        if self.timer == 0 && self.payload.handle != 0 { self.unlink() } else { None }
    }

    /// Takes the next byte from the wire. `entropy` is anything that may differ between two boards
    /// that were given the same ID, such as a clock.
    pub fn push(&mut self, byte: u8, entropy: u32) -> Option<Change> {
        if byte == serial::STX {
            // Somebody else has the wire. Other bytes do not count: a driver that lets go can make one.
            self.has_turn = false;
            self.open_millis = 0;
            (self.payload.length, self.payload.refused) = (0, !self.payload.unread.is_empty());
        }
        if self.decoder.push(byte, &mut self.payload)? != Event::Frame {
            return None;
        }
        if self.payload.length < 2 {
            return None;
        }
        let header = self.payload.header();
        match header & (FROM_STATION | HANDLE) {
            0 => self.on_management(entropy),
            handle if handle == self.payload.handle => self.on_poll(header),
            _ => None,
        }
    }

    /// The frame to send, if it is this station's turn. `output` is the stream from its first
    /// unacknowledged byte. `in_time` is false if the controller may have stopped waiting, and
    /// `is_invited` is what [`accepts_invitation`](Self::accepts_invitation) says.
    pub fn answer<'b>(&'b mut self, output: &'b [u8], in_time: bool, is_invited: bool) -> Option<FrameBytes<'b>> {
        let is_polled = core::mem::take(&mut self.has_turn) && in_time;
        if !is_polled && !is_invited {
            return None;
        }
        self.open_millis = 0;
        let version = self.payload.version;
        let handle = self.payload.handle;
        Some(match self.state {
            State::Linked => {
                let length = self.window.next_length(output.len(), self.send_limit.into());
                let full = if self.payload.refused { FULL } else { 0 };
                let mut frame = FrameBytes::new(FROM_STATION | self.window.bits | full | handle, output.get(..length)?);
                if version > 1 {
                    frame.byte(self.taken);
                }
                frame
            }
            State::Leaving => Management::Release { handle }.encode(FROM_STATION),
            _ => {
                self.state = State::Introduced;
                let segment = self.payload.segment.len().try_into().unwrap_or(u16::MAX);
                let hello = Management::Hello { version, seed: self.seed, tag: self.tag, segment, uid: self.uid };
                hello.encode(FROM_STATION)
            }
        })
    }

    /// Version 2 polls a quiet station seldom, so its link lasts for two leases.
    fn lease_millis(&self) -> u32 {
        u32::from(self.rules.lease_seconds) * 1000 * u32::from(self.payload.version)
    }

    fn unlink(&mut self) -> Option<Change> {
        let was_linked = self.is_linked();
        if was_linked {
            self.timer = 0;
        }
        (self.state, self.has_turn, self.payload.handle, self.payload.unread) = (State::Searching, false, 0, 0..0);
        self.open_millis = 0;
        was_linked.then_some(Change::Left)
    }

    fn on_poll(&mut self, header: u16) -> Option<Change> {
        let has_count = self.payload.version > 1 && self.payload.length > 2;
        let count = if has_count { self.payload.start[2] } else { 0 };
        self.has_turn = count & NO_TURN == 0;
        if !self.is_linked() {
            return None;
        }
        self.timer = self.lease_millis();

        let length = self.payload.data_length();
        let fits = !self.payload.refused && (1..=self.payload.segment.len()).contains(&length);
        if fits && if has_count { count & COUNT == self.taken } else { self.window.accept(header) } {
            self.payload.unread = 0..length;
            self.taken = (self.taken + 1) & COUNT;
        }
        Some(Change::Acknowledged(self.window.acknowledge(header)))
    }

    fn on_management(&mut self, entropy: u32) -> Option<Change> {
        let own = self.payload.handle;
        match Management::parse(self.payload.start.get(2..self.payload.length.min(MAX_MANAGEMENT))?)? {
            Management::Discover { version, seed, level, rules } => {
                self.rules = rules;
                if own == 0 {
                    self.payload.version = if version > 1 { self.highest_version } else { 1 };
                    let lot = draw(self.uid, seed, entropy);
                    self.has_turn = self.timer == 0 && lot <= u32::MAX.checked_shr(level.into()).unwrap_or(0);
                    (self.state, self.seed, self.tag) = (State::Searching, seed, lot as u16);
                }
                None
            }
            Management::Assign { version, seed, tag, handle, segment, uid }
                if self.state == State::Introduced
                    && (1..=self.payload.version).contains(&version)
                    && (seed, tag) == (self.seed, self.tag)
                    && uid == self.uid =>
            {
                self.payload.version = version;

                // Without a handle the ID is taken, and the lease is how long to keep quiet.
                self.has_turn = handle != 0;
                self.state = if self.has_turn { State::Linked } else { State::Searching };
                (self.payload.handle, self.send_limit, self.timer) = (handle, segment, self.lease_millis());
                (self.window, self.taken) = (Window::default(), 0);
                self.has_turn.then_some(Change::Joined)
            }
            Management::Assign { handle, .. } | Management::Release { handle } if handle == own && own != 0 => {
                self.unlink()
            }
            Management::Reset => self.unlink(),
            Management::Invite { open_millis, group, mut receipts } if own != 0 && self.payload.version > 1 => {
                if group.contains(own) {
                    self.open_millis = open_millis;
                }
                let mut acknowledged = 0;
                while let Some((&receipt, rest)) = receipts.split_first_chunk() {
                    let header = u16::from_be_bytes(receipt);
                    if header & HANDLE == own {
                        acknowledged += self.window.acknowledge(header);
                    }
                    receipts = rest;
                }
                // A link that is being left has no output to drop.
                self.is_linked().then_some(Change::Acknowledged(acknowledged))
            }
            _ => None,
        }
    }
}

/// Not a CRC or a sum: with a linear function, two IDs that agree for one seed would for all.
fn draw(uid: &[u8], seed: u16, entropy: u32) -> u32 {
    let stir = |state: u32| (state ^ state >> 15).wrapping_mul(0x2c1b_3c6d);
    stir(uid.iter().fold(entropy ^ u32::from(seed) << 16, |state, &byte| stir(state ^ u32::from(byte))))
}
