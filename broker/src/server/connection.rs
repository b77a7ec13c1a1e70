//! One link's stream, and the bytes on their way between that and the router.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::backlog::Turn;
use super::clock::now;
use super::stream::Stream;
use crate::router::{LinkId, Now, Router};

/// A turn is over after the message during which so much time has passed.
const TURN_TIME: Duration = Duration::from_millis(1);
/// A stream may give a few bytes at a time.
const READS_PER_TURN: usize = 64;
/// How many pieces of a queue one system call is given.
const SLICES_PER_WRITE: usize = 64;

/// Why a turn is over.
pub(super) enum Outcome {
    /// The stream wakes the hub when there is more.
    Drained,
    HasMore,
    Ended(Option<io::Error>),
}

pub(super) struct Connection {
    id: LinkId,
    stream: Box<dyn Stream>,
    waker: Waker,
    /// What was read, and found no time in its turn.
    unrouted: Vec<u8>,
    /// Writing has failed, so the link ends when that is routed.
    failure: Option<io::Error>,
}

impl Connection {
    pub(super) fn new(id: LinkId, stream: Box<dyn Stream>, waker: Waker) -> Self {
        Self { id, stream, waker, unrouted: Vec::new(), failure: None }
    }

    pub(super) fn stream(&mut self) -> &mut dyn Stream {
        &mut *self.stream
    }

    /// Reads up to the size of `buffer`. The read after a short one mostly costs no system call, and
    /// is what asks for a wake-up.
    pub(super) fn take_turn(&mut self, router: &mut Router, buffer: &mut [u8]) -> (Turn, Outcome) {
        let (mut turn, mut ends) = (Turn::default(), None);
        if !self.unrouted.is_empty() {
            let unrouted = std::mem::take(&mut self.unrouted);
            turn.is_out_of_time = self.route(router, &unrouted, &mut ends);
        }
        if self.unrouted.is_empty() && self.failure.is_some() {
            return (turn, Outcome::Ended(self.failure.take()));
        }

        for _ in 0..READS_PER_TURN {
            if turn.is_out_of_time || turn.bytes_read == buffer.len() {
                break;
            }
            let mut room = ReadBuf::new(&mut buffer[turn.bytes_read..]);
            match self.read(router, &mut room) {
                Poll::Pending => return (turn, Outcome::Drained),
                Poll::Ready(Ok(())) if !room.filled().is_empty() => {
                    turn.bytes_read += room.filled().len();
                    turn.is_out_of_time = self.route(router, room.filled(), &mut ends);
                }
                Poll::Ready(ended) => return (turn, Outcome::Ended(ended.err())),
            }
        }
        (turn, Outcome::HasMore)
    }

    fn read(&mut self, router: &mut Router, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.stream.limit_messages(router.message_limit(self.id));
        let polled = Pin::new(&mut self.stream).poll_read(&mut Context::from_waker(&self.waker), into);
        router.held_by_transport(self.id, self.stream.held());
        polled
    }

    /// Returns whether the turn's time is up. That starts with its first bytes.
    fn route(&mut self, router: &mut Router, mut bytes: &[u8], turn_ends: &mut Option<Instant>) -> bool {
        // The time after the read, since the program may have been stopped just before it.
        let mut time = now();
        let turn_ends = *turn_ends.get_or_insert(time.monotonic + TURN_TIME);
        loop {
            bytes = router.receive(self.id, bytes, time);
            time.monotonic = Instant::now();
            if time.monotonic >= turn_ends {
                self.unrouted = bytes.into();
                router.held_by_transport(self.id, self.stream.held() + bytes.len());
                return true;
            }
            if bytes.is_empty() {
                return false;
            }
        }
    }

    /// Returns false when it first fails. The link then needs turns until it has ended.
    pub(super) fn write(&mut self, router: &mut Router, buffer: &mut [u8], time: Now) -> bool {
        if self.failure.is_some() {
            return true;
        }
        let Err(error) = self.write_all_there_is(router, time) else { return true };
        self.failure = Some(error);

        // A peer that has left may have sent messages that still wait for their turn.
        let mut last_input = ReadBuf::new(buffer);
        let _ = self.read(router, &mut last_input);
        self.unrouted.extend_from_slice(last_input.filled());
        false
    }

    fn write_all_there_is(&mut self, router: &mut Router, time: Now) -> io::Result<()> {
        let mut context = Context::from_waker(&self.waker);
        loop {
            let slices: SmallVec<[_; 8]> = router.output(self.id).take(SLICES_PER_WRITE).map(IoSlice::new).collect();
            let stream = Pin::new(&mut self.stream);
            let polled = match &slices[..] {
                [] => break,
                [only] => stream.poll_write(&mut context, only),
                several => stream.poll_write_vectored(&mut context, several),
            };
            drop(slices);
            match polled? {
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(count) => router.written(self.id, count, time),
                Poll::Pending => return Ok(()),
            }
        }
        // TLS and WebSocket keep what the socket has not taken yet.
        let _ = Pin::new(&mut self.stream).poll_flush(&mut context)?;
        Ok(())
    }

    /// Tries once to write the last bytes.
    pub(super) fn close(mut self, last_bytes: &[u8]) {
        let context = &mut Context::from_waker(Waker::noop());
        if !last_bytes.is_empty() {
            let _ = Pin::new(&mut self.stream).poll_write(context, last_bytes);
        }
        let _ = Pin::new(&mut self.stream).poll_shutdown(context);
    }
}
