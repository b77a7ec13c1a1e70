//! Starting each service on a thread of its own, at the start or when a reload first asks for it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{broadcast, mpsc, watch};
use tokio::time::timeout;
use tracing::error;

use crate::config::Config;
use crate::server::Gate;
use crate::store::Store;

/// How long services have to write what they hold, when the broker stops.
const LAST_WRITE_TIME: Duration = Duration::from_secs(10);

/// What a service is given.
#[derive(Clone)]
pub(super) struct Surroundings {
    pub(super) gate: Gate,
    /// It closes when the broker has stopped.
    pub(super) config: watch::Receiver<Arc<Config>>,
    pub(super) folder: PathBuf,
    pub(super) store: Store,
    /// The mount points of devices that an operator has had forgotten.
    pub(super) forgotten: broadcast::Sender<String>,
    /// The broker waits for these to be dropped before it takes its first peer.
    pub(super) starting: Option<mpsc::Sender<()>>,
    /// And for these before it exits.
    _running: mpsc::Sender<()>,
}

impl Surroundings {
    pub(super) fn config(&self) -> Arc<Config> {
        self.config.borrow().clone()
    }

    /// Waits until the configuration has these settings. `None` when the broker has stopped.
    pub(super) async fn settings<T>(&mut self, pick: impl Fn(&Config) -> Option<T>) -> Option<T> {
        self.config.has_changed().ok()?;
        pick(&*self.config.wait_for(|config| pick(config).is_some()).await.ok()?)
    }

    fn spawn<F: Future<Output = ()> + 'static>(&self, name: &str, service: fn(Self) -> F) -> Result<()> {
        let (surroundings, runtime) =
            (self.clone(), tokio::runtime::Builder::new_current_thread().enable_all().build()?);
        std::thread::Builder::new().name(name.into()).spawn(move || runtime.block_on(service(surroundings)))?;
        Ok(())
    }

    /// A service that is not configured costs no thread.
    fn spawn_when<F: Future<Output = ()> + 'static>(
        &self,
        is_wanted: fn(&Config) -> bool,
        name: &'static str,
        service: fn(Self) -> F,
    ) -> Result<()> {
        if is_wanted(&self.config()) {
            return self.spawn(name, service);
        }
        let mut later = Self { starting: None, ..self.clone() };
        tokio::spawn(async move {
            if later.settings(|config| is_wanted(config).then_some(())).await.is_some()
                && let Err(problem) = later.spawn(name, service)
            {
                error!("cannot start the service {name}: {problem:#}");
            }
        });
        Ok(())
    }
}

pub(crate) struct Services {
    config: watch::Sender<Arc<Config>>,
    running: mpsc::Receiver<()>,
}

impl Services {
    /// Returns when their links wait at the gate, so that they miss nothing of the first peers.
    pub(crate) async fn start(gate: Gate, config: Config, folder: &Path, store: Store) -> Result<Self> {
        let (config, in_force) = watch::channel(Arc::new(config));
        let ((starting, mut started), (_running, running)) = (mpsc::channel(1), mpsc::channel(1));
        let (folder, forgotten) = (folder.into(), broadcast::Sender::new(1024));
        let all = Surroundings { gate, config: in_force, folder, store, forgotten, starting: Some(starting), _running };
        #[cfg(feature = "fleet")]
        all.spawn("fleet", super::fleet::run)?;
        #[cfg(all(feature = "update", feature = "console"))]
        all.spawn_when(|config| config.http.is_some(), "update", super::update::node::run)?;
        #[cfg(feature = "history")]
        all.spawn_when(|config| config.history.is_some(), "history", super::history::run)?;
        #[cfg(feature = "mqtt")]
        all.spawn_when(|config| config.mqtt.is_some(), "mqtt", super::mqtt::run)?;
        #[cfg(feature = "nats")]
        all.spawn_when(|config| config.nats.is_some(), "nats", super::nats::run)?;
        drop(all);
        started.recv().await;
        Ok(Self { config, running })
    }

    pub(crate) fn config(&self) -> &watch::Sender<Arc<Config>> {
        &self.config
    }

    /// For when the router has stopped.
    pub(crate) async fn stop(mut self) {
        drop(self.config);
        timeout(LAST_WRITE_TIME, self.running.recv()).await.ok();
    }
}
