use shvhub_chainpack::Value;

use super::bench::{Bench, RESET, assert_error, device_id, frame, outcome, payload, plain, request};
use super::login::{nonce, sha1_login};
use crate::router::tables::Resource;

fn line_fact(bench: &mut Bench, key: &str) -> String {
    let root = bench.root();
    let lines: Value = bench.call(root, ".broker:lines", "null").parse().unwrap();
    lines.as_list().unwrap()[0].field(key).unwrap().to_string()
}

#[test]
fn a_line_outlives_its_sessions_and_waits_without_a_deadline() {
    let mut bench = Bench::new();
    let line = bench.line();
    for _ in 0..2 {
        bench.pass(3.0);
        assert_eq!(bench.router.next_deadline(), None);
        assert_eq!(bench.log_in(line, "dev", &device_id("a")), "null");
        bench.pass(180.0);
        assert_eq!((bench.only(line), bench.mounts().len(), bench.closed.len()), (RESET.into(), 0, 0));
    }
}

#[test]
fn a_reboot_at_any_byte_leaves_nothing_of_the_old_session() {
    let old_life = [
        request(1, ":hello", "null"),
        request(2, ":login", &plain("dev", "pw", &device_id("old"))),
        request(3, ".broker/currentClient:subscribe", r#""**:*:*""#),
        r#"<8:9,11:1>i{2:"late"}"#.into(),
    ];
    let stream: Vec<u8> = old_life.iter().flat_map(|message| frame(&payload(message), true)).collect();
    for cut in 0..=stream.len() {
        let mut bench = Bench::new();
        let (caller, line) = (bench.root(), bench.line());
        bench.feed(line, &stream[..cut]);
        bench.send(caller, &request(9, "plant/old:get", "null"));
        bench.feed(line, b"\r\nboot \xa2\xaa v1.0\r\n");
        bench.send(line, RESET);
        assert!(bench.read(line).is_empty(), "no old output and no echo, at {cut}");
        assert!(outcome(&bench.only(caller)).starts_with("error"));
        bench.send(line, "<8:9,11:1>i{}");
        assert_eq!(bench.log_in(line, "dev", &device_id("new")), "null");
        assert_eq!((bench.mounts(), bench.router.total(Resource::Subscriptions)), (vec!["plant/new"], 0));
    }
}

#[test]
fn a_nonce_from_before_a_reset_is_refused_without_penalty() {
    let mut bench = Bench::new();
    let line = bench.line();
    let stale = nonce(&mut bench, line);
    bench.send(line, RESET);
    let fresh = nonce(&mut bench, line);
    assert_error(&bench.call(line, ":login", &sha1_login(&stale)), 8, "before the reset");
    assert_eq!(bench.call(line, ":login", &sha1_login(&fresh)), "null");
}

#[test]
fn a_login_whose_answer_was_lost_may_be_repeated() {
    let mut bench = Bench::new();
    let line = bench.line();
    assert_eq!([bench.log_in(line, "dev", ""), bench.log_in(line, "dev", "")], ["null"; 2]);
    assert_error(&bench.ask(line, &request(2, ":login", &plain("root", "pw", ""))), 2, "");
}

#[test]
fn the_retry_delay_outlasts_the_port() {
    let mut bench = Bench::new();
    let line = bench.line();
    bench.call(line, ":login", &plain("dev", "wrong", ""));
    bench.disconnect(line);
    let line = bench.line();
    assert_error(&bench.log_in(line, "dev", ""), 13, "");
}

#[test]
fn a_frame_that_stops_for_five_seconds_is_dropped_and_only_a_socket_with_it() {
    let mut bench = Bench::new();
    let (line, socket) = (bench.line(), bench.root());
    let hello = payload(&request(1, ":hello", "null"));
    for (pause, answers) in [(4.9, 1), (5.0, 0)] {
        for (link, bytes) in [(line, frame(&hello, true)), (socket, frame(&hello, false))] {
            bench.feed(link, &bytes[..5]);
            bench.pass(pause);
            bench.feed(link, &bytes[5..]);
            assert_eq!(bench.read(link).len(), answers);
        }
    }
    assert_eq!(bench.closed, [socket].into());
    assert_eq!(line_fact(&mut bench, "brokenFrames"), "1");
}

#[test]
fn faults_are_counted_and_pure_noise_gets_a_hint() {
    let mut bench = Bench::new();
    let line = bench.line();
    bench.feed(line, &[0x80, 0x00, 0xf8, 0x80, 0x78, 0x00, 0xfe, 0x80, 0x00, 0xf8]);
    assert!(line_fact(&mut bench, "problem").contains("baud rate"));
    bench.feed(line, &[0xa2, 0x00, 0xa3, 0, 0, 0, 0]);
    bench.log_in(line, "dev", &device_id("a"));
    let facts = ["state", "problem", "mountPoint", "noiseBytes", "crcErrors"].map(|key| line_fact(&mut bench, key));
    assert_eq!(facts, [r#""online""#, "null", r#""plant/a""#, "10", "1"]);
    bench.disconnect(line);
    assert_eq!(["state", "noiseBytes"].map(|key| line_fact(&mut bench, key)), [r#""down""#, "10"]);
}
