//! A device's place on an RS-485 bus.

use shvhub_protocol::rs485::{Change, FrameBytes, LEAD_IN, Station};

use crate::{Application, Block, Device, Event};

/// So many slow rounds of the main loop in a row are a fault, and not a passing flash erase.
const TOO_MANY_SLOW_ROUNDS: u8 = 8;

/// Carries a [`Device::block`] over an RS-485 bus, on which the broker finds it by its unique ID.
///
/// Like the device it does no I/O. `BusDriver` does no more than this:
///
/// 1. Pass all input to [`receive`](Self::receive).
/// 2. Once the UART has no more, call [`answer`](Self::answer). If there is one, wait for its
///    turnaround, enable the driver, send it, release the driver, and call
///    [`answered`](Self::answered).
/// 3. Call [`poll`](Self::poll).
///
/// An answer is withheld unless step 2 also ran within the broker's `answerTime` (5 ms unless
/// configured) before it: a late one could talk over somebody else. The broker then asks again.
#[derive(Debug)]
pub struct Bus<'a> {
    station: Station<'a>,
    polled_at: Option<u32>,
    /// When the UART was last known to hold nothing.
    drained_at: u32,
    /// The earliest that the latest frame for this device can have ended.
    addressed_at: u32,
    /// Getters have just run between a poll and its answer.
    has_topped_up: bool,
    /// That has once made an answer late, so it is not done again.
    has_slow_getters: bool,
    /// For a broker that does not say; 0 if the firmware does not either.
    byte_micros: u16,
    slow_rounds: u8,
    /// The length of a slow round that the application has yet to hear of.
    unreported_millis: Option<u32>,
}

/// The bytes to send in this turn.
#[derive(Debug)]
pub struct Answer<'a> {
    lead_in: Option<u8>,
    bytes: FrameBytes<'a>,
    turnaround_micros: u16,
    byte_micros: u16,
}

impl Answer<'_> {
    /// How long to wait before enabling the driver.
    pub fn turnaround_micros(&self) -> u32 {
        self.turnaround_micros.into()
    }

    /// How long one byte takes on the wire, if the broker or [`Bus::with_byte_time`] has said.
    pub fn byte_micros(&self) -> Option<u32> {
        (self.byte_micros > 0).then_some(self.byte_micros.into())
    }
}

impl Iterator for Answer<'_> {
    type Item = u8;

    fn next(&mut self) -> Option<u8> {
        self.lead_in.take().or_else(|| self.bytes.next())
    }
}

impl<'a> Bus<'a> {
    /// `unique_id` is 1 to 16 bytes that no other device on the bus has, such as the chip's serial
    /// number. `segment` holds the data of one frame: 64 bytes work, and 512 make uploads fast.
    #[inline(always)] // Built in place: a second copy on the stack would count against small RAM.
    pub fn new<const N: usize>(unique_id: &'a [u8; N], segment: &'a mut [u8]) -> Self {
        const { assert!(N >= 1 && N <= shvhub_protocol::rs485::MAX_UID, "a unique ID is 1 to 16 bytes") };
        Self::with_any_id(unique_id, segment)
    }

    /// For the C library, which checks the length of the ID itself.
    #[doc(hidden)]
    #[inline(always)] // As for `new`.
    pub fn with_any_id(unique_id: &'a [u8], segment: &'a mut [u8]) -> Self {
        Self {
            station: Station::new(unique_id, segment),
            polled_at: None,
            drained_at: 0,
            addressed_at: 0,
            has_topped_up: false,
            has_slow_getters: false,
            byte_micros: 0,
            slow_rounds: 0,
            unreported_millis: None,
        }
    }

    /// Says how many microseconds one byte takes, rounded up: 87 at 115200 baud and 8N1. Only a
    /// broker that leaves the byte time out of its Discover frames makes this necessary.
    #[must_use]
    #[inline(always)] // As for `new`.
    pub fn with_byte_time(mut self, micros: u16) -> Self {
        self.byte_micros = micros;
        self
    }

    /// For tests of a bus on which some devices know only version 1 of the wire format.
    #[doc(hidden)]
    #[must_use]
    pub fn limited_to_version_1(mut self) -> Self {
        self.station.limit_to_version_1();
        self
    }

    /// Whether the broker has found this device. The login follows.
    pub fn is_linked(&self) -> bool {
        self.station.is_linked()
    }

    /// Takes bytes from the wire. When an answer is due it is quick, and leaves the messages to
    /// [`poll`](Self::poll).
    pub fn receive<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, Block, C, L, S>,
        bytes: &[u8],
        now: u32,
    ) {
        for &byte in bytes {
            let change = self.station.push(byte, now);
            self.follow(change, device);
            if change.is_none() {
                continue;
            }
            self.addressed_at = self.drained_at;
            if !self.station.has_turn() {
                // More data follows at once, and needs the room.
                self.hand_over(device, now);
            } else if self.station.unread().is_empty() && !self.has_slow_getters {
                self.has_topped_up = device.queue_changes();
            }
        }
    }

    fn hand_over<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, Block, C, L, S>,
        now: u32,
    ) {
        let taken = device.receive(self.station.unread(), now);
        self.station.consume(taken);
    }

    #[inline(never)] // It is used twice, and flash is short.
    fn is_invited(&self, output: &[u8], now: u32) -> bool {
        self.station.accepts_invitation(output, now.wrapping_sub(self.addressed_at))
    }

    /// What to send, if this device is polled, or invited and has data. Call it only when the UART has no more input.
    pub fn answer<'b, A: Application, const C: usize, const L: usize, const S: usize>(
        &'b mut self,
        device: &'b Device<'_, A, Block, C, L, S>,
        now: u32,
    ) -> Option<Answer<'b>> {
        let waited = now.wrapping_sub(core::mem::replace(&mut self.drained_at, now));
        let in_time = waited < self.station.answer_millis().into();
        self.note_round(waited, in_time);
        self.has_slow_getters |= core::mem::take(&mut self.has_topped_up) && !in_time;

        let byte_micros = match self.station.byte_micros() {
            0 => self.byte_micros,
            of_broker => of_broker,
        };
        let turnaround_micros = self.station.turnaround_micros();
        let is_invited = self.is_invited(device.output(), now);
        let bytes = self.station.answer(device.output(), in_time, is_invited)?;
        // A broker that gives no byte time does not allow for the time of a lead-in either.
        let lead_in = (byte_micros > 0).then_some(LEAD_IN);
        Some(Answer { lead_in, bytes, turnaround_micros, byte_micros })
    }

    fn note_round(&mut self, millis: u32, in_time: bool) {
        let knows_answer_time = self.station.answer_millis() > 0;
        self.slow_rounds = if in_time || !knows_answer_time { 0 } else { self.slow_rounds.saturating_add(1) };
        if self.slow_rounds == TOO_MANY_SLOW_ROUNDS {
            self.unreported_millis = Some(millis);
        }
    }

    /// What the UART hands over next may be old, so a poll in it is not to be answered.
    #[cfg(feature = "blocking")]
    pub(crate) fn distrust_input(&mut self) {
        self.drained_at = self.drained_at.wrapping_sub(self.station.answer_millis().into());
    }

    /// The answer's last bit has left.
    pub fn answered(&mut self, now: u32) {
        self.drained_at = now;
    }

    /// Lets the device deal with its messages and timers. Returns the milliseconds after which to
    /// go round again, unless input comes first.
    pub fn poll<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'_, A, Block, C, L, S>,
        now: u32,
    ) -> u32 {
        let elapsed = now.wrapping_sub(self.polled_at.replace(now).unwrap_or(now));
        let change = self.station.elapse(if elapsed > u32::MAX / 2 { 0 } else { elapsed });
        self.follow(change, device);
        if let Some(loop_millis) = self.unreported_millis.take() {
            log!("shv: the main loop is too slow for the bus's answerTime");
            let answer_millis = self.station.answer_millis().into();
            device.app_mut().event(Event::LoopTooSlow { loop_millis, answer_millis });
        }
        self.hand_over(device, now);
        device.keep_waiting();
        let sleep = device.poll(now);
        if self.is_linked() && device.wants_new_link() {
            self.follow(Some(Change::Left), device);
        }
        if self.is_invited(device.output(), now) {
            return 0;
        }
        sleep.min(u32::from(self.station.answer_millis() / 2).max(1))
    }

    fn follow<A: Application, const C: usize, const L: usize, const S: usize>(
        &mut self,
        change: Option<Change>,
        device: &mut Device<'_, A, Block, C, L, S>,
    ) {
        match change {
            Some(Change::Joined) => device.link_opened(),
            Some(Change::Left) => self.station.leave(device.link_closed()),
            Some(Change::Acknowledged(count)) => device.sent(count),
            None => {}
        }
    }
}
