//! The router's surroundings: sockets, serial ports, the disk, clocks and signals.

mod addresses;
mod backlog;
mod catch_up;
mod clock;
mod connect;
mod connection;
mod dial;
mod edge;
mod event;
mod greeter;
mod hub;
mod layers;
mod ports;
mod ready;
mod revocation_lists;
mod service;
mod sockets;
mod sources;
mod stream;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinHandle, JoinSet, spawn_blocking};
use tracing::{info, warn};

pub(crate) use self::clock::now;
pub(crate) use self::connect::connect;
use self::event::Event;
use self::greeter::Greeter;
use self::hub::Hub;
#[cfg(any(feature = "mqtt", feature = "nats"))]
pub(crate) use self::layers::tls::client_config as tls_client_config;
#[cfg(feature = "fuzzing")]
pub use self::layers::web_socket::fuzz_web_socket;
use self::ports::PortSupervisor;
pub(crate) use self::service::{Gate, HttpService, Inlet};
use self::sources::Sources;
pub(crate) use self::stream::{Stream, delegate_io};
#[cfg(feature = "console")]
pub(crate) use self::{
    layers::web_socket::{refusal_of_upgrade, with_text as text_web_socket},
    service::HttpConnection,
};
use crate::auth::Admission;
use crate::config::Config;
use crate::files;
use crate::router::{Listener, Router};
use crate::store::{ADMIN_SOCKET, Change, Store};
use crate::url::{Address, Framing};

/// Kept from clients, for the state file, serial ports, the admin socket and the runtime itself.
const RESERVED_DESCRIPTORS: usize = 24;

/// Reads the configuration anew, with what the command line adds to it.
pub(crate) type Loader = Arc<dyn Fn() -> Result<Config> + Send + Sync>;

/// Whether the keys and certificates that a configuration names can be used.
pub(crate) fn check(config: &Config) -> Result<()> {
    #[cfg(any(feature = "mqtt", feature = "nats"))]
    for bridge in config.mqtt.iter().map(|mqtt| &mqtt.bridge).chain(config.nats.iter().map(|nats| &nats.bridge)) {
        bridge.tls().map(tls_client_config).transpose()?;
    }
    sources::plan(config).map(drop)
}

pub(crate) struct Server {
    sources: Sources,
    /// As the configuration had it at the start.
    state_dir: Option<PathBuf>,
    admin: JoinSet<()>,
    hub: JoinHandle<()>,
    events: mpsc::Sender<Event>,
    /// The router bounds how many it asks for.
    reloads: mpsc::UnboundedReceiver<()>,
    /// SIGINT, SIGTERM and SIGHUP.
    signals: [tokio::signal::unix::Signal; 3],
}

impl Server {
    /// Fails if a socket's place is taken or forbidden. An address or a serial port that is missing is waited for.
    pub(crate) async fn start(
        config: Config,
        folder: &Path,
        store: Store,
        stored: Vec<Change>,
        http: Option<HttpService>,
        (Gate(events), Inlet(inbox)): (Gate, Inlet),
    ) -> Result<Self> {
        let signals =
            [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?];
        // With a handler, a file-size limit fails the write instead of ending the process.
        drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);

        let (ask_for_reload, reloads) = mpsc::unbounded_channel();
        let (ports, port_commands) = mpsc::unbounded_channel();
        let (mut sources, mut admin) = (Sources::new(events.clone(), ports.clone(), http), JoinSet::new());
        admin.spawn(PortSupervisor::new(events.clone()).run(port_commands));
        let plans = sources.make_way(sources::plan(&config)?).await?;
        // Last, so that whoever sees the admin socket finds every other one listening.
        let address = Address::Unix(folder.join(ADMIN_SOCKET), Framing::Block);
        match sockets::bind(&address, &Listener::new("admin".into(), Admission::Administrator)).await {
            Ok(sockets) => admin
                .extend(sockets.into_iter().map(|socket| socket.accept_forever(Greeter::default(), events.clone()))),
            Err(error) => {
                let cause = files::obstacle_to_writing(&folder.join(ADMIN_SOCKET)).unwrap_or(format!("{error:#}"));
                warn!("there is no admin socket, so commands need --url: {cause}");
            }
        }
        let descriptors = raise_descriptor_limit().saturating_sub(RESERVED_DESCRIPTORS + plans.len()).max(8);
        sources.start(plans).await;
        let state_dir = config.state_dir.clone();
        let router = Router::new(Arc::new(config), stored, rand::make_rng(), descriptors, now());
        let hub = tokio::spawn(Hub::new(router, store, inbox, events.clone(), ask_for_reload, ports).run());
        Ok(Self { sources, state_dir, admin, hub, events, reloads, signals })
    }

    /// Where it listens, with the ports that the system chose.
    pub(crate) fn addresses(&self) -> Vec<Address> {
        self.sources.addresses().cloned().collect()
    }

    /// Serves until SIGINT or SIGTERM, then ends every session and removes the socket files.
    /// `in_force` is given each configuration that a reload brings.
    pub(crate) async fn run(mut self, loader: Loader, in_force: &watch::Sender<Arc<Config>>) -> Result<()> {
        sd_notify::notify(&[NotifyState::Ready]).ok();
        if let Some(limit) = sd_notify::watchdog_enabled() {
            // On the router's thread, so that it stops if the router hangs.
            self.admin.spawn(async move {
                loop {
                    sd_notify::notify(&[NotifyState::Watchdog]).ok();
                    tokio::time::sleep(limit / 3).await;
                }
            });
        }
        loop {
            let [interrupt, terminate, hangup] = &mut self.signals;
            let was_asked = tokio::select! {
                _ = interrupt.recv() => break,
                _ = terminate.recv() => break,
                _ = hangup.recv() => false,
                Some(()) = self.reloads.recv() => true,
                ended = &mut self.hub => return ended.context("the router has failed"),
            };
            if let Some(config) = self.reload(loader.clone(), was_asked).await {
                in_force.send_replace(config);
            }
        }
        info!("shutting down");
        sd_notify::notify(&[NotifyState::Stopping]).ok();
        self.admin.shutdown().await;
        self.sources.make_way(Vec::new()).await?;
        self.events.send(Event::Stop).await.ok();
        Ok(self.hub.await?)
    }

    async fn reload(&mut self, loader: Loader, was_asked: bool) -> Option<Arc<Config>> {
        let mut plans = Vec::new();
        let outcome = async {
            let read = move || loader().and_then(|config| Ok((check(&config).and(sources::plan(&config))?, config)));
            let (wanted, mut config) = spawn_blocking(read).await??;
            if config.state_dir != self.state_dir {
                config.warnings.push("the new `stateDir` takes effect only when the broker is started again".into());
            }
            plans = self.sources.make_way(wanted).await?;
            config.warnings.iter().for_each(|warning| warn!("{warning}"));
            anyhow::Ok(Arc::new(config))
        };
        let outcome = outcome.await.map_err(|error| format!("{error:#}"));
        // Before the new entries start, so that a port is let go before it is opened again.
        self.events.send(Event::Reloaded { outcome: outcome.clone(), was_asked }).await.ok();
        self.sources.start(plans).await;
        outcome.ok()
    }
}

/// Services often start with room for 1,024, and may take more by asking.
fn raise_descriptor_limit() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}
