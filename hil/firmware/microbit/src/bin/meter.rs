//! A three-phase meter with eight channels. The micro:bit measures nothing, so `measure` makes the readings up.

#![no_std]
#![no_main]

use microbit::board;
use shvhub_device::{Access, Application, Device, DeviceInfo, Error, Fixed, Group, Login, Method, Mount};
use shvhub_device::{Settings, Tracked, Tree, Typed};

#[derive(Clone, Copy, Default, Typed)]
enum Mode {
    #[default]
    Import,
    Export,
    Off,
}

/// Trips a channel whose current stays above the limit for the delay.
#[derive(Typed)]
struct Protection {
    #[shv(range = 0.5..=63, unit = "A")]
    limit: Fixed<2>,
    #[shv(range = ..=600, unit = "s")]
    delay: u16,
}

impl Default for Protection {
    fn default() -> Self {
        Self { limit: Fixed::from_int(16), delay: 5 }
    }
}

#[derive(Default, Group)]
struct Phase {
    #[shv(unit = "V", deadband = 0.5)]
    voltage: Tracked<Fixed<1>>,
}

#[derive(Default, Group)]
#[shv(node = Method::new("", "rearm", Access::COMMAND, Self::rearm))]
struct Channel {
    #[shv(settable, keep)]
    label: Tracked<heapless::String<16>>,
    #[shv(settable, keep)]
    mode: Tracked<Mode>,
    #[shv(settable, keep)]
    protection: Tracked<Protection>,
    #[shv(unit = "A", deadband = 0.1, interval_ms = 2000)]
    current: Tracked<Fixed<2>>,
    tripped: Tracked<bool>,
    seconds_over_limit: u16,
}

impl Channel {
    fn rearm(&mut self, (): ()) -> Result<(), Error> {
        self.seconds_over_limit = 0;
        self.tripped.set(false);
        Ok(())
    }

    fn note_second(&mut self, load: Fixed<2>) {
        let is_over = load > self.protection.limit;
        self.seconds_over_limit = if is_over { self.seconds_over_limit.saturating_add(1) } else { 0 };
        self.tripped.set(*self.tripped || self.seconds_over_limit > self.protection.delay);
        self.current.set(match (*self.mode, *self.tripped) {
            (Mode::Import, false) => load,
            (Mode::Export, false) => -load,
            _ => Fixed::default(),
        });
    }
}

#[derive(Default, Group)]
struct Meter {
    #[shv(unit = "Hz")]
    frequency: Tracked<Fixed<2>>,
    #[shv(group, names = ["L1", "L2", "L3"])]
    phases: [Phase; 3],
    #[shv(group)]
    channels: [Channel; 8],
}

impl Application for Meter {
    const NAME: &str = "shvhub-meter";
    const VERSION: &str = "1.0.0";
    const TREE: Tree<Self> = &[&DeviceInfo::new("meter", "1"), &Mount::group("", |meter: &mut Self| meter)];
}

fn measure(meter: &mut Meter, second: u32) {
    let ripple = (second % 8) as i32;
    meter.frequency.set(Fixed::from_units(4996 + ripple));
    for phase in &mut meter.phases {
        phase.voltage.set(Fixed::from_units(2295 + 2 * ripple));
    }
    for (number, channel) in (1..).zip(&mut meter.channels) {
        channel.note_second(Fixed::from_units(150 * number + 3 * ripple));
    }
}

static LOGIN: Login = microbit::LOGIN.receive_window(board::RING_SIZE as u16);

#[cortex_m_rt::entry]
fn main() -> ! {
    let (mut uart, _) = board::start(board::USB_SERIAL);
    let (mut rx, mut tx) = ([0; 192], [0; 384]);
    let mut device = Device::serial(Meter::default(), &LOGIN, &mut rx, &mut tx);
    let mut settings: Settings<_> = Settings::new(nrf51_flash::SETTINGS, 0..4096).unwrap();
    settings.load(device.app_mut()).ok();
    let (mut second, mut measured_at) = (0, board::millis());
    loop {
        if board::millis().wrapping_sub(measured_at) >= 1000 {
            (second, measured_at) = (second + 1, board::millis());
            measure(device.app_mut(), second);
        }
        if device.service(&mut uart, board::millis()).unwrap_or(0) > 0 {
            board::sleep_until_interrupt();
        }
        settings.save(device.app_mut()).ok();
    }
}
