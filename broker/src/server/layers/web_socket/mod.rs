//! WebSocket, made to look like a stream with block framing.
//!
//! tungstenite does the handshake and the frame headers. Payloads go past it, as it would allocate
//! each from its declared length, keep that room for good, and read fragments without a pause.

mod decoder;
mod encoder;
mod handshake;
#[cfg(test)]
mod tests;

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tungstenite::protocol::Role;
use tungstenite::protocol::frame::coding::{CloseCode, Data};

use self::decoder::Decoder;
use self::encoder::Encoder;
#[cfg(feature = "console")]
pub(crate) use self::handshake::refusal_of_upgrade;
pub(crate) use self::handshake::{accept, connect};
use crate::server::stream::Stream;

/// What the WebSocket messages hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Content {
    /// An SHV message each, as the subprotocol `shv3` has it.
    Messages,
    /// Pieces of a block stream, as in SHV 2.
    Blocks,
    /// A block of text each. Checking its UTF-8 is left to the reader.
    #[cfg(feature = "console")]
    Text,
}

impl Content {
    fn opcode(self) -> Data {
        match self {
            Self::Messages | Self::Blocks => Data::Binary,
            #[cfg(feature = "console")]
            Self::Text => Data::Text,
        }
    }
}

/// The console's socket, after its HTTP upgrade.
#[cfg(feature = "console")]
pub(crate) fn with_text(stream: Box<dyn Stream>) -> Box<dyn Stream> {
    Box::new(WebSocket::new(stream, Role::Server, Content::Text))
}

/// Gives a fuzzer's bytes to the decoder, in the pieces that it has chosen.
#[cfg(feature = "fuzzing")]
pub fn fuzz_web_socket(choice: u8, pieces: &[&[u8]]) {
    let role = if choice & 1 == 0 { Role::Server } else { Role::Client };
    let mut decoder =
        Decoder::new(role, [Content::Messages, Content::Blocks, Content::Text][usize::from(choice >> 1) % 3]);
    decoder.limit = 1024;
    drop(pieces.iter().try_for_each(|piece| decoder.push(piece)));
    assert!(decoder.output.pending().len() <= 2 * pieces.concat().len(), "memory follows the bytes that arrive");
}

/// Bytes that wait to be passed on. Their room is given back with the last of them.
#[derive(Default)]
struct Backlog {
    bytes: Vec<u8>,
    start: usize,
}

impl Backlog {
    fn pending(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start == self.bytes.len() {
            *self = Self::default();
        }
    }
}

/// Masks, or unmasks, the next bytes of a payload, and turns the mask on for those after them.
fn apply_mask(mask: &mut Option<[u8; 4]>, bytes: &mut [u8]) {
    let Some(mask) = mask else { return };
    let (words, rest) = bytes.as_chunks_mut();
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(*mask)).to_ne_bytes();
    }
    rest.iter_mut().zip(*mask).for_each(|(byte, mask)| *byte ^= mask);
    mask.rotate_left(rest.len());
}

struct WebSocket {
    stream: Box<dyn Stream>,
    decoder: Decoder,
    encoder: Encoder,
}

impl WebSocket {
    fn new(stream: Box<dyn Stream>, role: Role, content: Content) -> Self {
        Self { stream, decoder: Decoder::new(role, content), encoder: Encoder::new(role, content) }
    }

    /// Writes what has been encoded, and any pong that is due.
    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            if let Some(ping) = self.decoder.ping.take_if(|_| self.encoder.is_idle()) {
                self.encoder.pong(&ping);
            }
            if self.encoder.output.pending().is_empty() {
                return Poll::Ready(Ok(()));
            }
            match ready!(Pin::new(&mut self.stream).poll_write(context, self.encoder.output.pending()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.encoder.output.consume(count),
            }
        }
    }
}

impl Stream for WebSocket {
    fn is_still_trusted(&mut self) -> bool {
        self.stream.is_still_trusted()
    }

    fn note_going_away(&mut self) {
        self.decoder.close_code = CloseCode::Away;
    }

    fn limit_messages(&mut self, size: usize) {
        self.decoder.limit = size;
    }

    fn held(&self) -> usize {
        self.decoder.held()
    }
}

impl AsyncRead for WebSocket {
    /// Reads once, so that frames which yield nothing use up the peer's share like any others.
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.decoder.output.pending().is_empty() && !self.decoder.is_closed() {
            let mut frames = ReadBuf::new(buffer.initialize_unfilled());
            ready!(Pin::new(&mut self.stream).poll_read(context, &mut frames))?;
            if frames.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
            self.decoder.push(frames.filled())?;
            if self.decoder.ping.is_some() {
                let _ = self.as_mut().poll_flush(context)?;
            }
        }
        let count = self.decoder.output.pending().len().min(buffer.remaining());
        if count == 0 && !self.decoder.is_closed() {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        buffer.put_slice(&self.decoder.output.pending()[..count]);
        self.decoder.output.consume(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for WebSocket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        ready!(self.poll_send(context))?;
        Poll::Ready(Ok(self.encoder.push(bytes)))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let code = self.decoder.close_code;
        self.encoder.close(code);
        self.poll_flush(context)
    }
}

impl Drop for WebSocket {
    /// A peer that has sent Close gets its answers first, so ours can only go now.
    fn drop(&mut self) {
        let _ = Pin::new(self).poll_shutdown(&mut Context::from_waker(Waker::noop()));
    }
}
