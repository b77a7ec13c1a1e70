//! The demo's bus: three pumps on one virtual port. Each hears what those before it answer, so there
//! is neither timing nor collisions.

use std::io;
use std::time::Duration;

use shvhub_chainpack::Decimal;
use shvhub_device::{Application, Bus, Device, DeviceInfo, Error, Login, Property, Tree, Update, UpdateNodes};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use tokio_serial::SerialStream;

use super::firmware::{PUMP_NAME, Slot};

const NAMES: [&str; 3] = ["pump-1", "pump-2", "pump-3"];
const TRIAL_SECONDS: u16 = 60;
const MEASURING_PERIOD: Duration = Duration::from_secs(1);

struct Pump {
    rpm: i64,
    /// In hundredths of a bar.
    pressure: i64,
    version: String,
    update: Update<Slot>,
    wants_reset: bool,
}

impl Pump {
    fn boot(rpm: i64, mut slot: Slot) -> Self {
        let version = format!("1.{}.0", slot.boot());
        Self { rpm, pressure: 100, version, update: Update::new(slot, TRIAL_SECONDS), wants_reset: false }
    }
}

impl Application for Pump {
    const NAME: &str = PUMP_NAME;
    const VERSION: &str = "1.0.0";
    const TREE: Tree<Self> = &[
        &DeviceInfo::new("Simulated pump", "1").reset(|pump: &mut Self| pump.wants_reset = true),
        &UpdateNodes::new(|pump: &mut Self| &mut pump.update),
        &Property::new("pressure", |pump: &Self| Decimal::new(pump.pressure, -2)).described_as("dbar"),
        &Property::new("speed", |pump: &Self| pump.rpm).described_as("i(0,3000)rpm").settable(|pump, rpm| {
            pump.rpm = Error::unless_within(rpm, 0..=3000)?;
            Ok(())
        }),
    ];

    fn shv_identity(&self) -> (&str, &str) {
        (Self::NAME, &self.version)
    }
}

pub(super) async fn run(
    mut port: SerialStream,
    user: &str,
    password: String,
    online: oneshot::Sender<()>,
) -> io::Result<()> {
    let logins = NAMES.map(|name| Login::sha1(user, &password).device_id(name));
    let mut memories = [1, 2, 3].map(|number| ([0xde, 0x30, 0, number], [0; 256], [0; 512], [0; 128]));
    let mut boards = Vec::new();
    for (login, (unique_id, rx, tx, segment)) in logins.iter().zip(&mut memories) {
        let pump = Pump::boot(600 * i64::from(unique_id[3]), Slot::default());
        boards.push((Device::block(pump, login, rx, tx), Bus::new(unique_id, segment)));
    }
    let (start, mut online, mut input) = (Instant::now(), Some(online), [0; 1024]);
    let mut measure_at = start;
    loop {
        let count = timeout(Duration::from_millis(10), port.read(&mut input)).await.unwrap_or(Ok(0))?;
        let (now, is_due) = (start.elapsed().as_millis() as u32, Instant::now() >= measure_at);
        let mut answers = Vec::new();
        for (device, bus) in &mut boards {
            bus.receive(device, &input[..count], now);
            bus.receive(device, &answers, now);
            answers.extend(bus.answer(device, now).into_iter().flatten());
            if is_due {
                measure_at = Instant::now() + MEASURING_PERIOD;
                device.update("pressure", |pump| {
                    pump.pressure += (pump.rpm / 5 - pump.pressure) / 4 + rand::random_range(-3..=3)
                });
            }
            bus.poll(device, now);
            if device.app().wants_reset && device.output().is_empty() || device.app_mut().update.has_failed_trial(now) {
                let pump = device.app_mut();
                *pump = Pump::boot(pump.rpm, pump.update.updater().clone());
                device.link_closed();
                device.link_opened();
            }
        }
        port.write_all(&answers).await?;
        if let Some(online) = online.take_if(|_| boards.iter().all(|(device, _)| device.is_online())) {
            online.send(()).ok();
        }
    }
}
