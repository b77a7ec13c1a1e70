//! Descriptors that are read and written with a time limit, and pseudo-terminals as serial ports.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, ControlModes, OptionalActions};

use crate::PATIENCE;

/// One end of a socket or a serial line.
#[derive(Debug)]
pub struct Endpoint(File);

impl Endpoint {
    /// A socket or a terminal that is open.
    pub fn new(descriptor: impl Into<OwnedFd>) -> io::Result<Self> {
        let descriptor = descriptor.into();
        rustix::io::ioctl_fionbio(&descriptor, true)?;
        Ok(Self(descriptor.into()))
    }

    /// Connects to a port on loopback.
    pub fn tcp(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        Self::new(stream)
    }

    /// Connects to a Unix socket.
    pub fn unix(path: &Path) -> io::Result<Self> {
        Self::new(UnixStream::connect(path)?)
    }

    /// Opens a serial port, raw and 8N1.
    pub fn serial(path: &Path, baudrate: u32) -> Result<Self> {
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let port =
            rustix::fs::open(path, flags, Mode::empty()).with_context(|| format!("cannot open {}", path.display()))?;
        let mut settings = termios::tcgetattr(&port)?;
        settings.make_raw();
        settings.control_modes |= ControlModes::CLOCAL | ControlModes::CREAD;
        settings.control_modes -= ControlModes::CRTSCTS | ControlModes::CSTOPB;
        settings.set_speed(baudrate)?;
        termios::tcsetattr(&port, OptionalActions::Now, &settings)?;
        Ok(Self::new(port)?)
    }

    /// A second handle to the same end.
    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    /// Whether a read would not block, after waiting for that at most `patience`.
    pub fn is_readable(&self, patience: Duration) -> bool {
        wait([self.as_fd()], PollFlags::IN, patience) == [true]
    }

    /// Fails with `TimedOut` if nothing comes within `patience`. Zero bytes are the end.
    pub fn read_within(&mut self, buffer: &mut [u8], patience: Duration) -> io::Result<usize> {
        if self.is_readable(patience) { self.0.read(buffer) } else { Err(ErrorKind::TimedOut.into()) }
    }

    /// Writes what fits now.
    pub fn try_write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(0) } else { Err(error) })
    }
}

/// Which of the descriptors became ready.
pub(crate) fn wait<const N: usize>(
    descriptors: [BorrowedFd<'_>; N],
    flags: PollFlags,
    patience: Duration,
) -> [bool; N] {
    let mut polled = descriptors.map(|descriptor| PollFd::from_borrowed_fd(descriptor, flags));
    poll(&mut polled, Timespec::try_from(patience).ok().as_ref()).ok();
    polled.map(|descriptor| !descriptor.revents().is_empty())
}

impl AsFd for Endpoint {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Write for Endpoint {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if wait([self.as_fd()], PollFlags::OUT, PATIENCE) == [true] {
            self.0.write(bytes)
        } else {
            Err(ErrorKind::TimedOut.into())
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A serial adapter that is plugged in for as long as this value lives.
#[derive(Debug)]
pub struct VirtualPort {
    far_end: Endpoint,
    /// Without an open handle here, the far end would see a hang-up whenever the broker has none.
    near_end: Endpoint,
    node: PathBuf,
    link: PathBuf,
}

impl VirtualPort {
    /// Makes a pseudo-terminal and points the symlink `link` at it, as udev does under `by-id`.
    pub fn plug(link: &Path) -> Result<Self> {
        let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        pty::grantpt(&master)?;
        pty::unlockpt(&master)?;
        let node = PathBuf::from(pty::ptsname(&master, Vec::new())?.into_string()?);
        let near_end = Endpoint::serial(&node, 115_200)?;
        if link.is_symlink() {
            std::fs::remove_file(link)?;
        }
        std::os::unix::fs::symlink(&node, link).with_context(|| format!("cannot make {}", link.display()))?;
        Ok(Self { far_end: Endpoint::new(master)?, near_end, node, link: link.into() })
    }

    /// The end that a device is wired to.
    pub fn device_end(&self) -> Result<Endpoint> {
        Ok(self.far_end.try_clone()?)
    }

    /// The `/dev/pts` node behind the symlink.
    pub fn node(&self) -> &Path {
        &self.node
    }

    /// A handle to the end that a broker opens.
    pub fn broker_end(&self) -> &Endpoint {
        &self.near_end
    }
}

impl Drop for VirtualPort {
    fn drop(&mut self) {
        if self.link.read_link().is_ok_and(|target| target == self.node) {
            std::fs::remove_file(&self.link).ok();
        }
    }
}
