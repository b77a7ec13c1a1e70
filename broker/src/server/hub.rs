//! The one task that owns the router and every stream.
//!
//! It works in rounds. A round reads every link that sends little, and does one piece of the backlog
//! and of the router's chores. Output is written after that, so many messages share one system call.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use slotmap::SecondaryMap;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, coop, spawn_blocking, yield_now};
use tokio::time::{Sleep, timeout};

use super::backlog::{Backlog, Job, SHARE};
use super::catch_up::CatchUp;
use super::clock::now;
use super::connection::{Connection, Outcome};
use super::event::Event;
use super::ports::PortCommand;
use super::ready::ReadyList;
use crate::router::{Action, LinkId, Now, Origin, Router};
use crate::store::Store;

/// In the middle of a large message, reading is only copying.
const LARGE_SHARE: usize = 256 * 1024;
/// In a long round, output is written whenever this much input has been routed.
const INPUT_BETWEEN_WRITES: usize = 128 * 1024;
/// When one turn gives more links than this something to send, they are written over several rounds.
const CROWD: usize = 512;
const CHORE_TIME: Duration = Duration::from_millis(1);
const EVENTS_PER_ROUND: usize = 64;
/// At the end, the broker waits for so many writes of the state, each for this long.
const LAST_WRITES: usize = 2;
const LAST_WRITE_TIME: Duration = Duration::from_secs(5);

pub(super) struct Hub {
    router: Router,
    store: Arc<Store>,
    connections: SecondaryMap<LinkId, Connection>,
    inbox: mpsc::Receiver<Event>,
    events: mpsc::Sender<Event>,
    reloads: mpsc::UnboundedSender<()>,
    ports: mpsc::UnboundedSender<PortCommand>,
    saving: Option<JoinHandle<Result<(), String>>>,
    catch_up: Option<CatchUp>,
    woken: ReadyList,
    /// Links that may have input or room for output.
    ready: Vec<LinkId>,
    backlog: Backlog,
    to_write: Vec<LinkId>,
    timer: Pin<Box<Sleep>>,
    timer_set_for: Option<Instant>,
    buffer: Box<[u8]>,
}

impl Hub {
    pub(super) fn new(
        router: Router,
        store: Store,
        inbox: mpsc::Receiver<Event>,
        events: mpsc::Sender<Event>,
        reloads: mpsc::UnboundedSender<()>,
        ports: mpsc::UnboundedSender<PortCommand>,
    ) -> Self {
        Self {
            router,
            store: Arc::new(store),
            connections: SecondaryMap::new(),
            inbox,
            events,
            reloads,
            ports,
            saving: None,
            catch_up: None,
            woken: ReadyList::default(),
            ready: Vec::new(),
            backlog: Backlog::default(),
            to_write: Vec::new(),
            timer: Box::pin(tokio::time::sleep(Duration::ZERO)),
            timer_set_for: None,
            buffer: vec![0; LARGE_SHARE].into(),
        }
    }

    pub(super) async fn run(self) {
        // Rounds do the sharing of time here; the runtime's own budget would cut them off midway.
        coop::unconstrained(self.serve()).await;
    }

    async fn serve(mut self) {
        let (mut events, mut round) = (Vec::new(), Vec::new());
        let mut must_not_wait = false;
        loop {
            poll_fn(|context| self.poll_for_work(context, &mut events, must_not_wait)).await;
            let busy = events.len() == EVENTS_PER_ROUND;
            let with_output = self.router.count_with_new_output();
            for event in events.drain(..) {
                if !self.on_event(event) {
                    self.flush(now());
                    return self.finish_saving().await;
                }
            }
            self.postpone_crowd(with_output);
            std::mem::swap(&mut round, &mut self.ready);
            self.run_round(&mut round);
            must_not_wait = self.catch_up.as_mut().is_some_and(CatchUp::take_look)
                || !self.backlog.is_empty()
                || self.router.has_chores();
            if busy || must_not_wait || !self.ready.is_empty() || !self.woken.is_empty() {
                // Lets the runtime look for other links that have become ready.
                yield_now().await;
            }
        }
    }

    /// A revocation may be on its way to the disk, or wait behind another write.
    async fn finish_saving(&mut self) {
        for _ in 0..LAST_WRITES {
            let Some(saving) = self.saving.take() else { return };
            // The write reports to the inbox, which may be full of events that no longer matter.
            self.inbox.close();
            let Ok(Ok(outcome)) = timeout(LAST_WRITE_TIME, saving).await else { return };
            self.router.saved(outcome, now());
            self.router.shut_down(now());
            self.carry_out_actions();
        }
    }

    fn poll_for_work(&mut self, context: &mut Context<'_>, events: &mut Vec<Event>, must_not_wait: bool) -> Poll<()> {
        self.woken.take(context, &mut self.ready);
        while events.len() < EVENTS_PER_ROUND
            && let Poll::Ready(Some(event)) = self.inbox.poll_recv(context)
        {
            events.push(event);
        }
        // A timer that is set too early only costs an empty round, so it is seldom touched.
        let deadline = self.catch_up.as_ref().map(CatchUp::deadline).or_else(|| self.router.next_deadline());
        if let Some(deadline) = deadline.filter(|&at| self.timer_set_for.is_none_or(|set| at < set)) {
            self.timer.as_mut().reset(deadline.into());
            self.timer_set_for = Some(deadline);
        }
        let timer_fired = self.timer_set_for.take_if(|_| self.timer.as_mut().poll(context).is_ready()).is_some();
        let has_work = must_not_wait || timer_fired || !self.ready.is_empty() || !events.is_empty();
        if has_work { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Returns whether to go on.
    fn on_event(&mut self, event: Event) -> bool {
        match event {
            Event::Opened(Origin { listener, .. }, _)
            | Event::Report(_, listener, _)
            | Event::LineDown(listener, _)
            | Event::LineReleased(listener)
            | Event::PortStatus(listener, _)
            | Event::BusStatus(listener, _)
                if listener.is_retired() => {}
            Event::Opened(origin, stream) => {
                let id = self.router.open(origin, now());
                // The link that this one displaced may have had the same slot.
                self.carry_out_actions();
                self.connections.insert(id, Connection::new(id, stream, self.woken.waker(id)));
                self.ready.push(id);
            }
            Event::OutOfDescriptors => self.router.make_room(now()),
            Event::Report(kind, listener, problem) => self.router.report(kind, &listener, problem.as_deref(), now()),
            Event::LineDown(listener, problem) => self.router.line_down(&listener.name, &problem),
            Event::LineReleased(listener) => self.router.line_released(&listener.name),
            Event::ForgetLine(name) => self.router.forget_line(&name),
            Event::PortStatus(listener, status) => self.router.port_status(&listener.name, status),
            Event::BusStatus(listener, status) => self.router.bus_status(&listener.name, status),
            Event::PortAnswered(ticket, outcome) => self.router.port_answered(ticket, outcome, now()),
            Event::Reloaded { outcome, was_asked } => {
                self.router.reloaded(outcome, was_asked, now());
                let untrusted = self
                    .connections
                    .iter_mut()
                    .filter_map(|(id, open)| (!open.stream().is_still_trusted()).then_some(id));
                for id in Vec::from_iter(untrusted) {
                    self.drop_connection(id, Some(io::Error::other("its certificate is no longer trusted")), now());
                }
            }
            Event::RevocationLists(lists) => self.router.set_revocation_lists(lists, now()),
            Event::Saved(outcome) => {
                self.saving = None;
                self.router.saved(outcome, now());
            }
            Event::Stop => {
                self.connections.values_mut().for_each(|connection| connection.stream().note_going_away());
                self.router.shut_down(now());
                return false;
            }
        }
        self.carry_out_actions();
        true
    }

    fn run_round(&mut self, round: &mut Vec<LinkId>) {
        round.sort_unstable();
        round.dedup();
        let mut unwritten = 0;
        for id in round.drain(..) {
            if self.backlog.hold_back(id) {
                // It may have been woken because it can take more.
                self.to_write.push(id);
            } else {
                self.give_turn(id, &mut unwritten);
            }
        }
        if unwritten > 0 && (!self.backlog.is_empty() || self.router.has_chores()) {
            self.flush(now());
        }
        match self.backlog.next() {
            Some(Job::Read(id)) => {
                self.give_turn(id, &mut unwritten);
                self.catch_up.iter_mut().for_each(CatchUp::note_busy_link_read);
            }
            Some(Job::Write(links)) => self.to_write.extend(links),
            None => {}
        }

        let (time, with_output) = (now(), self.router.count_with_new_output());
        self.mind_deadlines(time);
        while self.router.has_chores() && time.monotonic.elapsed() < CHORE_TIME {
            self.router.do_chores(time);
        }
        self.postpone_crowd(with_output);
        self.flush(time);
    }

    fn give_turn(&mut self, id: LinkId, unwritten: &mut usize) {
        let share = if self.router.partial_input(id) >= SHARE { LARGE_SHARE } else { self.backlog.share_of(id) };
        let with_output = self.router.count_with_new_output();
        let Some(connection) = self.connections.get_mut(id) else { return };
        let (turn, outcome) = connection.take_turn(&mut self.router, &mut self.buffer[..share]);
        self.backlog.note_turn(id, turn);
        match outcome {
            Outcome::Drained => {}
            Outcome::HasMore => self.ready.push(id),
            Outcome::Ended(error) => {
                // A peer may close its sending half and still wait for the answers.
                connection.write(&mut self.router, &mut self.buffer, now());
                self.drop_connection(id, error, now());
            }
        }
        self.postpone_crowd(with_output);

        // It may be able to take more, and reading can leave TLS or WebSocket with bytes to write.
        self.to_write.push(id);
        *unwritten += turn.bytes_read;
        if *unwritten >= INPUT_BETWEEN_WRITES {
            self.flush(now());
            *unwritten = 0;
        }
    }

    /// `before` is how many links had new output before the work that may have given a crowd some.
    fn postpone_crowd(&mut self, before: usize) {
        if self.router.count_with_new_output() <= before + CROWD {
            return;
        }
        let first_of_crowd = self.to_write.len() + before;
        self.router.take_with_new_output(&mut self.to_write);
        for link in self.to_write.split_off(first_of_crowd.min(self.to_write.len())) {
            self.backlog.postpone_write(link);
        }
    }

    fn mind_deadlines(&mut self, time: Now) {
        let busy_links = self.backlog.count_readers();
        if let Some(read_up_to) = self.catch_up.as_mut().and_then(|it| it.outcome(time.monotonic, busy_links)) {
            self.catch_up = None;
            self.router.tick(read_up_to, time);
        }
        if self.catch_up.is_none()
            && let Some(deadline) = self.router.next_deadline().filter(|&at| at <= time.monotonic)
        {
            self.catch_up = Some(CatchUp::begin(deadline, time.monotonic, self.connections.len()));
        }
    }

    /// Writing can end a link, which makes more to write for others.
    fn flush(&mut self, time: Now) {
        loop {
            self.carry_out_actions();
            self.router.take_with_new_output(&mut self.to_write);
            if self.to_write.is_empty() {
                return;
            }
            for id in self.to_write.drain(..) {
                if let Some(connection) = self.connections.get_mut(id)
                    && !connection.write(&mut self.router, &mut self.buffer, time)
                {
                    self.ready.push(id);
                }
            }
        }
    }

    fn drop_connection(&mut self, id: LinkId, error: Option<io::Error>, time: Now) {
        self.connections.remove(id);
        self.router.closed(id, &error.map_or("the other end closed the link".into(), |error| error.to_string()), time);
    }

    fn carry_out_actions(&mut self) {
        while let Some(action) = self.router.next_action() {
            match action {
                Action::Close(id, last_bytes) => {
                    if let Some(connection) = self.connections.remove(id) {
                        connection.close(&last_bytes);
                    }
                }
                Action::DiscardOutput(id) => {
                    if let Some(connection) = self.connections.get_mut(id) {
                        connection.stream().discard_output();
                    }
                }
                Action::Reload => drop(self.reloads.send(())),
                Action::Port(request) => drop(self.ports.send(PortCommand::Request(request))),
                Action::Save(changes) => {
                    let (store, events) = (self.store.clone(), self.events.clone());
                    self.saving = Some(spawn_blocking(move || {
                        let outcome = store.apply(&changes).map_err(|error| error.to_string());
                        events.blocking_send(Event::Saved(outcome.clone())).ok();
                        outcome
                    }));
                }
            }
        }
    }
}
