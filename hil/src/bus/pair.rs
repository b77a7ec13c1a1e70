//! One pair of wires with many drivers on it. Drivers that overlap garble each other, and a driver
//! that turns on or off can make a false start bit.

use std::time::Duration;

use crate::wire::{Character, Interference};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sender {
    Adapter(usize),
    Node(usize),
}

/// The byte that the receivers are in the middle of.
#[derive(Debug)]
struct Reception {
    /// `None` once it is garbled.
    byte: Option<u8>,
    /// A receiver is done in the middle of the stop bit.
    ends_at: Duration,
}

#[derive(Debug)]
pub(super) struct Pair {
    byte_time: Duration,
    pub(super) interference: Interference,
    drivers: Vec<Sender>,
    reception: Option<Reception>,
    /// Who sent the last frame, if that was a Discover or an Invite. The answers to it may collide.
    inviter: Option<Sender>,
    /// The broker's last frame has come after an Invite, and may have cut that short.
    follows_invite: bool,
    unplanned_collisions: u64,
    interruptions: u64,
}

impl Pair {
    pub(super) fn new(byte_time: Duration, seed: u64) -> Self {
        Self {
            byte_time,
            interference: Interference::new(seed),
            drivers: Vec::new(),
            reception: None,
            inviter: None,
            follows_invite: false,
            unplanned_collisions: 0,
            interruptions: 0,
        }
    }

    pub(super) fn unplanned_collisions(&self) -> u64 {
        self.unplanned_collisions
    }

    pub(super) fn interruptions(&self) -> u64 {
        self.interruptions
    }

    pub(super) fn note_frame(&mut self, inviter: Option<Sender>, follows_invite: bool) {
        self.inviter = inviter;
        self.follows_invite = follows_invite;
    }

    pub(super) fn is_driving(&self, sender: Sender) -> bool {
        self.drivers.contains(&sender)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.drivers.is_empty() && self.reception.is_none()
    }

    pub(super) fn next_due(&self) -> Option<Duration> {
        self.reception.as_ref().map(|reception| reception.ends_at)
    }

    pub(super) fn set_driver(&mut self, sender: Sender, on: bool) {
        if self.is_driving(sender) == on {
            return;
        }
        if let Some(reception) = &mut self.reception {
            reception.byte = None;
        }
        if !on {
            return self.drivers.retain(|&driver| driver != sender);
        }

        self.drivers.push(sender);
        let are_all_answers = self.inviter.is_some_and(|inviter| !self.is_driving(inviter));
        if self.drivers.len() > 1 && !are_all_answers {
            let count = if self.follows_invite { &mut self.interruptions } else { &mut self.unplanned_collisions };
            *count += 1;
        }
    }

    /// Receivers take it for the start of a byte, and so miss a real one that starts meanwhile.
    pub(super) fn glitch(&mut self, now: Duration) {
        self.begin(None, now);
    }

    pub(super) fn begin_byte(&mut self, sender: Sender, byte: u8, now: Duration) {
        if self.is_driving(sender) {
            self.begin(Some(byte).filter(|_| self.drivers.len() == 1), now);
        }
    }

    fn begin(&mut self, byte: Option<u8>, now: Duration) {
        match &mut self.reception {
            Some(reception) => reception.byte = None,
            None => self.reception = Some(Reception { byte, ends_at: now + self.byte_time * 19 / 20 }),
        }
    }

    /// What the receivers get now, if anything.
    pub(super) fn complete(&mut self, now: Duration) -> Option<Character> {
        match self.reception.take_if(|reception| reception.ends_at <= now)?.byte {
            Some(byte) => self.interference.pass(byte),
            None => Some(self.interference.garbage()),
        }
    }
}

#[test]
fn a_byte_is_garbled_by_a_second_driver_a_glitch_before_it_or_an_early_release() {
    const FIRST: Sender = Sender::Node(0);
    let millis = Duration::from_millis;
    let disturbances: [fn(&mut Pair); 4] = [
        |_| {},
        |pair| pair.set_driver(Sender::Node(1), true),
        |pair| pair.glitch(Duration::ZERO),
        |pair| pair.set_driver(FIRST, false),
    ];
    let outcomes = disturbances.map(|disturb| {
        let mut pair = Pair::new(millis(20), 1);
        pair.set_driver(FIRST, true);
        pair.begin_byte(FIRST, 0x55, Duration::ZERO);
        disturb(&mut pair);
        assert_eq!(pair.complete(millis(18)), None);
        (pair.complete(millis(19)).unwrap().byte == 0x55, pair.unplanned_collisions())
    });
    assert_eq!(outcomes, [(true, 0), (false, 1), (false, 0), (false, 0)]);
}
