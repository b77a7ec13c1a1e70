//! A simulated board on the bus, running the real device client and its real drivers.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use embedded_io::{Read, ReadReady, Write};
use shvhub_device::{Block, Bus, BusDriver, Device, Login, Polled};

use crate::board::{Board, Hal, Peripherals};
use crate::sensor::State;

/// How a board's firmware drives the bus.
#[derive(Clone, Copy, Debug)]
pub enum MainLoop {
    /// `BusDriver::turn` under an executor.
    Async,
    /// `BusDriver::service` over the blocking traits, with this much other work between two calls.
    Blocking(Duration),
    /// The same over the asynchronous traits, through `Polled`.
    Polled(Duration),
}

const ONE_MILLI: Duration = Duration::from_millis(1);
/// Each HAL with each main loop that the firmware guide recommends for it.
const USUAL: [(Hal, MainLoop); 8] = [
    (Hal::EMBASSY_RP, MainLoop::Async),
    (Hal::EMBASSY_STM32, MainLoop::Blocking(ONE_MILLI)),
    (Hal::ESP_HAL, MainLoop::Async),
    (Hal::EMBASSY_NRF, MainLoop::Polled(ONE_MILLI)),
    (Hal::EMBASSY_STM32, MainLoop::Async),
    (Hal::EMBASSY_RP, MainLoop::Polled(ONE_MILLI)),
    (Hal::EMBASSY_NRF, MainLoop::Async),
    (Hal::ESP_HAL, MainLoop::Blocking(ONE_MILLI)),
];

/// What passes between a test and the firmware, once in each round of the main loop.
#[derive(Default)]
struct Mailbox {
    level: Option<i32>,
    is_restless: bool,
    events: Vec<String>,
}

type Firmware<'a> = Device<'a, State, Block>;

/// A board with the nodes of a [`Sensor`](crate::Sensor).
pub struct Node {
    board: Board,
    mailbox: Rc<RefCell<Mailbox>>,
}

impl Node {
    /// Its HAL and its main loop follow from the ID, so that a bus gets a mix of them.
    pub fn new(unique_id: u64, login: Login<'static>) -> Self {
        let (hal, main_loop) = USUAL[unique_id as usize % USUAL.len()];
        Self::with(unique_id, login, hal, main_loop)
    }

    /// Its clock starts when it is plugged in, and is all the randomness that it has.
    pub fn with(unique_id: u64, login: Login<'static>, hal: Hal, main_loop: MainLoop) -> Self {
        Self::build(unique_id, login, hal, main_loop, |bus| bus)
    }

    /// Like [`new`](Self::new), for a board that knows only version 1 of the wire format.
    pub fn of_version_1(unique_id: u64, login: Login<'static>) -> Self {
        let (hal, main_loop) = USUAL[unique_id as usize % USUAL.len()];
        Self::build(unique_id, login, hal, main_loop, |bus| bus.limited_to_version_1())
    }

    fn build(
        unique_id: u64,
        login: Login<'static>,
        hal: Hal,
        main_loop: MainLoop,
        adjust: fn(Bus<'_>) -> Bus<'_>,
    ) -> Self {
        let mailbox = Rc::<RefCell<Mailbox>>::default();
        let shared = mailbox.clone();
        let board = Board::new(hal, move |chip| {
            let (mut rx, mut tx, mut segment) = (vec![0; 4200], vec![0; 1024], vec![0; 512]);
            let unique_id = unique_id.to_be_bytes();
            let device = &mut Device::block(State::default(), &login, &mut rx, &mut tx);
            let bus = adjust(Bus::new(&unique_id, &mut segment));
            match main_loop {
                MainLoop::Async => chip.run(take_turns(bus, chip, device, &shared)),
                MainLoop::Blocking(work) => poll(bus, chip, chip, work, device, &shared),
                MainLoop::Polled(work) => poll(bus, Polled::new(chip), chip, work, device, &shared),
            }
        });
        Self { board, mailbox }
    }

    /// Has the firmware change the property `level`, which signals it.
    pub fn set_level(&self, level: i32) {
        self.mailbox.borrow_mut().level = Some(level);
    }

    /// Has the firmware count `level` up in every round of its main loop, or stop that.
    pub fn set_restless(&self, is_restless: bool) {
        self.mailbox.borrow_mut().is_restless = is_restless;
    }

    /// The events that the firmware has had since the last call, as `Debug` shows them.
    pub fn take_events(&self) -> Vec<String> {
        std::mem::take(&mut self.mailbox.borrow_mut().events)
    }

    /// The hardware.
    pub fn board(&self) -> &Board {
        &self.board
    }

    pub(super) fn board_mut(&mut self) -> &mut Board {
        &mut self.board
    }
}

async fn take_turns(bus: Bus<'_>, chip: Peripherals<'_>, device: &mut Firmware<'_>, mailbox: &RefCell<Mailbox>) {
    let mut driver = BusDriver::new(bus, chip, chip, chip, Peripherals::millis);
    loop {
        driver.turn(device).await.ok();
        exchange(device, mailbox);
    }
}

fn poll(
    bus: Bus<'_>,
    port: impl Read + ReadReady + Write,
    chip: Peripherals<'_>,
    work: Duration,
    device: &mut Firmware<'_>,
    mailbox: &RefCell<Mailbox>,
) {
    let mut driver = BusDriver::new(bus, port, chip, chip, Peripherals::millis);
    loop {
        exchange(device, mailbox);
        driver.service(device).ok();
        chip.work(work);
    }
}

fn exchange(device: &mut Firmware<'_>, mailbox: &RefCell<Mailbox>) {
    let mailbox = &mut *mailbox.borrow_mut();
    if let Some(level) = mailbox.level.take() {
        device.update("level", |state| state.level = level);
    }
    if mailbox.is_restless {
        device.update("level", |state| state.level += 1);
    }
    if !device.app().events.is_empty() {
        mailbox.events.append(&mut device.app_mut().events);
    }
}
