//! A model of an RS-485 bus, exact to the byte.

mod live;
mod node;
mod pair;

use std::time::Duration;

pub use self::live::LiveBus;
pub use self::node::{MainLoop, Node};
use self::pair::{Pair, Sender};
use crate::adapter::{Adapter, Buffers};
use crate::board::Output;
use crate::wire::Character;

const STX: u8 = 0xa2;
/// What follows the STX of a Discover.
const DISCOVER: &[u8] = &[0x00, 0x00, 0x01];
const INVITE: &[u8] = &[0x00, 0x00, 0x06];
const DEFAULT_GLITCH_RATE: f64 = 0.05;

/// A bus in virtual time, with adapters for programs and places for simulated boards.
pub struct BusModel {
    now: Duration,
    byte_time: Duration,
    pair: Pair,
    glitch_rate: f64,
    /// The broker's last frame was an Invite.
    has_invited: bool,
    adapters: Vec<Buffers>,
    nodes: Vec<Option<Node>>,
    /// For each place, when its board has to be advanced.
    nodes_due: Vec<Duration>,
    first_node_due: Duration,
}

impl BusModel {
    /// An empty bus at 8N1. The seed decides what garbled bytes become, and where bit errors and
    /// glitches fall.
    pub fn new(baud: u32, adapters: &[Adapter], seed: u64) -> Self {
        let byte_time = Duration::from_secs(10) / baud;
        Self {
            now: Duration::ZERO,
            byte_time,
            pair: Pair::new(byte_time, seed),
            glitch_rate: DEFAULT_GLITCH_RATE,
            has_invited: false,
            adapters: adapters.iter().copied().map(Buffers::new).collect(),
            nodes: Vec::new(),
            nodes_due: Vec::new(),
            first_node_due: Duration::MAX,
        }
    }

    /// The time since it was made.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// How long one byte takes.
    pub fn byte_time(&self) -> Duration {
        self.byte_time
    }

    /// The chance for each bit to be wrong.
    pub fn set_bit_error_rate(&mut self, rate: f64) {
        self.pair.interference.set_bit_error_rate(rate);
    }

    /// The chance that a driver makes a false start bit when it turns on or off; 5 % unless set.
    pub fn set_glitch_rate(&mut self, rate: f64) {
        self.glitch_rate = rate;
    }

    /// How many bytes bit errors have hit.
    pub fn damaged_bytes(&self) -> u64 {
        self.pair.interference.damaged_bytes()
    }

    /// How often two senders overlapped that were not both answering a Discover or an Invite,
    /// leaving out the [`interruptions`](Self::interruptions).
    pub fn collisions_outside_discovery(&self) -> u64 {
        self.pair.unplanned_collisions()
    }

    /// How often an invited device overlapped with the broker's next frame, or with the answer to that.
    pub fn interruptions(&self) -> u64 {
        self.pair.interruptions()
    }

    /// Puts a board at a place and switches it on, or none. The one that was there loses power at once.
    pub fn plug(&mut self, place: usize, mut node: Option<Node>) {
        if place >= self.nodes.len() {
            self.nodes.resize_with(place + 1, || None);
            self.nodes_due.resize(place + 1, Duration::MAX);
        }
        self.pair.set_driver(Sender::Node(place), false);
        if let Some(node) = &mut node {
            node.board_mut().power_on(self.byte_time, self.now);
        }
        self.nodes[place] = node;
        self.nodes_due[place] = self.now;
        self.first_node_due = self.now;
    }

    /// The board at a place.
    pub fn node(&self, place: usize) -> Option<&Node> {
        self.nodes.get(place)?.as_ref()
    }

    /// A program writes to an adapter.
    pub fn write(&mut self, adapter: usize, bytes: &[u8]) {
        self.adapters[adapter].write(bytes, self.now);
    }

    /// Whether nobody is sending.
    pub fn is_wire_idle(&self) -> bool {
        self.pair.is_idle()
    }

    /// Makes every receiver hear a byte that nobody has sent, unless somebody is sending.
    pub fn add_stray_byte(&mut self, byte: u8, has_framing_error: bool) {
        if self.pair.is_idle() {
            self.spread(Character { byte, has_error: has_framing_error });
        }
    }

    /// When something happens next, unless a program writes first.
    pub fn next_due(&self) -> Duration {
        let others = self.adapters.iter().map(Buffers::next_due).chain(self.pair.next_due());
        others.fold(self.first_node_due, Duration::min).max(self.now)
    }

    /// Runs until `end`, or until an adapter hands bytes to its program.
    pub fn run_until(&mut self, end: Duration) -> Option<(usize, Vec<u8>)> {
        while self.next_due() <= end {
            self.now = self.next_due();
            if let Some(character) = self.pair.complete(self.now) {
                self.spread(character);
            }
            if self.first_node_due <= self.now {
                self.advance_nodes();
            }
            for index in 0..self.adapters.len() {
                self.advance_adapter(index);
                if let Some(bytes) = self.adapters[index].take_received(self.now) {
                    return Some((index, bytes));
                }
            }
        }
        self.now = self.now.max(end);
        None
    }

    fn spread(&mut self, character: Character) {
        for (index, buffers) in self.adapters.iter_mut().enumerate() {
            if buffers.adapter.echo || !self.pair.is_driving(Sender::Adapter(index)) {
                buffers.hear(character.byte, self.now);
            }
        }
        for (node, due) in self.nodes.iter_mut().zip(&mut self.nodes_due) {
            let Some(node) = node else { continue };
            node.board_mut().hear(character, self.now);
            *due = node.board().next_due();
            self.first_node_due = self.first_node_due.min(*due);
        }
    }

    fn advance_nodes(&mut self) {
        self.first_node_due = Duration::MAX;
        for place in 0..self.nodes.len() {
            if self.nodes_due[place] <= self.now {
                self.nodes_due[place] = self.advance_node(place);
            }
            self.first_node_due = self.first_node_due.min(self.nodes_due[place]);
        }
    }

    /// Returns when it is due again.
    fn advance_node(&mut self, place: usize) -> Duration {
        let Some(board) = self.nodes[place].as_mut().map(Node::board_mut) else { return Duration::MAX };
        board.advance(self.now);
        while let Some(output) = board.next_output() {
            match output {
                Output::DriverEnable(on) => {
                    self.pair.set_driver(Sender::Node(place), on);
                    if self.pair.interference.chance(self.glitch_rate) {
                        self.pair.glitch(self.now);
                    }
                }
                Output::ByteBegins(byte) => self.pair.begin_byte(Sender::Node(place), byte, self.now),
                Output::ByteEnds(_) => {}
            }
        }
        board.next_due()
    }

    /// An adapter turns its driver on for as long as it has bytes to send.
    fn advance_adapter(&mut self, index: usize) {
        let sender = Sender::Adapter(index);
        let buffers = &mut self.adapters[index];
        if let Some(bytes) = buffers.take_to_send(self.now) {
            let frame = bytes.iter().take(2).position(|&byte| byte == STX).map(|stx| &bytes[stx + 1..]);
            // The first adapter is the broker's.
            if let Some(frame) = frame.filter(|_| index == 0) {
                let is_invite = frame.starts_with(INVITE);
                let inviter = (is_invite || frame.starts_with(DISCOVER)).then_some(sender);
                self.pair.note_frame(inviter, std::mem::replace(&mut self.has_invited, is_invite));
                if !self.pair.is_driving(sender) && self.pair.interference.chance(self.glitch_rate) {
                    self.pair.glitch(self.now);
                }
            }
            buffers.transmitter.push(&bytes);
        }

        buffers.transmitter.finish(self.now);
        self.pair.set_driver(sender, buffers.transmitter.unsent() > 0);
        if let Some(byte) = buffers.transmitter.begin(self.byte_time, self.now) {
            self.pair.begin_byte(sender, byte, self.now);
        }
    }
}
