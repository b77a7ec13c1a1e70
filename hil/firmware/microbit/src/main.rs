//! The micro:bit on its USB serial line.

#![no_std]
#![no_main]

use microbit::{Panel, board, tend};
use shvhub_device::{Device, Login};

static LOGIN: Login = microbit::LOGIN.receive_window(board::RING_SIZE as u16);

#[cortex_m_rt::entry]
fn main() -> ! {
    let (mut uart, mut pins) = board::start(board::USB_SERIAL);
    let (mut rx, mut tx) = ([0; 192], [0; 320]);
    let mut device = Device::serial(Panel::default(), &LOGIN, &mut rx, &mut tx);
    loop {
        let sleep = device.service(&mut uart, board::millis()).unwrap_or(0);
        tend(&mut device, &mut pins);
        if sleep > 0 {
            board::sleep_until_interrupt();
        }
    }
}
