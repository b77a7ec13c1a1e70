//! The demo's firmware: a room with a heater and a thermometer.

use std::io;
use std::time::Duration;

use shvhub_chainpack::Decimal;
use shvhub_device::{Access, Application, Device, DeviceInfo, Error, File, Login, Method, Property, Tree};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_serial::SerialStream;

const WATCHDOG_SECONDS: u16 = 3;
const MEASURING_PERIOD: Duration = Duration::from_secs(1);

struct Sensor {
    /// In hundredths of a degree.
    temperature: i64,
    setpoint: i64,
    mute_for: Option<Duration>,
    notes: heapless::Vec<u8, 4096>,
}

impl Application for Sensor {
    const NAME: &str = "shvhub-demo-sensor";
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    const TREE: Tree<Self> = &[
        &DeviceInfo::new("Simulated sensor", "1"),
        &Property::new("temperature", |sensor: &Self| Decimal::new(sensor.temperature, -2)).described_as("d°C"),
        &Property::new("setpoint", |sensor: &Self| sensor.setpoint).described_as("i(5,35)°C").settable(
            |sensor, degrees| {
                sensor.setpoint = Error::unless_within(degrees, 5..=35)?;
                Ok(())
            },
        ),
        &File::new("notes", |sensor: &mut Self| &mut sensor.notes),
        &Method::new("", "mute", Access::COMMAND, |sensor: &mut Self, seconds: u16| {
            sensor.mute_for = Some(Duration::from_secs(seconds.into()));
            Ok(())
        })
        .described_as("i(0,65535)s", ""),
    ];
}

pub(super) async fn run(
    mut port: SerialStream,
    user: &str,
    password: String,
    online: oneshot::Sender<()>,
) -> io::Result<()> {
    let mut online = Some(online);
    let login = Login::sha1(user, &password).device_id("sensor").idle_timeout(WATCHDOG_SECONDS);
    let (mut rx, mut tx, mut input) = ([0; 256], [0; 512], [0; 64]);
    let sensor = Sensor { temperature: 1850, setpoint: 21, mute_for: None, notes: heapless::Vec::new() };
    let mut device = Device::serial(sensor, &login, &mut rx, &mut tx);
    let (start, mut unread) = (Instant::now(), 0..0);
    let (clock, mut measure_at) = (|| start.elapsed().as_millis() as u32, start);
    loop {
        if Instant::now() >= measure_at {
            measure_at = Instant::now() + MEASURING_PERIOD;
            device.update("temperature", |room| {
                room.temperature += (room.setpoint * 100 - room.temperature) / 8 + rand::random_range(-6..=6)
            });
        }
        unread.start += device.receive(&input[unread.clone()], clock());
        let wake_at = measure_at.min(Instant::now() + Duration::from_millis(device.poll(clock()).into()));
        online.take_if(|_| device.is_online()).map(|online| online.send(()));
        if !device.output().is_empty() {
            let count = port.write(device.output()).await?;
            device.sent(count);
        } else if let Some(silence) = device.app_mut().mute_for.take() {
            sleep(silence).await;
        } else if unread.is_empty()
            && let Ok(count) = timeout_at(wake_at, port.read(&mut input)).await
        {
            unread = 0..count?;
        }
    }
}
