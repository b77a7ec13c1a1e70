//! Serial ports: which entry of the configuration gets which, and keeping them open.
//!
//! One task looks at all paths twice a second. Polling works alike for udev links, pseudo-terminals
//! and folders that do not exist until the first adapter is plugged in.

mod bus;
mod direction;
mod entry;
mod ioctl;
mod open_port;
mod releases;
mod stream;
mod survey;
mod tty;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::task::{self, JoinSet};
use tokio::time::MissedTickBehavior;

use self::entry::Device;
pub(super) use self::entry::PortEntry;
use self::open_port::OpenPort;
use self::releases::Releases;
pub(super) use self::stream::PortStream;
use self::survey::{Finding, Survey, Verdict};
use super::event::Event;
use crate::router::{Listener, PortRequest};

const LOOK_PERIOD: Duration = Duration::from_millis(500);

pub(super) enum PortCommand {
    /// All entries, in the order of the configuration.
    Configure(Vec<PortEntry>),
    Request(PortRequest),
}

/// A port whose task runs.
struct Running {
    listener: Arc<Listener>,
    path: PathBuf,
    device: Option<Device>,
    /// `None` once it has been told to close.
    stop: Option<oneshot::Sender<String>>,
}

impl Running {
    fn is_for(&self, finding: &Finding) -> bool {
        // Each entry of the configuration has a flag of its own.
        let is_same_entry = Arc::ptr_eq(&self.listener.retired, &finding.listener.retired);
        is_same_entry && self.path == finding.path && self.device == finding.device
    }

    fn is_in_the_way_of(&self, finding: &Finding) -> bool {
        self.path == finding.path || (self.device.is_some() && self.device == finding.device)
    }
}

pub(super) struct PortSupervisor {
    entries: Vec<PortEntry>,
    survey: Survey,
    releases: Releases,
    tasks: JoinSet<bool>,
    running: HashMap<task::Id, Running>,
    /// The lines that the router has been told of.
    shown: HashSet<String>,
    /// Releases that are answered when these tasks have closed their ports.
    closing: Vec<(u64, Vec<task::Id>)>,
    events: mpsc::Sender<Event>,
}

impl PortSupervisor {
    pub(super) fn new(events: mpsc::Sender<Event>) -> Self {
        Self {
            entries: Vec::new(),
            survey: Survey::default(),
            releases: Releases::default(),
            tasks: JoinSet::new(),
            running: HashMap::new(),
            shown: HashSet::new(),
            closing: Vec::new(),
            events,
        }
    }

    /// The router bounds how many commands can wait.
    pub(super) async fn run(mut self, mut commands: mpsc::UnboundedReceiver<PortCommand>) {
        let mut clock = tokio::time::interval(LOOK_PERIOD);
        clock.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(command) = commands.recv() => self.obey(command).await,
                Some(ended) = self.tasks.join_next_with_id() => {
                    let (task, had_opened) = ended.unwrap_or_else(|error| (error.id(), false));
                    self.on_closed(task, had_opened).await;
                }
                _ = clock.tick(), if !self.entries.is_empty() => self.look().await,
                else => return,
            }
        }
    }

    async fn obey(&mut self, command: PortCommand) {
        match command {
            PortCommand::Configure(entries) => self.entries = entries,
            PortCommand::Request(PortRequest::ClientLeft(client)) => self.releases.end_those_of(client),
            PortCommand::Request(PortRequest::Resume { ticket, path, client }) => {
                let outcome = self.releases.end(&path, client, &self.entries);
                self.look().await;
                return self.tell(Event::PortAnswered(ticket, outcome)).await;
            }
            PortCommand::Request(PortRequest::Release { ticket, path, client }) => {
                let outcome = self.releases.begin(&path, client, &self.entries);
                self.look().await;
                let closing = self.running.iter().filter(|(_, running)| running.stop.is_none());
                let closing: Vec<_> = closing.map(|(&task, _)| task).collect();
                if outcome.is_ok() && !closing.is_empty() {
                    return self.closing.push((ticket, closing));
                }
                return self.tell(Event::PortAnswered(ticket, outcome)).await;
            }
        }
        self.look().await;
    }

    async fn on_closed(&mut self, task: task::Id, had_opened: bool) {
        let Some(running) = self.running.remove(&task) else { return };
        // A port that has failed waits for the next look, or a lasting failure would be a busy loop.
        if running.stop.is_none() {
            self.look().await;
        } else if let Some(device) = running.device.filter(|_| had_opened) {
            self.survey.forget(device);
        }
        for (_, tasks) in &mut self.closing {
            tasks.retain(|&other| other != task);
        }
        let done: Vec<_> = self.closing.extract_if(.., |(_, tasks)| tasks.is_empty()).collect();
        for (ticket, _) in done {
            self.tell(Event::PortAnswered(ticket, Ok(true))).await;
        }
    }

    async fn look(&mut self) {
        let findings = self.survey.look(&self.entries, &self.releases, Instant::now());
        self.close_unwanted(&findings);

        let mut shown: HashSet<_> = self.running.values().map(|running| running.listener.name.clone()).collect();
        for finding in findings {
            shown.insert(finding.listener.name.clone());
            if self.running.values().any(|running| running.is_in_the_way_of(&finding) && running.stop.is_none()) {
                continue;
            }
            match finding.verdict {
                Verdict::Open => self.open(finding),
                Verdict::Released => self.tell(Event::LineReleased(finding.listener)).await,
                Verdict::Down(problem) => self.tell(Event::LineDown(finding.listener, problem)).await,
            }
        }
        let before = std::mem::replace(&mut self.shown, shown);
        for name in before.difference(&self.shown) {
            self.tell(Event::ForgetLine(name.clone())).await;
        }
    }

    fn close_unwanted(&mut self, findings: &[Finding]) {
        for running in self.running.values_mut() {
            let reason = match findings.iter().find(|finding| running.is_for(finding)).map(|finding| &finding.verdict) {
                Some(Verdict::Open) => continue,
                Some(Verdict::Released) => "the port has been released for another program",
                // Some drivers report no error when their adapter is pulled, and only the path shows it.
                _ if Device::at(&running.path) != running.device => "the port has been unplugged",
                _ if running.listener.is_retired() => "its entry in the configuration has changed or gone",
                _ => "another entry of the configuration names this port",
            };
            if let Some(stop) = running.stop.take() {
                stop.send(reason.into()).ok();
            }
        }
    }

    fn open(&mut self, finding: Finding) {
        if self.running.values().any(|running| running.is_in_the_way_of(&finding)) {
            return;
        }
        let Finding { entry, listener, path, device, .. } = finding;
        let (line, bus) = (self.entries[entry].line, self.entries[entry].bus);
        let port = OpenPort { path: path.clone(), line, bus, listener: listener.clone(), events: self.events.clone() };
        let (stop, on_stop) = oneshot::channel();
        let task = self.tasks.spawn(port.run(on_stop)).id();
        self.running.insert(task, Running { listener, path, device, stop: Some(stop) });
    }

    async fn tell(&self, event: Event) {
        self.events.send(event).await.ok();
    }
}
