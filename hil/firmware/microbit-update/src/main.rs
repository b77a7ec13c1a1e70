//! On the USB serial line.

#![no_std]
#![no_main]

use microbit::board;
use microbit_update::{Updatable, tend};
use shvhub_device::{Device, Login};

static LOGIN: Login = microbit::LOGIN.receive_window(board::RING_SIZE as u16);

#[cortex_m_rt::entry]
fn main() -> ! {
    let (mut uart, _) = board::start(board::USB_SERIAL);
    let (mut rx, mut tx) = ([0; 1152], [0; 400]);
    let mut device = Device::serial(Updatable::take().unwrap(), &LOGIN, &mut rx, &mut tx);
    loop {
        let sleep = device.service(&mut uart, board::millis()).unwrap_or(0);
        tend(&mut device);
        if sleep > 0 {
            board::sleep_until_interrupt();
        }
    }
}
