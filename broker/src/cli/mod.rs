//! The command line.

mod advice;
mod broker;
mod browse;
mod call_all;
mod check;
mod convert;
mod demo;
mod devices;
mod first_board;
#[cfg(feature = "fleet")]
mod fleet;
#[cfg(feature = "history")]
mod history;
mod init;
mod listings;
mod log;
mod output;
mod ports;
mod release;
mod serve;
mod set;
mod status;
mod target;
mod tokens;
mod transfer;
mod tree;
#[cfg(feature = "update")]
mod update;
mod users;
mod watch;
mod why;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};

use self::broker::Broker;
use self::output::Output;
use crate::{config, store};

/// A Silicon Heaven RPC broker for gateways, and the commands to work with it.
#[derive(Parser)]
#[command(name = "shvhub", version)]
struct CommandLine {
    /// The broker's state and admin socket [default: ~/.local/state/shvhub]
    #[arg(long, global = true, value_name = "DIR", env = "SHVHUB_STATE_DIR", help_heading = "Finding the broker")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    remote: Remote,
    /// Print JSON instead of CPON or tables
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Finding the broker")]
struct Remote {
    /// Connect here instead of to the admin socket, as in tcp://USER@HOST?password=PASSWORD
    #[arg(long, global = true, env = "SHVHUB_URL", hide_env_values = true)]
    url: Option<String>,
    /// How long to wait for each answer
    #[arg(long, global = true, value_name = "SECONDS", default_value = "10", value_parser = config::parse_duration)]
    timeout: Duration,
}

#[derive(Subcommand)]
enum Command {
    /// Run the broker
    Serve(serve::Serve),
    /// Write a commented configuration with random passwords
    Init(init::Init),
    /// Check a configuration file
    Check(check::Check),
    /// Convert values between ChainPack, CPON and JSON
    Convert(convert::Convert),
    /// List this machine's serial ports, each with a line for the configuration
    Ports,
    /// Copy the state to a file, also while the broker runs
    Backup {
        file: PathBuf,
        /// Also copy the history, to this file
        #[cfg(feature = "history")]
        #[arg(long, value_name = "FILE")]
        history: Option<PathBuf>,
    },
    /// Print completions for a shell
    #[cfg(feature = "manual")]
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[cfg(feature = "manual")]
    Man { folder: PathBuf },
    #[command(flatten)]
    Broker(ClientCommand),
}

#[derive(Subcommand)]
enum ClientCommand {
    /// Call a method and print its result
    Call(browse::Call),
    /// Set a property, reading the value by the property's type
    Set(set::Set),
    /// List a node's children
    Ls(browse::Node),
    /// List a node's methods
    Dir(browse::Node),
    /// Show the nodes below a path, with the values of properties
    Tree(tree::Tree),
    /// Print signals as they come
    Watch(watch::Watch),
    /// Sum up listeners, lines, uplinks and refused logins; it fails if something is wrong
    Status,
    /// Name the rule that decides whether a user may call a method
    Why(why::Why),
    /// List the devices that have been mounted, the missing ones too; label and forget them
    #[cfg(feature = "fleet")]
    Fleet(fleet::Fleet),
    /// Update the firmware of the devices that match a pattern
    #[cfg(feature = "update")]
    Update(update::Update),
    /// Print the signals that were recorded at and below a path
    #[cfg(feature = "history")]
    History(history::History),
    /// List who is logged in
    Clients,
    /// List the serial lines and RS-485 buses with their state, traffic and errors
    Lines,
    /// Free a serial port for a flasher or a terminal
    Release(release::Release),
    /// Take a released port back
    Resume(release::Resume),
    /// Fetch a file from a device
    Get(transfer::Get),
    /// Send a file to a device
    Put(transfer::Put),
    /// Create, list, inspect and revoke tokens
    #[command(subcommand)]
    Token(tokens::Token),
    /// List and forget enrolled devices
    #[command(subcommand)]
    Device(devices::Device),
    /// Approve or reject devices that have no credentials
    #[command(subcommand)]
    Quarantine(devices::Quarantine),
    /// Manage the users in the state
    #[command(subcommand)]
    User(users::User),
    /// Read the configuration, keys and certificates again
    Reload,
}

/// Runs the program.
pub fn run() -> ExitCode {
    match execute(CommandLine::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever reads the output, such as `head`, has seen enough.
        Err(error)
            if error
                .downcast_ref::<output::Closed>()
                .is_some_and(|closed| closed.0.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            output::note(&format!("{}shvhub: {error:#}", log::prefix_of_failure()));
            error.downcast_ref::<release::CommandFailed>().map_or(ExitCode::FAILURE, |failed| failed.code().into())
        }
    }
}

fn execute(line: CommandLine) -> Result<()> {
    let output = Output { json: line.json };
    match line.command {
        Command::Serve(serve) => serve.run(line.state_dir),
        Command::Init(init) => init.run(line.state_dir.as_deref()),
        Command::Check(check) => check.run(),
        Command::Convert(convert) => convert.run(line.json),
        Command::Ports => ports::run(output),
        #[cfg(feature = "history")]
        Command::Backup { file, history: Some(copy) } => {
            back_up(line.state_dir.clone(), &line.remote, &file)?;
            crate::services::history::back_up(&line.state_dir.map_or_else(store::folder_in_use, Ok)?, &copy)?;
            output::note(&format!("The history was copied to {}.", copy.display()));
            Ok(())
        }
        Command::Backup { file, .. } => back_up(line.state_dir, &line.remote, &file),
        #[cfg(feature = "manual")]
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut <CommandLine as clap::CommandFactory>::command(),
                "shvhub",
                &mut script,
            );
            output::bytes(&script)
        }
        #[cfg(feature = "manual")]
        Command::Man { folder } => {
            let commands = <CommandLine as clap::CommandFactory>::command();
            let written = std::fs::create_dir_all(&folder).and_then(|()| clap_mangen::generate_to(commands, &folder));
            anyhow::Context::with_context(written, || format!("cannot write to {}", folder.display()))
        }
        Command::Broker(command) => block_on(async {
            let folder = || line.state_dir.map_or_else(store::folder_in_use, Ok);
            let broker = &mut Broker::new(line.remote.url.as_deref(), folder, line.remote.timeout)?;
            match command.run(broker, output).await {
                Ok(()) => Ok(()),
                Err(error) => Err(target::with_suggestion(broker, error).await),
            }
        }),
    }
}

impl ClientCommand {
    async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        match self {
            Self::Call(call) => call.run(broker, output).await,
            Self::Set(set) => set.run(broker).await,
            Self::Ls(node) => node.ls(broker, output).await,
            Self::Dir(node) => node.dir(broker, output).await,
            Self::Tree(tree) => tree.run(broker, output).await,
            Self::Watch(watch) => watch.run(broker, output).await,
            Self::Status => status::status(broker, output).await,
            Self::Why(why) => why.run(broker, output).await,
            #[cfg(feature = "fleet")]
            Self::Fleet(fleet) => fleet.run(broker, output).await,
            #[cfg(feature = "update")]
            Self::Update(update) => update.run(broker, output).await,
            #[cfg(feature = "history")]
            Self::History(history) => history.run(broker, output).await,
            Self::Clients => listings::clients(broker, output).await,
            Self::Lines => listings::lines(broker, output).await,
            Self::Release(release) => release.run(broker).await,
            Self::Resume(resume) => resume.run(broker).await,
            Self::Get(get) => get.run(broker).await,
            Self::Put(put) => put.run(broker).await,
            Self::Token(token) => token.run(broker, output).await,
            Self::Device(device) => device.run(broker, output).await,
            Self::Quarantine(quarantine) => quarantine.run(broker, output).await,
            Self::User(user) => user.run(broker, output).await,
            Self::Reload => status::reload(broker).await,
        }
    }
}

fn back_up(state_dir: Option<PathBuf>, remote: &Remote, file: &Path) -> Result<()> {
    if remote.url.as_ref().is_some_and(|url| !url.is_empty()) {
        output::note("warning: the URL is not used; a backup is always of a state folder on this machine");
    }
    let folder = state_dir.map_or_else(store::folder_in_use, Ok)?;
    let had_state = store::back_up(&folder, file)?;
    let (folder, file) = (folder.display(), file.display());
    output::note(&match had_state {
        true => format!("The state in {folder} was copied to {file}. The configuration is not part of it."),
        false => format!("The broker has stored nothing in {folder} yet, so the backup {file} is empty."),
    });
    Ok(())
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    // Time for ports to close and a last write to finish, but no more if a disk hangs.
    runtime.shutdown_timeout(Duration::from_secs(3));
    outcome
}
