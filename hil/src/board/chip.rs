//! The state that a board's firmware and the model around it share.

use std::collections::VecDeque;
use std::time::Duration;

use embedded_io::ErrorKind;

use super::hal::{Hal, OnLineError, Writing};
use super::receiver::Receiver;
use crate::transmitter::Transmitter;
use crate::wire::Character;

/// What a board does to its pins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Output {
    DriverEnable(bool),
    ByteBegins(u8),
    ByteEnds(u8),
}

/// What ends a wait of the firmware, besides the time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Condition {
    /// The receive ring holds something.
    Input,
    /// The receiver's count of wakes is past this one.
    WakeAfter(u64),
    /// At most so many bytes are unsent.
    Unsent(usize),
}

pub(super) struct Chip {
    pub(super) hal: Hal,
    pub(super) now: Duration,
    pub(super) receiver: Receiver,
    byte_time: Duration,
    transmitter: Transmitter,
    is_driving: bool,
    cut_bytes: u64,
    outputs: VecDeque<Output>,
    wake_at: Option<Duration>,
    wake_on: Vec<Condition>,
}

impl Chip {
    pub(super) fn new(hal: Hal) -> Self {
        Self {
            hal,
            now: Duration::ZERO,
            receiver: Receiver::new(hal),
            byte_time: Duration::ZERO,
            transmitter: Transmitter::default(),
            is_driving: false,
            cut_bytes: 0,
            outputs: VecDeque::new(),
            wake_at: Some(Duration::ZERO),
            wake_on: Vec::new(),
        }
    }

    pub(super) fn connect(&mut self, byte_time: Duration) {
        self.byte_time = byte_time;
    }

    pub(super) fn cut_bytes(&self) -> u64 {
        self.cut_bytes
    }

    pub(super) fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// A transceiver's receiver is off while its driver is on.
    pub(super) fn hear(&mut self, character: Character, now: Duration) {
        if !self.is_driving {
            self.receiver.hear(character, self.byte_time, now);
        }
    }

    pub(super) fn next_due(&self) -> Duration {
        if self.is_condition_met() {
            return Duration::ZERO;
        }
        let due = [self.wake_at, self.transmitter.next_due(), self.receiver.next_due()];
        due.into_iter().flatten().min().unwrap_or(Duration::MAX)
    }

    /// Returns whether the firmware has to run.
    pub(super) fn advance(&mut self, now: Duration) -> bool {
        self.now = now;
        self.receiver.advance(now);
        self.outputs.extend(self.transmitter.finish(now).map(Output::ByteEnds));
        self.begin_next_byte();
        self.wake_at.is_some_and(|at| at <= now) || self.is_condition_met()
    }

    fn begin_next_byte(&mut self) {
        // A UART's baud rate is seldom exact.
        let byte_time = self.byte_time * 101 / 100;
        self.outputs.extend(self.transmitter.begin(byte_time, self.now).map(Output::ByteBegins));
    }

    pub(super) fn wake_at(&mut self, at: Duration) {
        self.wake_at = Some(self.wake_at.map_or(at, |earlier| earlier.min(at)));
    }

    pub(super) fn wake_on(&mut self, condition: Condition) {
        self.wake_on.push(condition);
    }

    pub(super) fn forget_wakes(&mut self) {
        self.wake_at = None;
        self.wake_on.clear();
    }

    pub(super) fn is_met(&self, condition: Condition) -> bool {
        match condition {
            Condition::Input => self.receiver.is_ready(),
            Condition::WakeAfter(wakes) => self.receiver.wakes() > wakes,
            Condition::Unsent(most) => self.transmitter.unsent() <= most,
        }
    }

    fn is_condition_met(&self) -> bool {
        self.wake_on.iter().any(|&condition| self.is_met(condition))
    }

    pub(super) fn set_driver(&mut self, on: bool) {
        if std::mem::replace(&mut self.is_driving, on) == on {
            return;
        }
        if !on {
            self.cut_bytes += self.transmitter.unsent() as u64;
        }
        self.outputs.push_back(Output::DriverEnable(on));
    }

    /// The outer error is what has to come true before the write can be done.
    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<Result<usize, ErrorKind>, Condition> {
        let capacity = self.hal.transmit_buffer + self.hal.unsent_after_flush.max(1);
        let needed = match self.hal.writing {
            Writing::AllOrNothing if bytes.len() > self.hal.transmit_buffer => return Ok(Err(ErrorKind::InvalidInput)),
            Writing::AllOrNothing => bytes.len(),
            Writing::WhatFits | Writing::Waiting => 1,
        };
        let room = capacity - self.transmitter.unsent();
        if room < needed {
            return Err(Condition::Unsent(capacity - needed));
        }

        let count = bytes.len().min(room);
        self.transmitter.push(&bytes[..count]);
        self.begin_next_byte();
        if self.hal.on_line_error == OnLineError::Mask {
            self.receiver.interrupt();
        }
        Ok(Ok(count))
    }
}
