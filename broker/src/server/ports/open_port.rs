//! One port, from its opening to its closing.

use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;
use tracing::warn;

use super::bus::Bus;
use super::stream::{PortStream, open_tty};
use super::tty::Tty;
use super::{direction, ioctl};
use crate::router::{Listener, Origin, PortStatus};
use crate::server::event::Event;
use crate::url::{BusSettings, SerialSettings};

const CHECK_PERIOD: Duration = Duration::from_millis(500);

pub(super) struct OpenPort {
    pub(super) path: PathBuf,
    pub(super) line: SerialSettings,
    pub(super) bus: Option<BusSettings>,
    pub(super) listener: Arc<Listener>,
    pub(super) events: mpsc::Sender<Event>,
}

impl OpenPort {
    /// Returns when the port has failed or `stop` has brought a reason, and its descriptor is closed.
    /// The result is whether it had been open at all.
    pub(super) async fn run(self, stop: oneshot::Receiver<String>) -> bool {
        let opened = open_tty(self.path.clone(), self.line).await;
        let had_opened = opened.is_ok();
        let outcome = match opened {
            Ok((tty, status)) => self.serve_and_close(tty, status, stop).await,
            Err(error) => Err(error),
        };
        if let Err(error) = outcome {
            self.tell(Event::LineDown(self.listener.clone(), error.to_string())).await;
        }
        had_opened
    }

    async fn serve_and_close(&self, tty: Tty, status: PortStatus, stop: oneshot::Receiver<String>) -> io::Result<()> {
        if let Some(warning) = &status.warning {
            warn!(line = self.listener.name, "{warning}");
        }
        let tty = Arc::new(tty);
        let outcome = self.serve(&tty, status, stop).await;
        spawn_blocking(move || drop(tty)).await?;
        outcome
    }

    async fn serve(&self, tty: &Arc<Tty>, status: PortStatus, stop: oneshot::Receiver<String>) -> io::Result<()> {
        let (done, on_done) = oneshot::channel();
        if let Some(settings) = self.bus {
            if let Err(error) = direction::set(tty.as_fd(), settings.direction) {
                // Trying again would not help, and each opening pulses DTR and RTS.
                self.tell(Event::LineDown(self.listener.clone(), error.to_string())).await;
                stop.await.ok();
                return Ok(());
            }
            let (listener, events) = (self.listener.clone(), self.events.clone());
            let (timing, highest_version) = (settings.timing, settings.highest_version);
            Bus { tty: tty.clone(), timing, highest_version, listener, events }.start(stop, done)?;
        } else {
            let stream = PortStream::lent(tty.clone(), stop, done)?;
            self.tell(Event::Opened(Origin::new(self.listener.clone(), None), Box::new(stream))).await;
        }
        tokio::select! {
            // The hub knows why a line has ended, so only a bus sends an error.
            failure = on_done => failure.map_or(Ok(()), Err),
            never = self.keep_checking(tty, status) => match never {},
        }
    }

    async fn keep_checking(&self, tty: &Arc<Tty>, mut status: PortStatus) -> std::convert::Infallible {
        let overruns_before = ioctl::overruns(tty.as_fd()).ok();
        let mut reported = None;
        loop {
            if reported.as_ref() != Some(&status) {
                self.tell(Event::PortStatus(self.listener.clone(), status.clone())).await;
                reported = Some(status.clone());
            }
            tokio::time::sleep(CHECK_PERIOD).await;

            if let Some((before, now)) =
                overruns_before.and_then(|before| Some((before, ioctl::overruns(tty.as_fd()).ok()?)))
            {
                status.overruns = now.wrapping_sub(before).into();
            }
            let has_pins = self.line.dtr.is_some() || self.line.rts.is_some();
            if (has_pins || tty.has_foreign_settings()) && self.restore_settings(tty.clone()).await {
                status.settings_restored += 1;
            }
        }
    }

    /// Returns whether anything had to be restored.
    async fn restore_settings(&self, tty: Arc<Tty>) -> bool {
        let line = self.line;
        let restore = move || {
            let has_restored = tty.has_foreign_settings() && tty.restore_settings().is_ok();
            // Linux turns both pins on whenever anybody opens the port.
            let has_set_pins = ioctl::set_pins(tty.as_fd(), line.dtr, line.rts).unwrap_or(false);
            has_restored || has_set_pins
        };
        let is_restored = spawn_blocking(restore).await.unwrap_or(false);
        if is_restored {
            warn!(line = self.listener.name, "another program had changed the port's settings; they are restored");
        }
        is_restored
    }

    async fn tell(&self, event: Event) {
        self.events.send(event).await.ok();
    }
}
