//! Which services there are, each with its real backend, and the thread that they share.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use super::host::Host;
use super::host::backends::NoBackend;
use super::host::driver::Driver;
use super::mirror::{Asker, MemoryLimits, Mirror};
use crate::config::Config;
use crate::server::Gate;
use crate::store::Store;

/// How long services have to write what they hold, when the broker stops.
const LAST_WRITE_TIME: Duration = Duration::from_secs(10);
const HAS_SERVICES: bool = cfg!(any(feature = "fleet", feature = "history", feature = "nats"));

#[cfg_attr(not(all(feature = "fleet", feature = "history", feature = "nats")), allow(unused_variables))]
fn assemble(folder: &Path, store: &Store) -> Host<Mirror> {
    let mut host = Host::new(Mirror::new(MemoryLimits::default()));
    host.add::<Asker, _>(|()| NoBackend);
    #[cfg(feature = "fleet")]
    {
        let store = store.clone();
        host.add(move |()| super::fleet::disk::backend(store.clone()));
    }
    #[cfg(all(feature = "update", feature = "console"))]
    host.add(|_| super::update::keys::backend());
    #[cfg(feature = "history")]
    {
        let folder = folder.to_owned();
        host.add(move |_| super::history::disk::backend(&folder));
    }
    #[cfg(feature = "mqtt")]
    host.add(super::mqtt::connection::MqttServer::new);
    #[cfg(feature = "nats")]
    {
        use super::nats::connection::{NatsServer, SharedClient};
        use super::nats::stream::jetstream::JetStream;
        let (client, folder) = (SharedClient::new(None), folder.to_owned());
        let of_bridge = client.clone();
        host.add(move |settings| NatsServer::new(settings, of_bridge.clone()));
        host.add(move |settings| JetStream::new(settings, &client, &folder));
    }
    host
}

pub(crate) struct Services {
    config: watch::Sender<Arc<Config>>,
    /// It closes when the services have stopped.
    running: oneshot::Receiver<()>,
}

impl Services {
    /// Returns when their links wait at the gate, so that they miss nothing of the first peers.
    pub(crate) async fn start(gate: Gate, config: Config, folder: &Path, store: Store) -> Result<Self> {
        let (config, in_force) = watch::channel(Arc::new(config));
        let ((starting, started), (is_running, running)) = (oneshot::channel(), oneshot::channel());
        if HAS_SERVICES {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let folder = PathBuf::from(folder);
            std::thread::Builder::new().name("services".into()).spawn(move || {
                runtime.block_on(async { Driver::new(assemble(&folder, &store), gate).run(in_force, starting).await });
                drop(is_running);
            })?;
            started.await.ok();
        }
        Ok(Self { config, running })
    }

    pub(crate) fn config(&self) -> &watch::Sender<Arc<Config>> {
        &self.config
    }

    /// For when the router has stopped.
    pub(crate) async fn stop(self) {
        drop(self.config);
        timeout(LAST_WRITE_TIME, self.running).await.ok();
    }
}
