//! The router and real device clients on a model of an RS-485 bus.

mod figures;
mod harsh;
mod invitations;
mod rig;

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use shvhub_device::Login;
use shvhub_hil::{Adapter, Node};

use self::rig::{Rig, SECOND_ADAPTER, STANDARD, Setup, seconds};
use super::bench::{assert_error, outcome};

const FEW: Setup = Setup { devices: 6, ..STANDARD };

fn has_problem(rig: &Rig, words: &str) -> bool {
    let status = rig.status();
    status
        .devices
        .iter()
        .map(|device| device.problem)
        .chain([status.problem])
        .flatten()
        .any(|text| text.contains(words))
}

fn time_for_calls(rig: &mut Rig) -> Duration {
    (0..600).map(|_| rig.call(0, ":double", "1").1).sum()
}

#[test]
fn adapters_that_echo_and_deliver_late_cause_no_retry() {
    for (millis, echo) in [(0, true), (1, true), (16, true), (16, false)] {
        let mut rig = Rig::settled(Setup { adapter: Adapter { delay: Duration::from_millis(millis), echo }, ..FEW });
        assert!(rig.call(3, "/notes:dir", "null").0.contains("append"));
        assert_eq!(
            (rig.model.collisions_outside_discovery(), rig.status().counts.retries, rig.status().noise_bytes),
            (0, 0, 0)
        );
    }
}

#[test]
fn a_device_that_is_plugged_in_later_or_reboots_is_soon_mounted() {
    let mut rig = Rig::settled(FEW);
    rig.boot(6, 99);
    assert!(rig.until(|rig| rig.mounted() == 7) < seconds(1.0));
    assert_eq!(rig.call(2, ":count", "null").0, "1u");
    rig.boot(2, 2);
    rig.pass(seconds(1.5));
    assert_eq!(rig.call(2, ":count", "null").0, "1u");
}

#[test]
fn a_dead_device_is_reported_fails_its_calls_and_costs_little() {
    let mut rig = Rig::settled(STANDARD);
    let healthy = time_for_calls(&mut rig);
    rig.model.plug(5, None);
    assert!(time_for_calls(&mut rig) < healthy.mul_f64(1.08));
    assert_eq!(rig.status().devices[5].state, "silent");
    assert_error(&rig.call(5, ":count", "null").0, 8, "left");
    assert_eq!((rig.status().devices[5].state, rig.mounted()), ("dead", 31));
    assert!(time_for_calls(&mut rig) < healthy.mul_f64(1.02));
}

#[test]
fn a_duplicate_id_is_reported_and_does_not_displace_its_twin() {
    let mut rig = Rig::settled(FEW);
    rig.boot(6, 3);
    rig.until(|rig| has_problem(rig, "same unique ID"));
    for count in 1..30 {
        rig.pass(seconds(2.0));
        assert_eq!(rig.call(3, ":count", "null").0, format!("{count}u"));
    }
    assert_eq!((rig.mounted(), rig.model.collisions_outside_discovery()), (6, 0));
    rig.model.plug(3, None);
    rig.until(|rig| rig.bench.mounts().contains(&"plant/n6"));
}

#[test]
fn twins_that_act_in_perfect_step_are_reported_and_keep_nobody_out() {
    let mut rig = Rig::power_up(FEW);
    rig.boot(6, 77);
    rig.boot(7, 77);
    rig.until_all_mounted();
    rig.until(|rig| has_problem(rig, "duplicate unique IDs"));
    assert_eq!(rig.call(1, ":double", "2").0, "4");
    rig.boot(8, 8);
    rig.until(|rig| rig.mounted() == 7);
}

#[test]
fn babbling_is_reported_and_the_bus_recovers_after_it() {
    for babble_seconds in [2, 20] {
        let mut rig = Rig::settled(FEW);
        rig.model.write(SECOND_ADAPTER, &b"stuck in a loop ".repeat(720 * babble_seconds));
        assert!(rig.until(|rig| has_problem(rig, "babbles")) < seconds(1.0));
        rig.pass(seconds(babble_seconds as f64 + 15.0));
        assert_eq!((rig.mounted(), rig.status().problem), (6, None));
        assert_eq!(rig.call(4, ":double", "2").0, "4");
    }
}

#[test]
fn a_refused_device_backs_off_and_is_not_called_dead() {
    let mut rig = Rig::settled(FEW);
    rig.model.plug(6, Some(Node::new(6, Login::sha1("dev", "wrong"))));
    rig.pass(seconds(120.0));
    assert_eq!((rig.status().devices[6].state, rig.status().counts.retries), ("left", 0));
    assert!((3..12).contains(&rig.bench.counter("loginsRefused")));

    rig.model.plug(7, Some(Node::new(7, Login::sha1("dev", "wrong"))));
    rig.pass(seconds(2.0));
    rig.boot(7, 7);
    assert!(rig.until(|rig| rig.mounted() == 7) > seconds(55.0), "the retry delay outlasts its link");
}

#[test]
fn a_long_outage_within_the_lease_loses_no_half_sent_message() {
    let mut rig = Rig::settled(FEW);
    rig.send(1, 0, "/notes:write", &format!(r#"[0,b"{}"]"#, "x".repeat(4000)));
    rig.pass(seconds(0.15));
    rig.model.set_bit_error_rate(0.2);
    rig.pass(seconds(6.0));
    rig.model.set_bit_error_rate(0.0);
    rig.until(|rig| !rig.inbox.is_empty());
    assert_eq!((outcome(&rig.inbox[0]), rig.bench.counter("logins")), ("null".into(), 7));
}

#[test]
fn either_side_may_restart_at_any_moment() {
    for seed in 0..30 {
        let old_devices = seed as usize % 3 * 2;
        let (mut rig, mut random) = (Rig::power_up(Setup { seed, old_devices, ..FEW }), StdRng::seed_from_u64(seed));
        rig.model.set_bit_error_rate(2e-4);
        for id in 0..200 {
            let place = random.random_range(0..FEW.devices);
            rig.send(id, place, ":double", &id.to_string());
            rig.pass(seconds(random.random_range(0.0..0.4f64).powi(2)));
            match random.random_range(0..60) {
                0 => rig.restart_controller(),
                1..6 => rig.boot(place, place as u64),
                _ => {}
            }
        }
        rig.pass(seconds(25.0));
        assert_eq!((rig.inbox.len(), rig.mounted()), (200, FEW.devices), "seed {seed}");
        for response in &rig.inbox {
            let result = outcome(response);
            let is_right = result.parse().is_ok_and(|doubled: i64| response.contains(&format!("8:{}>", doubled / 2)));
            assert!(is_right || result.starts_with("error"), "seed {seed}: {response}");
        }
        assert_eq!(rig.bench.counter("malformedMessages"), 0, "seed {seed}");
    }
}
