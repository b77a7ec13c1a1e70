//! The real device client, with its blocking driver, on a thread of the host.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use shvhub_device::{Access, Application, Device, Error, Event, File, Framing, Login, Method, Property, Tree};

use crate::Endpoint;

#[derive(Default)]
pub(crate) struct State {
    pub(crate) level: i32,
    count: u32,
    token: Vec<u8>,
    /// A file that stands in for flash memory.
    flash: Option<PathBuf>,
    notes: Box<heapless::Vec<u8, 200_000>>,
    /// The latest, as `Debug` shows them.
    pub(crate) events: Vec<String>,
}

impl Application for State {
    const NAME: &str = "hil-sensor";
    const VERSION: &str = "1.0";
    const TREE: Tree<Self> = &[
        &Property::new("level", |state: &Self| state.level).settable(|state, level| {
            state.level = Error::unless_within(level, -100..=100)?;
            Ok(())
        }),
        &Method::new("", "double", Access::COMMAND, |_: &mut Self, number: i32| Ok(2 * i64::from(number))),
        &Method::new("", "count", Access::COMMAND, |state: &mut Self, (): ()| {
            state.count += 1;
            Ok(state.count)
        }),
        &File::new("notes", |state: &mut Self| &mut *state.notes),
    ];

    fn event(&mut self, event: Event<'_>) {
        self.events.push(format!("{event:?}"));
    }

    fn token(&self) -> Option<&[u8]> {
        Some(&self.token[..]).filter(|token| !token.is_empty())
    }

    fn keep_token(&mut self, token: &[u8]) {
        self.token = token.into();
        self.flash.iter().for_each(|path| drop(std::fs::write(path, token)));
    }
}

/// A device with the property `level`, the methods `double` and `count`, and the file `notes`. Dropping it is a
/// power cut: it says nothing, and the link stays open if anything else holds it.
#[derive(Debug)]
pub struct Sensor {
    powered: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Sensor {
    /// With serial framing.
    pub fn on_line(endpoint: Endpoint, login: Login<'static>) -> Self {
        Self::start(move |powered| {
            run(Device::serial(State::default(), &login, &mut [0; 1024], &mut [0; 1024]), endpoint, powered)
        })
    }

    /// With serial framing, and a file in which its token outlasts a reboot.
    pub fn with_flash(endpoint: Endpoint, login: Login<'static>, flash: PathBuf) -> Self {
        let state = State { token: std::fs::read(&flash).unwrap_or_default(), flash: Some(flash), ..State::default() };
        Self::start(move |powered| {
            run(Device::serial(state, &login, &mut [0; 1024], &mut [0; 1024]), endpoint, powered)
        })
    }

    /// With block framing.
    pub fn on_socket(endpoint: Endpoint, login: Login<'static>) -> Self {
        Self::start(move |powered| {
            run(Device::block(State::default(), &login, &mut [0; 1024], &mut [0; 1024]), endpoint, powered)
        })
    }

    fn start(firmware: impl FnOnce(&AtomicBool) + Send + 'static) -> Self {
        let powered = Arc::new(AtomicBool::new(true));
        let shared = powered.clone();
        Self { powered, thread: Some(std::thread::spawn(move || firmware(&shared))) }
    }
}

fn run<F: Framing>(mut device: Device<'_, State, F>, mut endpoint: Endpoint, powered: &AtomicBool) {
    let boot = Instant::now();
    while powered.load(Relaxed)
        && let Ok(sleep) = device.service(&mut endpoint, boot.elapsed().as_millis() as u32)
    {
        endpoint.is_readable(Duration::from_millis(sleep.min(20).into()));
    }
}

impl Drop for Sensor {
    fn drop(&mut self) {
        self.powered.store(false, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

impl embedded_io::ErrorType for Endpoint {
    type Error = io::Error;
}

impl embedded_io::ReadReady for Endpoint {
    fn read_ready(&mut self) -> io::Result<bool> {
        Ok(self.is_readable(Duration::ZERO))
    }
}

impl embedded_io::Read for Endpoint {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        self.read_within(buffer, crate::PATIENCE)
    }
}

impl embedded_io::Write for Endpoint {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::Write::write(self, bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
