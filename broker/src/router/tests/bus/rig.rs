//! The router, a controller and a bus model joined together, as the server joins them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_device::Login;
use shvhub_hil::{Adapter, BusModel, Node};
use shvhub_protocol::rs485::{Controller, LinkKey, News, Status, Timing};

use crate::auth::Admission;
use crate::router::tables::Resource;
use crate::router::tests::bench::{Bench, outcome, request};
use crate::router::{LinkId, Listener, Origin};
use crate::url::Framing;

/// For a test that plays a faulty device.
pub(super) const SECOND_ADAPTER: usize = 1;

#[derive(Clone, Copy, Debug)]
pub(super) struct Setup {
    pub(super) devices: usize,
    pub(super) baud: u32,
    pub(super) adapter: Adapter,
    pub(super) seed: u64,
    /// So many of the devices, the last ones, know only version 1.
    pub(super) old_devices: usize,
    pub(super) highest_version: u8,
}

pub(super) const STANDARD: Setup = Setup {
    devices: 32,
    baud: 115_200,
    adapter: Adapter { delay: Duration::ZERO, echo: false },
    seed: 1,
    old_devices: 0,
    highest_version: 2,
};

pub(super) struct Rig {
    pub(super) setup: Setup,
    pub(super) bench: Bench,
    pub(super) model: BusModel,
    pub(super) caller: LinkId,
    /// What the caller has received.
    pub(super) inbox: Vec<String>,
    controller: Controller,
    links: BTreeMap<LinkKey, LinkId>,
    start: Instant,
    report_at: Duration,
    /// A byte, how often it comes, and when next.
    noise: Option<(u8, Duration, Duration)>,
}

pub(super) fn login(place: usize) -> Login<'static> {
    Login::sha1("dev", "pw").device_id(format!("n{place}").leak()).idle_timeout(180)
}

pub(super) fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

fn new_controller(setup: Setup, model: &BusModel, random: u32) -> Controller {
    Controller::new(Timing::new(model.byte_time()), random, model.now()).with_highest_version(setup.highest_version)
}

impl Rig {
    /// Everything is switched on at the same instant.
    pub(super) fn power_up(setup: Setup) -> Self {
        let model = BusModel::new(setup.baud, &[setup.adapter, Adapter::default()], setup.seed);
        let controller = new_controller(setup, &model, (setup.seed as u32).wrapping_mul(0x9e37_79b9));
        let mut bench = Bench::with("login.idleTimeout = 36000");
        bench.checks_invariants = false;
        let (caller, start) = (bench.root(), bench.now.monotonic);
        let mut rig = Self {
            setup,
            bench,
            model,
            caller,
            inbox: Vec::new(),
            controller,
            links: BTreeMap::new(),
            start,
            report_at: Duration::ZERO,
            noise: None,
        };
        (0..setup.devices).for_each(|place| rig.boot(place, place as u64));
        rig
    }

    /// With every device mounted and the bus quiet.
    pub(super) fn settled(setup: Setup) -> Self {
        let mut rig = Self::power_up(setup);
        rig.until_all_mounted();
        rig.pass(seconds(3.0));
        rig
    }

    pub(super) fn boot(&mut self, place: usize, unique_id: u64) {
        let is_old = (self.setup.devices - self.setup.old_devices..self.setup.devices).contains(&place);
        let board = if is_old { Node::of_version_1 } else { Node::new };
        self.model.plug(place, Some(board(unique_id, login(place))));
    }

    /// From now on `byte` appears once in each `period`, if the wire is idle then.
    pub(super) fn add_noise(&mut self, byte: u8, period: Duration) {
        self.noise = Some((byte, period, self.now()));
    }

    pub(super) fn restart_controller(&mut self) {
        std::mem::take(&mut self.links).into_values().for_each(|link| self.bench.disconnect(link));
        self.controller = new_controller(self.setup, &self.model, self.now().subsec_nanos());
    }

    pub(super) fn now(&self) -> Duration {
        self.model.now()
    }

    pub(super) fn status(&self) -> Status {
        self.controller.status(self.now())
    }

    pub(super) fn mounted(&self) -> usize {
        self.bench.router.total(Resource::Sessions) - 1
    }

    #[track_caller]
    pub(super) fn until_all_mounted(&mut self) -> Duration {
        self.until(|rig| rig.mounted() == rig.setup.devices)
    }

    /// Returns how long it took.
    #[track_caller]
    pub(super) fn until(&mut self, condition: impl Fn(&Self) -> bool) -> Duration {
        let began = self.now();
        while !condition(self) {
            assert!(self.now() < began + seconds(200.0), "{:?} gave up: {:#?}", self.setup, self.status());
            self.step(self.now() + seconds(0.1));
        }
        self.now() - began
    }

    pub(super) fn pass(&mut self, duration: Duration) {
        let end = self.now() + duration;
        while self.now() < end {
            self.step(end);
        }
    }

    pub(super) fn send(&mut self, id: i64, place: usize, method: &str, param: &str) {
        self.bench.send(self.caller, &request(id, &format!("plant/n{place}{method}"), param));
    }

    /// Returns the outcome and the time that it took.
    #[track_caller]
    pub(super) fn call(&mut self, place: usize, method: &str, param: &str) -> (String, Duration) {
        self.send(1, place, method, param);
        let took = self.until(|rig| !rig.inbox.is_empty());
        (outcome(&self.inbox.remove(0)), took)
    }

    pub(super) fn step(&mut self, mut end: Duration) {
        if let Some((byte, period, at)) = &mut self.noise {
            if *at <= self.model.now() {
                self.model.add_stray_byte(*byte, false);
                *at += *period;
            }
            end = end.min(*at);
        }
        if self.report_at <= self.now() {
            self.bench.router.bus_status("rs485:test", self.status());
            self.report_at = self.now() + seconds(0.5);
        }
        for (&key, &link) in &self.links {
            if let Some(count @ 1..) = self.controller.write(key, self.bench.router.first_output(link)) {
                self.bench.router.written(link, count, self.bench.now);
            }
        }
        if let Some(frame) = self.controller.poll(self.now()) {
            self.model.write(0, &frame);
        }
        if let Some((0, bytes)) = self.model.run_until(self.controller.deadline(self.now()).min(end)) {
            self.controller.receive(&bytes, self.now());
        }
        self.bench.pass_until(self.start + self.now());
        while let Some(news) = self.controller.next_news() {
            self.on_news(news);
        }
        for closed in self.bench.closed.drain() {
            self.links.extract_if(.., |_, link| *link == closed).for_each(|(key, _)| self.controller.close(key));
        }
        if !self.bench.router.first_output(self.caller).is_empty() {
            self.inbox.extend(self.bench.read(self.caller));
        }
    }

    fn on_news(&mut self, news: News) {
        match news {
            News::Joined(key, uid) => {
                let bus = Listener::new(format!("rs485:test#{uid}"), Admission::Credentials)
                    .at_speed(self.setup.baud as usize / 10);
                let listener = Arc::new(Listener { framing: Framing::Block, ..bus });
                self.links.insert(key, self.bench.router.open(Origin::new(listener, None), self.bench.now));
            }
            News::Ready(key) => {
                if let Some((&link, bytes)) = self.links.get(&key).zip(self.controller.read(key, usize::MAX)) {
                    self.bench.feed(link, &bytes);
                }
            }
            News::Left(key, _) => self.links.remove(&key).into_iter().for_each(|link| self.bench.disconnect(link)),
        }
    }
}
