//! A gateway with all its services, and what is around it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;
use shvhub_chainpack::Value;

use super::board::Board;
use super::client::Client;
use super::disk::{self, Disk, SharedDisk};
use super::mqtt_server::{MqttServer, ToMqtt};
use super::nats_server::{NatsServer, ToNats, ToStream};
use super::peer::take_output;
use crate::client::Failure;
use crate::config::Config;
use crate::router::{self, LinkId, Now, Router};
use crate::services::host::backends::NoBackend;
use crate::services::host::{Action, Clocks, Health, Host, ServiceId, StatusRow, origin_of};
use crate::services::mirror::{Asker, MemoryLimits, Mirror};

pub(super) const START_MS: i64 = 1_800_000_000_000;
pub(super) const TICK: Duration = Duration::from_millis(50);
/// An exchange that has not settled after so many rounds at one moment never will.
const MAX_ROUNDS: usize = 100_000;

/// The bridges have no right below `secret`, and `viewer` and `keeper` have none beyond `plant`.
const CONFIG: &str = r#"
    name = "gw"
    user.root = { password = "pw", role = "root" }
    user.dev = { password = "pw", role = "device" }
    user.other = { password = "pw", role = "device" }
    user.viewer = { password = "pw", role = "viewer" }
    user.nobody = { password = "pw" }
    role.root = { access.su = "**:*" }
    role.device = { mountPoints = "**" }
    role.viewer = { access.rd = "plant/**:*" }
    role.keeper = { access.srv = "plant/**:*", access.ssrv = ".broker/update:*" }
    role.bridge = { access.wr = "plant/**:*" }
    http.listen = "127.0.0.1:0"
"#;
pub(super) const KEEPER: &str = r#"user.keeper = { password = "pw", role = "keeper" }"#;
pub(super) const HISTORY: &str = "history.commitInterval = 2";
pub(super) const MQTT: &str = r#"mqtt = { url = "mqtt://127.0.0.1", role = "bridge" }"#;
pub(super) const NATS: &str = r#"nats = { url = "nats://127.0.0.1", role = "bridge" }"#;

pub(super) fn config(parts: &[&str]) -> Arc<Config> {
    Arc::new(Config::parse(&format!("{CONFIG}\n{}", parts.join("\n")), Path::new("test.toml")).unwrap())
}

/// What outlasts a restart of the broker.
pub(super) struct Surroundings {
    pub(super) disk: SharedDisk,
    pub(super) mqtt: Rc<RefCell<MqttServer>>,
    pub(super) nats: Rc<RefCell<NatsServer>>,
}

impl Surroundings {
    fn host(&self, limits: MemoryLimits) -> Host<Mirror> {
        let mut host = Host::new(Mirror::new(limits));
        host.add::<Asker, _>(|()| NoBackend);
        let disk = self.disk.clone();
        host.add(move |()| disk::of_fleet(&disk));
        let disk = self.disk.clone();
        host.add(move |_| disk::of_updates(&disk));
        let disk = self.disk.clone();
        host.add(move |_| disk::of_history(&disk));
        let mqtt = self.mqtt.clone();
        host.add(move |_| ToMqtt(mqtt.clone()));
        let nats = self.nats.clone();
        host.add(move |_| ToNats(nats.clone()));
        let (nats, disk) = (self.nats.clone(), self.disk.clone());
        host.add(move |_| ToStream::new(&nats, &disk));
        host
    }
}

pub(super) struct World {
    pub(super) clocks: Clocks,
    pub(super) router: Router,
    pub(super) host: Host<Mirror>,
    pub(super) around: Surroundings,
    pub(super) boards: Vec<Board>,
    pub(super) clients: Vec<Client>,
    /// The services' thread gets no processor time meanwhile.
    pub(super) is_host_stalled: bool,
    config: Arc<Config>,
    limits: MemoryLimits,
    service_links: BTreeMap<ServiceId, LinkId>,
    status: BTreeMap<ServiceId, Vec<StatusRow>>,
}

fn new_router(config: &Arc<Config>, now: Now) -> Router {
    Router::new(config.clone(), Vec::new(), StdRng::seed_from_u64(1), 100_000, now)
}

impl World {
    pub(super) fn new(config: Arc<Config>) -> Self {
        Self::with_limits(config, MemoryLimits::default())
    }

    pub(super) fn with_limits(config: Arc<Config>, limits: MemoryLimits) -> Self {
        let clocks = Clocks { monotonic: Instant::now(), wall_ms: START_MS, since_boot_ms: 5000 };
        let around = Surroundings {
            disk: Rc::new(RefCell::new(Disk::new(clocks.monotonic))),
            mqtt: Rc::new(RefCell::new(MqttServer::new(clocks.monotonic))),
            nats: Rc::new(RefCell::new(NatsServer::new(clocks.monotonic))),
        };
        let mut world = Self {
            clocks,
            router: new_router(&config, Now { monotonic: clocks.monotonic, wall_ms: clocks.wall_ms }),
            host: around.host(limits),
            around,
            boards: Vec::new(),
            clients: Vec::new(),
            is_host_stalled: false,
            config,
            limits,
            service_links: BTreeMap::new(),
            status: BTreeMap::new(),
        };
        world.start_services();
        world
    }

    pub(super) fn now(&self) -> Now {
        Now { monotonic: self.clocks.monotonic, wall_ms: self.clocks.wall_ms }
    }

    /// As in the real program, their links are the router's first.
    fn start_services(&mut self) {
        self.host.configure(&self.config, self.clocks);
        self.run_host();
    }

    /// Returns its place among the boards.
    pub(super) fn add(&mut self, mount_point: &str, user: &'static str, shape: impl FnOnce(Board) -> Board) -> usize {
        self.boards.push(shape(Board::new(mount_point, user, self.clocks.monotonic)));
        self.boards.len() - 1
    }

    pub(super) fn unplug(&mut self, board: usize) {
        let now = self.now();
        self.boards[board].unplug(&mut self.router, now);
    }

    pub(super) fn reboot(&mut self, board: usize) {
        let now = self.now();
        self.boards[board].reboot(&mut self.router, now);
    }

    pub(super) fn reload(&mut self, config: Arc<Config>) {
        self.router.reloaded(Ok(config.clone()), false, self.now());
        self.host.configure(&config, self.clocks);
        self.config = config;
    }

    /// As the router does when a service holds the most of its buffers.
    pub(super) fn cut_link_of_service(&mut self, id: ServiceId) {
        if let Some(link) = self.service_links.remove(&id) {
            self.router.closed(link, "cut by the test", self.now());
            self.host.closed(id, self.clocks);
        }
    }

    /// Stops the broker in good order, and starts it again.
    pub(super) fn restart(&mut self) {
        self.is_host_stalled = false;
        self.router.shut_down(self.now());
        self.run_router();
        self.host.stop(self.clocks);
        for _ in 0..200 {
            if !self.host.has_stopped() {
                self.advance_clocks(TICK);
                self.run_host();
            }
        }
        assert!(self.host.has_stopped(), "the services do not stop");
        self.start_again();
    }

    /// All that is not on the disk is lost. The clock then says `wall_ms`.
    pub(super) fn cut_power(&mut self, wall_ms: i64) {
        self.around.disk.borrow_mut().boots += 1;
        (self.clocks.wall_ms, self.clocks.since_boot_ms) = (wall_ms, 5000);
        self.start_again();
    }

    fn start_again(&mut self) {
        self.host = self.around.host(self.limits);
        self.router = new_router(&self.config, self.now());
        self.is_host_stalled = false;
        self.service_links.clear();
        self.status.clear();
        self.boards.iter_mut().for_each(|board| board.on_link_lost(self.clocks.monotonic));
        self.clients.iter_mut().for_each(Client::on_link_lost);
        self.start_services();
    }

    fn on_closed_by_router(&mut self, link: LinkId, last_bytes: &[u8]) {
        if let Some((id, _)) = self.service_links.extract_if(.., |_, own| *own == link).next() {
            self.host.receive(id, last_bytes, self.clocks);
            self.host.closed(id, self.clocks);
        }
        for board in self.boards.iter_mut().filter(|board| board.peer.as_ref().is_some_and(|peer| peer.link == link)) {
            board.on_link_lost(self.clocks.monotonic);
        }
        let is_its = |client: &&mut Client| client.peer.as_ref().is_some_and(|peer| peer.link == link);
        self.clients.iter_mut().filter(is_its).for_each(Client::on_link_lost);
    }

    /// Returns whether there is new output.
    fn run_router(&mut self) -> bool {
        let now = self.now();
        self.router.finish_chores(now);
        while let Some(action) = self.router.next_action() {
            match action {
                router::Action::Close(link, last_bytes) => self.on_closed_by_router(link, &last_bytes),
                router::Action::Save(_) => self.router.saved(Ok(()), now),
                _ => {}
            }
        }
        let mut with_output = Vec::new();
        self.router.take_with_new_output(&mut with_output);
        !with_output.is_empty()
    }

    /// One round, as the driver makes it. Returns whether anything has moved.
    fn run_host(&mut self) -> bool {
        let (now, mut has_moved) = (self.now(), false);
        for (&id, &link) in &self.service_links {
            if self.host.takes_input(id) {
                let bytes = take_output(&mut self.router, link, now);
                // The real link splits frames anywhere.
                bytes.chunks(4000).for_each(|chunk| self.host.receive(id, chunk, self.clocks));
                has_moved |= !bytes.is_empty();
            }
        }
        has_moved |= self.host.step(&mut Context::from_waker(Waker::noop()), self.clocks);
        while let Some(action) = self.host.next_action() {
            has_moved = true;
            match action {
                Action::Open(id, link) => drop(self.service_links.insert(id, self.router.open(origin_of(link), now))),
                Action::Close(id) => {
                    self.service_links.remove(&id).into_iter().for_each(|it| self.router.closed(it, "", now))
                }
                Action::Status(id, rows) => drop(self.status.insert(id, rows)),
            }
        }
        for (&id, &link) in &self.service_links {
            let output = self.host.output(id);
            let count = output.len();
            if count > 0 {
                self.router.receive_all(link, output, now);
                self.host.written(id, count);
                has_moved = true;
            }
        }
        has_moved
    }

    fn advance_clocks(&mut self, time: Duration) {
        self.clocks.monotonic += time;
        self.clocks.wall_ms += time.as_millis() as i64;
        self.clocks.since_boot_ms += time.as_millis() as i64;
        self.around.disk.borrow_mut().now = self.clocks.monotonic;
        self.around.mqtt.borrow_mut().now = self.clocks.monotonic;
        self.around.nats.borrow_mut().now = self.clocks.monotonic;
    }

    /// Lets everything happen that takes no time, and then lets so much time pass.
    pub(super) fn step(&mut self, time: Duration) {
        let now = self.now();
        if self.router.next_deadline().is_some_and(|deadline| deadline <= now.monotonic) {
            self.router.tick(now.monotonic, now);
        }
        for round in 0.. {
            assert!(round < MAX_ROUNDS, "something goes on for ever without time passing");
            let mut has_moved = !self.is_host_stalled && self.run_host();
            self.boards.iter_mut().for_each(|board| has_moved |= board.exchange(&mut self.router, now));
            self.clients.iter_mut().for_each(|client| has_moved |= client.exchange(&mut self.router, now));
            if !(self.run_router() || has_moved) {
                break;
            }
        }
        self.router.check_invariants();
        self.host.shared().check_invariants();
        let is_overdue = self.host.next_deadline().is_some_and(|deadline| deadline <= now.monotonic);
        assert!(self.is_host_stalled || !is_overdue, "the host would spin, as a deadline stays in the past");
        self.advance_clocks(time);
    }

    pub(super) fn pass(&mut self, seconds: f64) {
        for _ in 0..(seconds / TICK.as_secs_f64()).round() as usize {
            self.step(TICK);
        }
    }

    /// Returns the place among the clients of a new connection.
    pub(super) fn connect(&mut self, user: &'static str) -> usize {
        self.clients.push(Client::new(user));
        self.clients.len() - 1
    }

    /// Returns the call's ID.
    pub(super) fn begin_call(&mut self, client: usize, target: &str, param: impl Into<Value>) -> i64 {
        let now = self.now();
        self.clients[client].call(target, param.into(), &mut self.router, now)
    }

    /// Lets time pass until the call has ended.
    #[track_caller]
    pub(super) fn call(&mut self, user: &'static str, target: &str, param: impl Into<Value>) -> Result<Value, Failure> {
        let known = self.clients.iter().position(|client| client.user == user);
        let client = known.unwrap_or_else(|| self.connect(user));
        let id = self.begin_call(client, target, param);
        for _ in 0..20_000 {
            self.step(TICK);
            if let Some(ended) = self.clients[client].ended.extract_if(.., |ended| ended.id == id).next() {
                return ended.outcome;
            }
        }
        panic!("{target} has no end");
    }

    /// A device's row in the fleet.
    #[track_caller]
    pub(super) fn row(&mut self, mount_point: &str) -> Value {
        let page = self.call("root", ".broker/fleet:list", Value::map([("mountPoint", mount_point.into())])).unwrap();
        page.field("rows").unwrap().as_list().unwrap().first().cloned().unwrap_or_default()
    }

    pub(super) fn retained(&self, path: &str) -> Option<String> {
        self.around.mqtt.borrow().retained.get(&format!("shvhub/gw/{path}")).cloned()
    }

    fn status_texts(&self, pick: fn(&Health) -> Option<&str>) -> Vec<String> {
        self.status.values().flatten().filter_map(|row| Some(format!("{}: {}", row.name, pick(&row.health)?))).collect()
    }

    /// Whether the configuration has this one of the services that use the disk.
    pub(super) fn runs(&self, service: &str) -> bool {
        service != "history" || self.config.history.is_some()
    }

    /// What makes `shvhub status` fail.
    pub(super) fn problems(&self) -> Vec<String> {
        self.status_texts(|health| match health {
            Health::Failing(problem) => Some(problem),
            Health::Connecting => Some("it is connecting"),
            Health::Working | Health::Warning(_) => None,
        })
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        self.status_texts(|health| if let Health::Warning(text) = health { Some(text) } else { None })
    }
}
