//! A model of a serial line between a program and one board, exact to the byte.

use std::time::Duration;

use crate::adapter::{Adapter, Buffers};
use crate::board::{Board, Output};
use crate::wire::Interference;

/// What Linux takes from a program before it makes that wait.
const SYSTEM_BUFFER: usize = 4096;

/// A serial line in virtual time, at 8N1.
pub struct LineModel {
    now: Duration,
    byte_time: Duration,
    adapter: Buffers,
    board: Board,
    interference: Interference,
    is_cut: bool,
}

impl LineModel {
    /// The board is switched on at once. The seed decides where bit errors fall.
    pub fn new(baud: u32, adapter: Adapter, mut board: Board, seed: u64) -> Self {
        let byte_time = Duration::from_secs(10) / baud;
        board.power_on(byte_time, Duration::ZERO);
        Self {
            now: Duration::ZERO,
            byte_time,
            adapter: Buffers::new(adapter),
            board,
            interference: Interference::new(seed),
            is_cut: false,
        }
    }

    /// The time since it was made.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// The board at its end.
    pub fn board(&self) -> &Board {
        &self.board
    }

    /// The old board loses power at once.
    pub fn replace_board(&mut self, mut board: Board) {
        board.power_on(self.byte_time, self.now);
        self.board = board;
    }

    /// The chance for each bit to be wrong.
    pub fn set_bit_error_rate(&mut self, rate: f64) {
        self.interference.set_bit_error_rate(rate);
    }

    /// While it is cut, everything is lost and neither end is told.
    pub fn set_cut(&mut self, is_cut: bool) {
        self.is_cut = is_cut;
    }

    /// The program writes. Returns how many bytes the system has taken.
    pub fn write(&mut self, bytes: &[u8]) -> usize {
        let count = bytes.len().min(SYSTEM_BUFFER - self.adapter.unsent());
        if count > 0 {
            self.adapter.write(&bytes[..count], self.now);
        }
        count
    }

    /// The program drops what the system has not sent yet.
    pub fn discard_output(&mut self) {
        self.adapter.discard_output();
    }

    /// Runs until `end`, or until the adapter hands bytes to the program.
    pub fn run_until(&mut self, end: Duration) -> Option<Vec<u8>> {
        loop {
            let due = self.adapter.next_due().min(self.board.next_due()).max(self.now);
            if due > end {
                self.now = self.now.max(end);
                return None;
            }
            self.now = due;
            self.carry_to_board();
            self.carry_to_program();
            if let Some(bytes) = self.adapter.take_received(self.now) {
                return Some(bytes);
            }
        }
    }

    fn carry_to_board(&mut self) {
        if let Some(bytes) = self.adapter.take_to_send(self.now) {
            self.adapter.transmitter.push(&bytes);
        }
        let arrived = self.adapter.transmitter.finish(self.now).filter(|_| !self.is_cut);
        if let Some(character) = arrived.and_then(|byte| self.interference.pass(byte)) {
            self.board.hear(character, self.now);
        }
        self.adapter.transmitter.begin(self.byte_time, self.now);
    }

    fn carry_to_program(&mut self) {
        self.board.advance(self.now);
        while let Some(output) = self.board.next_output() {
            if let Output::ByteEnds(byte) = output
                && !self.is_cut
                && let Some(character) = self.interference.pass(byte)
            {
                self.adapter.hear(character.byte, self.now);
            }
        }
    }
}
