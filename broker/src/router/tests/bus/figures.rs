//! The figures of docs/rs485.md. Virtual time makes them the same on every machine.

use std::collections::HashMap;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use shvhub_chainpack::Value;
use shvhub_hil::Adapter;
use shvhub_protocol::framing::serial::Crc32;

use super::rig::{Rig, STANDARD, Setup, seconds};
use crate::router::tests::bench::outcome;

const CHUNK: usize = 4096;

#[derive(Debug)]
struct Figures {
    all_mounted: Duration,
    call_median: Duration,
    signal_p99: Duration,
    last_of_all_signals: Duration,
    most_signals_a_second: usize,
    upload_percent: f64,
    slowest_signal_in_upload: Duration,
    collisions: u64,
}

fn percentile(mut samples: Vec<Duration>, percent: usize) -> Duration {
    samples.sort();
    samples[(samples.len() * percent).div_ceil(100) - 1]
}

fn measure(setup: Setup, power_ups: u64) -> Figures {
    let powered_up = |seed| {
        let mut rig = Rig::power_up(Setup { seed, ..setup });
        (rig.until_all_mounted(), rig.model.collisions_outside_discovery())
    };
    let (mount_times, collisions): (Vec<_>, Vec<_>) = (0..power_ups).map(powered_up).unzip();
    let (mut rig, mut random) = (Rig::settled(setup), StdRng::seed_from_u64(1));
    let mut anyone_at_any_time = |rig: &mut Rig| {
        rig.pass(seconds(random.random_range(0.2..0.5)));
        random.random_range(0..setup.devices)
    };
    let calls = (0..100).map(|_| {
        let place = anyone_at_any_time(&mut rig);
        let (result, took) = rig.call(place, ":double", "21");
        assert_eq!(result, "42");
        took
    });
    let call_median = percentile(calls.collect(), 50);
    rig.bench.subscribe(rig.caller, r#""plant/*/level:get:chng""#);
    let signals = (1..=400).map(|level| {
        let place = anyone_at_any_time(&mut rig);
        rig.model.node(place).unwrap().set_level(level);
        let took = rig.until(|rig| !rig.inbox.is_empty());
        assert!(rig.inbox.remove(0).ends_with(&format!("i{{1:{level}}}")));
        took
    });
    let signal_p99 = percentile(signals.collect(), 99);
    let interrupted_signals = rig.model.interruptions();
    let all_at_once = (0..10).map(|round| {
        anyone_at_any_time(&mut rig);
        (0..setup.devices).for_each(|place| rig.model.node(place).unwrap().set_level(-round));
        let took = rig.until(|rig| rig.inbox.len() == setup.devices);
        rig.inbox.clear();
        took
    });
    let last_of_all_signals = percentile(all_at_once.collect(), 100);
    let (upload_percent, slowest_signal_in_upload) = upload(&mut rig);
    Figures {
        all_mounted: percentile(mount_times, 100),
        call_median,
        signal_p99,
        last_of_all_signals,
        most_signals_a_second: most_signals_a_second(&mut rig),
        upload_percent,
        slowest_signal_in_upload,
        collisions: collisions.iter().sum::<u64>() + interrupted_signals + rig.model.collisions_outside_discovery(),
    }
}

/// While every device has a change to signal all the time.
fn most_signals_a_second(rig: &mut Rig) -> usize {
    (0..rig.setup.devices).for_each(|place| rig.model.node(place).unwrap().set_restless(true));
    rig.pass(seconds(3.0));
    rig.inbox.clear();
    rig.pass(seconds(5.0));
    rig.inbox.len() / 5
}

/// Random bytes, a chunk at a time, while the other devices send signals: four a second at 115200 baud.
fn upload(rig: &mut Rig) -> (f64, Duration) {
    let mut random = StdRng::seed_from_u64(2);
    let file: Vec<u8> = (0..48 * CHUNK).map(|_| random.random()).collect();
    let (began, mut next_signal, mut slowest) = (rig.now(), rig.now(), Duration::ZERO);
    let mut under_way = HashMap::new();
    for (index, chunk) in file.chunks(CHUNK).enumerate() {
        rig.send(1, 0, "/notes:write", &format!("[{},{}]", index * CHUNK, Value::Blob(chunk.into())));
        let mut written = false;
        while !written {
            if rig.now() >= next_signal {
                next_signal += rig.model.byte_time() * 2880;
                let place = random.random_range(1..rig.setup.devices);
                rig.model.node(place).unwrap().set_level(random.random());
                under_way.entry(format!("plant/n{place}/level")).or_insert(rig.now());
            }
            rig.step(next_signal);
            for message in std::mem::take(&mut rig.inbox) {
                match message.split('"').nth(1).filter(|path| path.ends_with("/level")) {
                    Some(path) => slowest = slowest.max(rig.now() - under_way.remove(path).unwrap_or(rig.now())),
                    None => written = outcome(&message) == "null" || panic!("{message}"),
                }
            }
        }
    }
    let took = rig.now() - began;
    let slowest = under_way.into_values().map(|since| rig.now() - since).fold(slowest, Duration::max);

    rig.pass(seconds(5.0));
    rig.inbox.clear();
    let mut crc = Crc32::new();
    crc.update(&file);
    assert_eq!(rig.call(0, "/notes:crc", "null").0, format!("{}u", crc.value()));
    (100.0 * (rig.model.byte_time() * file.len() as u32).div_duration_f64(took), slowest)
}

/// Each device counts its calls, so a request or response that is lost, doubled or out of order
/// shows as a wrong number. Returns how many messages were wrong, and how many bytes were damaged.
fn with_bit_errors(setup: Setup, messages: usize) -> (usize, u64) {
    let mut rig = Rig::settled(setup);
    rig.model.set_bit_error_rate(1e-5);
    let (mut sent, mut answered, mut wrong) = (vec![0; setup.devices], vec![0; setup.devices], 0);
    for round in 0..messages / 2 / 8 {
        for place in [0, 0, 0, 1, 1, 2, 3, 4].map(|offset| (5 * round + offset) % setup.devices) {
            sent[place] += 1;
            rig.send(place as i64 * 100_000 + sent[place], place, ":count", "null");
        }
        rig.until(|rig| rig.inbox.len() >= 8);
        for response in std::mem::take(&mut rig.inbox) {
            let id = request_id(&response);
            let count = &mut answered[id as usize / 100_000];
            *count += 1;
            wrong += usize::from(id % 100_000 != *count || outcome(&response) != format!("{count}u"));
        }
    }
    rig.pass(seconds(5.0));
    assert_eq!((sent, rig.model.collisions_outside_discovery()), (answered, 0));
    (wrong + rig.inbox.len(), rig.model.damaged_bytes())
}

fn request_id(response: &str) -> i64 {
    response.split_once(",8:").unwrap().1.split(['>', ',']).next().unwrap().parse().unwrap()
}

fn delayed(millis: u64) -> Setup {
    Setup { adapter: Adapter { delay: Duration::from_millis(millis), echo: false }, ..STANDARD }
}

const CROWDED: Setup = Setup { devices: 128, ..STANDARD };
const OLD_DEVICES: Setup = Setup { old_devices: 32, ..STANDARD };

#[test]
fn thirty_two_devices_meet_the_targets() {
    let (figures, version_1) = (measure(STANDARD, 10), measure(OLD_DEVICES, 1));
    assert!(
        figures.all_mounted <= seconds(3.0)
            && figures.collisions == 0
            && figures.call_median <= seconds(0.012)
            && figures.signal_p99 <= seconds(0.02)
            && figures.last_of_all_signals <= version_1.last_of_all_signals
            && figures.most_signals_a_second >= 150
            && figures.upload_percent >= 85.0
            && figures.slowest_signal_in_upload <= seconds(0.5),
        "{figures:#?}"
    );
    assert!(version_1.collisions == 0 && version_1.signal_p99 <= seconds(0.11), "{version_1:#?}");
}

#[test]
fn a_slow_adapter_meets_the_targets() {
    let figures = measure(delayed(16), 1);
    assert!(figures.signal_p99 <= seconds(0.08) && figures.upload_percent >= 55.0, "{figures:#?}");
}

#[test]
#[ignore = "takes minutes: tests/release bus"]
fn a_crowded_bus_meets_the_targets() {
    let figures = measure(CROWDED, 3);
    assert!(
        figures.all_mounted <= seconds(12.0) && figures.signal_p99 <= seconds(0.025) && figures.upload_percent >= 80.0,
        "{figures:#?}"
    );
}

#[test]
fn bit_errors_lose_double_and_reorder_nothing() {
    let (wrong, damaged) = with_bit_errors(STANDARD, 20_000);
    assert!(wrong == 0 && damaged > 60, "{wrong} wrong, {damaged} damaged");
}

#[test]
#[ignore = "takes minutes: tests/release bus"]
fn bit_errors_spoil_none_of_100_000_messages() {
    let (wrong, damaged) = with_bit_errors(STANDARD, 100_000);
    assert!(wrong == 0 && damaged > 300, "{wrong} wrong, {damaged} damaged");
}

#[test]
#[ignore = "prints the table of docs/rs485.md"]
fn table() {
    let mixed = Setup { old_devices: 16, ..STANDARD };
    let setups = [CROWDED, STANDARD, delayed(16), mixed, OLD_DEVICES, delayed(1), Setup { baud: 9600, ..STANDARD }];
    std::thread::scope(|scope| {
        for setup in setups {
            scope.spawn(move || {
                let figures = measure(setup, if setup.devices > 32 { 3 } else { 10 });
                let (wrong, damaged) = with_bit_errors(setup, 10_000);
                println!("{setup:?}\n  {figures:.1?}\n  {wrong} wrong messages, {damaged} damaged bytes");
                assert_eq!((figures.collisions, wrong), (0, 0));
            });
        }
    });
}
