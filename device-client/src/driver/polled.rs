use core::ops::Range;
use core::task::Poll;

use embassy_futures::{block_on, poll_once};

/// Gives an asynchronous UART to a polling main loop, with no executor.
///
/// embassy-nrf's `BufferedUarte` has no blocking traits. embassy-rp's `BufferedUart` has, but after
/// a line error it stops receiving, and those traits give no quick way to start it again.
///
/// The port's `read` has to be cancel-safe, as those of buffered UARTs are.
#[derive(Debug)]
pub struct Polled<P> {
    port: P,
    /// What `read_ready` has had to read in order to know.
    input: [u8; 16],
    unread: Range<usize>,
    has_ended: bool,
}

impl<P> Polled<P> {
    /// Wraps `port`.
    pub fn new(port: P) -> Self {
        Self { port, input: [0; 16], unread: 0..0, has_ended: false }
    }
}

impl<P: embedded_io::ErrorType> embedded_io::ErrorType for Polled<P> {
    type Error = P::Error;
}

impl<P: embedded_io_async::Read> embedded_io::ReadReady for Polled<P> {
    fn read_ready(&mut self) -> Result<bool, P::Error> {
        if !self.unread.is_empty() || self.has_ended {
            return Ok(true);
        }
        let Poll::Ready(count) = poll_once(self.port.read(&mut self.input)) else { return Ok(false) };
        self.unread = 0..count?;
        self.has_ended = self.unread.is_empty();
        Ok(true)
    }
}

impl<P: embedded_io_async::Read> embedded_io::Read for Polled<P> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, P::Error> {
        if buffer.is_empty() || core::mem::take(&mut self.has_ended) {
            return Ok(0);
        }
        if self.unread.is_empty() {
            return block_on(self.port.read(buffer));
        }
        let mut unread = self.input.get(self.unread.clone()).unwrap_or_default();
        let Ok(count) = embedded_io::Read::read(&mut unread, buffer);
        self.unread.start += count;
        Ok(count)
    }
}

impl<P: embedded_io_async::Write> embedded_io::Write for Polled<P> {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, P::Error> {
        block_on(self.port.write(bytes))
    }

    fn flush(&mut self) -> Result<(), P::Error> {
        block_on(self.port.flush())
    }
}
