//! On an RS-485 bus, wired as for `microbit-rs485`.

#![no_std]
#![no_main]

use microbit::board;
use microbit_update::{Updatable, tend};
use shvhub_device::{Bus, BusDriver, Device, Login};

static LOGIN: Login = microbit::LOGIN;

#[cortex_m_rt::entry]
fn main() -> ! {
    let (uart, _) = board::start(board::RINGS_0_AND_1);
    let (mut rx, mut tx, mut segment) = ([0; 1152], [0; 400], [0; 256]);
    let unique_id = board::unique_id();
    let mut device = Device::block(Updatable::take().unwrap(), &LOGIN, &mut rx, &mut tx);
    let bus = Bus::new(&unique_id, &mut segment);
    let mut driver = BusDriver::new(bus, uart, board::Ring2::output(), board::Delay, board::millis).hold(0);
    loop {
        let sleep = driver.service(&mut device).unwrap_or(0);
        tend(&mut device);
        if sleep > 0 {
            board::sleep_until_interrupt();
        }
    }
}
