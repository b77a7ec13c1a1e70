//! WebSocket frames in, a block stream out.

use std::io::{self, Cursor};

use shvhub_protocol::framing::block;
use tungstenite::error::ProtocolError;
use tungstenite::protocol::Role;
use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{CloseCode, Control, Data, OpCode};

use super::{Backlog, Content, apply_mask};

const LONGEST_HEADER: usize = 14;
const LARGEST_CONTROL: usize = 125;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Message {
    None,
    Passing,
    /// A block starts with its length, and that of a fragmented message is known only at its end.
    Collecting,
    Skipping,
    /// The peer has sent Close.
    NoMore,
}

pub(super) struct Decoder {
    role: Role,
    content: Content,
    /// Collecting ends past this size.
    pub(super) limit: usize,
    /// The header so far, or the payload so far of a control frame.
    scratch: Vec<u8>,
    /// The frame that has begun, and how much of it is missing.
    frame: Option<(FrameHeader, usize)>,
    message: Message,
    fragments: Vec<u8>,
    pub(super) output: Backlog,
    /// Only the newest needs an answer, so none pile up for a peer that does not read.
    pub(super) ping: Option<Vec<u8>>,
    /// What our Close says, if the link ends now (RFC 6455, section 7.4.1).
    pub(super) close_code: CloseCode,
}

impl Decoder {
    pub(super) fn new(role: Role, content: Content) -> Self {
        Self {
            role,
            content,
            limit: 0,
            scratch: Vec::new(),
            frame: None,
            message: Message::None,
            fragments: Vec::new(),
            output: Backlog::default(),
            ping: None,
            close_code: CloseCode::Normal,
        }
    }

    pub(super) fn held(&self) -> usize {
        self.fragments.len() + self.output.bytes.len()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.message == Message::NoMore
    }

    /// Takes any split of the input.
    pub(super) fn push(&mut self, mut input: &[u8]) -> io::Result<()> {
        if self.message == Message::Collecting && self.fragments.len() > self.limit {
            // This much is enough for the reader to refuse it as too large.
            self.pass_fragments();
            self.message = Message::Skipping;
            self.close_code = CloseCode::Size;
        }
        while !input.is_empty() && !self.is_closed() {
            let Some((mut header, missing)) = self.next_frame(&mut input)? else { break };
            let (payload, rest) = input.split_at(missing.min(input.len()));
            input = rest;
            let into = match (header.opcode, self.message) {
                (OpCode::Control(_), _) => Some(&mut self.scratch),
                (_, Message::Collecting) => Some(&mut self.fragments),
                (_, Message::Passing) => Some(&mut self.output.bytes),
                _ => None,
            };
            if let Some(into) = into {
                let start = into.len();
                into.extend_from_slice(payload);
                apply_mask(&mut header.mask, &mut into[start..]);
            }
            match missing - payload.len() {
                0 => self.end_frame(&header)?,
                missing => self.frame = Some((header, missing)),
            }
        }
        Ok(())
    }

    fn next_frame(&mut self, input: &mut &[u8]) -> io::Result<Option<(FrameHeader, usize)>> {
        if self.frame.is_some() {
            return Ok(self.frame.take());
        }
        let earlier = self.scratch.len();
        self.scratch.extend_from_slice(&input[..input.len().min(LONGEST_HEADER)]);
        let mut cursor = Cursor::new(&self.scratch);
        let Some((header, length)) = FrameHeader::parse(&mut cursor)
            .inspect_err(|_| self.close_code = CloseCode::Protocol)
            .map_err(io::Error::other)?
        else {
            return Ok(None);
        };
        *input = &input[cursor.position() as usize - earlier..];
        self.scratch.clear();
        let length = usize::try_from(length).map_err(|_| self.fail(CloseCode::Size, "a frame is too large"))?;
        self.check(&header, length).map_err(|error| self.fail(CloseCode::Protocol, error))?;
        match header.opcode {
            OpCode::Control(_) | OpCode::Data(Data::Continue) => {}
            OpCode::Data(kind) if kind == self.content.opcode() => self.begin_message(header.is_final, length),
            OpCode::Data(_) => return Err(self.fail(CloseCode::Unsupported, "a message is of the wrong type")),
        }
        Ok(Some((header, length)))
    }

    fn fail(&mut self, code: CloseCode, problem: impl ToString) -> io::Error {
        self.close_code = code;
        io::Error::other(problem.to_string())
    }

    /// The peer's code is given back to it.
    fn read_close(&mut self) -> io::Result<()> {
        let code = match std::mem::take(&mut self.scratch)[..] {
            [] => CloseCode::Normal,
            [_] => return Err(self.fail(CloseCode::Protocol, "a Close has half a code")),
            [_, _, ref reason @ ..] if str::from_utf8(reason).is_err() => {
                return Err(self.fail(CloseCode::Invalid, "the reason of a Close is not UTF-8"));
            }
            [high, low, ..] => u16::from_be_bytes([high, low]).into(),
        };
        if !code.is_allowed() {
            return Err(self.fail(CloseCode::Protocol, "a Close has a code that must not be sent"));
        }
        self.close_code = code;
        self.message = Message::NoMore;
        Ok(())
    }

    fn check(&self, header: &FrameHeader, length: usize) -> Result<(), ProtocolError> {
        Err(match (header.opcode, self.message) {
            _ if header.rsv1 || header.rsv2 || header.rsv3 => ProtocolError::NonZeroReservedBits,
            _ if self.role == Role::Server && header.mask.is_none() => ProtocolError::UnmaskedFrameFromClient,
            _ if self.role == Role::Client && header.mask.is_some() => ProtocolError::MaskedFrameFromServer,
            (OpCode::Control(_), _) if !header.is_final => ProtocolError::FragmentedControlFrame,
            (OpCode::Control(_), _) if length > LARGEST_CONTROL => ProtocolError::ControlFrameTooBig,
            (OpCode::Data(Data::Continue), Message::None) => ProtocolError::UnexpectedContinueFrame,
            (OpCode::Control(_) | OpCode::Data(Data::Continue), _) | (_, Message::None) => return Ok(()),
            (OpCode::Data(kind), _) => ProtocolError::ExpectedFragment(kind),
        })
    }

    fn begin_message(&mut self, is_whole: bool, length: usize) {
        // A reader skips a message that is a little too large, and ends the link for one that is far too large.
        let is_too_large = self.limit > 0 && length > self.limit && self.content != Content::Blocks;
        self.close_code = if is_too_large { CloseCode::Size } else { CloseCode::Normal };
        self.message = match self.content {
            Content::Blocks => Message::Passing,
            _ if is_whole => {
                block::write_length(length, &mut self.output.bytes);
                Message::Passing
            }
            _ => Message::Collecting,
        };
    }

    fn end_frame(&mut self, header: &FrameHeader) -> io::Result<()> {
        match header.opcode {
            OpCode::Control(Control::Ping) => self.ping = Some(std::mem::take(&mut self.scratch)),
            OpCode::Control(Control::Close) => self.read_close()?,
            OpCode::Control(_) => self.scratch.clear(),
            OpCode::Data(_) if header.is_final => {
                if self.message == Message::Collecting {
                    self.pass_fragments();
                }
                self.message = Message::None;
            }
            OpCode::Data(_) => {}
        }
        Ok(())
    }

    fn pass_fragments(&mut self) {
        block::write_length(self.fragments.len(), &mut self.output.bytes);
        self.output.bytes.extend(std::mem::take(&mut self.fragments));
    }
}
