//! A device that runs the real client: behind a harsh UART on a lossy line, or on a TCP connection
//! that can die unnoticed.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use shvhub_device::{Block, Device, Framing, Serial};
use shvhub_hil::{Adapter, Hal, LineModel};

use super::firmware::{self, Client, Firmware, Shared};
use super::{STEP_SECONDS, Weather};
use crate::auth::Admission;
use crate::router::tests::bench::Bench;
use crate::router::{LinkId, Listener, Origin};

pub(super) const COUNT: usize = 4;
const BAUD: u32 = 19_200;
/// The broker and a line take turns this often within a step, as pacing needs answers to go on.
const EXCHANGES_PER_STEP: u32 = 5;

pub(super) fn mount_point(number: usize) -> String {
    format!("plant/d{number}")
}

enum Transport {
    Serial(Box<LineModel>),
    /// A lossy line without a model of the UART, which takes most of the simulation's time.
    Wire(Box<Client<'static, Serial>>),
    Tcp(Box<Client<'static, Block>>),
}

pub(super) struct Board {
    number: usize,
    transport: Transport,
    shared: Rc<RefCell<Shared>>,
    link: Option<LinkId>,
    clock: u32,
    /// For so many steps nothing gets through.
    cut_for: u32,
}

fn on_tcp(number: usize, shared: &Shared) -> Transport {
    let login = Box::leak(Box::new(firmware::login(number)));
    let (rx, tx) = (vec![0; 192].leak(), vec![0; 256].leak());
    Transport::Tcp(Box::new(Device::block(Firmware::new(number, shared), login, rx, tx).with_late_replies()))
}

fn on_wire(number: usize, shared: &Shared) -> Transport {
    let login = Box::leak(Box::new(firmware::login(number)));
    let (rx, tx) = (vec![0; 192].leak(), vec![0; 256].leak());
    Transport::Wire(Box::new(Device::serial(Firmware::new(number, shared), login, rx, tx).with_late_replies()))
}

fn any_hal(weather: &mut Weather) -> Hal {
    Hal::ALL[weather.random.random_range(0..Hal::ALL.len())]
}

impl Board {
    pub(super) fn new(number: usize, weather: &mut Weather) -> Self {
        let shared = Rc::<RefCell<Shared>>::default();
        let clock = u32::MAX - 20_000;
        let transport = if number.is_multiple_of(2) && !weather.models_uarts {
            on_wire(number, &shared.borrow())
        } else if number.is_multiple_of(2) {
            let board = firmware::on_uart(number, any_hal(weather), shared.clone()).with_clock(clock);
            Transport::Serial(Box::new(LineModel::new(BAUD, Adapter::default(), board, weather.random.random())))
        } else {
            on_tcp(number, &shared.borrow())
        };
        Self { number, transport, shared, link: None, clock, cut_for: 0 }
    }

    pub(super) fn is_online(&self) -> bool {
        self.shared.borrow().is_online
    }

    pub(super) fn step(&mut self, bench: &mut Bench, weather: &mut Weather) {
        self.clock = self.clock.wrapping_add((STEP_SECONDS * 1000.0) as u32);
        self.cut_for = self.cut_for.saturating_sub(1);
        self.suffer(bench, weather);
        let Some(link) = self.connect(bench) else { return };

        self.shared.borrow_mut().wants_change = weather.chance(0.05);
        self.shared.borrow_mut().wants_reply = weather.chance(0.7);
        match &mut self.transport {
            Transport::Serial(line) => {
                line.set_cut(self.cut_for > 0);
                line.set_bit_error_rate(if weather.fault(0.1) { 2e-3 } else { 0.0 });
                (0..EXCHANGES_PER_STEP).for_each(|_| exchange_on_line(line, link, bench, weather));
            }
            Transport::Wire(device) => {
                firmware::tend(device, &mut self.shared.borrow_mut());
                let mut carry = |bytes: &mut Vec<u8>| match self.cut_for {
                    0 if !bytes.is_empty() && weather.fault(0.05) => {
                        let place = weather.random.random_range(0..bytes.len());
                        bytes[place] ^= 1 << weather.random.random_range(0..8);
                    }
                    0 => {}
                    _ => bytes.clear(),
                };
                for _ in 0..EXCHANGES_PER_STEP {
                    let output = exchange(device, link, bench, self.clock, &mut carry);
                    bench.feed(link, &output);
                    if bench.router.first_output(link).is_empty() {
                        break;
                    }
                }
            }
            // TCP holds back what it cannot deliver.
            Transport::Tcp(_) if self.cut_for > 0 => {}
            Transport::Tcp(device) => {
                firmware::tend(device, &mut self.shared.borrow_mut());
                let output = exchange(device, link, bench, self.clock, |_| {});
                feed_in_two(&output, link, bench, weather);
            }
        }
    }

    fn connect(&mut self, bench: &mut Bench) -> Option<LinkId> {
        if let (Some(link), Transport::Tcp(device)) = (self.link, &mut self.transport)
            && (bench.closed.contains(&link) || device.wants_new_link())
        {
            self.cut_for = device.link_closed() / 100;
            self.link = None;
            bench.disconnect(link);
        }
        if self.link.is_some() || self.cut_for > 0 {
            return self.link;
        }

        let mut listener = Listener::new(format!("link{}", self.number), Admission::Credentials);
        match &mut self.transport {
            Transport::Tcp(device) => device.link_opened(),
            Transport::Wire(_) => listener = listener.at_speed(BAUD as usize / 10),
            Transport::Serial(line) => {
                line.discard_output();
                listener = listener.at_speed(BAUD as usize / 10);
            }
        }
        self.link = Some(bench.router.open(Origin::new(Arc::new(listener), None), bench.now));
        self.link
    }

    fn suffer(&mut self, bench: &mut Bench, weather: &mut Weather) {
        if weather.fault(0.005) {
            self.cut_for = weather.random.random_range(1..100);
        }
        if weather.fault(0.005)
            && let Some(link) = self.link.take()
        {
            bench.disconnect(link);
        }
        if !weather.fault(0.01) {
            return;
        }

        self.clock = weather.random.random();
        if let Transport::Serial(line) = &mut self.transport {
            let board = firmware::on_uart(self.number, any_hal(weather), self.shared.clone());
            line.replace_board(board.with_clock(self.clock));
        } else if let Transport::Wire(_) = self.transport {
            self.transport = on_wire(self.number, &self.shared.borrow());
        } else {
            // The broker is not told, so the old connection stays half open.
            self.link = None;
            self.transport = on_tcp(self.number, &self.shared.borrow());
        }
    }
}

fn exchange_on_line(line: &mut LineModel, link: LinkId, bench: &mut Bench, weather: &mut Weather) {
    let count = line.write(bench.router.first_output(link));
    bench.router.written(link, count, bench.now);
    let end = line.now() + Duration::from_secs_f64(STEP_SECONDS) / EXCHANGES_PER_STEP;
    let input: Vec<u8> = std::iter::from_fn(|| line.run_until(end)).flatten().collect();
    feed_in_two(&input, link, bench, weather);
}

/// Returns what the device sends. `carry` does to the bytes what their way does.
fn exchange<F: Framing>(
    device: &mut Client<'_, F>,
    link: LinkId,
    bench: &mut Bench,
    now: u32,
    mut carry: impl FnMut(&mut Vec<u8>),
) -> Vec<u8> {
    let mut input: Vec<u8> = bench.router.first_output(link).iter().take(4096).copied().collect();
    bench.router.written(link, input.len(), bench.now);
    carry(&mut input);
    let (mut input, mut output) = (&input[..], Vec::new());
    loop {
        input = &input[device.receive(input, now)..];
        device.poll(now);
        if input.is_empty() && device.output().is_empty() {
            carry(&mut output);
            return output;
        }
        output.extend_from_slice(device.output());
        device.sent(usize::MAX);
    }
}

fn feed_in_two(bytes: &[u8], link: LinkId, bench: &mut Bench, weather: &mut Weather) {
    if !bytes.is_empty() {
        let (first, second) = bytes.split_at(weather.random.random_range(0..bytes.len()));
        bench.feed(link, first);
        bench.feed(link, second);
    }
}
