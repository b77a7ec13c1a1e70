//! The one loop that runs the host, with real links and real clocks.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::{oneshot, watch};
use tokio::task::yield_now;
use tokio::time::{Sleep, sleep, timeout};

use super::{Action, Clocks, Health, Host, ServiceId, Shared, StatusRow, origin_of};
use crate::auth::Admission;
use crate::config::Config;
use crate::router::{Listener, PartKind};
use crate::server::{self, Gate};

/// What a link holds in each direction, and what is read at once.
const LINK_BUFFER: usize = 32 * 1024;
/// A link is read for this long before the next has its turn.
const READING_TIME: Duration = Duration::from_millis(2);
/// When the router has stopped, the links are read to their ends for at most this long.
const LAST_READING_TIME: Duration = Duration::from_secs(1);

fn read_clocks() -> Clocks {
    let (now, since_boot) = (server::now(), clock_gettime(ClockId::Boottime));
    let since_boot_ms = since_boot.tv_sec * 1000 + since_boot.tv_nsec / 1_000_000;
    Clocks { monotonic: now.monotonic, wall_ms: now.wall_ms, since_boot_ms }
}

/// A row in the router's table, which goes when this is dropped.
struct ShownRow {
    kind: PartKind,
    listener: Arc<Listener>,
}

impl Drop for ShownRow {
    fn drop(&mut self) {
        self.listener.retired.store(true, Ordering::Relaxed);
    }
}

#[derive(Default)]
struct Seat {
    stream: Option<DuplexStream>,
    rows: Vec<ShownRow>,
}

pub(in crate::services) struct Driver<M: Shared> {
    host: Host<M>,
    gate: Gate,
    /// One for each service.
    seats: Vec<Seat>,
    timer: Pin<Box<Sleep>>,
    timer_set_for: Option<Instant>,
    buffer: Box<[u8]>,
}

impl<M: Shared> Driver<M> {
    pub(in crate::services) fn new(host: Host<M>, gate: Gate) -> Self {
        let seats = (0..host.count_services()).map(|_| Seat::default()).collect();
        let timer = Box::pin(sleep(Duration::ZERO));
        Self { host, gate, seats, timer, timer_set_for: None, buffer: vec![0; LINK_BUFFER].into() }
    }

    /// `started` is dropped when the first links wait at the gate. It returns when `config` has closed and
    /// the services have written what they hold.
    pub(in crate::services) async fn run(
        mut self,
        mut config: watch::Receiver<Arc<Config>>,
        started: oneshot::Sender<()>,
    ) {
        let first = config.borrow_and_update().clone();
        self.host.configure(&first, read_clocks());
        self.round().await;
        drop((first, started));

        loop {
            tokio::select! {
                biased;
                changed = config.changed() => match changed {
                    Ok(()) => self.host.configure(&config.borrow_and_update().clone(), read_clocks()),
                    Err(_) => break,
                },
                () = poll_fn(|context| self.poll_work(context)) => {}
            }
            self.finish_round().await;
        }

        // The links still hold the router's last signals and news.
        let read_to_the_end = async {
            while self.seats.iter().any(|seat| seat.stream.is_some()) {
                self.round().await;
            }
        };
        timeout(LAST_READING_TIME, read_to_the_end).await.ok();
        self.host.stop(read_clocks());
        while !self.host.has_stopped() {
            self.round().await;
        }
    }

    async fn round(&mut self) {
        poll_fn(|context| self.poll_work(context)).await;
        self.finish_round().await;
    }

    async fn finish_round(&mut self) {
        while let Some(action) = self.host.next_action() {
            self.carry_out(action).await;
        }
        // The connections to servers are tasks on this thread.
        yield_now().await;
    }

    fn poll_work(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let mut had_work = false;
        for id in 0..self.seats.len() {
            had_work |= self.read(id, context);
        }
        had_work |= self.host.step(context, read_clocks());
        for id in 0..self.seats.len() {
            had_work |= self.write(id, context);
        }
        if had_work || self.host.has_actions() {
            return Poll::Ready(());
        }

        // A timer that is set too early only costs an empty round, so it is seldom touched.
        if let Some(deadline) = self.host.next_deadline().filter(|&at| self.timer_set_for.is_none_or(|set| at < set)) {
            self.timer.as_mut().reset(deadline.into());
            self.timer_set_for = Some(deadline);
        }
        let has_fired = self.timer_set_for.take_if(|_| self.timer.as_mut().poll(context).is_ready()).is_some();
        if has_fired { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Returns whether anything has arrived.
    fn read(&mut self, id: ServiceId, context: &mut Context<'_>) -> bool {
        let mut first_at = None;
        while let Some(stream) = self.seats[id].stream.as_mut().filter(|_| self.host.takes_input(id)) {
            let mut input = ReadBuf::new(&mut self.buffer);
            if Pin::new(stream).poll_read(context, &mut input).is_pending() {
                break;
            }
            let now = read_clocks();
            let began = *first_at.get_or_insert(now.monotonic);
            if input.filled().is_empty() {
                self.seats[id].stream = None;
                self.host.closed(id, now);
                break;
            }
            self.host.receive(id, input.filled(), now);
            if began.elapsed() >= READING_TIME {
                break;
            }
        }
        first_at.is_some()
    }

    /// Returns whether anything was written.
    fn write(&mut self, id: ServiceId, context: &mut Context<'_>) -> bool {
        let (Some(stream), output @ [_, ..]) = (&mut self.seats[id].stream, self.host.output(id)) else { return false };
        let count = match Pin::new(stream).poll_write(context, output) {
            Poll::Ready(Ok(count)) => count,
            // The router has closed its end, which reading finds out after the last of its messages.
            Poll::Ready(Err(_)) => output.len(),
            Poll::Pending => return false,
        };
        self.host.written(id, count);
        true
    }

    async fn carry_out(&mut self, action: Action) {
        match action {
            Action::Open(id, link) => {
                let (own_end, routers_end) = tokio::io::duplex(LINK_BUFFER);
                self.seats[id].stream = Some(own_end);
                self.gate.open(origin_of(link), Box::new(routers_end)).await;
            }
            Action::Close(id) => self.seats[id].stream = None,
            Action::Status(id, rows) => self.show_status(id, rows).await,
        }
    }

    /// A row that stays keeps its listener, by which the router knows for how long it has worked or failed.
    async fn show_status(&mut self, id: ServiceId, rows: Vec<StatusRow>) {
        let mut before = std::mem::take(&mut self.seats[id].rows);
        for StatusRow { name, health } in rows {
            let (kind, problem) = match health {
                Health::Working => (PartKind::Service, None),
                Health::Connecting => (PartKind::Service, Some("it is connecting".into())),
                Health::Failing(problem) => (PartKind::Service, Some(problem)),
                Health::Warning(text) => (PartKind::Warning, Some(text)),
            };
            let row = match before.iter().position(|row| row.kind == kind && row.listener.name == name) {
                Some(place) => before.remove(place),
                None => ShownRow { kind, listener: Arc::new(Listener::new(name, Admission::Credentials)) },
            };
            self.gate.report(kind, &row.listener, problem).await;
            self.seats[id].rows.push(row);
        }
    }
}
