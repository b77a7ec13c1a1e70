//! `release` and `resume`: lending a serial port to a flasher or a terminal.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use rustix::process::{Pid, Signal, kill_process};
use shvhub_chainpack::Value;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;

use super::broker::Broker;
use super::output;

const PING_PERIOD: Duration = Duration::from_secs(20);

#[derive(Args)]
pub(super) struct Release {
    /// The port, under any of its names
    port: String,
    /// Run this, and take the port back when it ends
    #[arg(last = true)]
    command: Vec<OsString>,
}

#[derive(Args)]
pub(super) struct Resume {
    /// The port, under any of its names
    port: String,
}

/// The command that was run has failed, and has said why. The program exits with its status.
#[derive(Debug)]
pub(super) struct CommandFailed(ExitStatus);

impl CommandFailed {
    /// As a shell reports it.
    pub(super) fn code(&self) -> u8 {
        self.0.code().or(self.0.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
    }
}

impl std::fmt::Display for CommandFailed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the command has failed ({}); the broker has the port again", self.0)
    }
}

impl std::error::Error for CommandFailed {}

/// The broker has another working folder. A line's name, as `lines` shows it, is taken too.
fn absolute(port: &str) -> Result<String> {
    let path = ["serial:", "tty:", "rs485:"].iter().find_map(|scheme| port.strip_prefix(scheme)).unwrap_or(port);
    let path = std::path::absolute(path).context("name a port, such as /dev/ttyACM0")?;
    Ok(path.to_string_lossy().into())
}

impl Release {
    pub(super) async fn run(self, broker: &mut Broker) -> Result<()> {
        let path = absolute(&self.port)?;
        let Some((program, arguments)) = self.command.split_first() else {
            broker.call(".broker", "releasePort", path.as_str()).await?;
            output::note(&format!("{path} is free; `shvhub resume` takes it back"));
            return Ok(());
        };

        // Tied to this session, so that the port comes back even if this program is killed.
        broker.call(".broker", "releasePort", Value::List(vec![path.as_str().into(), true.into()])).await?;
        let mut command = Command::new(program);
        command.args(arguments);
        let status = run_to_its_end(command, broker).await;
        let resumed = broker.call(".broker", "resumePort", path.as_str()).await;

        let status = status.with_context(|| format!("cannot run {}", program.display()))?;
        resumed?;
        if status.success() { Ok(()) } else { Err(CommandFailed(status).into()) }
    }
}

async fn run_to_its_end(mut command: Command, broker: &mut Broker) -> Result<ExitStatus> {
    // Ctrl-C reaches the command too, which may want the port a moment longer, or to carry on.
    let _interrupts = signal(SignalKind::interrupt())?;
    let mut terminations = signal(SignalKind::terminate())?;
    let mut child = command.spawn()?;
    let process = Pid::from_child(&child);
    let mut running = spawn_blocking(move || child.wait());
    loop {
        tokio::select! {
            // Ending at once would give the broker a port that the command still uses.
            _ = terminations.recv() => kill_process(process, Signal::TERM).unwrap_or_default(),
            status = &mut running => return Ok(status??),
            () = tokio::time::sleep(PING_PERIOD) => drop(broker.call(".app", "ping", Value::Null).await),
        }
    }
}

impl Resume {
    pub(super) async fn run(self, broker: &mut Broker) -> Result<()> {
        let path = absolute(&self.port)?;
        let was_released = broker.call(".broker", "resumePort", path.as_str()).await? == Value::Bool(true);
        output::note(&if was_released {
            format!("{path} is the broker's again")
        } else {
            format!("{path} was not released")
        });
        Ok(())
    }
}
