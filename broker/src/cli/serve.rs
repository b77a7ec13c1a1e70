//! `serve`.

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::Args;
use shvhub_protocol::login::password_hash;
use tracing::level_filters::LevelFilter;
use tracing::warn;

use super::advice::{Program, random_password};
use super::demo::{Demo, DemoSettings};
use super::log::Log;
use super::{block_on, first_board, output};
use crate::config::{Config, HttpSettings, doubts};
use crate::server::{Gate, Server};
use crate::services::{self, Services};
use crate::store::{self, Change, FolderLock, Store};
use crate::url::{Address, DEFAULT_LISTEN, ListenUrl};

#[derive(Args)]
pub(super) struct Serve {
    /// A serial port's path, or a serial: or rs485: URL. Devices there need no credentials, and are
    /// mounted at devices/ID. This also serves the web console on loopback
    #[arg(value_name = "PORT")]
    ports: Vec<String>,
    /// The configuration; without one there is an `admin` user whose password is shown once
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Listen here instead of where the configuration says; can be repeated [default: tcp://127.0.0.1:3755]
    #[arg(long, value_name = "URL")]
    listen: Vec<String>,
    /// Add simulated devices on virtual serial ports, and the web console on loopback
    #[arg(long)]
    demo: bool,
    /// off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", env = "SHVHUB_LOG", default_value = "info")]
    log_level: LevelFilter,
}

/// What the command line adds to the configuration. It is chosen once, and holds across reloads.
struct Additions {
    default_listen: String,
    console: Option<String>,
    demo: Option<DemoSettings>,
}

/// The usual port if that is free, and otherwise any.
fn on_loopback(usual_port: u16) -> String {
    let is_free = TcpListener::bind(("127.0.0.1", usual_port)).is_ok();
    format!("127.0.0.1:{}", if is_free { usual_port } else { 0 })
}

impl Serve {
    pub(super) fn run(self, state_dir: Option<PathBuf>) -> Result<()> {
        let log = Log::start(self.log_level)?;
        block_on(self.serve(state_dir, &log))
    }

    async fn serve(self, state_dir: Option<PathBuf>, log: &Log) -> Result<()> {
        let demo = self.demo.then(Demo::prepare).transpose()?;
        let mut additions = self.choose_additions(demo.as_ref());
        let config = self.load(&additions)?;
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        let chosen_folder = state_dir.or(config.state_dir.clone());
        let folder = chosen_folder.clone().map_or_else(store::default_folder, Ok)?;
        let _lock = FolderLock::acquire(&folder)?;
        let (store, mut stored) = Store::open(&folder)?;
        let config = match &mut additions.demo {
            Some(demo) => demo.write_update(&folder).and_then(|()| self.load(&additions))?,
            None => config,
        };

        let needs_password =
            config.has_default_admin && !stored.iter().any(|change| matches!(change, Change::DefaultAdmin(_)));
        let new_password = needs_password.then(random_password);
        let new_admin =
            new_password.as_ref().map(|password| Change::DefaultAdmin(Some(password_hash(password.as_bytes()))));
        stored.extend(new_admin.clone());
        let (gate, inlet) = Gate::with_inlet();
        let services = Services::start(gate.clone(), config.clone(), &folder, store.clone()).await?;
        let server =
            Server::start(config, &folder, store.clone(), stored, services::HTTP, (gate.clone(), inlet)).await?;
        log.flush();
        // Stored only now: a start that fails must not use up the one showing.
        if let Some(password) = new_password {
            output::line(&format!("The user \"admin\" has the password {password}"))?;
            match store.apply(new_admin.as_slice()) {
                Ok(()) => output::line("Note it down: it is shown only this once.")?,
                Err(error) => warn!("that password lasts for this run only, as it cannot be stored: {error}"),
            }
        }
        let program = Program::new(chosen_folder.as_deref());
        if !self.ports.is_empty() {
            first_board::print_advice(&self.ports, &server.addresses(), &program, self.config.is_none())?;
        }
        if let Some(demo) = demo {
            demo.lose_a_device(&gate).await?;
            demo.start(&server.addresses(), &program, &folder, log).await?;
        }
        let outcome = server.run(Arc::new(move || self.load(&additions)), services.config()).await;
        services.stop().await;
        outcome
    }

    /// A first try must not fail on a TCP port that the user has not asked for.
    fn choose_additions(&self, demo: Option<&Demo>) -> Additions {
        let has_ports = !self.ports.is_empty();
        let wants_console = cfg!(feature = "console") && (has_ports || demo.is_some());
        let console = || if self.listen.is_empty() { on_loopback(8080) } else { "127.0.0.1:0".into() };
        Additions {
            default_listen: if has_ports { format!("tcp://{}", on_loopback(3755)) } else { DEFAULT_LISTEN.into() },
            console: wants_console.then(console),
            demo: demo.map(Demo::settings),
        }
    }

    /// The file, with what the command line adds to it.
    fn load(&self, additions: &Additions) -> Result<Config> {
        let mut config = self.config.as_deref().map_or_else(|| Ok(Config::without_file()), Config::load)?;
        let parse = |text: &str| {
            let url = ListenUrl::parse(text, Path::new("")).context("--listen")?;
            config.check_listener(&url).context("--listen").map(|()| url)
        };
        config.listen = Some(match &config.listen {
            _ if !self.listen.is_empty() => self.listen.iter().map(|text| parse(text)).collect::<Result<_>>()?,
            Some(configured) => configured.clone(),
            None => vec![parse(&additions.default_listen)?],
        });
        let given = self.listen.iter().zip(config.listen.iter().flatten());
        let doubts = given.filter_map(|(text, url)| doubts::of_address(text, &url.address));
        config.warnings.extend(doubts.map(|doubt| format!("--listen: {doubt}")));
        if !self.ports.is_empty() {
            first_board::add_to(&mut config, &self.ports)?;
        }
        if let Some(demo) = &additions.demo {
            demo.add_to(&mut config)?;
        }
        if let Some(console) = additions.console.as_ref().filter(|_| config.http.is_none()) {
            let address = Address::parse_http(console, Path::new(""))?;
            config.http = Some(HttpSettings { address, public_metrics: false });
        }
        Ok(config)
    }
}
