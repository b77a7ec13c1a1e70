//! Sending down a serial line no faster than the device can take it.
//!
//! A UART drops what its receive buffer has no room for, and most cables carry no flow control. But
//! a device reads its messages in order. So its answer to a request shows that this request, and
//! everything before it, has left the buffer. The pacer keeps the bytes that are not yet accounted
//! for within a window. Where no answer is to come, as after a signal, a lost frame or a call that
//! takes long, it asks for one with a ping.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use shvhub_chainpack::Writer;
use shvhub_protocol::framing::serial;
use shvhub_protocol::{Access, Header};

use crate::router::message::{BROKER, CallKey, own_ids};
use crate::url::{Framing, Window};

/// For a device that announces none. It is the smallest usual buffer, and holds one usual request.
pub(in crate::router) const DEFAULT_WINDOW: Window = Window::Bytes(64);

/// A ping as a frame, with some escapes.
const PING_SIZE: usize = 36;
/// Pings may fill this much of the device's buffer, however small its window is.
const LEAST_BUFFER: usize = 128;
/// A ping that the buffer may have no room for waits this long, unless the device has shown that it
/// is not busy. Sooner, it could cause an overrun that costs calls. But the same silence follows when
/// several frames in a row were lost, and then a healthy line is idle for this long.
const USUAL_BUSY: Duration = Duration::from_secs(3);
/// An answer is overdue after the time of this many bytes, which covers a long `dir`.
const ANSWER_SIZE: u32 = 400;
/// A USB adapter and a busy host take this long even on a fast line.
const LEAST_PATIENCE: Duration = Duration::from_millis(50);
/// While no message waits for room, a ping only serves the count of unanswered calls.
const IDLE_PATIENCE: Duration = Duration::from_secs(2);
/// A device waits for a response, so it has taken one from its buffer by then.
const RESPONSE_LIFETIME: Duration = Duration::from_secs(1);
/// The pause between unanswered pings doubles this often.
const MOST_DOUBLINGS: u32 = 5;
/// A peer that has ignored this many pings, and never answered one, cannot be paced.
const PINGS_TO_GIVE_UP: u32 = 3;
/// For how long an overrun is reported as a problem of the line.
const LATELY: Duration = Duration::from_secs(60);
const MOST_REMEMBERED: usize = 1024;
/// Enough of a frame for the fields that say what it is.
const HEADER_SIZE: usize = 512;

/// What the device has not got, as far as the broker can tell.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::router) struct Losses {
    /// Calls that the device has passed over or left, and has not answered since.
    pub(in crate::router) unanswered_calls: u64,
    /// Those that it passed over although no answer came damaged, so they were lost on the way there.
    pub(in crate::router) overruns: u64,
}

enum Kind {
    Request(CallKey),
    Response,
    Signal,
}

/// A frame that may still be in the device's buffer.
struct Flight {
    kind: Kind,
    size: usize,
    released_at: Instant,
    /// The line's count of damaged frames at that time.
    damaged_before: u64,
}

/// What the pacer has to know of its line at one moment.
#[derive(Clone, Copy)]
pub(in crate::router) struct Moment {
    pub(in crate::router) now: Instant,
    pub(in crate::router) damaged_frames: u64,
    pub(in crate::router) good_frames: u64,
}

pub(in crate::router) struct Pacer {
    window: Window,
    patience: Duration,
    /// How many bytes at the front of the outbox may go.
    released: usize,
    /// What is left of a ping, which follows those bytes.
    ping: Vec<u8>,
    flights: VecDeque<Flight>,
    bytes_in_flight: usize,
    /// The next frame of the outbox has no room.
    is_blocked: bool,
    has_answered_broker: bool,
    answered_at: Instant,
    unanswered_pings: u32,
    /// When the first of them was sent.
    pinged_since: Option<Instant>,
    /// The line's count of good frames when the last was sent.
    frames_before_ping: u64,
    last_ping_id: i64,
    /// Each with its time if it counts as an overrun. A late answer takes it off the counts again.
    passed_over: VecDeque<(CallKey, Option<Instant>)>,
    losses: Losses,
}

impl Flight {
    fn call(&self) -> Option<&CallKey> {
        match &self.kind {
            Kind::Request(key) if !key.is_brokers() => Some(key),
            _ => None,
        }
    }
}

impl Pacer {
    pub(in crate::router) fn new(window: Window, byte_time: Duration, now: Instant) -> Self {
        Self {
            window,
            patience: LEAST_PATIENCE.max(byte_time * ANSWER_SIZE),
            released: 0,
            ping: Vec::new(),
            flights: VecDeque::new(),
            bytes_in_flight: 0,
            is_blocked: false,
            has_answered_broker: false,
            answered_at: now,
            unanswered_pings: 0,
            pinged_since: None,
            frames_before_ping: 0,
            last_ping_id: *own_ids::PACER.end(),
            passed_over: VecDeque::new(),
            losses: Losses::default(),
        }
    }

    /// The window that is in force.
    pub(in crate::router) fn window(&self) -> Window {
        let ignores_pings = !self.has_answered_broker && self.unanswered_pings >= PINGS_TO_GIVE_UP;
        if ignores_pings { Window::Unlimited } else { self.window }
    }

    pub(in crate::router) fn set_window(&mut self, window: Window) {
        self.window = window;
    }

    /// What may be written now, given all that waits in the outbox.
    pub(in crate::router) fn output<'a>(&'a self, pending: &'a [u8]) -> &'a [u8] {
        if self.released > 0 { &pending[..self.released] } else { &self.ping }
    }

    /// So much of the [`output`](Self::output) has been written. Returns how much was the outbox's.
    pub(in crate::router) fn consume(&mut self, count: usize) -> usize {
        if self.released == 0 {
            self.ping.drain(..count);
            return 0;
        }
        self.released -= count;
        count
    }

    pub(in crate::router) fn bytes_in_flight(&self) -> usize {
        self.bytes_in_flight
    }

    /// Whether the device has stopped taking what it is sent.
    pub(in crate::router) fn is_stuck(&self, now: Instant) -> bool {
        let is_overdue = self.pinged_since.is_some_and(|since| since + self.patience + IDLE_PATIENCE <= now);
        is_overdue && self.window() != Window::Unlimited
    }

    pub(in crate::router) fn has_overrun_lately(&self, now: Instant) -> bool {
        self.passed_over.iter().rev().find_map(|&(_, overrun_at)| overrun_at).is_some_and(|at| now < at + LATELY)
    }

    /// `is_over` says that the calls on their way will get no answer either.
    pub(in crate::router) fn losses(&self, is_over: bool) -> Losses {
        let mut losses = self.losses;
        if is_over {
            losses.unanswered_calls += self.flights.iter().filter_map(Flight::call).count() as u64;
        }
        losses
    }

    /// Lets go as many of the outbox's frames as the device has room for.
    pub(in crate::router) fn release(&mut self, pending: &[u8], moment: Moment) {
        if !self.ping.is_empty() {
            return;
        }
        self.forget_old_responses(moment.now);
        self.is_blocked = false;
        while let waiting @ [_, ..] = &pending[self.released..] {
            let room = self.room();
            // The size of a frame that has to wait need not be known, and a large one takes long to scan.
            let frame = first_frame(&waiting[..waiting.len().min(room.saturating_add(1))]);
            if frame.len() > room {
                self.is_blocked = true;
                break;
            }
            self.released += frame.len();
            self.add_flight(classify(frame), frame.len(), moment);
        }

        let awaits_answer = self.flights.iter().any(|flight| matches!(flight.kind, Kind::Request(_)));
        if self.is_blocked && !awaits_answer {
            self.ping(moment);
        }
    }

    fn room(&self) -> usize {
        match self.window() {
            Window::Bytes(window) if !self.flights.is_empty() => {
                let beside_a_ping = window.max(LEAST_BUFFER) - PING_SIZE;
                window.min(beside_a_ping).saturating_sub(self.bytes_in_flight)
            }
            // A device that is idle reads as the bytes come, so one message may have any size.
            _ => usize::MAX,
        }
    }

    fn has_room_for_ping(&self, window: usize) -> bool {
        let buffer = window.max(LEAST_BUFFER);
        // A message that is larger than the buffer has been read by now, or is lost anyway.
        let oversized = self.flights.front().map(|flight| flight.size).filter(|&size| size + PING_SIZE > buffer);
        self.bytes_in_flight - oversized.unwrap_or(0) + PING_SIZE <= buffer
    }

    /// Otherwise the answers to an idle device's own pings would have to be pinged for.
    fn forget_old_responses(&mut self, now: Instant) {
        let lifetime = RESPONSE_LIFETIME.max(self.patience);
        let is_old = |flight: &Flight| matches!(flight.kind, Kind::Response) && flight.released_at + lifetime <= now;
        while self.flights.front().is_some_and(is_old) {
            self.take_flight();
        }
    }

    fn add_flight(&mut self, kind: Kind, size: usize, moment: Moment) {
        if self.flights.len() == MOST_REMEMBERED {
            self.take_flight();
        }
        self.bytes_in_flight += size;
        self.flights.push_back(Flight { kind, size, released_at: moment.now, damaged_before: moment.damaged_frames });
    }

    fn take_flight(&mut self) -> Option<Flight> {
        let flight = self.flights.pop_front()?;
        self.bytes_in_flight -= flight.size;
        Some(flight)
    }

    /// When to [`ping`](Self::ping), given when the bytes so far will have left.
    pub(in crate::router) fn deadline(&self, sent_until: Instant, good_frames: u64) -> Option<Instant> {
        let Window::Bytes(window) = self.window() else { return None };
        if self.released > 0 || !self.ping.is_empty() {
            return None;
        }
        let patience = if self.is_blocked {
            self.patience
        } else {
            self.flights.iter().find_map(Flight::call)?;
            self.patience.max(IDLE_PATIENCE)
        };
        let doublings = self.unanswered_pings.min(MOST_DOUBLINGS);
        let patience = patience.max((self.patience * (1 << doublings)).min(IDLE_PATIENCE));
        let may_be_busy = self.has_answered_broker && good_frames == self.frames_before_ping;
        let could_overrun = may_be_busy && !self.has_room_for_ping(window);
        Some(sent_until.max(self.answered_at) + if could_overrun { patience.max(USUAL_BUSY) } else { patience })
    }

    pub(in crate::router) fn ping(&mut self, moment: Moment) {
        self.pinged_since.get_or_insert(moment.now);
        self.frames_before_ping = moment.good_frames;
        self.last_ping_id =
            if self.last_ping_id == *own_ids::PACER.end() { *own_ids::PACER.start() } else { self.last_ping_id + 1 };
        self.unanswered_pings = self.unanswered_pings.saturating_add(1);

        // Until a peer has answered, it gets only the question that it has to expect from any broker.
        let (id, path, method) = if self.has_answered_broker {
            (self.last_ping_id, ".app", "ping")
        } else {
            (own_ids::PROBE, ".broker", "ls")
        };
        let key = CallKey::new(id, BROKER);
        let mut payload = Writer::new(Vec::new());
        key.begin_request(&mut payload).method(method).path(path).access(Access::BROWSE).empty();
        Framing::Line.append(&mut self.ping, payload.sink(), &[]);
        self.add_flight(Kind::Request(key), self.ping.len(), moment);
    }

    /// Takes note of a result, an error or a Delay.
    pub(in crate::router) fn on_answer(&mut self, key: &CallKey, moment: Moment) {
        self.has_answered_broker |= key.is_brokers();
        let is_answered = |flight: &Flight| matches!(&flight.kind, Kind::Request(sent) if sent == key);
        let Some(earlier) = self.flights.iter().position(is_answered) else { return self.on_late_answer(key) };
        for _ in 0..earlier {
            if let Some(flight) = self.take_flight() {
                self.pass_over(&flight, moment);
            }
        }
        self.take_flight();
        self.answered_at = moment.now;
        self.pinged_since = None;
        if self.has_answered_broker {
            self.unanswered_pings = 0;
        }
    }

    fn pass_over(&mut self, flight: &Flight, moment: Moment) {
        let Some(key) = flight.call() else { return };
        let is_overrun = flight.damaged_before == moment.damaged_frames;
        self.losses.unanswered_calls += 1;
        self.losses.overruns += u64::from(is_overrun);
        if self.passed_over.len() == MOST_REMEMBERED {
            self.passed_over.pop_front();
        }
        self.passed_over.push_back((key.clone(), is_overrun.then_some(moment.now)));
    }

    fn on_late_answer(&mut self, key: &CallKey) {
        let position = self.passed_over.iter().position(|(passed_over, _)| passed_over == key);
        if let Some((_, overrun_at)) = position.and_then(|position| self.passed_over.remove(position)) {
            self.losses.unanswered_calls -= 1;
            self.losses.overruns -= u64::from(overrun_at.is_some());
        }
    }
}

/// Everything up to the next frame's STX, or all of `bytes`.
fn first_frame(bytes: &[u8]) -> &[u8] {
    const STX: u8 = 0xa2;
    let next_start = bytes.iter().skip(1).position(|&byte| byte == STX);
    next_start.map_or(bytes, |before| &bytes[..before + 1])
}

fn classify(frame: &[u8]) -> Kind {
    let mut decoder = serial::Decoder::new();
    let mut payload = Vec::new();
    frame.iter().take(HEADER_SIZE).find_map(|&byte| decoder.push(byte, &mut payload));
    let mut header = Header::default();
    // A header that is cut short still has the fields that the broker writes first.
    let _ = header.read(&payload);
    match CallKey::of(&header) {
        Some(key) if header.method.is_some() => Kind::Request(key),
        Some(_) => Kind::Response,
        None => Kind::Signal,
    }
}
