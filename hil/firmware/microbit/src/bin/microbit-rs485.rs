//! The micro:bit on an RS-485 bus. The transceiver's DI goes to ring 0, RO to ring 1, and DE with
//! /RE to ring 2.

#![no_std]
#![no_main]

use microbit::{Panel, board, tend};
use shvhub_device::{Bus, BusDriver, Device, Login};

static LOGIN: Login = microbit::LOGIN;

#[cortex_m_rt::entry]
fn main() -> ! {
    let (uart, mut pins) = board::start(board::RINGS_0_AND_1);
    let (mut rx, mut tx, mut segment) = ([0; 192], [0; 320], [0; 64]);
    let unique_id = board::unique_id();
    let mut device = Device::block(Panel::default(), &LOGIN, &mut rx, &mut tx);
    let bus = Bus::new(&unique_id, &mut segment);
    // This UART's `write` waits for the last stop bit, so the driver can be released at once.
    let mut driver = BusDriver::new(bus, uart, board::Ring2::output(), board::Delay, board::millis).hold(0);
    loop {
        let sleep = driver.service(&mut device).unwrap_or(0);
        tend(&mut device, &mut pins);
        if sleep > 0 {
            board::sleep_until_interrupt();
        }
    }
}
