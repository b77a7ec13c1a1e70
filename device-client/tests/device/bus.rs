//! Both bus drivers, against the test vectors in the specification.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::convert::Infallible;
use std::task::Poll;

use embassy_futures::{block_on, poll_once, yield_now};
use shvhub_device::{Application, AutoDirection, Block, Bus, BusDriver, Device, Login, Tree};

struct Bare;

impl Application for Bare {
    const NAME: &str = "bare";
    const VERSION: &str = "1";
    const TREE: Tree<Self> = &[];
}

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Wait(u32),
    Drive(bool),
    Send(Vec<u8>),
    Flush,
}

thread_local! {
    static MILLIS: Cell<u32> = const { Cell::new(0) };
    static INPUT: RefCell<VecDeque<u8>> = RefCell::default();
    static STEPS: RefCell<Vec<Step>> = RefCell::default();
}

fn record(step: Step) {
    STEPS.with_borrow_mut(|steps| match (steps.last_mut(), step) {
        (Some(Step::Send(earlier)), Step::Send(bytes)) => earlier.extend(bytes),
        (_, Step::Wait(0)) => {}
        (_, step) => steps.push(step),
    });
}

/// The UART, the pin and the delay.
struct Board;

impl embedded_io::ErrorType for Board {
    type Error = Infallible;
}

impl embedded_io::ReadReady for Board {
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        Ok(INPUT.with_borrow(|input| !input.is_empty()))
    }
}

impl embedded_io::Read for Board {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Infallible> {
        let Some(first) = buffer.first_mut() else { return Ok(0) };
        *first = INPUT.with_borrow_mut(VecDeque::pop_front).unwrap();
        Ok(1)
    }
}

impl embedded_io::Write for Board {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        record(Step::Send(bytes.into()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        record(Step::Flush);
        Ok(())
    }
}

impl embedded_io_async::Read for Board {
    async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Infallible> {
        while !embedded_io::ReadReady::read_ready(self)? {
            yield_now().await;
        }
        embedded_io::Read::read(self, buffer)
    }
}

impl embedded_io_async::Write for Board {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        embedded_io::Write::write(self, bytes)
    }

    async fn flush(&mut self) -> Result<(), Infallible> {
        yield_now().await;
        embedded_io::Write::flush(self)
    }
}

impl embedded_hal::digital::ErrorType for Board {
    type Error = Infallible;
}

impl embedded_hal::digital::OutputPin for Board {
    fn set_low(&mut self) -> Result<(), Infallible> {
        record(Step::Drive(false));
        Ok(())
    }

    fn set_high(&mut self) -> Result<(), Infallible> {
        record(Step::Drive(true));
        Ok(())
    }
}

impl embedded_hal::delay::DelayNs for Board {
    fn delay_ns(&mut self, nanos: u32) {
        record(Step::Wait(nanos));
    }
}

impl embedded_hal_async::delay::DelayNs for Board {
    async fn delay_ns(&mut self, nanos: u32) {
        record(Step::Wait(nanos));
    }

    async fn delay_ms(&mut self, _: u32) {}
}

type Driver<'a> = BusDriver<'a, Board, Board, Board>;

fn with_driver(test: impl FnOnce(&mut Driver<'_>, &mut Device<'_, Bare, Block>)) {
    let (mut rx, mut tx, mut segment, login) = ([0; 192], [0; 320], [0; 64], Login::anonymous());
    let bus = Bus::new(&[0xc0, 0xff, 0xee, 0xa2], &mut segment);
    let mut driver = BusDriver::new(bus, Board, Board, Board, || MILLIS.get());
    assert_eq!(STEPS.take(), [Step::Drive(false)]);
    test(&mut driver, &mut Device::block(Bare, &login, &mut rx, &mut tx));
}

fn vectors() -> Vec<(bool, Vec<u8>)> {
    vectors_of(1)
}

/// Each frame, and whether it is the device's.
fn vectors_of(version: usize) -> Vec<(bool, Vec<u8>)> {
    let table = include_str!("../../../docs/rs485-wire.md").split("### Vectors").nth(version).unwrap();
    let bytes = |row: &str| hex::decode(row.rsplit('`').nth(1).unwrap().replace(' ', "")).unwrap();
    table.lines().filter(|row| row.ends_with("` |")).map(|row| (row.starts_with("| Device"), bytes(row))).collect()
}

fn arrive(bytes: &[u8]) {
    INPUT.with_borrow_mut(|input| input.extend(bytes));
}

#[test]
fn both_drivers_follow_the_vectors_and_release_the_wire_after_the_last_bit() {
    assert_eq!([1, 2].map(|version| vectors_of(version).len()), [17, 18]);
    for (version, is_async) in [(1, false), (1, true), (2, false), (2, true)] {
        with_driver(|driver, device| {
            for (is_answer, bytes) in vectors_of(version) {
                if is_answer {
                    // The transceiver's echo.
                    arrive(&bytes);
                    let sent = Step::Send(bytes);
                    assert_eq!(
                        STEPS.take(),
                        [Step::Wait(200_000), Step::Drive(true), sent, Step::Flush, Step::Drive(false)]
                    );
                } else {
                    assert_eq!(STEPS.take(), []);
                    arrive(&bytes);
                    if is_async { block_on(driver.turn(device)) } else { driver.service(device).map(drop) }.unwrap();
                }
            }
            assert_eq!((STEPS.take(), driver.bus().is_linked()), (vec![], version == 2));
        });
    }
}

#[test]
fn an_invitation_ends_with_its_time_or_with_another_frame() {
    let vectors = vectors_of(2);
    for (busy_millis, after, sends) in [(99, &[][..], true), (100, &[], false), (0, &[0xa2], false)] {
        with_driver(|driver, device| {
            MILLIS.set(0);
            for frame in [0, 2] {
                arrive(&vectors[frame].1);
                driver.service(device).unwrap();
            }
            STEPS.take();
            MILLIS.set(busy_millis);
            arrive(&[&vectors[4].1, after].concat());
            driver.service(device).unwrap();
            assert_eq!(!STEPS.take().is_empty(), sends, "{busy_millis} ms, {after:?}");
        });
    }
}

#[test]
fn a_turn_that_may_be_over_is_not_taken() {
    let discover = &vectors()[1].1;
    with_driver(|driver, device| {
        for (busy_millis, after, answers) in
            [(5, &[][..], false), (4, &[], true), (0, &[0xa2], false), (0, &[0xff], true)]
        {
            MILLIS.set(MILLIS.get() + busy_millis);
            arrive(&[discover, after].concat());
            driver.service(device).unwrap();
            assert_eq!(!STEPS.take().is_empty(), answers, "{busy_millis} ms, {after:?}");
        }
    });
}

#[test]
fn a_transceiver_that_switches_by_itself_is_sent_nothing_on_a_silent_bus() {
    let (mut rx, mut tx, mut segment, login) = ([0; 192], [0; 320], [0; 64], Login::anonymous());
    let mut driver = BusDriver::new(Bus::new(&[1], &mut segment), Board, AutoDirection, Board, || MILLIS.get());
    let mut device: Device<'_, Bare, Block> = Device::block(Bare, &login, &mut rx, &mut tx);
    for _ in 0..100 {
        MILLIS.set(MILLIS.get() + 100);
        driver.service(&mut device).unwrap();
    }
    assert_eq!(STEPS.take(), []);
}

#[test]
fn an_assign_counts_only_after_a_hello_that_was_really_sent() {
    with_driver(|driver, device| {
        MILLIS.set(u32::MAX - 99);
        driver.service(device).unwrap();
        MILLIS.set(0);
        for frame in [1, 3] {
            arrive(&vectors()[frame].1);
            driver.service(device).unwrap();
        }
        assert!(STEPS.take().is_empty() && !driver.bus().is_linked());
    });
}

#[test]
fn dropping_a_turn_in_mid_answer_releases_the_wire() {
    with_driver(|driver, device| {
        arrive(&vectors()[1].1);
        assert_eq!(poll_once(driver.turn(device)), Poll::Pending);
        assert!(matches!(STEPS.take()[..], [.., Step::Drive(true), Step::Send(_), Step::Drive(false)]));
    });
}
