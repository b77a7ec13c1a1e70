//! The broker's end. It grants every turn.

mod admission;
mod answer;
mod burst;
mod floor;
mod invitation;
mod lag;
mod link;
mod roster;
mod schedule;
mod search;
mod status;
mod strays;
mod time_out;
mod turn;

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::time::Duration;

use self::admission::Newcomer;
use self::floor::Floor;
use self::lag::Lag;
use self::link::Link;
use self::roster::Roster;
use self::schedule::{Choice, Load, Shares};
use self::search::Search;
pub use self::status::{Counts, DeviceStatus, LinkKey, News, Status, Uid};

use self::turn::{Asked, BEFORE_THE_DATA, Turn};
use super::frame::{HANDLE, LEAD_IN, Management, VERSION};
use crate::framing::{Event, serial};

/// Twice what one segment of cable can carry.
const MOST_LINKS: usize = 512;
const MOST_SEGMENT: usize = 1024;
/// Byte times before an answer shows: a UART with a FIFO reports the end of a frame up to four late,
/// and the answer's lead-in and STX take their own.
const BYTES_BEFORE_AN_ANSWER: u32 = 8;
/// A bus on which nobody has been found for this long is worth a hint.
const EMPTY_HINT_AFTER: Duration = Duration::from_secs(10);

/// The speed of a bus, and of what is on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// One byte on the wire.
    pub byte: Duration,
    /// The least gap between one sender and the next.
    pub turnaround: Duration,
    /// The most that a station takes to start its answer.
    pub answer_time: Duration,
    /// The most that the adapter and the system delay bytes, both ways together.
    pub latency: Duration,
}

impl Timing {
    /// Suits USB adapters as they come, and automatic direction.
    pub fn new(byte: Duration) -> Self {
        Self {
            byte,
            turnaround: (byte * 3 / 2).clamp(Duration::from_micros(200), Duration::from_millis(65)),
            answer_time: Duration::from_millis(5),
            latency: Duration::from_millis(20),
        }
    }

    /// The silence after which nobody is sending or about to.
    fn patience(&self) -> Duration {
        self.answer_time + self.turnaround + BYTES_BEFORE_AN_ANSWER * self.byte + self.latency
    }

    /// How often everybody is invited while other work waits. An invitation that nobody takes up
    /// wastes the wire, so it comes more seldom while that is the bottleneck.
    fn invitation_period(&self, is_wire_short: bool) -> Duration {
        let period = Duration::from_millis(40).max(self.byte * 200);
        if is_wire_short { period * 5 } else { period }
    }

    /// A station that has missed an Invite waits this long for the next one.
    fn longest_invitation(&self) -> Duration {
        Duration::from_millis(100).max(self.byte * 200)
    }

    /// Enough for a station that has just joined to say `hello` and log in.
    fn login(&self) -> Duration {
        self.byte * 1000
    }

    /// About 50 ms of data, which is how long one station can keep the others waiting.
    fn segment(&self) -> usize {
        ((50_000_000 / self.byte.as_nanos().max(1)) as usize).clamp(64, MOST_SEGMENT)
    }
}

/// The one controller of a bus. Time is counted from any fixed moment.
///
/// 1. Pass what the port has to [`receive`](Self::receive).
/// 2. If [`poll`](Self::poll) gives a frame, write it and call [`written`](Self::written).
/// 3. Act on each [`next_news`](Self::next_news).
/// 4. Wait for input, the [`deadline`](Self::deadline), or a [`write`](Self::write).
#[derive(Debug)]
pub struct Controller {
    timing: Timing,
    highest_version: u8,
    decoder: serial::Decoder,
    payload: Vec<u8>,
    turn: Option<Turn>,
    free_at: Duration,
    /// Frames that get no answer.
    notices: VecDeque<Management<'static>>,
    links: BTreeMap<LinkKey, Link>,
    newcomer: Option<Newcomer>,
    search: Search,
    shares: Shares,
    floor: Floor,
    lag: Lag,
    /// What the stations were last told.
    announced_lease: Duration,
    /// When an invitation was last cut short. A station may have begun to send just then.
    interrupted_at: Option<Duration>,
    seed: u16,
    handle: u16,
    last_key: u64,
    news: VecDeque<News>,
    roster: Roster,
    load: Load,
    noise_bytes: u64,
    jammed_at: Option<Duration>,
    started_at: Duration,
}

impl Controller {
    /// `random` keeps this run's handles apart from those of the last.
    pub fn new(timing: Timing, random: u32, now: Duration) -> Self {
        Self {
            timing,
            highest_version: VERSION,
            decoder: serial::Decoder::new(),
            payload: Vec::new(),
            turn: None,
            // A station may still be answering the controller that was here before.
            free_at: now + timing.patience() + 2 * timing.byte * timing.segment() as u32,
            notices: [Management::Reset; 3].into(),
            links: BTreeMap::new(),
            newcomer: None,
            search: Search::default(),
            shares: Shares::default(),
            floor: Floor::default(),
            lag: Lag::default(),
            announced_lease: Duration::ZERO,
            interrupted_at: None,
            seed: (random >> 16) as u16,
            handle: random as u16 & HANDLE,
            last_key: 0,
            news: VecDeque::new(),
            roster: Roster::default(),
            load: Load::default(),
            noise_bytes: 0,
            jammed_at: None,
            started_at: now,
        }
    }

    /// Makes every link use this version of the wire format, or a lower one.
    #[must_use]
    pub fn with_highest_version(self, version: u8) -> Self {
        Self { highest_version: version.clamp(1, VERSION), ..self }
    }

    /// Like the timing's patience, with the latency that answers have lately had.
    fn short_patience(&self) -> Duration {
        let latency = self.lag.longest().map_or(self.timing.latency, |lag| lag.min(self.timing.latency));
        Timing { latency, ..self.timing }.patience()
    }

    /// Takes bytes from the port, split anywhere.
    pub fn receive(&mut self, bytes: &[u8], now: Duration) {
        let mut payload = core::mem::take(&mut self.payload);
        for &byte in bytes {
            let event = self.decoder.push(byte, &mut payload);
            if event == Some(Event::Frame) {
                self.on_frame(&payload, now);
            } else if let Some(recovered) = self.on_stray(byte, event, now) {
                self.on_frame(&recovered, now);
            } else if payload.len() > MOST_SEGMENT + BEFORE_THE_DATA {
                self.decoder = serial::Decoder::new();
            }
            if event.is_some() || !self.decoder.in_frame() {
                payload.clear();
            }
        }
        self.payload = payload;
    }

    /// The frame to write now, if there is one.
    pub fn poll(&mut self, now: Duration) -> Option<Vec<u8>> {
        if self.turn.as_ref().is_some_and(|turn| self.end_of(turn, now) <= now) {
            self.time_out(now);
        }
        if self.turn.is_some() || now < self.free_at {
            return None;
        }
        let (mut frame, asked) = if let Some(notice) = self.notices.pop_front() {
            (notice.encode(0).collect(), Asked::Nobody)
        } else if let Some(newcomer) = self.newcomer.take() {
            self.admit(newcomer, now)?
        } else {
            match self.choose(now) {
                Choice::Search => self.discover(now),
                Choice::Urgent(key) => self.poll_link(key, false, now)?,
                Choice::Round(key) => self.poll_link(key, true, now)?,
                Choice::Invite(until) => self.invite(until, now),
                Choice::WaitUntil(_) => return None,
            }
        };
        frame.insert(0, LEAD_IN);
        self.begin_turn(asked, frame.len(), now);
        Some(frame)
    }

    /// The frame has been handed to the port. Time that this took is not held against a station.
    pub fn written(&mut self, now: Duration) {
        if let Some(turn) = &mut self.turn {
            turn.began = now;
        }
    }

    /// When to call [`poll`](Self::poll) next.
    pub fn deadline(&self, now: Duration) -> Duration {
        let at = now.max(self.free_at);
        match &self.turn {
            Some(turn) => self.end_of(turn, now),
            None if at > now || self.newcomer.is_some() || !self.notices.is_empty() => at,
            None => match self.choose(now) {
                Choice::WaitUntil(later) => later,
                _ => now,
            },
        }
    }

    /// The oldest thing that the owner has not been told.
    pub fn next_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    /// Queues bytes for a station and returns how many. `None` if the stream has ended.
    pub fn write(&mut self, key: LinkKey, bytes: &[u8]) -> Option<usize> {
        Some(self.links.get_mut(&key)?.write(bytes))
    }

    /// Takes up to `most` bytes from a station. `None` if the stream has ended.
    pub fn read(&mut self, key: LinkKey, most: usize) -> Option<Vec<u8>> {
        Some(self.links.get_mut(&key)?.read(most))
    }

    /// Ends a stream. Its station will look for a new one.
    pub fn close(&mut self, key: LinkKey) {
        self.drop_link(key, "the broker has closed the link");
    }

    /// For people.
    pub fn status(&self, now: Duration) -> Status {
        let is_silent = |uid: &Uid| self.links.values().any(|link| link.is_silent() && link.uid == *uid);
        let answering = self.links.values().filter(|link| !link.is_silent());
        Status {
            devices: self.roster.describe(is_silent, self.lease(), now).collect(),
            problem: self.problem(now),
            counts: self.roster.total,
            noise_bytes: self.noise_bytes,
            load_percent: self.load.percent,
            round: answering.map(|link| link.longest_wait(self.floor.silent_at(), now)).max().unwrap_or_default(),
        }
    }

    fn problem(&self, now: Duration) -> Option<&'static str> {
        if self.jammed_at.is_some_and(|at| now < at + self.lease()) {
            return Some("something babbles on the bus: look for a faulty device or missing bias resistors");
        }
        if self.search.is_stuck() {
            return Some(
                "something answers discovery and does not join: check the baud rate, the wiring, and for duplicate unique IDs",
            );
        }
        if self.links.len() >= MOST_LINKS {
            return Some("the bus is full, so no further device can join");
        }
        if self.roster.is_empty() && now > self.started_at + EMPTY_HINT_AFTER + self.timing.login() {
            return Some(
                "no device answers discovery: check the wiring and the baud rate, and that the firmware's main loop comes round within answerTime",
            );
        }
        None
    }
}
