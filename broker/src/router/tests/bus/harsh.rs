//! The bus on real HALs, glitching drivers, noisy wires and low baud rates.

use std::time::Duration;

use shvhub_chainpack::Value;
use shvhub_device::Login;
use shvhub_hil::{Adapter, Hal, MainLoop, Node};

use super::FEW;
use super::rig::{Rig, Setup, login, seconds};

const MILLI: Duration = Duration::from_millis(1);
const EMPTY: Setup = Setup { devices: 0, ..FEW };

fn alone(setup: Setup, hal: Hal, main_loop: MainLoop) -> Rig {
    let mut rig = Rig::power_up(Setup { devices: 0, ..setup });
    rig.model.plug(0, Some(Node::with(0, login(0), hal, main_loop)));
    rig
}

fn write_and_read_back(rig: &mut Rig, place: usize, size: usize) {
    let content = Value::Blob((0..size).map(|index| index as u8).collect());
    assert_eq!(rig.call(place, "/notes:write", &format!("[0,{content}]")).0, "null");
    assert_eq!(rig.call(place, "/notes:read", &format!("[0,{size}]")).0, content.to_string());
}

#[test]
fn no_hal_cuts_a_byte_off_or_holds_the_wire_too_long() {
    for baud in [1200, 9600, 115_200, 1_000_000] {
        for hal in Hal::ALL {
            for main_loop in [MainLoop::Async, MainLoop::Blocking(MILLI), MainLoop::Polled(MILLI)] {
                // At a million baud, a millisecond of work lets more come than some rings hold.
                if baud > 115_200 && !matches!(main_loop, MainLoop::Async) {
                    continue;
                }
                println!("{baud} baud, {}, {main_loop:?}", hal.name);
                let mut rig = alone(Setup { baud, ..FEW }, hal, main_loop);
                rig.model.set_glitch_rate(0.0);
                rig.until(|rig| rig.mounted() == 1);
                write_and_read_back(&mut rig, 0, 400);
                let cut = rig.model.node(0).unwrap().board().cut_bytes();
                let faults = (cut, rig.model.collisions_outside_discovery(), rig.status().counts.retries);
                assert_eq!(faults, (0, 0, 0));
            }
        }
    }
}

#[test]
fn a_glitch_whenever_a_driver_switches_costs_no_frame() {
    let mut rig = Rig::power_up(Setup { devices: 8, ..FEW });
    rig.model.set_glitch_rate(1.0);
    rig.until_all_mounted();
    (0..8).for_each(|place| write_and_read_back(&mut rig, place, 400));
    assert_eq!((rig.status().counts.retries, rig.model.collisions_outside_discovery()), (0, 0));
}

#[test]
fn one_framing_error_leaves_no_device_deaf() {
    for (main_loop, limit) in
        [(MainLoop::Async, 0.05), (MainLoop::Polled(MILLI), 0.05), (MainLoop::Blocking(MILLI), 2.0)]
    {
        let mut rig = alone(FEW, Hal::EMBASSY_RP, main_loop);
        rig.model.set_glitch_rate(0.0);
        rig.until(|rig| rig.mounted() == 1);
        for round in 0..20 {
            rig.pass(seconds(0.2 + 0.001 * f64::from(round)));
            rig.until(|rig| rig.model.is_wire_idle());
            rig.model.add_stray_byte(0, true);
            let (result, took) = rig.call(0, ":double", "2");
            assert!(result == "4" && took < seconds(limit), "{main_loop:?}: {result} after {took:?}");
        }
        assert_eq!((rig.bench.counter("logins"), rig.model.collisions_outside_discovery()), (2, 0));
    }
}

#[test]
fn stray_bytes_on_the_idle_wire_stop_neither_discovery_nor_calls() {
    for (baud, millis, byte) in [(115_200, 0, 0xff), (115_200, 16, 0x00), (115_200, 0, 0xa2), (9600, 0, 0xff)] {
        let adapter = Adapter { delay: Duration::from_millis(millis), echo: false };
        let mut rig = Rig::power_up(Setup { baud, adapter, ..FEW });
        rig.add_noise(byte, 8 * MILLI);
        assert!(rig.until_all_mounted() < seconds(15.0));
        rig.pass(seconds(5.0));
        rig.boot(6, 6);
        rig.until(|rig| rig.mounted() == 7);
        assert_eq!(rig.call(6, ":double", "2").0, "4");
        assert!(rig.status().noise_bytes > 0 && rig.status().problem.is_none(), "{:?}", rig.status());
    }
}

#[test]
fn eight_devices_at_1200_baud_log_in_once_and_stay() {
    for idle_seconds in [30, 180] {
        let mut rig = Rig::power_up(Setup { baud: 1200, ..EMPTY });
        for place in 0..8 {
            rig.model.plug(place, Some(Node::new(place as u64, login(place).idle_timeout(idle_seconds))));
        }
        let took = rig.until(|rig| rig.mounted() == 8);
        println!("eight devices at 1200 baud: {took:?}");
        write_and_read_back(&mut rig, 3, 900);
        rig.pass(seconds(200.0));
        assert_eq!((rig.mounted(), rig.bench.counter("logins"), rig.bench.counter("loginTimeouts")), (8, 9, 0));
    }
}

#[test]
fn every_failure_to_join_a_bus_names_its_cause() {
    let mut rig = alone(FEW, Hal::EMBASSY_STM32, MainLoop::Blocking(20 * MILLI));
    rig.pass(seconds(12.0));
    assert_eq!(rig.model.node(0).unwrap().take_events(), ["LoopTooSlow { loop_millis: 20, answer_millis: 5 }"]);
    assert!(rig.bench.admin_call(".broker:lines").contains("main loop comes round within answerTime"));

    rig.model.plug(1, Some(Node::new(1, Login::sha1("dev", "wrong"))));
    rig.model.plug(2, Some(Node::new(2, Login::token("t".repeat(2000).leak()))));
    rig.pass(seconds(45.0));
    let lines = rig.bench.admin_call(".broker:lines");
    assert!(lines.contains("wrong password") && lines.contains("transmit buffer"), "{lines}");
    assert_eq!(rig.model.node(2).unwrap().take_events()[0], "LoginTooLarge");
}
