//! `serve`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::Args;
use shvhub_protocol::login::password_hash;
use tracing::level_filters::LevelFilter;
use tracing::warn;

use super::advice::{Program, random_password};
use super::demo::{Demo, DemoSettings};
use super::init::USUAL_FILE;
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

impl Serve {
    pub(super) fn run(self, state_dir: Option<PathBuf>) -> Result<()> {
        let log = Log::start(self.log_level)?;
        block_on(self.serve(state_dir, &log))
    }

    async fn serve(self, state_dir: Option<PathBuf>, log: &Log) -> Result<()> {
        let demo = self.demo.then(Demo::prepare).transpose()?;
        let mut demo_settings = demo.as_ref().map(Demo::settings);
        let config = self.load(demo_settings.as_ref())?;
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        if self.config.is_none() && Path::new(USUAL_FILE).exists() {
            warn!("{USUAL_FILE} in this folder is not read; to use it, add `-c {USUAL_FILE}`");
        }
        let chosen_folder = state_dir.or(config.state_dir.clone());
        let folder = chosen_folder.clone().map_or_else(store::default_folder, Ok)?;
        let _lock = FolderLock::acquire(&folder)?;
        let (store, mut stored) = Store::open(&folder)?;
        let config = match &mut demo_settings {
            Some(demo) => demo.write_update(&folder).and_then(|()| self.load(Some(demo)))?,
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
        let outcome = server.run(Arc::new(move || self.load(demo_settings.as_ref())), services.config()).await;
        services.stop().await;
        outcome
    }

    /// A first try with a board must not fail on a TCP port that the user has not asked for.
    fn default_listener(&self) -> Result<ListenUrl> {
        let mut url = ListenUrl::parse(DEFAULT_LISTEN, Path::new(""))?;
        if !self.ports.is_empty() {
            url.address.make_port_optional();
        }
        Ok(url)
    }

    /// The console of a first try. Whoever chooses the listeners keeps the usual port for other uses.
    fn default_console(&self) -> Result<HttpSettings> {
        let place = if self.listen.is_empty() { "127.0.0.1:8080" } else { "127.0.0.1:0" };
        let mut address = Address::parse_http(place, Path::new(""))?;
        address.make_port_optional();
        Ok(HttpSettings { address, public_metrics: false })
    }

    /// The file, with what the command line adds to it.
    fn load(&self, demo: Option<&DemoSettings>) -> Result<Config> {
        let mut config = self.config.as_deref().map_or_else(|| Ok(Config::without_file()), Config::load)?;
        let parse = |text: &str| {
            let url = ListenUrl::parse(text, Path::new("")).context("--listen")?;
            config.check_listener(&url).context("--listen").map(|()| url)
        };
        config.listen = Some(match &config.listen {
            _ if !self.listen.is_empty() => self.listen.iter().map(|text| parse(text)).collect::<Result<_>>()?,
            Some(configured) => configured.clone(),
            None => vec![self.default_listener()?],
        });
        let given = self.listen.iter().zip(config.listen.iter().flatten());
        let doubts = given.filter_map(|(text, url)| doubts::of_address(text, &url.address));
        config.warnings.extend(doubts.map(|doubt| format!("--listen: {doubt}")));
        if !self.ports.is_empty() {
            first_board::add_to(&mut config, &self.ports)?;
        }
        if let Some(demo) = demo {
            demo.add_to(&mut config)?;
        }
        let is_first_try = !self.ports.is_empty() || demo.is_some();
        if cfg!(feature = "console") && is_first_try && config.http.is_none() {
            config.http = Some(self.default_console()?);
        }
        Ok(config)
    }
}
