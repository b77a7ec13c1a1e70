//! The kernel's RS-485 mode, in which the UART's RTS pin enables the driver.

use std::io;
use std::os::fd::BorrowedFd;

use super::ioctl;
use crate::url::Direction;

const ENABLED: u32 = 1 << 0;
const RTS_ON_SEND: u32 = 1 << 1;
const RTS_AFTER_SEND: u32 = 1 << 2;
const MODE: u32 = ENABLED | RTS_ON_SEND | RTS_AFTER_SEND;

pub(super) fn set(port: BorrowedFd<'_>, direction: Direction) -> io::Result<()> {
    if direction == Direction::Auto {
        return Ok(());
    }
    let unsupported =
        |error| io::Error::other(format!("the port has no kernel RS-485 mode ({error}); use direction=auto"));
    // Read first, to keep the delays and the termination that the board's device tree has set.
    let before = ioctl::rs485_settings(port).map_err(unsupported)?;
    let mut wanted = before;
    wanted[0] = flags(before[0], direction);
    let granted = ioctl::set_rs485(port, wanted).map_err(unsupported)?;

    let Some(problem) = mismatch(wanted[0], granted[0]) else { return Ok(()) };
    // With the wrong polarity the driver would be on whenever the port is idle, and jam the bus.
    ioctl::set_rs485(port, before).ok();
    Err(io::Error::other(problem))
}

fn flags(present: u32, direction: Direction) -> u32 {
    let level = if direction == Direction::KernelInverted { RTS_AFTER_SEND } else { RTS_ON_SEND };
    present & !MODE | ENABLED | level
}

/// A driver that cannot do what it is asked does something else, and reports success.
fn mismatch(wanted: u32, granted: u32) -> Option<&'static str> {
    if granted & MODE == wanted & MODE {
        return None;
    }
    Some(if granted & ENABLED == 0 {
        "the port's driver has left its RS-485 mode off; use direction=auto"
    } else if wanted & RTS_ON_SEND != 0 {
        "the port's driver cannot hold RTS high while it sends; if the board inverts RTS, use direction=kernel-inverted"
    } else {
        "the port's driver cannot hold RTS low while it sends; unless the board inverts RTS, use direction=kernel"
    })
}

#[test]
fn only_the_mode_and_the_pin_level_change() {
    let terminated = 1 << 5;
    assert_eq!(flags(terminated | RTS_AFTER_SEND, Direction::Kernel), 0b10_0011);
    assert_eq!(flags(RTS_ON_SEND, Direction::KernelInverted), 0b101);
}

#[test]
fn a_driver_that_sets_something_else_is_noticed() {
    let (high, low) = (flags(0, Direction::Kernel), flags(0, Direction::KernelInverted));
    assert_eq!(mismatch(high, high | 1 << 4), None);
    for (wanted, granted, advice) in [(high, low, "=kernel-inverted"), (low, high, "=kernel"), (high, 0, "=auto")] {
        assert!(mismatch(wanted, granted).unwrap().ends_with(advice));
    }
}
