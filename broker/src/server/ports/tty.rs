//! An open serial port: its locks and settings, and reading and writing without blocking.
//!
//! The serialport crate is not used for this. It puts every port into exclusive mode, which a
//! pseudo-terminal keeps after the broker has gone, and it leaves settings of earlier programs alone.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use rustix::termios::{self, ControlModes, InputModes, OptionalActions, QueueSelector, Termios};
use tokio_serial::{FlowControl, Parity, StopBits};

use super::ioctl;
use crate::url::SerialSettings;

/// The major numbers of `/dev/pts`.
const PSEUDO_TERMINALS: std::ops::RangeInclusive<u32> = 136..=143;
/// A port that has sent nothing for this long, and for two bytes, is closed with its output unsent.
const DRAIN_PATIENCE: Duration = Duration::from_millis(200);
/// The program gives its ports a little longer than this when it ends.
const LONGEST_DRAIN: Duration = Duration::from_millis(2500);

/// Opening, restoring and dropping one can block.
pub(super) struct Tty {
    descriptor: OwnedFd,
    byte_time: Duration,
    /// The settings as the driver has taken them. `None` where they cannot be read.
    settings: Option<Termios>,
}

impl Tty {
    pub(super) fn open(path: &Path, settings: SerialSettings) -> io::Result<Self> {
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let descriptor = rustix::fs::open(path, flags, Mode::empty()).map_err(|error| explain(error, path))?;
        let explain = |error| explain(error, path);
        rustix::fs::flock(&descriptor, FlockOperation::NonBlockingLockExclusive).map_err(explain)?;

        let applied = match apply(descriptor.as_fd(), settings) {
            Err(Errno::NOSYS) => ioctl::apply_without_termios2(descriptor.as_fd(), settings).map(|()| None)?,
            other => Some(other.map_err(explain)?),
        };
        // A real port leaves this mode at its last close. A pseudo-terminal would stay in it if the
        // broker were killed, and then only root could open it again.
        if !PSEUDO_TERMINALS.contains(&rustix::fs::major(rustix::fs::fstat(&descriptor)?.st_rdev)) {
            termios::ioctl_tiocexcl(&descriptor).ok();
        }
        // What arrived while nobody listened belongs to no session.
        termios::tcflush(&descriptor, QueueSelector::IFlush)?;
        // An earlier program may have stopped the output with XOFF.
        termios::tcflow(&descriptor, termios::Action::OOn).ok();

        let byte_time = Duration::from_secs(1) / settings.bytes_per_second().max(1) as u32;
        Ok(Self { descriptor, byte_time, settings: applied })
    }

    /// The speed that the driver has set, if that is too far from `wanted` for a UART to follow.
    pub(super) fn other_speed(&self, wanted: u32) -> Option<u32> {
        let actual = self.settings.as_ref()?.output_speed();
        (actual.abs_diff(wanted) > wanted / 32).then_some(actual)
    }

    pub(super) fn has_foreign_settings(&self) -> bool {
        let essence = |it: &Termios| {
            let modes = (it.input_modes, it.output_modes, it.control_modes, it.local_modes);
            let waits = [termios::SpecialCodeIndex::VMIN, termios::SpecialCodeIndex::VTIME];
            (modes, it.input_speed(), it.output_speed(), waits.map(|index| it.special_codes[index]))
        };
        let present = self.settings.as_ref().zip(termios::tcgetattr(self).ok());
        present.is_some_and(|(ours, present)| essence(ours) != essence(&present))
    }

    pub(super) fn restore_settings(&self) -> io::Result<()> {
        let Some(settings) = &self.settings else { return Ok(()) };
        Ok(termios::tcsetattr(self, OptionalActions::Now, settings)?)
    }

    pub(super) fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        match rustix::io::read(self, buffer)? {
            // A terminal that another program has set up also reads like that, with no hang-up.
            0 if self.has_foreign_settings() => Err(io::ErrorKind::WouldBlock.into()),
            count => Ok(count),
        }
    }

    pub(super) fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::io::write(self, bytes)?)
    }

    /// Returns whether the port has become ready, or has failed.
    pub(super) fn wait(&self, readiness: PollFlags, patience: Duration) -> bool {
        let mut polled = [PollFd::new(self, readiness)];
        poll(&mut polled, Timespec::try_from(patience).ok().as_ref()).is_ok_and(|ready| ready > 0)
    }

    pub(super) fn discard_output(&self) {
        termios::tcflush(self, QueueSelector::OFlush).ok();
    }

    fn drain(&self) {
        let began_at = Instant::now();
        let patience = DRAIN_PATIENCE + 2 * self.byte_time;
        let (mut unsent, mut moved_at) = (usize::MAX, began_at);
        while let Ok(now_unsent @ 1..) = ioctl::unsent_bytes(self.as_fd()) {
            if std::mem::replace(&mut unsent, now_unsent) > now_unsent {
                moved_at = Instant::now();
            }
            if moved_at.elapsed() > patience || began_at.elapsed() > LONGEST_DRAIN {
                // Or `close` would wait half a minute for a line that flow control has stopped.
                return self.discard_output();
            }
            std::thread::sleep(DRAIN_PATIENCE / 20);
        }
    }
}

impl Drop for Tty {
    fn drop(&mut self) {
        self.drain();
        // The mode outlives the descriptor for as long as anything else has the port open.
        termios::ioctl_tiocnxcl(&*self).ok();
    }
}

impl AsFd for Tty {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl AsRawFd for Tty {
    fn as_raw_fd(&self) -> RawFd {
        self.descriptor.as_raw_fd()
    }
}

/// Returns the settings as the driver has taken them.
fn apply(port: BorrowedFd<'_>, settings: SerialSettings) -> Result<Termios, Errno> {
    let mut wanted = termios::tcgetattr(port)?;
    wanted.make_raw();
    // A byte with a wrong parity is passed on as it is, and fails its frame's CRC.
    wanted.input_modes = InputModes::empty();
    // From scratch, so that nothing stays of an earlier program's, such as mark and space parity.
    wanted.control_modes &= ControlModes::HUPCL;
    wanted.control_modes |= ControlModes::CS8 | ControlModes::CREAD | ControlModes::CLOCAL;
    wanted.control_modes.set(ControlModes::PARENB, settings.parity != Parity::None);
    wanted.control_modes.set(ControlModes::PARODD, settings.parity == Parity::Odd);
    wanted.control_modes.set(ControlModes::CSTOPB, settings.stop_bits == StopBits::Two);
    wanted.control_modes.set(ControlModes::CRTSCTS, settings.flow == FlowControl::Hardware);
    // The input follows, as it has no speed of its own any more. One would confuse `stty` later.
    wanted.set_output_speed(settings.baudrate)?;
    termios::tcsetattr(port, OptionalActions::Now, &wanted)?;
    termios::tcgetattr(port)
}

pub(super) fn explain(error: Errno, path: &Path) -> io::Error {
    let advice = match error {
        Errno::ACCESS => {
            let group = group_of(path).map(|name| format!(" (`{name}`)")).unwrap_or_default();
            format!("add the broker's user to the port's group{group}, which is often `dialout` or `plugdev`")
        }
        Errno::NOENT => "is it plugged in?".into(),
        Errno::BUSY | Errno::WOULDBLOCK => "the port is busy in another program".into(),
        Errno::NOTTY => "that is no serial port".into(),
        _ => return error.into(),
    };
    io::Error::other(format!("{}; {advice}", io::Error::from(error)))
}

fn group_of(path: &Path) -> Option<String> {
    let id = path.metadata().ok()?.gid().to_string();
    let groups = std::fs::read_to_string("/etc/group").ok()?;
    let entry = groups.lines().find(|entry| entry.split(':').nth(2) == Some(&id))?;
    Some(entry.split(':').next()?.into())
}
