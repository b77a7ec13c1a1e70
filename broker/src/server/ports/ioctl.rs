//! The requests to a serial driver that rustix has no function for.

#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_uint, c_ulong, c_ushort};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use tokio_serial::{FlowControl, Parity, StopBits};

use crate::url::SerialSettings;

const ASYNC_LOW_LATENCY: c_int = 1 << 13;

/// `struct serial_rs485` of `linux/serial.h`: flags, two delays, and five more words.
pub(super) type Rs485Settings = [u32; 8];

/// `struct serial_struct` of `linux/serial.h`.
#[repr(C)]
#[derive(Default)]
struct SerialInfo {
    kind: c_int,
    line: c_int,
    port: c_uint,
    irq: c_int,
    flags: c_int,
    xmit_fifo_size: c_int,
    custom_divisor: c_int,
    baud_base: c_int,
    close_delay: c_ushort,
    io_type: c_char,
    reserved_char: c_char,
    hub6: c_int,
    closing_wait: c_ushort,
    closing_wait2: c_ushort,
    iomem_base: usize,
    iomem_reg_shift: c_ushort,
    port_high: c_uint,
    iomap_base: c_ulong,
}

/// `struct serial_icounter_struct` of `linux/serial.h`.
#[repr(C)]
#[derive(Default)]
struct InterruptCounts {
    modem_lines: [c_int; 4],
    rx: c_int,
    tx: c_int,
    frame: c_int,
    overrun: c_int,
    parity: c_int,
    brk: c_int,
    buf_overrun: c_int,
    reserved: [c_int; 9],
}

/// # Safety
///
/// `request` must read or write one `T` and nothing more, and every bit pattern must be a valid `T`.
unsafe fn exchange<T>(port: BorrowedFd<'_>, request: libc::Ioctl, value: &mut T) -> io::Result<()> {
    // SAFETY: the descriptor is open, and the caller vouches for the request and its type.
    let outcome = unsafe { libc::ioctl(port.as_raw_fd(), request, std::ptr::from_mut(value)) };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub(super) fn unsent_bytes(port: BorrowedFd<'_>) -> io::Result<usize> {
    let mut count: c_int = 0;
    // SAFETY: this request writes one `int`.
    unsafe { exchange(port, libc::TIOCOUTQ, &mut count)? };
    Ok(count.try_into().unwrap_or(0))
}

/// How often the UART or the driver's buffer has had no room, since the driver was loaded. It wraps.
pub(super) fn overruns(port: BorrowedFd<'_>) -> io::Result<u32> {
    let mut counts = InterruptCounts::default();
    // SAFETY: this request writes one `serial_icounter_struct`.
    unsafe { exchange(port, libc::TIOCGICOUNT, &mut counts)? };
    Ok(counts.overrun.wrapping_add(counts.buf_overrun).cast_unsigned())
}

fn serial_info(port: BorrowedFd<'_>) -> io::Result<SerialInfo> {
    let mut info = SerialInfo::default();
    // SAFETY: this request writes one `serial_struct`.
    unsafe { exchange(port, libc::TIOCGSERIAL, &mut info)? };
    Ok(info)
}

/// Makes an FTDI chip pass bytes on after 1 ms and not 16. It needs no privilege. Returns whether the
/// driver has kept the flag, and `None` if the driver has no such flags.
pub(super) fn set_low_latency(port: BorrowedFd<'_>) -> Option<bool> {
    let mut info = serial_info(port).ok()?;
    info.flags |= ASYNC_LOW_LATENCY;
    // SAFETY: this request reads one `serial_struct`.
    unsafe { exchange(port, libc::TIOCSSERIAL, &mut info).ok() };
    Some(serial_info(port).is_ok_and(|info| info.flags & ASYNC_LOW_LATENCY != 0))
}

/// Both pins change in one step, as some boards reset when only one of them is on.
/// Returns whether either had to change.
pub(super) fn set_pins(port: BorrowedFd<'_>, dtr: Option<bool>, rts: Option<bool>) -> io::Result<bool> {
    if dtr.is_none() && rts.is_none() {
        return Ok(false);
    }
    let mut pins: c_int = 0;
    // SAFETY: this request writes one `int`.
    unsafe { exchange(port, libc::TIOCMGET, &mut pins)? };
    let before = pins;
    for (pin, wanted) in [(libc::TIOCM_DTR, dtr), (libc::TIOCM_RTS, rts)] {
        match wanted {
            Some(true) => pins |= pin,
            Some(false) => pins &= !pin,
            None => {}
        }
    }
    if pins == before {
        return Ok(false);
    }
    // SAFETY: this request reads one `int`.
    unsafe { exchange(port, libc::TIOCMSET, &mut pins)? };
    Ok(true)
}

pub(super) fn rs485_settings(port: BorrowedFd<'_>) -> io::Result<Rs485Settings> {
    let mut settings = Rs485Settings::default();
    // SAFETY: this request writes one `serial_rs485`.
    unsafe { exchange(port, libc::TIOCGRS485, &mut settings)? };
    Ok(settings)
}

/// Returns what the driver has set, which need not be what it was asked for.
pub(super) fn set_rs485(port: BorrowedFd<'_>, mut settings: Rs485Settings) -> io::Result<Rs485Settings> {
    // SAFETY: this request reads one `serial_rs485` and writes it back.
    unsafe { exchange(port, libc::TIOCSRS485, &mut settings)? };
    Ok(settings)
}

/// qemu-user lacks the requests that allow any baud rate. The older ones do for the usual rates.
pub(super) fn apply_without_termios2(port: BorrowedFd<'_>, settings: SerialSettings) -> io::Result<()> {
    let flags = [
        (libc::PARENB, settings.parity != Parity::None),
        (libc::PARODD, settings.parity == Parity::Odd),
        (libc::CSTOPB, settings.stop_bits == StopBits::Two),
        (libc::CRTSCTS, settings.flow == FlowControl::Hardware),
    ];
    let chosen = flags.iter().filter(|(_, is_set)| *is_set).fold(0, |all, (flag, _)| all | flag);
    // SAFETY: zeros are a valid `termios`, and the calls do no more than read and write it.
    let is_done = unsafe {
        let mut termios: libc::termios = std::mem::zeroed();
        libc::cfmakeraw(&mut termios);
        termios.c_cflag |= libc::CREAD | libc::CLOCAL | chosen;
        libc::cfsetspeed(&mut termios, settings.baudrate) == 0
            && libc::tcsetattr(port.as_raw_fd(), libc::TCSANOW, &termios) == 0
    };
    if is_done { Ok(()) } else { Err(io::Error::last_os_error()) }
}
