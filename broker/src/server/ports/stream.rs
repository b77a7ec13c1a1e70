//! A serial port as a stream.

use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use super::ioctl;
use super::tty::Tty;
use crate::router::PortStatus;
use crate::server::stream::Stream;
use crate::url::SerialSettings;

/// Opens a port and sets it up, on another thread since that can block.
pub(super) async fn open_tty(path: PathBuf, settings: SerialSettings) -> io::Result<(Tty, PortStatus)> {
    let open = move || {
        let tty = Tty::open(&path, settings)?;
        let mut status = PortStatus::default();
        if let Err(error) = ioctl::set_pins(tty.as_fd(), settings.dtr, settings.rts) {
            status.warning = Some(format!("the port cannot set `dtr` or `rts`: {error}"));
        }
        if let Some(actual) = tty.other_speed(settings.baudrate) {
            status.warning = Some(format!("the port cannot do {} baud, and runs at {actual}", settings.baudrate));
        }
        status.low_latency = ioctl::set_low_latency(tty.as_fd());
        Ok((tty, status))
    };
    spawn_blocking(open).await?
}

#[allow(unsafe_code)]
fn register(tty: Arc<Tty>) -> io::Result<AsyncFd<Arc<Tty>>> {
    // SAFETY: a `Tty` owns its descriptor and never changes it, so that is open for as long as the
    // `AsyncFd` holds the `Arc`.
    Ok(unsafe { AsyncFd::register(tty) }?)
}

pub(crate) struct PortStream {
    /// `None` only while it is dropped.
    tty: Option<AsyncFd<Arc<Tty>>>,
    /// Brings the reason if the stream has to end.
    stop: Option<oneshot::Receiver<String>>,
    /// Dropped when the stream has let go of the port.
    done: Option<oneshot::Sender<io::Error>>,
}

impl PortStream {
    /// For a command, which has the port to itself.
    pub(crate) async fn open(path: PathBuf, settings: SerialSettings) -> io::Result<Self> {
        let (tty, _) = open_tty(path, settings).await?;
        Ok(Self { tty: Some(register(Arc::new(tty))?), stop: None, done: None })
    }

    pub(super) fn lent(
        tty: Arc<Tty>,
        stop: oneshot::Receiver<String>,
        done: oneshot::Sender<io::Error>,
    ) -> io::Result<Self> {
        Ok(Self { tty: Some(register(tty)?), stop: Some(stop), done: Some(done) })
    }

    fn tty(&self) -> io::Result<&AsyncFd<Arc<Tty>>> {
        self.tty.as_ref().ok_or(io::ErrorKind::NotConnected.into())
    }
}

impl Drop for PortStream {
    fn drop(&mut self) {
        let tty = self.tty.take().map(AsyncFd::into_inner);
        let done = self.done.take();
        // Closing a port can block.
        spawn_blocking(move || {
            drop(tty);
            drop(done);
        });
    }
}

impl Stream for PortStream {
    fn discard_output(&self) {
        if let Some(tty) = &self.tty {
            tty.get_ref().discard_output();
        }
    }
}

impl AsyncRead for PortStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Some(Poll::Ready(signal)) = self.stop.as_mut().map(|stop| Pin::new(stop).poll(context)) {
            self.stop = None;
            if let Ok(reason) = signal {
                return Poll::Ready(Err(io::Error::other(reason)));
            }
        }
        loop {
            let mut readiness = ready!(self.tty()?.poll_read_ready(context))?;
            if let Ok(count) = readiness.try_io(|tty| tty.get_ref().read(buffer.initialize_unfilled())) {
                buffer.advance(count?);
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl AsyncWrite for PortStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            let mut readiness = ready!(self.tty()?.poll_write_ready(context))?;
            if let Ok(written) = readiness.try_io(|tty| tty.get_ref().write(bytes)) {
                return Poll::Ready(written);
            }
            if readiness.ready().is_write_closed() {
                return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
            }
        }
    }

    /// Flushing a port would block until its last bit has left.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
