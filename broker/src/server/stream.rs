//! The one kind of byte stream that every transport yields.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::{TcpStream, UnixStream};

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {
    /// Drops what the system has accepted and not yet sent, where that can be done.
    fn discard_output(&self) {}

    /// Whether the peer's certificate still counts, after a reload.
    fn is_still_trusted(&mut self) -> bool {
        true
    }

    /// The broker is shutting down, for a transport that can tell its peer so.
    fn note_going_away(&mut self) {}

    /// For a transport that has to collect some messages itself.
    fn limit_messages(&mut self, _size: usize) {}

    /// How much it holds beyond its few small buffers. Asked after every attempt to read.
    fn held(&self) -> usize {
        0
    }
}

/// Reads and writes through the field `stream`. A method that is named runs after each attempt to read.
macro_rules! delegate_io {
    ($wrapper:ty $(, $after_read:ident)?) => {
        const _: () = {
            use std::io::{IoSlice, Result};
            use std::pin::Pin;
            use std::task::{Context, Poll};

            use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

            impl AsyncRead for $wrapper {
                fn poll_read(
                    mut self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    into: &mut ReadBuf<'_>,
                ) -> Poll<Result<()>> {
                    let polled = Pin::new(&mut self.stream).poll_read(cx, into);
                    $(self.$after_read(cx);)?
                    polled
                }
            }

            impl AsyncWrite for $wrapper {
                fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<Result<usize>> {
                    Pin::new(&mut self.stream).poll_write(cx, bytes)
                }

                fn poll_write_vectored(
                    mut self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    slices: &[IoSlice<'_>],
                ) -> Poll<Result<usize>> {
                    Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
                }

                fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
                    Pin::new(&mut self.stream).poll_flush(cx)
                }

                fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
                    Pin::new(&mut self.stream).poll_shutdown(cx)
                }
            }
        };
    };
}

pub(crate) use delegate_io;

impl Stream for DuplexStream {}
impl Stream for TcpStream {}
impl Stream for UnixStream {}

/// A way to name a socket file whose own path is longer than a socket address can hold.
pub(super) struct SocketPath {
    pub(super) path: PathBuf,
    _folder: Option<File>,
}

impl SocketPath {
    pub(super) fn new(path: &Path) -> io::Result<Self> {
        let Some((folder, name)) = path.parent().zip(path.file_name()).filter(|_| path.as_os_str().len() > 100) else {
            return Ok(Self { path: path.into(), _folder: None });
        };
        let folder = File::open(folder)?;
        Ok(Self {
            path: Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name),
            _folder: Some(folder),
        })
    }
}
