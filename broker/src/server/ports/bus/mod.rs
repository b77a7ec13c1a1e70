//! An RS-485 bus. It has a thread of its own: turns are timed in microseconds, and the runtime's
//! timers in milliseconds.

mod link;

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use shvhub_protocol::rs485::{Controller, News, Timing};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::oneshot::error::TryRecvError;
use tokio::sync::{mpsc, oneshot};

use self::link::{BusLink, Shared, State};
use super::tty::Tty;
use crate::router::{Listener, Origin};
use crate::server::event::Event;
use crate::url::Framing;

/// A port that takes nothing for this long, and for the time of the frame, has failed.
const WRITE_PATIENCE: Duration = Duration::from_secs(1);
const REPORT_PERIOD: Duration = Duration::from_millis(500);

pub(super) struct Bus {
    pub(super) tty: Arc<Tty>,
    pub(super) timing: Timing,
    pub(super) highest_version: u8,
    pub(super) listener: Arc<Listener>,
    pub(super) events: mpsc::Sender<Event>,
}

impl Bus {
    /// Runs the bus until its port fails, or `stop` brings a reason or is dropped. `done` gets the
    /// cause when the thread has let go of the port.
    pub(super) fn start(self, stop: oneshot::Receiver<String>, done: oneshot::Sender<io::Error>) -> io::Result<()> {
        let work = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let run = move || {
            let cause = self.run(work, stop);
            done.send(cause).ok();
        };
        std::thread::Builder::new().name("rs485".into()).spawn(run).map(drop)
    }

    fn run(self, work: OwnedFd, stop: oneshot::Receiver<String>) -> io::Error {
        let controller = Controller::new(self.timing, rand::random(), Duration::ZERO);
        let controller = controller.with_highest_version(self.highest_version);
        let state = Mutex::new(State { controller, streams: HashMap::new() });
        let shared = Arc::new(Shared { state, work });
        let Err(cause) = self.drive(&shared, stop);

        let mut state = shared.lock();
        for key in Vec::from_iter(state.streams.keys().copied()) {
            state.end(key, &cause.to_string());
        }
        drop(state);
        // Or closing would wait for bytes that may never leave.
        self.tty.discard_output();
        cause
    }

    fn drive(&self, shared: &Arc<Shared>, mut stop: oneshot::Receiver<String>) -> io::Result<std::convert::Infallible> {
        let (start, mut buffer) = (Instant::now(), [0; 4096]);
        let (mut report_at, mut patience) = (Duration::ZERO, Duration::ZERO);
        loop {
            match stop.try_recv() {
                Err(TryRecvError::Empty) => {}
                reason => return Err(io::Error::other(reason.unwrap_or("the bus is closed".into()))),
            }
            // Silence is judged as of a moment before the port was found empty, so a thread that
            // was held up blames no device.
            let silent_until = start.elapsed() + patience;
            let count = self.read_within(&mut buffer, patience, &shared.work)?;
            let now = if count == 0 { silent_until.min(start.elapsed()) } else { start.elapsed() };
            let mut state = shared.lock();
            state.controller.receive(&buffer[..count], now);
            let frame = state.controller.poll(now);
            let mut events = self.pass_on_news(&mut state, shared);
            if now >= report_at {
                events.push(Event::BusStatus(self.listener.clone(), state.controller.status(now)));
                report_at = now + REPORT_PERIOD;
            }
            drop(state);

            if let Some(frame) = frame {
                self.write_all(&frame)?;
                shared.lock().controller.written(start.elapsed());
            }
            events.into_iter().for_each(|event| self.tell(event));

            let (state, now) = (shared.lock(), start.elapsed());
            patience = state.controller.deadline(now).min(report_at).saturating_sub(now);
        }
    }

    /// Zero bytes mean that none came in time, or before the hub brought `work`.
    fn read_within(&self, buffer: &mut [u8], patience: Duration, work: &OwnedFd) -> io::Result<usize> {
        let mut polled = [PollFd::new(&*self.tty, PollFlags::IN), PollFd::new(work, PollFlags::IN)];
        poll(&mut polled, Timespec::try_from(patience).ok().as_ref()).ok();
        if !polled[1].revents().is_empty() {
            rustix::io::read(work, &mut [0; 8]).ok();
        }
        match self.tty.read(buffer) {
            Ok(0) => Err(io::Error::other("the other end closed the link")),
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(0),
            other => other,
        }
    }

    fn write_all(&self, mut frame: &[u8]) -> io::Result<()> {
        let patience = WRITE_PATIENCE + self.timing.byte * frame.len() as u32;
        let mut has_waited_in_vain = false;
        while !frame.is_empty() {
            match self.tty.write(frame) {
                Ok(count) => {
                    frame = &frame[count..];
                    has_waited_in_vain = false;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock && !has_waited_in_vain => {
                    self.tty.wait(PollFlags::OUT, patience);
                    has_waited_in_vain = true;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Err(io::Error::other("the port takes no more bytes; check `flow`"));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn pass_on_news(&self, state: &mut State, shared: &Arc<Shared>) -> Vec<Event> {
        let mut events = Vec::new();
        while let Some(news) = state.controller.next_news() {
            match news {
                News::Joined(key, uid) => {
                    state.streams.insert(key, Ok(Waker::noop().clone()));
                    let name = format!("{}#{uid}", self.listener.name);
                    let listener = Arc::new(Listener { name, framing: Framing::Block, ..(*self.listener).clone() });
                    let link = BusLink { key, shared: shared.clone() };
                    events.push(Event::Opened(Origin::new(listener, None), Box::new(link)));
                }
                News::Ready(key) => state.wake(key),
                News::Left(key, reason) => state.end(key, reason),
            }
        }
        events
    }

    /// A report can be left out while the hub is busy; a new link cannot.
    fn tell(&self, event: Event) {
        if let Err(TrySendError::Full(event @ Event::Opened(..))) = self.events.try_send(event) {
            self.events.blocking_send(event).ok();
        }
    }
}
