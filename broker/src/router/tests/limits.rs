use std::collections::BTreeMap;

use shvhub_chainpack::Value;

use super::bench::{Bench, assert_error, device_id, frame, outcome, payload, request};
use crate::auth::Admission;
use crate::router::tables::Resource;

fn text(length: usize) -> String {
    format!("\"{}\"", "x".repeat(length))
}

#[test]
fn an_oversized_message_is_refused_by_name_without_being_kept() {
    let mut bench = Bench::with("limits.messageSize = 4096");
    let (caller, line) = (bench.root(), bench.line());
    bench.log_in(line, "dev", &device_id("a"));
    for (link, is_line) in [(caller, false), (line, true)] {
        for chunk in frame(&payload(&request(3, ".app:ping", &text(10_000))), is_line).chunks(1000) {
            bench.feed(link, chunk);
            assert!(bench.router.total(Resource::Bytes) <= 4096);
        }
        assert_error(&outcome(&bench.only(link)), 3, "limits.messageSize is 4096");
        assert_eq!(bench.call(link, ".app:ping", &text(4000)), "null");
    }
    bench.send(caller, &request(4, "plant/a:get", "null"));
    bench.send(line, &format!("<8:4,11:1>i{{2:{}}}", text(5000)));
    assert_error(&outcome(&bench.only(caller)), 8, "limits.messageSize");
}

#[test]
fn a_declared_length_takes_no_memory_and_an_absurd_one_ends_the_connection() {
    let mut bench = Bench::new();
    let (honest, absurd, unauthenticated) = (bench.root(), bench.root(), bench.connect());
    bench.feed(honest, &[0xe0, 0xf0, 0, 0, 1]);
    bench.feed(absurd, &[0xf2, 1, 0, 0, 0, 0, 0]);
    bench.send(unauthenticated, &request(1, ":login", &text(17_000)));
    assert_eq!((bench.router.total(Resource::Bytes), &bench.closed), (5, &[absurd, unauthenticated].into()));
}

#[test]
fn each_limit_is_named_in_its_refusal() {
    let mut bench = Bench::with(
        "limits = { nesting = 8, pathLength = 64, subscriptions = 2, totalSubscriptions = 3, openCalls = 2, totalOpenCalls = 3, clients = 3 }",
    );
    let (_, a, b) = (bench.device("a"), bench.root(), bench.root());
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    assert_eq!(bench.call(a, ".app:ping", &nested(8)), "null");
    assert_error(&bench.call(a, ".app:ping", &nested(9)), 3, "limits.nesting is 8");
    assert_error(&bench.call(a, &format!("{}:ls", "p".repeat(65)), "null"), 3, "limits.pathLength is 64");
    assert_error(&bench.subscribe(a, &text(65)), 3, "limits.pathLength");
    for (link, id) in [(a, 1), (a, 2), (b, 3)] {
        assert_eq!(bench.subscribe(link, &format!("\"{id}:*:*\"")), "true");
        bench.send(link, &request(id, "plant/a:get", "null"));
    }
    assert_eq!(bench.subscribe(a, r#""1:*:*""#), "false");
    assert_error(&bench.subscribe(a, r#""4:*:*""#), 8, "limits.subscriptions is 2");
    assert_error(&bench.subscribe(b, r#""4:*:*""#), 8, "limits.totalSubscriptions is 3");
    assert_error(&bench.call(a, "plant/a:get", "null"), 13, "limits.openCalls is 2");
    assert_error(&bench.call(b, "plant/a:get", "null"), 13, "limits.totalOpenCalls is 3");

    let (late, operator) = (bench.connect(), bench.open(Admission::Administrator, None, None));
    assert_error(&bench.log_in(late, "root", ""), 13, "limits.clients allows 3");
    assert_eq!(bench.call(operator, ":login", "{}"), "null");
    assert_eq!(bench.counter("limitRefusals"), 8);
}

#[test]
fn connections_that_never_log_in_make_way_for_those_that_do() {
    let mut bench = Bench::with_descriptors("", 10);
    let resident = bench.root();
    let idlers = [(); 50].map(|()| {
        bench.pass(0.01);
        bench.connect()
    });
    bench.root();
    assert_eq!(bench.router.link_ids().len(), 10);
    assert!(
        bench.closed.contains(&idlers[0]) && !bench.closed.contains(&idlers[49]) && !bench.closed.contains(&resident)
    );
}

#[test]
fn a_slow_subscriber_gets_the_newest_values_and_a_healthy_one_everything() {
    let mut bench = Bench::new();
    let (device, healthy, slow) = (bench.device("a"), bench.root(), bench.line());
    bench.log_in(slow, "root", r#""device":{"mountPoint":"slow"}"#);
    for link in [healthy, slow] {
        bench.subscribe(link, r#""plant/**:*:*""#);
    }
    for step in 0..1000 {
        bench.send(device, &format!(r#"<9:"p{}",10:"fchng">i{{1:{step}}}"#, step % 3));
        bench.send(device, r#"<9:"e",10:"event">i{}"#);
        assert_eq!(bench.read(healthy).len(), 2);
        assert!(bench.router.total(Resource::Bytes) < 3 * 960 + 1000, "three seconds of line time");
    }
    assert_error(&bench.call(healthy, "slow:ls", "null"), 13, "limits.lineQueueTime");
    bench.send(slow, &request(77, ".app:ping", "null"));

    let received = bench.read(slow);
    assert!(received.contains(&"<1:1,8:77>i{}".into()), "responses are never dropped");
    let mut newest = BTreeMap::new();
    for signal in received.iter().filter(|message| message.contains("fchng")) {
        let step = signal.parse::<Value>().unwrap().int_field(1).unwrap().as_int().unwrap();
        assert!(newest.insert(step % 3, step) < Some(step), "values never go back");
    }
    assert_eq!(newest.into_values().collect::<Vec<_>>(), [999, 997, 998]);
    let events = received.iter().filter(|message| message.contains("event")).count();
    assert_eq!(bench.counter("signalsDropped"), 1000 - events as i64);
}

#[test]
fn one_large_message_does_not_make_a_peer_slow() {
    let mut bench = Bench::with("limits.queueSize = 4096");
    let (device, subscriber) = (bench.device("a"), bench.root());
    bench.subscribe(subscriber, r#""**:*:*""#);
    for value in [text(100_000), "1".into(), "2".into()] {
        bench.send(device, &format!(r#"<10:"event">i{{1:{value}}}"#));
    }
    assert_eq!(bench.read(subscriber).len(), 3);
}

#[test]
fn a_caller_that_reads_no_responses_is_dropped_rather_than_shortchanged() {
    let mut bench = Bench::with("limits = { queueSize = 4096, messageSize = 4096, totalQueueSize = '1MiB' }");
    let (device, caller) = (bench.device("a"), bench.root());
    for id in 0..20 {
        bench.send(caller, &request(id, "plant/a:get", "null"));
        bench.send(device, &format!("<8:{id},11:2>i{{2:{}}}", text(1000)));
    }
    assert_eq!(bench.closed, [caller].into());
}

#[test]
fn near_the_total_limit_those_who_hold_most_go_and_the_healthy_lose_nothing() {
    let mut bench = Bench::with("limits = { messageSize = '16KiB', totalQueueSize = '128KiB' }");
    let (device, subscribers) = (bench.device("a"), [(); 10].map(|()| bench.root()));
    for link in subscribers {
        bench.subscribe(link, r#""**:*:*""#);
    }
    for _ in 0..200 {
        bench.send(device, &format!(r#"<10:"event">i{{1:{}}}"#, text(1000)));
        assert_eq!(bench.read(subscribers[4]).len(), 1);
    }
    assert_eq!((bench.closed.len(), bench.counter("queueDrops")), (9, 9));
}
