//! No time-out fires while a line is moving the bytes that it waits for, and every failure to join
//! names its cause.

use std::time::Duration;

use shvhub_chainpack::Value;
use shvhub_device::Login;
use shvhub_hil::{Hal, MainLoop};

use super::bench::{Bench, device_id, outcome, plain, request};
use super::uart_rig::{GUIDE, LOGIN, Rig, Setup};
use crate::router::tables::Resource;

const SLOW: Setup = Setup { baud: 1200, ..GUIDE };

fn main_loops() -> [MainLoop; 2] {
    [MainLoop::Async, MainLoop::Blocking(Duration::from_millis(1))]
}

fn longest_gap(times: &[Duration]) -> Duration {
    times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
}

#[test]
fn a_device_logs_in_and_subscribes_at_300_baud_and_stays() {
    for (hal, main_loop) in Hal::ALL.into_iter().flat_map(|hal| main_loops().map(|main_loop| (hal, main_loop))) {
        let mut rig = Rig::power_up(Setup { baud: 300, hal, main_loop, subscribes: true, ..GUIDE }, "");
        rig.pass(120.0);
        assert_eq!(rig.events.take(), ["Online"], "{} {main_loop:?}", hal.name);
        assert_eq!((rig.bench.counter("logins"), rig.bench.router.total(Resource::Subscriptions)), (2, 1));
    }
}

#[test]
fn messages_that_outlast_the_watchdog_and_the_call_time_out_get_through_both_ways() {
    for main_loop in main_loops() {
        let setup = Setup { login: LOGIN.idle_timeout(6), main_loop, ..SLOW };
        let mut rig = Rig::power_up(setup, "limits.callTimeout = 5");
        rig.settle();
        let content = Value::Blob(vec![7; 2000]);
        let (written, took) = rig.call("/file:write", &format!("[0,{content}]"));
        assert!(written == "null" && took > Duration::from_secs(16), "{written}");
        assert_eq!(rig.call("/file:read", "[0,2000]").0, content.to_string());
        rig.pass(10.0);
        assert_eq!((rig.events.take(), rig.bench.counter("watchdogDrops")), (Vec::new(), 0));
        assert!(rig.delays.len() > 25 && longest_gap(&rig.delays) < Duration::from_secs(3));
    }
}

#[test]
fn a_lost_call_gets_no_progress_from_a_line_that_is_busy_with_other_things() {
    let mut rig = Rig::settled(Setup { baud: 9600, chatters: true, ..GUIDE });
    rig.model.set_cut(true);
    rig.send(1, "/level:get", "null");
    rig.pass(0.1);
    rig.model.set_cut(false);
    rig.pass(2.0);
    rig.delays.clear();
    for _ in 0..20 {
        rig.call("/.app:name", "null");
        rig.pass(0.3);
    }
    assert!(rig.delays.len() < 3, "{:?}", rig.delays);
}

#[test]
fn only_a_caller_that_asks_gets_a_delay_and_its_question_stays_off_the_line() {
    let mut rig = Rig::settled(SLOW);
    let older = rig.bench.root();
    rig.bench.send(older, &request(5, "board/file:write", &format!("[0,{}]", Value::Blob(vec![7; 1000]))));
    rig.pass(4.0);
    assert_eq!(rig.bench.read(older), [""; 0]);

    let queued = rig.fact("framesOut");
    rig.bench.send(older, r#"<8:5,9:"board/file",10:"write">i{5:false}"#);
    assert!(rig.bench.only(older).starts_with("<1:1,8:5>i{4:"));
    assert_eq!(rig.fact("framesOut"), queued);
    rig.pass(8.0);
    assert_eq!(outcome(&rig.bench.only(older)), "null");
}

#[test]
fn a_holder_whose_line_is_busy_is_not_taken_for_dead() {
    let login = Login::sha1("dev", "pw").device_id("twin");
    let content = Value::Blob(vec![7; 1500]);
    for (method, param) in [("write", format!("[0,{content}]")), ("read", "[0,1500]".into())] {
        let mut rig = Rig::settled(Setup { login, ..SLOW });
        rig.bench.send(rig.caller, &request(1, "plant/twin/file:write", &format!("[0,{content}]")));
        rig.until(|rig| rig.answers.len() == 1);
        rig.bench.send(rig.caller, &request(2, &format!("plant/twin/file:{method}"), &param));
        rig.pass(1.0);
        let twin = rig.bench.connect();
        rig.bench.send(twin, &request(1, ":login", &plain("dev", "pw", &device_id("twin"))));
        rig.until(|rig| rig.answers.len() == 2);
        assert_eq!((rig.results(), rig.bench.counter("mountsTakenOver")), (2, 0));
        assert!(rig.bench.only(twin).contains("in use"));
    }
}

#[test]
fn a_cut_line_still_ends_the_session_on_both_sides() {
    let mut rig = Rig::settled(Setup { login: LOGIN.idle_timeout(6), chatters: true, ..SLOW });
    rig.model.set_cut(true);
    assert!(rig.until(|rig| rig.bench.mounts().is_empty()) < Duration::from_secs(8));
    assert!(rig.fact("problem").contains("idle watchdog"));
    rig.pass(3.0);
    assert_eq!(rig.events.take(), ["Offline"]);
}

#[test]
fn stray_bytes_after_a_start_byte_do_not_keep_a_dead_device_mounted() {
    let mut bench = Bench::new();
    let line = bench.line();
    bench.log_in(line, "dev", &format!(r#""idleWatchDogTimeOut":3,{}"#, device_id("a")));
    bench.feed(line, &[0xa2]);
    for _ in 0..8 {
        bench.pass(0.5);
        bench.feed(line, &[0]);
    }
    assert_eq!((bench.mounts().len(), bench.counter("watchdogDrops")), (0, 1));
}

#[test]
fn every_failure_to_join_names_its_cause() {
    let with_login = |login| Setup { login, ..GUIDE };
    for (setup, state, problem, event) in [
        (with_login(Login::sha1("dev", "wrong")), "waiting", r#"wrong password (user \"dev\")"#, "LoginRefused"),
        (with_login(Login::sha1("who", "pw")), "waiting", "unknown user", "LoginRefused"),
        (with_login(Login::anonymous()), "waiting", "needs credentials", "LoginRefused"),
        (with_login(Login::sha1("dev", "pw").mount_point("x")), "waiting", "not permitted", "LoginRefused"),
        (with_login(Login::sha1("nobody", "pw").device_id("a")), "online", "lacks the role device", "Online"),
        (with_login(Login::sha1("dev", "pw")), "online", "neither a device ID", "Online"),
        (Setup { buffers: [192, 100], ..GUIDE }, "waiting", "transmit buffer", "LoginTooLarge"),
        (Setup { buffers: [24, 320], ..GUIDE }, "waiting", "never logs in", "LoginAnswerTooLarge"),
    ] {
        let mut rig = Rig::power_up(setup, "");
        rig.pass(40.0);
        assert_eq!(rig.fact("state"), format!("{state:?}"));
        assert!(rig.fact("problem").contains(problem), "{}", rig.fact("problem"));
        assert!(rig.events.borrow()[0].starts_with(event), "{:?}", rig.events.borrow());
    }

    let mut rig = Rig::power_up(GUIDE, "");
    rig.model.set_cut(true);
    rig.pass(11.0);
    assert!(rig.fact("problem").contains("nothing arrives"));
    rig.model.set_cut(false);
    rig.settle();
    assert_eq!(rig.fact("problem"), "null");
}
