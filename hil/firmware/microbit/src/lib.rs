//! An SHV device on the BBC micro:bit v1: one LED, and a counter of presses of button A. The two
//! programs differ in their link alone.

#![no_std]

pub mod board;

use cortex_m::peripheral::SCB;
use shvhub_device::{Access, Application, Device, DeviceInfo, Framing, Login, Method, Property, Tree};

pub const LOGIN: Login =
    Login::sha1(env!("SHV_USER"), env!("SHV_PASSWORD")).device_id(env!("SHV_DEVICE_ID")).idle_timeout(6);

#[derive(Default)]
pub struct Panel {
    led: bool,
    presses: u32,
    reset_wanted: bool,
}

impl Application for Panel {
    const NAME: &str = "shvhub-microbit";
    const VERSION: &str = "1.0.0";
    const TREE: Tree<Self> = &[
        &DeviceInfo::new("micro:bit", "1").reset(|panel: &mut Self| panel.reset_wanted = true),
        &Property::new("led", |panel: &Self| panel.led).settable(|panel, on| {
            panel.led = on;
            Ok(())
        }),
        &Property::new("presses", |panel: &Self| panel.presses),
        &Method::new("", "press", Access::COMMAND, |panel: &mut Self, (): ()| Ok(panel.press())).changes(&["presses"]),
    ];
}

impl Panel {
    fn press(&mut self) -> u32 {
        self.presses = self.presses.wrapping_add(1);
        self.presses
    }
}

/// Keeps the pins and the device's state in step.
pub fn tend(device: &mut Device<'_, Panel, impl Framing>, pins: &mut board::Pins) {
    if pins.button_was_pressed() {
        device.update("presses", Panel::press);
    }
    pins.set_led(device.app().led);
    // Not before the answer to `reset` has gone out.
    if device.app().reset_wanted && device.output().is_empty() {
        SCB::sys_reset();
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    SCB::sys_reset()
}
