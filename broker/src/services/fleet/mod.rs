//! `.broker/fleet`: the devices that have been mounted, whether or not they are here now.

mod device;
mod node;
mod register;

use std::cell::RefCell;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shvhub_chainpack::{Value, Writer};
use shvhub_protocol::{Access, Envelope};
use tokio::sync::{Mutex, Notify, broadcast, mpsc};
use tokio::task::spawn_blocking;
use tokio::time::Instant;
use tracing::error;

use self::device::{Alert, LONGEST_TEXT, shortened};
use self::register::{Register, Urgency};
use super::link::{Arrival, Status};
use super::pace::{self, Line, Turns, until};
use super::request::{Outcome, Queue, Request, failed, invalid, not_found};
use super::supervisor::Surroundings;
use crate::client::{Caller, Failure, Inbox};
use crate::router::Service;
use crate::server::now;
use crate::store::Store;

/// A device that has just logged in is left alone for so long, and one that is gone again by then is not asked.
const SETTLING_TIME: Duration = Duration::from_secs(1);
/// Changes within this time share a signal.
const SIGNAL_DELAY: Duration = Duration::from_millis(250);
const WRITE_SOON: Duration = Duration::from_mins(1);
const WRITE_WHENEVER: Duration = Duration::from_hours(1);
const ALERTS: &str = "/.device/alerts";

struct Fleet {
    register: RefCell<Register>,
    turns: RefCell<Turns>,
    changed: Notify,
    /// It is locked for a write, so that batches reach the disk in order.
    store: Mutex<Store>,
    status: Status,
    forgotten: broadcast::Sender<String>,
}

pub(super) async fn run(mut surroundings: Surroundings) {
    let stored = surroundings.store.read_fleet().unwrap_or_else(|problem| {
        error!("the list of the fleet cannot be read: {problem:#}");
        Vec::new()
    });
    let fleet = Fleet {
        register: RefCell::new(Register::new(stored, now().wall_ms)),
        turns: RefCell::default(),
        changed: Notify::new(),
        store: Mutex::new(surroundings.store.clone()),
        status: Status::new(&surroundings.gate, "fleet"),
        forgotten: surroundings.forgotten.clone(),
    };
    loop {
        let service =
            Service { name: "fleet", node: Some(".broker/fleet"), open_methods: &["own"], ..Service::default() };
        let ((link, inbox), (queue, requests)) = (surroundings.open(service).await, Queue::new());
        tokio::select! {
            () = fleet.listen(&link, inbox, queue) => {}
            () = fleet.serve(&link, requests) => {}
            () = fleet.attend(&link) => {}
        }
        fleet.register.borrow_mut().on_link_ended(now().wall_ms);
        fleet.turns.take();
        if !surroundings.pause().await {
            return drop(fleet.save().await);
        }
    }
}

fn alerts_pattern(mount_point: &str) -> String {
    format!("{mount_point}{ALERTS}:get:*chng")
}

impl Fleet {
    /// Returns when the link has ended.
    async fn listen(&self, link: &Caller, mut inbox: Inbox, queue: Queue) {
        while let Ok(payload) = inbox.next().await {
            match Arrival::read(&payload) {
                Some(Arrival::Mounted(mount)) => {
                    self.register.borrow_mut().on_mounted(&mount, now().wall_ms);
                    self.turns.borrow_mut().add(mount.line, &mount.mount_point, Instant::now() + SETTLING_TIME);
                }
                Some(Arrival::Left { mount_point, reason }) => {
                    self.register.borrow_mut().on_left(mount_point, reason, now().wall_ms);
                    self.turns.borrow_mut().remove(mount_point);
                }
                Some(Arrival::Signal(signal)) if signal.value.bytes().len() < 1 << 16 => {
                    let alerts = Alert::gravest(&signal.value.decode().unwrap_or_default());
                    let mount_point = signal.path.strip_suffix(ALERTS).unwrap_or_default();
                    self.register.borrow_mut().change(mount_point, |device| device.alerts = alerts);
                }
                Some(Arrival::Request(request)) => queue.push(link, request),
                _ => {}
            }
            self.changed.notify_one();
        }
    }

    /// Asks devices, signals changes and writes them, each when it is due.
    async fn attend(&self, link: &Caller) {
        let (mut inquiries, mut subscribed) = (FuturesUnordered::new(), std::collections::HashSet::new());
        let (mut signal_at, mut write_at) = (None, None);
        loop {
            while let Some((line, mount_point)) = self.turns.borrow_mut().begin(Instant::now()) {
                inquiries.push(self.inquire(link, line, mount_point));
            }
            if self.register.borrow().has_unsignalled() {
                signal_at.get_or_insert(Instant::now() + SIGNAL_DELAY);
            }
            write_at = self.register.borrow().urgency().map(|urgency| {
                let due = Instant::now() + if urgency == Urgency::Soon { WRITE_SOON } else { WRITE_WHENEVER };
                due.min(write_at.unwrap_or(due))
            });
            let next_turn = self.turns.borrow_mut().next_due();
            tokio::select! {
                () = self.changed.notified() => {}
                () = until(next_turn) => {}
                Some(with_alerts) = inquiries.next() => subscribed.extend(with_alerts),
                () = until(signal_at) => {
                    signal_at = None;
                    let changed = self.register.borrow_mut().take_unsignalled();
                    for mount_point in changed {
                        let is_online = self.signal(link, &mount_point);
                        if !is_online && subscribed.remove(&*mount_point) {
                            link.call(".broker/currentClient", "unsubscribe", alerts_pattern(&mount_point)).await.ok();
                        }
                    }
                }
                () = until(write_at) => {
                    write_at = None;
                    self.save().await.ok();
                }
            }
        }
    }

    /// Returns the mount point if it has subscribed to the device's alerts.
    async fn inquire(&self, link: &Caller, line: Line, mount_point: String) -> Option<String> {
        let ask =
            async |node: &str, method| pace::ask(link, &format!("{mount_point}{node}"), method, line.is_some()).await;
        let inquiry = async {
            let text = async |method| match ask("/.app", method).await {
                Ok(answer) => Some(answer.as_str().map(shortened)),
                Err(Failure::Refused { .. }) => Some(None),
                Err(_) => None,
            };
            let (name, version) = (text("name").await?, text("version").await?);
            self.register.borrow_mut().change(&mount_point, |device| {
                // One that has left meanwhile has not answered, and keeps what was known.
                if device.is_online {
                    (device.name, device.version) = (name, version);
                }
            });
            self.changed.notify_one();

            let mut alerts = ask(ALERTS, "get").await.ok();
            if alerts.is_some() {
                link.call(".broker/currentClient", "subscribe", alerts_pattern(&mount_point)).await.ok();
                alerts = ask(ALERTS, "get").await.ok().or(alerts);
            }
            let gravest = alerts.as_ref().map(Alert::gravest).unwrap_or_default();
            self.register.borrow_mut().change(&mount_point, |device| device.alerts = gravest);
            alerts.map(|_| mount_point.clone())
        };
        let with_alerts = inquiry.await;
        self.turns.borrow_mut().finish(&line);
        with_alerts
    }

    /// Returns whether the device is online.
    fn signal(&self, link: &Caller, mount_point: &str) -> bool {
        let row = self.register.borrow().get(mount_point).map(|device| device.describe(mount_point, now().wall_ms));
        let row = row.unwrap_or_else(|| Value::map([("mountPoint", mount_point.into()), ("forgotten", true.into())]));
        let mut payload = Writer::new(Vec::new());
        Envelope::begin(&mut payload)
            .method(node::SIGNAL)
            .source("list")
            .access_level(Access::SUPER_SERVICE)
            .param(&row);
        link.send(payload.sink());
        row.field("online") == Some(&true.into())
    }

    async fn save(&self) -> Result<(), Failure> {
        let turn = self.store.lock().await;
        let (store, batch) = (turn.clone(), self.register.borrow_mut().take_unsaved());
        if batch.is_empty() {
            return Ok(());
        }
        let (outcome, batch) = spawn_blocking(move || (store.write_fleet(&batch), batch)).await.map_err(failed)?;
        let problem = outcome.err().map(|cause| format!("its list cannot be written: {cause:#}"));
        if problem.is_some() {
            self.register.borrow_mut().not_saved(batch);
        }
        self.status.report(problem.clone()).await;
        problem.map_or(Ok(()), |problem| Err(failed(format!("that holds until the broker stops, but {problem}"))))
    }

    async fn serve(&self, link: &Caller, mut requests: mpsc::Receiver<Request>) {
        while let Some(request) = requests.recv().await {
            request.answer_with(link, self.carry_out(link, &request)).await;
            self.changed.notify_one();
        }
    }

    async fn carry_out(&self, link: &Caller, request: &Request) -> Outcome {
        request.check(&node::METHODS)?;
        match (request.path.as_str(), request.method.as_str()) {
            ("", "dir") => request.describe(&node::METHODS),
            ("", "ls") => request.list([]),
            ("", "list") => node::list(&self.register.borrow(), request.param()?, now().wall_ms),
            ("", "own") => node::own(&self.register, request, link).await,
            ("", "label") => self.label(request).await,
            ("", "forget") => self.forget(request).await,
            _ => Err(not_found()),
        }
    }

    async fn label(&self, request: &Request) -> Outcome {
        let param = request.param()?.decode::<(&str, &str)>();
        let (mount_point, label) =
            param.map_err(|_| invalid("the parameter is a List of a mount point and a label"))?;
        if label.len() > LONGEST_TEXT {
            return Err(invalid(format!("a label has at most {LONGEST_TEXT} bytes")));
        }
        let label = Some(label.trim()).filter(|label| !label.is_empty()).map(Into::into);
        if !self.register.borrow_mut().change(mount_point.trim_matches('/'), |device| device.label = label) {
            return Err(failed(format!("no device has been mounted at {mount_point}; see `shvhub fleet`")));
        }
        self.save().await.map(|()| Value::Null)
    }

    /// Forgets all of the devices or none, and gives their number.
    async fn forget(&self, request: &Request) -> Outcome {
        let param = request.param()?;
        let items = param.items().map_or(vec![param], Iterator::collect);
        let names: Option<Vec<_>> = items.into_iter().map(|item| Some(item.as_str()?.trim_matches('/'))).collect();
        let names = names.ok_or_else(|| invalid("the parameter is a mount point, or a List of them"))?;
        for name in &names {
            match self.register.borrow().get(name) {
                None => return Err(failed(format!("no device has been mounted at {name}; see `shvhub fleet`"))),
                Some(device) if device.is_online => return Err(failed(format!("{name} is online; unplug it first"))),
                Some(_) => {}
            }
        }
        for &name in &names {
            self.register.borrow_mut().remove(name);
            self.forgotten.send(name.into()).ok();
        }
        self.save().await.map(|()| Value::Int(names.len() as i64))
    }
}
