//! Makes QEMU's UART as unkind as a real one.
//!
//! By itself it sends at once, and holds input back while the firmware has no room. Here bytes take
//! their time both ways, so firmware that sends has to wait, and input that has no room is lost.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::event::PollFlags;
use rustix::io::ioctl_fionread;
use rustix::net::sockopt::set_socket_send_buffer_size;

use crate::port::wait;
use crate::{Endpoint, PATIENCE};

/// 115200 baud at 8N1.
const BYTE_TIME: Duration = Duration::from_nanos(86_806);
/// Waking for every byte would take a whole processor.
const STEP: Duration = Duration::from_micros(250);
/// Linux counts about 768 bytes for each single byte in a socket and doubles this figure, which
/// makes a transmit FIFO of about twelve.
const SOCKET_BUFFER: usize = 4608;
/// How much is offered to QEMU at once.
const OFFER: usize = 16;
/// Firmware that has sent this much without taking any input seems to have a full receiver. Less
/// says nothing, since it fits into the transmit FIFO.
const SIGN_OF_A_FULL_RECEIVER: u64 = 24;

#[derive(Debug, Default)]
struct Shared {
    is_stopped: AtomicBool,
    lost_bytes: AtomicU64,
}

#[derive(Debug)]
pub(super) struct Uart {
    far_end: Endpoint,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Uart {
    /// Also returns the socket for QEMU, which has to offer a monitor at `monitor` for this UART alone.
    pub(super) fn new(monitor: PathBuf) -> io::Result<(Self, OwnedFd)> {
        let (qemu_end, to_qemu) = UnixStream::pair()?;
        set_socket_send_buffer_size(&qemu_end, SOCKET_BUFFER)?;
        let (far_end, to_cable) = UnixStream::pair()?;
        let shared = Arc::<Shared>::default();
        let mut relay = Relay {
            qemu: Endpoint::new(to_qemu)?,
            qemu_end: qemu_end.try_clone()?,
            cable: Endpoint::new(to_cable)?,
            inward: Pace::new(),
            outward: Pace::new(),
            arrived: VecDeque::new(),
            untaken: 0,
            sent_since_taking: 0,
            is_receiver_full: false,
            monitor,
            shared: shared.clone(),
        };
        let thread = std::thread::spawn(move || drop(relay.run()));
        Ok((Self { far_end: Endpoint::new(far_end)?, shared, thread: Some(thread) }, qemu_end.into()))
    }

    pub(super) fn far_end(&self) -> io::Result<Endpoint> {
        self.far_end.try_clone()
    }

    pub(super) fn lost_bytes(&self) -> u64 {
        self.shared.lost_bytes.load(Relaxed)
    }
}

impl Drop for Uart {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

/// One direction of the wire.
struct Pace {
    /// The time up to which the wire has been used, or was idle.
    used_until: Instant,
}

impl Pace {
    fn new() -> Self {
        Self { used_until: Instant::now() }
    }

    /// Reads as many bytes as the wire has had time for.
    fn carry(&mut self, from: &mut Endpoint) -> io::Result<Vec<u8>> {
        let now = Instant::now();
        let due = (now - self.used_until).div_duration_f64(BYTE_TIME) as usize;
        let waiting = ioctl_fionread(&*from)? as usize;
        let mut bytes = vec![0; due.min(waiting)];
        if !bytes.is_empty() {
            let count = from.read_within(&mut bytes, Duration::ZERO)?;
            bytes.truncate(count);
        }
        self.used_until = if waiting <= due { now } else { self.used_until + BYTE_TIME * due as u32 };
        Ok(bytes)
    }
}

struct Relay {
    qemu: Endpoint,
    /// To see how much QEMU has left unread.
    qemu_end: UnixStream,
    cable: Endpoint,
    inward: Pace,
    outward: Pace,
    /// What has come down the wire and has not been offered yet.
    arrived: VecDeque<u8>,
    untaken: u64,
    sent_since_taking: u64,
    is_receiver_full: bool,
    monitor: PathBuf,
    shared: Arc<Shared>,
}

impl Relay {
    fn run(&mut self) -> io::Result<()> {
        while !self.shared.is_stopped.load(Relaxed) {
            let ends = [self.qemu.as_fd(), self.cable.as_fd()];
            if self.arrived.is_empty() && wait(ends, PollFlags::IN, Duration::ZERO) == [false; 2] {
                wait(ends, PollFlags::IN, Duration::from_millis(20));
                self.inward = Pace::new();
                self.outward = Pace::new();
            }
            std::thread::sleep(STEP);

            let sent = self.outward.carry(&mut self.qemu)?;
            self.cable.try_write(&sent)?;
            self.sent_since_taking += sent.len() as u64;
            self.arrived.extend(self.inward.carry(&mut self.cable)?);
            self.offer_input()?;
        }
        Ok(())
    }

    fn offer_input(&mut self) -> io::Result<()> {
        self.note_taken_input()?;
        let seems_full = self.sent_since_taking >= SIGN_OF_A_FULL_RECEIVER;
        if seems_full && !self.is_receiver_full && !self.arrived.is_empty() {
            self.wait_for_main_loop()?;
            self.is_receiver_full = true;
            self.note_taken_input()?;
        }

        if self.is_receiver_full {
            self.shared.lost_bytes.fetch_add(self.arrived.drain(..).count() as u64, Relaxed);
        } else if self.untaken == 0 && !self.arrived.is_empty() {
            let offer: Vec<u8> = self.arrived.drain(..OFFER.min(self.arrived.len())).collect();
            self.untaken = self.qemu.try_write(&offer)? as u64;
        }
        Ok(())
    }

    fn note_taken_input(&mut self) -> io::Result<()> {
        let untaken = ioctl_fionread(&self.qemu_end)?;
        if untaken == 0 || untaken < self.untaken {
            self.sent_since_taking = 0;
            self.is_receiver_full = false;
        }
        self.untaken = untaken;
        Ok(())
    }

    /// QEMU sends from the processor's thread but reads in its main loop, which a busy host may have
    /// held up. The monitor is served by that loop too. Once it has greeted and answered, the loop has
    /// gone round twice, and input that is still unread really has no room.
    fn wait_for_main_loop(&self) -> io::Result<()> {
        let mut monitor = Endpoint::unix(&self.monitor)?;
        wait_for_prompt(&mut monitor)?;
        monitor.write_all(b"\n")?;
        wait_for_prompt(&mut monitor)
    }
}

fn wait_for_prompt(monitor: &mut Endpoint) -> io::Result<()> {
    let mut text = Vec::new();
    let mut buffer = [0; 256];
    while !text.ends_with(b"(qemu) ") {
        match monitor.read_within(&mut buffer, PATIENCE)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => text.extend(&buffer[..count]),
        }
    }
    Ok(())
}
