//! No call is lost to a small buffer, and nothing blocks a line.

use std::time::Duration;

use shvhub_chainpack::Value;
use shvhub_hil::{Adapter, Hal, MainLoop};

use super::bench::{Bench, device_id, outcome, plain, request};
use super::uart_rig::{GUIDE, LOGIN, Rig, Setup};
use crate::router::LinkId;
use crate::url::Window;

const MILLI: Duration = Duration::from_millis(1);
const UNPACED: Setup = Setup { window: Some(Window::Unlimited), ..GUIDE };
const FTDI: Adapter = Adapter { delay: Duration::from_millis(16), echo: false };

fn every_board() -> impl Iterator<Item = Setup> {
    let loops = [MainLoop::Async, MainLoop::Blocking(MILLI), MainLoop::Polled(MILLI)];
    Hal::ALL.into_iter().flat_map(move |hal| loops.map(|main_loop| Setup { hal, main_loop, ..GUIDE }))
}

fn with_and_without_window(setup: Setup) -> [Setup; 2] {
    [Setup { login: LOGIN.receive_window(setup.hal.ring as u16), ..setup }, setup]
}

fn time_for_burst(setup: Setup) -> Duration {
    let mut rig = Rig::settled(setup);
    let overruns_before = rig.model.board().overrun_bytes();
    rig.send_burst(180);
    let took = rig.until(|rig| rig.answers.len() == 180);
    assert_eq!((rig.results(), rig.model.board().overrun_bytes()), (180, overruns_before), "{setup:?}");
    assert_eq!(["unansweredCalls", "overruns", "problem"].map(|key| rig.fact(key)), ["0", "0", "null"]);
    took
}

#[test]
fn without_pacing_the_guides_board_loses_calls_and_lines_counts_each() {
    let mut rig = Rig::settled(UNPACED);
    rig.send_burst(180);
    rig.pass(5.0);
    rig.call("/level:get", "null");
    let lost = 180 - rig.answers.len();
    assert!(lost > 30 && rig.model.board().overrun_bytes() > 0, "{lost}");
    assert_eq!([rig.fact("unansweredCalls"), rig.fact("overruns")], [lost.to_string(), lost.to_string()]);
    assert!(rig.fact("problem").contains("receive buffer"));
}

#[test]
fn every_hal_and_driver_answers_every_call_with_and_without_a_window() {
    for setup in every_board().flat_map(with_and_without_window) {
        time_for_burst(setup);
        time_for_burst(Setup { chatters: true, ..setup });
    }
}

#[test]
fn a_bare_fifo_is_enough_for_firmware_that_announces_nothing() {
    let mut hal = Hal::MICROBIT;
    hal.ring = 16;
    time_for_burst(Setup { hal, main_loop: MainLoop::Blocking(MILLI), ..GUIDE });
}

#[test]
fn an_announced_window_fills_the_line_even_behind_a_slow_adapter() {
    let one_at_a_time = time_for_burst(Setup { adapter: FTDI, ..GUIDE });
    let windowed = time_for_burst(Setup { adapter: FTDI, login: LOGIN.receive_window(256), ..GUIDE });
    println!("180 calls: {one_at_a_time:?} one at a time, {windowed:?} with a window");
    assert!(windowed * 2 < one_at_a_time);
}

#[test]
fn a_device_that_is_busy_for_seconds_loses_no_call_that_waits() {
    for setup in every_board().flat_map(with_and_without_window) {
        let mut rig = Rig::settled(setup);
        rig.send(1000, ":erase", "2900");
        rig.send_burst(100);
        rig.pass(2.5);
        assert_eq!(rig.fact("problem"), r#""the device has stopped answering""#);
        rig.until(|rig| rig.results() == 101);
        assert_eq!(["unansweredCalls", "problem"].map(|key| rig.fact(key)), ["0", "null"]);
    }
}

#[test]
fn a_delay_frees_the_line_at_once() {
    let mut rig = Rig::settled(GUIDE);
    rig.send(1, ":wait", "null");
    assert!(rig.call("/level:get", "null").1 < 20 * MILLI);
    assert_eq!((rig.delays.len(), rig.answers.len()), (1, 0));
}

#[test]
fn a_lost_frame_holds_the_line_up_briefly_and_is_counted() {
    let mut rig = Rig::settled(GUIDE);
    for (lost, next_call_follows) in [(1, true), (2, false)] {
        rig.model.set_cut(true);
        rig.send(lost, "/level:get", "null");
        rig.pass(0.01);
        rig.model.set_cut(false);
        if next_call_follows {
            assert!(rig.call("/level:get", "null").1 < 80 * MILLI);
        } else {
            rig.pass(2.5);
        }
        assert_eq!(rig.fact("unansweredCalls"), lost.to_string());
    }
}

#[test]
fn a_line_is_back_soon_after_a_dropout_and_its_problem_fades() {
    for (setup, seconds) in with_and_without_window(GUIDE).into_iter().flat_map(|setup| [(setup, 0.5), (setup, 6.0)]) {
        let mut rig = Rig::settled(setup);
        rig.model.set_cut(true);
        rig.send_burst(20);
        rig.pass(seconds);
        rig.model.set_cut(false);
        let (_, took) = rig.call("/level:get", "null");
        assert!(took < Duration::from_millis(3300), "{took:?} after {seconds} s, {setup:?}");
        assert!(rig.fact("problem").contains("passed over"));
        rig.pass(61.0);
        assert_eq!(rig.fact("problem"), "null");
    }
}

#[test]
fn calls_go_on_through_bit_errors() {
    for setup in every_board() {
        let mut rig = Rig::settled(setup);
        rig.model.set_bit_error_rate(1e-4);
        rig.send_burst(300);
        rig.pass(20.0);
        rig.model.set_bit_error_rate(0.0);
        rig.call("/level:get", "null");
        let unanswered: usize = rig.fact("unansweredCalls").parse().unwrap();
        assert!((1..60).contains(&unanswered) && rig.results() + unanswered == 300, "{unanswered} {setup:?}");
    }
}

#[test]
fn signals_to_a_slow_subscriber_all_arrive_between_its_calls() {
    for login in [LOGIN, LOGIN.receive_window(256)] {
        let mut rig = Rig::settled(Setup { subscribes: true, login, ..GUIDE });
        let source = rig.bench.device("source");
        for number in 0..200 {
            rig.bench.send(source, &format!(r#"<9:"alarm",10:"rang">i{{1:{number}}}"#));
            rig.send(number, "/level:get", "null");
        }
        rig.until(|rig| rig.results() == 200);
        let numbers: Vec<i64> = rig.events.take().iter().filter_map(|event| event.parse().ok()).collect();
        assert_eq!((numbers, rig.model.board().overrun_bytes()), (Vec::from_iter(0..200), 0));

        (0..200).for_each(|number| rig.bench.send(source, &format!(r#"<9:"alarm",10:"rang">i{{1:{number}}}"#)));
        rig.until(|rig| rig.events.borrow().len() == 200);
        assert_eq!(rig.model.board().overrun_bytes(), 0);
    }
}

#[test]
fn a_file_goes_as_fast_as_without_pacing() {
    let upload = |setup| {
        let mut rig = Rig::settled(setup);
        let chunk = Value::Blob(vec![7; 1024]);
        let write = |index| rig.call("/file:write", &format!("[{},{chunk}]", index * 1024));
        (0..32).map(write).inspect(|(outcome, _)| assert_eq!(outcome, "null")).map(|(_, took)| took).sum::<Duration>()
    };
    assert!(upload(GUIDE) <= upload(UNPACED));
}

#[test]
fn an_idle_device_is_not_pinged() {
    let mut rig = Rig::settled(GUIDE);
    let frames = |rig: &mut Rig| ["bytesOut", "framesIn"].map(|key| rig.fact(key).parse::<i64>().unwrap());
    let before = frames(&mut rig);
    rig.pass(300.0);
    let [bytes, pings] = [0, 1].map(|index| frames(&mut rig)[index] - before[index]);
    assert!(pings > 10 && bytes < 20 * pings, "{bytes} bytes for {pings} pings");
}

/// Logs in as the specification says, with the meta key 1.
fn log_in_like_firmware(bench: &mut Bench, options: &str) -> LinkId {
    let line = bench.line();
    bench.send(line, &format!(r#"<1:1,8:1,10:"login">i{{1:{}}}"#, plain("root", "pw", options)));
    line
}

fn requests_that_pass_at_once(bench: &mut Bench, line: LinkId) -> usize {
    let caller = bench.root();
    (0..20).for_each(|id| bench.send(caller, &request(id, "plant/a/level:get", "null")));
    bench.read(line).len()
}

#[test]
fn brokers_and_pyshv_are_not_paced_and_other_peers_are() {
    let mut bench = Bench::new();
    let pyshv = bench.line();
    bench.log_in(pyshv, "dev", &device_id("a"));
    assert_eq!(requests_that_pass_at_once(&mut bench, pyshv), 20);

    for (answer_to_probe, passing) in [(r#"2:["currentClient"]"#, 20), ("3:i{1:2}", 1)] {
        let mut bench = Bench::new();
        let line = log_in_like_firmware(&mut bench, r#""device":{"mountPoint":"plant/a"}"#);
        bench.pass(0.2);
        bench.read(line);
        bench.send(line, &format!("<8:2,11:0>i{{{answer_to_probe}}}"));
        assert_eq!(requests_that_pass_at_once(&mut bench, line), passing);
    }
}

#[test]
fn a_call_that_takes_long_without_a_delay_blocks_nothing_and_is_not_held_against_the_device() {
    let mut bench = Bench::new();
    let line = log_in_like_firmware(&mut bench, r#""device":{"mountPoint":"plant/a"}"#);
    bench.pass(0.2);
    bench.read(line);
    bench.send(line, "<8:2,11:0>i{3:i{1:2}}");
    let caller = bench.root();
    bench.send(caller, &request(70, "plant/a/motor:slow", "null"));
    bench.send(caller, &request(71, "plant/a/level:get", "null"));
    assert!(bench.only(line).contains("slow"));

    bench.pass(0.5);
    assert!(bench.only(line).contains(r#"8:3,9:".app",10:"ping""#));
    bench.send(line, "<8:3,11:0>i{}");
    assert!(bench.only(line).contains("8:71"));
    bench.send(line, "<8:70,11:2>i{2:1}");
    assert_eq!(outcome(&bench.only(caller)), "1");
    assert!(bench.admin_call(".broker:lines").contains(r#""unansweredCalls":0"#));
}

#[test]
fn a_device_that_answers_no_ping_still_gets_all_its_signals() {
    let mut bench = Bench::new();
    let line = log_in_like_firmware(&mut bench, r#""device":{}"#);
    bench.read(line);
    bench.send(line, &request(2, ".broker/currentClient:subscribe", r#""plant/*/x:*:*""#));
    let source = bench.device("a");
    (0..20).for_each(|_| bench.send(source, r#"<9:"x",10:"rang">i{}"#));
    let mut signals = 0;
    for _ in 0..30 {
        bench.pass(0.1);
        signals += bench.read(line).iter().filter(|message| message.contains("rang")).count();
    }
    assert_eq!(signals, 20);
}
