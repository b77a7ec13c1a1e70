use embedded_io::{Read, ReadReady, Write};

use super::{LinkError, SMALL_WRITE, at_most, transferred};
use crate::{Application, Device, Framing};

impl<A: Application, F: Framing, const C: usize, const L: usize, const S: usize> Device<'_, A, F, C, L, S> {
    /// One turn of a polling main loop: takes waiting input up to the end of a message, and writes
    /// all output. It waits for the port to accept what is written, and never for input.
    ///
    /// Returns for how many milliseconds the loop may sleep, unless a byte arrives first.
    pub fn service<P: Read + ReadReady + Write>(&mut self, port: &mut P, now: u32) -> Result<u32, LinkError<P::Error>> {
        let handled_before = self.messages_handled();
        let mut chunk = [0; 16];
        let mut input: &[u8] = &[];
        // Noise is no message, and must not keep the main loop waiting either.
        let mut reads_left = u8::MAX;
        loop {
            input = input.get(self.receive(input, now)..).unwrap_or_default();

            // Input goes before the device's own signals, or those would let the UART overrun.
            let wants_input = input.is_empty() && self.messages_handled() == handled_before && reads_left > 0;
            if wants_input && self.output().is_empty() && port.read_ready()? {
                let count = transferred(port.read(&mut chunk))?;
                input = at_most(&chunk, count);
                reads_left -= 1;
                continue;
            }

            let sleep = self.poll(now);
            if self.wants_new_link() {
                return Err(LinkError::Closed);
            }
            if self.output().is_empty() && input.is_empty() {
                return Ok(if reads_left == u8::MAX { sleep } else { 0 });
            }
            self.write_output(port)?;
        }
    }

    fn write_output<P: Write>(&mut self, port: &mut P) -> Result<(), LinkError<P::Error>> {
        let most = if F::IS_LINE { SMALL_WRITE } else { usize::MAX };
        while !self.output().is_empty() {
            let count = transferred(port.write(at_most(self.output(), most)))?;
            self.sent(count);
        }
        Ok(port.flush()?)
    }
}
