//! The router and one real device client, with a model of a serial line and its UART between them.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use embassy_futures::select::select;
use embedded_hal_async::delay::DelayNs;
use shvhub_chainpack::{MetaKey, Value};
use shvhub_device::{
    Access, Application, AsyncDriver, Device, DeviceInfo, Event, File, Login, Method, Polled, Property, Serial, Ticket,
    Tree,
};
use shvhub_hil::{Adapter, Board, Hal, LineModel, MainLoop, Peripherals};

use super::bench::{Bench, outcome, request};
use crate::auth::Admission;
use crate::router::{LinkId, Listener, Origin};
use crate::url::Window;

pub(super) const LOGIN: Login = Login::sha1("root", "pw").mount_point("board");

#[derive(Clone, Copy, Debug)]
pub(super) struct Setup {
    pub(super) baud: u32,
    pub(super) adapter: Adapter,
    pub(super) hal: Hal,
    pub(super) main_loop: MainLoop,
    pub(super) login: Login<'static>,
    /// The line's option.
    pub(super) window: Option<Window>,
    /// The sizes of the device's receive and transmit buffers.
    pub(super) buffers: [usize; 2],
    pub(super) subscribes: bool,
    /// The device changes `level` in every round of its main loop.
    pub(super) chatters: bool,
}

/// The board of the firmware guide, with firmware that announces no window.
pub(super) const GUIDE: Setup = Setup {
    baud: 115_200,
    adapter: Adapter { delay: Duration::ZERO, echo: false },
    hal: Hal::EMBASSY_RP,
    main_loop: MainLoop::Async,
    login: LOGIN,
    window: None,
    buffers: [4200, 4200],
    subscribes: false,
    chatters: false,
};

#[derive(Default)]
struct Firmware {
    level: i32,
    /// The main loop does nothing else for this long.
    busy_millis: u32,
    never_answered: Option<Ticket>,
    file: Box<heapless::Vec<u8, 65_536>>,
    events: Rc<RefCell<Vec<String>>>,
}

impl Application for Firmware {
    const NAME: &str = "board";
    const VERSION: &str = "1";
    const TREE: Tree<Self> = &[
        &DeviceInfo::new("model", "1"),
        &Property::new("level", |firmware: &Self| firmware.level),
        &File::new("file", |firmware: &mut Self| &mut *firmware.file),
        &Method::new("", "erase", Access::COMMAND, |firmware: &mut Self, millis: u32| {
            firmware.busy_millis = millis;
            Ok(())
        }),
        &Method::later("", "wait", Access::COMMAND, |firmware: &mut Self, (): (), ticket| {
            firmware.never_answered = Some(ticket);
            Ok(())
        }),
    ];

    fn event(&mut self, event: Event<'_>) {
        let text = match event {
            Event::Signal { value, .. } => {
                // Acting on a signal takes longer than the next one takes to arrive.
                self.busy_millis = 10;
                value.decode::<Value>().unwrap().to_string()
            }
            other => format!("{other:?}"),
        };
        self.events.borrow_mut().push(text);
    }
}

type Client<'a> = Device<'a, Firmware, Serial, 0, 1, 1>;

fn tend(device: &mut Client<'_>, chip: Peripherals<'_>, setup: Setup) {
    if setup.chatters {
        device.update("level", |firmware| firmware.level += 1);
    }
    chip.work(Duration::from_millis(std::mem::take(&mut device.app_mut().busy_millis).into()));
}

fn firmware_main(mut chip: Peripherals<'_>, setup: Setup, events: Rc<RefCell<Vec<String>>>) {
    let [mut rx, mut tx] = setup.buffers.map(|size| vec![0; size]);
    let firmware = Firmware { events, ..Firmware::default() };
    let device = &mut Device::serial(firmware, &setup.login, &mut rx, &mut tx).with_late_replies().with_subscriptions();
    if setup.subscribes {
        device.subscribe("plant/**:*:*").unwrap();
    }
    let mut polled = Polled::new(chip);
    let mut driver = AsyncDriver::new(chip, chip, Peripherals::millis);
    loop {
        tend(device, chip, setup);
        match setup.main_loop {
            MainLoop::Async if setup.chatters => drop(chip.run(select(driver.turn(device), { chip }.delay_ms(1)))),
            MainLoop::Async => drop(chip.run(driver.turn(device))),
            MainLoop::Blocking(work) => {
                device.service(&mut chip, Peripherals::millis()).ok();
                chip.work(work);
            }
            MainLoop::Polled(work) => {
                device.service(&mut polled, Peripherals::millis()).ok();
                chip.work(work);
            }
        }
    }
}

pub(super) struct Rig {
    pub(super) bench: Bench,
    pub(super) model: LineModel,
    /// It asks for `lineProgress`.
    pub(super) caller: LinkId,
    /// The outcomes of the caller's calls, with their IDs.
    pub(super) answers: Vec<(i64, String)>,
    /// When the caller got a Delay.
    pub(super) delays: Vec<Duration>,
    /// The device's events, and the values of the signals that it got.
    pub(super) events: Rc<RefCell<Vec<String>>>,
    line: LinkId,
    start: Instant,
}

impl Rig {
    pub(super) fn power_up(setup: Setup, more_config: &str) -> Self {
        let mut bench = Bench::with(&format!("login.idleTimeout = 36000\n{more_config}"));
        let caller = bench.user("root", r#""lineProgress":true"#);
        let listener = Listener { window: setup.window, ..Listener::new("serial:test".into(), Admission::Credentials) };
        let line =
            bench.router.open(Origin::new(Arc::new(listener.at_speed(setup.baud as usize / 10)), None), bench.now);
        let events = Rc::<RefCell<Vec<String>>>::default();
        let shared = events.clone();
        let board = Board::new(setup.hal, move |chip| firmware_main(chip, setup, shared));
        let model = LineModel::new(setup.baud, setup.adapter, board, 1);
        let start = bench.now.monotonic;
        bench.checks_invariants = false;
        Self { bench, model, caller, answers: Vec::new(), delays: Vec::new(), events, line, start }
    }

    /// With the device mounted and the line quiet.
    pub(super) fn settled(setup: Setup) -> Self {
        let mut rig = Self::power_up(setup, "");
        rig.settle();
        rig
    }

    pub(super) fn settle(&mut self) {
        self.until(|rig| rig.events.borrow().last().is_some_and(|event| event == "Online"));
        self.pass(3.0);
        self.events.take();
    }

    pub(super) fn send(&mut self, id: i64, target: &str, param: &str) {
        self.bench.send(self.caller, &request(id, &format!("board{target}"), param));
    }

    /// Returns the outcome and the time that it took.
    #[track_caller]
    pub(super) fn call(&mut self, target: &str, param: &str) -> (String, Duration) {
        self.send(-1, target, param);
        let took = self.until(|rig| rig.answers.last().is_some_and(|(id, _)| *id == -1));
        (self.answers.pop().unwrap().1, took)
    }

    /// Makes `count` calls at once, one in three with a long answer.
    pub(super) fn send_burst(&mut self, count: i64) {
        for id in 0..count {
            self.send(id, ["/.device:dir", "/level:get", "/level:get"][id as usize % 3], "null");
        }
    }

    pub(super) fn results(&self) -> usize {
        self.answers.iter().filter(|(_, outcome)| !outcome.starts_with("error")).count()
    }

    /// A field of the line in `.broker:lines`, as CPON.
    pub(super) fn fact(&mut self, key: &str) -> String {
        let lines: Value = self.bench.admin_call(".broker:lines").parse().unwrap();
        lines.as_list().unwrap()[0].field(key).unwrap().to_string()
    }

    /// Returns how long it took.
    #[track_caller]
    pub(super) fn until(&mut self, condition: impl Fn(&Self) -> bool) -> Duration {
        let began = self.model.now();
        while !condition(self) {
            assert!(self.model.now() < began + Duration::from_secs(400), "gave up: {:?}", self.events.borrow());
            self.step(self.model.now() + Duration::from_millis(10));
        }
        self.bench.router.check_invariants();
        self.model.now() - began
    }

    pub(super) fn pass(&mut self, seconds: f64) {
        let end = self.model.now() + Duration::from_secs_f64(seconds);
        while self.model.now() < end {
            self.step(end.min(self.model.now() + Duration::from_millis(10)));
        }
    }

    fn step(&mut self, end: Duration) {
        let count = self.model.write(self.bench.router.first_output(self.line));
        if count > 0 {
            self.bench.router.written(self.line, count, self.bench.now);
        }
        let input = self.model.run_until(end);
        self.bench.pass_until(self.start + self.model.now());
        if let Some(bytes) = input {
            self.bench.feed(self.line, &bytes);
        }
        for message in self.bench.read(self.caller) {
            let value: Value = message.parse().unwrap();
            let id = value.meta().unwrap()[&MetaKey::Int(8)].as_int().unwrap();
            match value.int_field(4) {
                Some(_) => self.delays.push(self.model.now()),
                None => self.answers.push((id, outcome(&message))),
            }
        }
    }
}
