//! Runs the test scenarios on a board, or a simulated RS-485 bus.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Parser};
use shvhub_device::Login;
use shvhub_hil::{Adapter, BusModel, Endpoint, LiveBus, Node, Rig, SCENARIOS, VirtualPort};

/// Hardware in the loop for shvhub.
#[derive(Parser)]
#[command(name = "shvhub-hil", version)]
enum Command {
    /// Test a board on a serial port: login, calls, signals, a file, broker restart, watchdog, reset
    ///
    /// The board needs a settable Bool property `led` and `.device:reset`. Its file node `firmware`,
    /// if it has one, is overwritten.
    Board(Board),
    /// Simulate an RS-485 bus with devices on it, behind a virtual serial port
    Bus(Bus),
}

#[derive(Args)]
struct Account {
    /// The line's speed
    #[arg(long, default_value_t = 115_200, value_parser = clap::value_parser!(u32).range(50..))]
    baud: u32,
    /// The user that devices log in as
    #[arg(long, env = "SHV_USER")]
    user: String,
    /// That user's password
    #[arg(long, env = "SHV_PASSWORD", hide_env_values = true)]
    password: String,
}

#[derive(Args)]
struct Board {
    /// Such as /dev/ttyACM0
    port: PathBuf,
    #[command(flatten)]
    account: Account,
    /// Test against this pyshvbroker program instead of shvhub
    #[arg(long, value_name = "PROGRAM")]
    pyshvbroker: Option<PathBuf>,
}

impl Board {
    fn run(self) -> Result<()> {
        let Account { baud, user, password } = &self.account;
        let mut rig = Rig::new(Endpoint::serial(&self.port, *baud)?, user, password, self.pyshvbroker.as_deref())?;
        for (name, scenario) in SCENARIOS {
            let remark =
                scenario(&mut rig).with_context(|| format!("{name} failed; the broker logged:\n{}", rig.log()))?;
            println!("{name:<18} {}", if remark.is_empty() { "passed" } else { remark });
        }
        Ok(())
    }
}

#[derive(Args)]
struct Bus {
    /// How many; their device IDs are node-00 upward
    #[arg(long, default_value_t = 32)]
    devices: u16,
    /// Becomes a symlink to the port
    #[arg(long, value_name = "PATH")]
    link: PathBuf,
    #[command(flatten)]
    account: Account,
    /// The adapter hands over bytes in clumps, this many milliseconds apart
    #[arg(long, value_name = "MS", default_value_t = 0)]
    adapter_delay: u16,
    /// The adapter receives what it sends
    #[arg(long)]
    echo: bool,
    /// The chance for each bit to be wrong, such as 1e-5
    #[arg(long, value_name = "RATE", default_value_t = 0.0)]
    bit_error_rate: f64,
}

impl Bus {
    fn run(self) -> Result<()> {
        anyhow::ensure!((0.0..=1.0).contains(&self.bit_error_rate), "the bit error rate is from 0 to 1");
        let port = VirtualPort::plug(&self.link)?;
        println!("{} devices wait on rs485:{}?baudrate={}", self.devices, self.link.display(), self.account.baud);
        let _bus = LiveBus::start(move || self.model(), vec![port.device_end()?]);
        loop {
            std::thread::park();
        }
    }

    fn model(self) -> BusModel {
        let adapter = Adapter { delay: Duration::from_millis(self.adapter_delay.into()), echo: self.echo };
        let mut model = BusModel::new(self.account.baud, &[adapter], 0);
        model.set_bit_error_rate(self.bit_error_rate);
        let login = Login::sha1(self.account.user.leak(), self.account.password.leak()).idle_timeout(180);
        for number in 0..self.devices {
            let login = login.device_id(format!("node-{number:02}").leak());
            model.plug(number.into(), Some(Node::new(number.into(), login)));
        }
        model
    }
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Board(board) => board.run(),
        Command::Bus(bus) => bus.run(),
    }
}
