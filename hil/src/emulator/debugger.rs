//! As much of GDB's remote protocol as it takes to write flash, and to stop at a write to a register.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::{Endpoint, PATIENCE, wait_for};

pub(super) struct Debugger(Endpoint);

impl Debugger {
    /// The board stands still from now on.
    pub(super) fn attach(socket: &Path) -> Result<Self> {
        let mut debugger = Self(wait_for("QEMU's debugger", || Endpoint::unix(socket).ok())?);
        // A board that was running first reports its stop.
        debugger.send("qAttached")?;
        while debugger.receive()? != "1" {}
        Ok(debugger)
    }

    fn send(&mut self, packet: &str) -> Result<()> {
        let checksum = packet.bytes().fold(0, u8::wrapping_add);
        Ok(self.0.write_all(format!("${packet}#{checksum:02x}").as_bytes())?)
    }

    fn receive(&mut self) -> Result<String> {
        let (mut text, mut byte) = (String::new(), [0]);
        while text.chars().rev().nth(2) != Some('#') {
            ensure!(self.0.read_within(&mut byte, PATIENCE)? == 1, "QEMU has ended");
            text.push(byte[0].into());
        }
        Ok(text[..text.len() - 3].trim_start_matches(['+', '$']).into())
    }

    fn ask(&mut self, packet: &str) -> Result<()> {
        self.send(packet)?;
        let answer = self.receive()?;
        ensure!(answer.starts_with(['O', 'T']), "QEMU answers {answer:?}");
        Ok(())
    }

    pub(super) fn write(&mut self, address: u32, bytes: &[u8]) -> Result<()> {
        for (address, piece) in (address..).step_by(1024).zip(bytes.chunks(1024)) {
            let digits: String = piece.iter().map(|byte| format!("{byte:02x}")).collect();
            self.ask(&format!("M{address:x},{:x}:{digits}", piece.len()))?;
        }
        Ok(())
    }

    /// Stops just before the `nth` write to the word at `address`.
    pub(super) fn run_to_write(&mut self, address: u32, nth: usize) -> Result<()> {
        for _ in 0..nth {
            for packet in ["s", &format!("Z2,{address:x},4"), "c", &format!("z2,{address:x},4")] {
                self.ask(packet)?;
            }
        }
        Ok(())
    }

    /// The board runs on.
    pub(super) fn detach(mut self) -> Result<()> {
        self.ask("D")
    }
}
