//! A block stream in, WebSocket frames out: one for each block, which older peers too insist on.

use shvhub_protocol::framing::block;
use tungstenite::protocol::Role;
use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{CloseCode, Control, OpCode};

use super::{Backlog, Content, apply_mask};

/// About this much is taken at a time. The rest stays in the router's queue, where it is counted.
const BATCH: usize = 16 * 1024;

pub(super) struct Encoder {
    role: Role,
    content: Content,
    /// What the frame that has begun still lacks.
    missing: usize,
    mask: Option<[u8; 4]>,
    is_closed: bool,
    pub(super) output: Backlog,
}

impl Encoder {
    pub(super) fn new(role: Role, content: Content) -> Self {
        Self { role, content, missing: 0, mask: None, is_closed: false, output: Backlog::default() }
    }

    /// Whether a control frame could go out at once.
    pub(super) fn is_idle(&self) -> bool {
        self.missing == 0 && self.output.pending().is_empty() && !self.is_closed
    }

    /// Returns how much it has taken. That is nothing of a block whose length is cut off.
    pub(super) fn push(&mut self, bytes: &[u8]) -> usize {
        let mut rest = bytes;
        while !rest.is_empty() && self.output.bytes.len() < BATCH && !self.is_closed {
            if self.missing == 0 {
                let Ok((length, payload)) = block::split_length(rest) else { break };
                if self.content != Content::Blocks {
                    rest = payload;
                }
                self.begin_frame(OpCode::Data(self.content.opcode()), length as usize + rest.len() - payload.len());
            }
            let (piece, after) = rest.split_at(rest.len().min(self.missing).min(BATCH));
            self.add_payload(piece);
            rest = after;
        }
        bytes.len() - rest.len()
    }

    pub(super) fn pong(&mut self, payload: &[u8]) {
        self.add_control(Control::Pong, payload);
    }

    /// In the middle of a frame there is no way to say so.
    pub(super) fn close(&mut self, code: CloseCode) {
        if !std::mem::replace(&mut self.is_closed, true) && self.missing == 0 {
            self.add_control(Control::Close, &u16::from(code).to_be_bytes());
        }
    }

    fn add_control(&mut self, kind: Control, payload: &[u8]) {
        self.begin_frame(OpCode::Control(kind), payload.len());
        self.add_payload(payload);
    }

    fn begin_frame(&mut self, opcode: OpCode, length: usize) {
        (self.missing, self.mask) = (length, (self.role == Role::Client).then(rand::random));
        let header = FrameHeader { opcode, mask: self.mask, ..FrameHeader::default() };
        header.format(length as u64, &mut self.output.bytes).expect("a vector takes every write");
    }

    fn add_payload(&mut self, piece: &[u8]) {
        let start = self.output.bytes.len();
        self.output.bytes.extend_from_slice(piece);
        apply_mask(&mut self.mask, &mut self.output.bytes[start..]);
        self.missing -= piece.len();
    }
}
