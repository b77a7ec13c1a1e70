//! Tools for testing shvhub with the operating system in the loop: virtual serial ports, a cable
//! that can be cut, a raw SHV peer, broker processes, and firmware in an emulator. Also models in
//! virtual time: of a board with its UART, of a serial line, and of an RS-485 bus.

mod adapter;
mod board;
mod broker;
mod bus;
mod cable;
mod emulator;
mod line;
mod peer;
mod port;
mod process;
mod scenarios;
mod sensor;
mod transmitter;
mod wire;

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

pub use crate::adapter::Adapter;
pub use crate::board::{Board, Hal, Peripherals};
pub use crate::broker::{Broker, shvhub_program};
pub use crate::bus::{BusModel, LiveBus, MainLoop, Node};
pub use crate::cable::Cable;
pub use crate::emulator::{Emulator, Firmware};
pub use crate::line::LineModel;
pub use crate::peer::Peer;
pub use crate::port::{Endpoint, VirtualPort};
pub use crate::process::Process;
pub use crate::scenarios::{Rig, SCENARIOS, Scenario};
pub use crate::sensor::Sensor;

/// How long anything is waited for. It only runs out when something is broken.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Asks `probe` again and again until it has something.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return Ok(found);
        }
        if Instant::now() > deadline {
            bail!("gave up waiting for {what}");
        }
        sleep(Duration::from_millis(10));
    }
}

/// Waits until `condition` holds.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) -> Result<()> {
    wait_for(what, || condition().then_some(()))
}
