//! The options of serial lines and RS-485 buses.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use shvhub_protocol::rs485::Timing;

use super::options::Options;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SerialSettings {
    pub(crate) baudrate: u32,
    pub(crate) parity: tokio_serial::Parity,
    pub(crate) stop_bits: tokio_serial::StopBits,
    pub(crate) flow: tokio_serial::FlowControl,
    /// `None` leaves a pin as the system sets it, which is on.
    pub(crate) dtr: Option<bool>,
    pub(crate) rts: Option<bool>,
    /// `None` leaves it to the peer's login.
    pub(crate) window: Option<Window>,
}

/// How many bytes may be on their way down a line before the peer has shown that it has read them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Window {
    Bytes(usize),
    Unlimited,
}

impl Window {
    fn parse(text: &str) -> Result<Self> {
        if text.eq_ignore_ascii_case("unlimited") {
            return Ok(Self::Unlimited);
        }
        text.parse().map(Self::Bytes).ok().context("`window` is a number of bytes, or `unlimited`")
    }
}

fn parse_pin(options: &mut Options, name: &'static str) -> Result<Option<bool>> {
    let Some(text) = options.take(name) else { return Ok(None) };
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" | "1" => Ok(Some(true)),
        "off" | "false" | "0" => Ok(Some(false)),
        _ => bail!("`{name}` is on or off"),
    }
}

impl SerialSettings {
    pub(crate) const DEFAULT: Self = Self {
        baudrate: 115_200,
        parity: tokio_serial::Parity::None,
        stop_bits: tokio_serial::StopBits::One,
        flow: tokio_serial::FlowControl::None,
        dtr: None,
        rts: None,
        window: None,
    };

    pub(super) fn parse(options: &mut Options) -> Result<Self> {
        use tokio_serial::{FlowControl, Parity, StopBits};
        let baudrate = options.take("baudrate").map(|text| text.parse().ok().filter(|&rate| rate >= 50));
        // XON and XOFF are ordinary bytes in SHV frames, so software flow control is not offered.
        let flows =
            [("none", FlowControl::None), ("rtscts", FlowControl::Hardware), ("hardware", FlowControl::Hardware)];
        let flow = options.choice("flow", &flows)?;
        let rts = parse_pin(options, "rts")?;
        ensure!(rts.is_none() || flow == FlowControl::None, "flow=rtscts needs the RTS pin; remove `rts` or `flow`");
        let window = options.take("window").map(|text| Window::parse(&text)).transpose()?;
        Ok(Self {
            baudrate: baudrate
                .unwrap_or(Some(Self::DEFAULT.baudrate))
                .context("`baudrate` is a number such as 115200")?,
            parity: options
                .choice("parity", &[("none", Parity::None), ("even", Parity::Even), ("odd", Parity::Odd)])?,
            stop_bits: options.choice("stopbits", &[("1", StopBits::One), ("2", StopBits::Two)])?,
            flow,
            dtr: parse_pin(options, "dtr")?,
            rts,
            window,
        })
    }

    /// With hardware flow control the wire does the pacing.
    pub(crate) fn fixed_window(&self) -> Option<Window> {
        self.window.or((self.flow != Self::DEFAULT.flow).then_some(Window::Unlimited))
    }

    pub(crate) fn bytes_per_second(&self) -> usize {
        (self.baudrate / self.bits_per_byte()) as usize
    }

    fn bits_per_byte(&self) -> u32 {
        10 + u32::from(self.parity != Self::DEFAULT.parity) + u32::from(self.stop_bits != Self::DEFAULT.stop_bits)
    }
}

/// What enables an RS-485 adapter's driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    /// The adapter itself, or whatever mode the port is in already.
    Auto,
    Kernel,
    KernelInverted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BusSettings {
    pub(crate) timing: Timing,
    pub(crate) highest_version: u8,
    pub(crate) direction: Direction,
}

impl BusSettings {
    pub(super) fn parse(options: &mut Options, line: SerialSettings) -> Result<Self> {
        let mut timing = Timing::new(Duration::from_secs(line.bits_per_byte().into()) / line.baudrate);
        for (name, setting, millis) in [
            ("latency", &mut timing.latency, 0.0..=1000.0),
            ("answerTime", &mut timing.answer_time, 2.0..=1000.0),
            ("turnaround", &mut timing.turnaround, 0.0..=65.0),
        ] {
            let Some(text) = options.take(name) else { continue };
            let given =
                crate::text::duration_with_units(&text).filter(|time| millis.contains(&(time.as_secs_f64() * 1e3)));
            *setting =
                given.with_context(|| format!("`{name}` is a time from {}ms to {}ms", millis.start(), millis.end()))?;
        }
        let highest_version = options.choice("version", &[("2", 2), ("1", 1)])?;
        let directions =
            [("auto", Direction::Auto), ("kernel", Direction::Kernel), ("kernel-inverted", Direction::KernelInverted)];
        let direction = options.choice("direction", &directions)?;
        ensure!(
            line.rts.is_none() || direction == Direction::Auto,
            "the kernel's RS-485 mode needs the RTS pin; remove `rts` or `direction`"
        );
        ensure!(line.window.is_none(), "`window` has no meaning on a bus, which paces itself");
        Ok(Self { timing, highest_version, direction })
    }
}
