//! What version 2 adds: devices that send unasked, and several frames in a turn.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use shvhub_chainpack::Value;
use shvhub_hil::{Adapter, Hal, MainLoop, Node};

use super::FEW;
use super::rig::{Rig, Setup, login, seconds};
use crate::router::tests::bench::outcome;

fn listening(setup: Setup) -> Rig {
    let mut rig = Rig::settled(setup);
    rig.bench.subscribe(rig.caller, r#""plant/*/level:get:chng""#);
    rig
}

#[test]
fn devices_that_always_have_data_starve_no_slow_one() {
    for restless in [1, 2, 5] {
        let mut rig = listening(FEW);
        let slow = Node::with(6, login(6), Hal::EMBASSY_STM32, MainLoop::Blocking(Duration::from_millis(3)));
        rig.model.plug(6, Some(slow));
        (0..restless).for_each(|place| rig.model.node(place).unwrap().set_restless(true));
        rig.until(|rig| rig.mounted() == 7);
        for level in 0..10 {
            rig.pass(seconds(0.31));
            rig.inbox.clear();
            rig.model.node(6).unwrap().set_level(level);
            let took = rig.until(|rig| rig.inbox.iter().rev().take(9).any(|signal| signal.contains("n6")));
            assert!(took < seconds(0.2), "{took:?} beside {restless} restless devices");
        }
    }
}

/// Signals, calls and long messages at random moments, so that everything collides with everything.
#[test]
fn through_collisions_and_bit_errors_each_message_arrives_once_and_in_order() {
    let mut interruptions = 0;
    for (seed, millis, old_devices) in [(1, 0, 0), (2, 16, 0), (3, 1, 4), (4, 0, 0)] {
        let adapter = Adapter { delay: Duration::from_millis(millis), echo: seed % 2 == 0 };
        let mut rig = listening(Setup { devices: 12, seed, adapter, old_devices, ..FEW });
        let mut random = StdRng::seed_from_u64(seed);
        rig.model.set_bit_error_rate(1e-4);
        let (mut levels, mut appended) = ([0; 12], Vec::new());
        for id in 1..=600 {
            let place = random.random_range(0..12);
            levels[place] = id;
            rig.model.node(place).unwrap().set_level(id);
            if id % 6 == 0 {
                let length = if id % 60 == 0 { 3000 } else { 10 };
                let part: Vec<u8> = (0..length).map(|_| random.random()).collect();
                rig.send(id.into(), 0, "/notes:append", &Value::Blob(part.clone()).to_string());
                appended.extend(part);
            }
            rig.pass(seconds(random.random_range(0.0..0.2)));
        }
        rig.pass(seconds(10.0));

        let (signals, responses): (Vec<_>, Vec<_>) = rig.inbox.drain(..).partition(|message| message.contains("chng"));
        assert!(responses.len() == 100 && responses.iter().all(|response| outcome(response) == "null"));
        for (place, last) in levels.into_iter().enumerate() {
            let level = |signal: &String| signal.rsplit_once("i{1:")?.1.strip_suffix('}')?.parse::<i32>().ok();
            let own = signals.iter().filter(|signal| signal.contains(&format!("/n{place}/")));
            let seen: Vec<_> = own.filter_map(level).collect();
            assert!(seen.is_sorted_by(|a, b| a < b) && seen.last() == Some(&last), "seed {seed}: {seen:?}");
        }
        let mut crc = shvhub_protocol::framing::serial::Crc32::new();
        crc.update(&appended);
        assert_eq!(rig.call(0, "/notes:crc", "null").0, format!("{}u", crc.value()));
        assert_eq!(rig.bench.counter("logins"), 13);
        interruptions += rig.model.interruptions();
    }
    assert!(interruptions > 0);
}

#[test]
fn collisions_that_the_protocol_expects_are_not_shown_as_faults() {
    let mut rig = listening(FEW);
    let mut random = StdRng::seed_from_u64(1);
    for id in 0..200 {
        rig.pass(seconds(0.1));
        rig.model.node(1).unwrap().set_level(id);
        rig.pass(seconds(random.random_range(0.0..0.003)));
        rig.send(id.into(), 2, ":double", "1");
    }
    let status = rig.status();
    assert!(rig.model.interruptions() > 10);
    assert!(status.devices.iter().all(|device| device.problem.is_none()) && status.counts.errors == 0, "{status:?}");
}

#[test]
fn an_idle_bus_is_seldom_polled_unless_it_is_held_to_version_1() {
    let polls_in_a_minute = |highest_version| {
        let mut rig = Rig::settled(Setup { highest_version, ..FEW });
        let before = rig.status().counts.polls;
        rig.pass(seconds(60.0));
        rig.status().counts.polls - before
    };
    assert!(polls_in_a_minute(2) < 150 && polls_in_a_minute(1) > 10_000);
}
