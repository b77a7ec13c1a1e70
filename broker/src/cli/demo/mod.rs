//! `serve --demo`: the real device client on one end of a pseudo-terminal, the broker on the other.

mod firmware;
mod pumps;
mod sensor;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use shvhub_protocol::login::password_hash;
use tokio::sync::oneshot;
use tokio_serial::{SerialPort, SerialStream};

use super::advice::{self, Program, random_password};
use super::log::Log;
use super::output;
use crate::auth::Admission;
use crate::client::{Client, MemoryAccount};
use crate::config::{Autosetup, Config, HistorySettings, MountTemplate, Role, User};
use crate::router::{Listener, Origin};
use crate::server::Gate;
use crate::url::{Address, ConnectUrl, ListenUrl};

/// The name of the demo's user, of its role, and of the node above the sensor.
const NAME: &str = "demo";

pub(super) struct Demo {
    line: VirtualPort,
    bus: VirtualPort,
    settings: DemoSettings,
}

struct VirtualPort {
    device_end: SerialStream,
    /// AccountedBytes open, or the device's end would report a hang-up until the broker has opened the port.
    broker_end: SerialStream,
}

impl VirtualPort {
    fn new() -> Result<(Self, String)> {
        let (device_end, broker_end) = SerialStream::pair().context("cannot make a virtual serial port")?;
        let path = broker_end.name().context("the virtual serial port has no name")?;
        Ok((Self { device_end, broker_end }, path))
    }

    fn run<F: Future<Output = io::Result<()>> + Send + 'static>(self, firmware: impl FnOnce(SerialStream) -> F) {
        let (running, broker_end) = (firmware(self.device_end), self.broker_end);
        tokio::spawn(async move {
            if let Err(error) = running.await {
                tracing::error!("a simulated device has stopped: {error}");
            }
            drop(broker_end);
        });
    }
}

/// What the demo adds to the configuration.
#[derive(Clone)]
pub(super) struct DemoSettings {
    listen: [String; 2],
    password: String,
    /// The files of an image for the pumps, and of the key that it is signed with.
    update: Option<[PathBuf; 2]>,
}

impl DemoSettings {
    #[cfg_attr(not(feature = "update"), allow(unused_variables))]
    pub(super) fn write_update(&mut self, folder: &Path) -> Result<()> {
        #[cfg(feature = "update")]
        self.update.replace(firmware::write_update(folder).context("cannot write the demo's firmware image")?);
        Ok(())
    }

    pub(super) fn add_to(&self, config: &mut Config) -> Result<()> {
        ensure!(
            !config.users.contains_key(NAME) && !config.roles.contains_key(NAME),
            "--demo needs the user and role name `demo` for itself"
        );
        config.roles.insert(NAME.into(), Role::administrator());
        config.users.insert(
            NAME.into(),
            User { password_hash: password_hash(self.password.as_bytes()), roles: vec![NAME.into()] },
        );
        for (device_id, place) in [("*", "demo/%d"), ("pump-*", "bus/%d")] {
            let (roles, device_ids) = (vec![NAME.into()], vec![device_id.into()]);
            config.autosetup.insert(
                0,
                Autosetup {
                    roles,
                    device_ids,
                    mount_point: MountTemplate::parse(place).ok(),
                    subscriptions: Vec::new(),
                },
            );
        }
        if cfg!(feature = "history") {
            config.history.get_or_insert_with(|| HistorySettings { max_size: 16 << 20, ..HistorySettings::default() });
        }
        config.update_keys.extend(self.update.as_ref().map(|[_, key]| key.clone()));
        for url in &self.listen {
            config.listen.get_or_insert_default().push(ListenUrl::parse(url, Path::new(""))?);
        }
        Ok(())
    }
}

impl Demo {
    pub(super) fn prepare() -> Result<Self> {
        let ((line, line_path), (bus, bus_path)) = (VirtualPort::new()?, VirtualPort::new()?);
        // The pumps share a thread with the router, so they get more time than a chip would need.
        let listen = [format!("serial:{line_path}"), format!("rs485:{bus_path}?answerTime=30ms")];
        Ok(Self { line, bus, settings: DemoSettings { listen, password: random_password(), update: None } })
    }

    pub(super) fn settings(&self) -> DemoSettings {
        self.settings.clone()
    }

    /// Logs a device in and drops its link, so that the fleet has one that is missing.
    pub(super) async fn lose_a_device(&self, gate: &Gate) -> Result<()> {
        let origin = Origin::new(Listener::new("simulated".into(), Admission::Credentials).into(), None);
        let mut device = Client::in_memory(gate, origin, MemoryAccount::default(), Duration::from_secs(20)).await;
        let url = format!("tcp://{NAME}@localhost?devid=pump-4&password={}", self.settings.password);
        Ok(device.log_in(&ConnectUrl::parse(&url, Path::new(""))?).await?)
    }

    /// Returns when the devices are mounted and the advice is printed.
    pub(super) async fn start(self, addresses: &[Address], shvhub: &Program, folder: &Path, log: &Log) -> Result<()> {
        let ((sensor_online, sensor), (pumps_online, pumps)) = (oneshot::channel(), oneshot::channel());
        let password = self.settings.password;
        self.line.run(|port| sensor::run(port, NAME, password.clone(), sensor_online));
        self.bus.run(|port| pumps::run(port, NAME, password.clone(), pumps_online));
        let logged_in = tokio::time::timeout(Duration::from_secs(20), async { sensor.await.and(pumps.await) }).await;
        ensure!(
            logged_in.is_ok_and(|sent| sent.is_ok()),
            "the simulated devices could not log in; the log above says why"
        );
        log.flush();

        let mut advice = format!(
            "
A simulated sensor has logged in across a virtual serial port and is mounted at demo/sensor.
Three pumps share a virtual RS-485 bus, at bus/. A fourth has gone missing.
In another terminal, try:

  {shvhub} tree
  {shvhub} call demo/sensor/temperature:get
  {shvhub} call demo/sensor/setpoint:set 30
  {shvhub} watch 'demo/**:*:*'
  {shvhub} call demo/sensor:mute 10    # silent for 10 s: the watchdog unmounts it after 3
"
        );
        if cfg!(feature = "fleet") {
            advice += &format!("  {shvhub} fleet\n");
        }
        if cfg!(feature = "history") {
            advice += &format!("  {shvhub} history demo/sensor --since 1min\n");
        }
        if cfg!(feature = "update") {
            let [image, key] = firmware::files(folder).map(|path| advice::quoted(&path.to_string_lossy()));
            advice += &format!("  {shvhub} update {image} 'bus/*' --key {key}\n");
        }
        if let Some(place) =
            addresses.iter().find_map(|address| Some(address.to_string().strip_prefix("tcp://")?.to_owned()))
        {
            advice +=
                &format!("\nAny SHV client can connect, for this run, to tcp://{NAME}@{place}?password={password}\n");
        }
        if let Some(console) = advice::console(addresses) {
            advice += &format!("The web console is at {console}; sign in as {NAME} with the same password.\n");
        }
        advice.lines().chain(["Press Ctrl-C to stop."]).try_for_each(output::line)
    }
}
