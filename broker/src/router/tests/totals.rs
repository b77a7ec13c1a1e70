//! When a shared total runs out, its largest holder pays and the others go on.

use shvhub_protocol::framing::block;

use super::bench::{Bench, assert_error, device_id, request};
use crate::router::tables::Resource;

#[test]
fn the_holder_of_most_subscriptions_makes_room_for_another() {
    for hog_user in ["nobody", "root"] {
        let mut bench = Bench::with("limits.totalSubscriptions = 40");
        let (hog, modest) = (bench.user(hog_user, ""), bench.root());
        for number in 0..10 {
            assert_eq!(bench.subscribe(hog, &format!(r#""{}{number}:*:*""#, "a/".repeat(31))), "true");
        }
        assert_error(&bench.subscribe(hog, r#""b:*:*""#), 8, "totalSubscriptions");
        assert_error(&bench.subscribe(modest, r#""no pattern""#), 3, "");
        assert!(bench.closed.is_empty());
        assert_eq!(bench.subscribe(modest, r#""b:*:*""#), "true");
        assert_eq!((bench.counter("evictions"), &bench.closed), (1, &[hog].into()));
    }
}

#[test]
fn equal_peers_of_one_user_do_not_push_each_other_out_but_make_room_for_another_user() {
    let mut bench = Bench::with("limits.totalSubscriptions = 10");
    let fleet = [(); 11].map(|()| bench.user("dev", ""));
    let outcomes = fleet.map(|device| bench.subscribe(device, r#""a:*:*""#));
    assert!(outcomes[9] == "true" && outcomes[10].contains("totalSubscriptions") && bench.closed.is_empty());
    let root = bench.root();
    assert_eq!((bench.subscribe(root, r#""a:*:*""#).as_str(), bench.closed.len()), ("true", 1));
}

#[test]
fn unfinished_frames_make_room_for_a_large_call_or_signal() {
    let text = format!("{:?}", "x".repeat(70_000));
    for is_call in [true, false] {
        let mut bench = Bench::with("limits.messageSize = '1MiB'\nlimits.totalQueueSize = '8MiB'");
        let (device, root) = (bench.device("a"), bench.root());
        bench.subscribe(root, r#""plant/a:*:*""#);
        for _ in 0..6 {
            let (hog, mut frame) = (bench.user("nobody", ""), Vec::new());
            block::write_length(1 << 20, &mut frame);
            frame.resize(900_000, 0);
            bench.feed(hog, &frame);
        }
        let (from, to) = if is_call { (root, device) } else { (device, root) };
        bench.send(from, &if is_call { request(1, "plant/a:set", &text) } else { format!("<1:1>i{{1:{text}}}") });
        assert!(bench.only(to).contains(&text) && bench.closed.len() == 1);
    }
}

#[test]
fn a_large_message_ends_no_peer_that_holds_less_than_its_size() {
    let mut bench = Bench::with("limits.messageSize = '1MiB'\nlimits.totalQueueSize = '8MiB'");
    let (_device, root) = (bench.device("a"), bench.root());
    for _ in 0..50 {
        let (peer, mut frame) = (bench.user("nobody", ""), Vec::new());
        block::write_length(1 << 20, &mut frame);
        frame.resize(100_000, 0);
        bench.feed(peer, &frame);
    }
    assert_error(&bench.call(root, "plant/a:set", &format!("{:?}", "x".repeat(500_000))), 13, "totalQueueSize");
    assert!(bench.closed.is_empty());
}

#[test]
fn the_holder_of_most_open_calls_makes_room_once() {
    let mut bench = Bench::with("limits.totalOpenCalls = 20");
    let (device, hog, root) = (bench.device("a"), bench.user("viewer", ""), bench.root());
    (0..21).for_each(|id| bench.send(hog, &request(id, "plant/a:get", "null")));
    assert!(bench.only(hog).contains("totalOpenCalls") && bench.read(device).len() == 20);
    (0..5).for_each(|id| bench.send(root, &request(id, "plant/a:get", "null")));
    assert_eq!((bench.read(device).len(), bench.counter("evictions")), (5, 1));
    bench.pass(0.0);
    assert_eq!(bench.router.total(Resource::OpenCalls), 5);
}

#[test]
fn the_user_with_most_sessions_makes_room_for_another_user() {
    let mut bench = Bench::with("limits.clients = 5");
    let hogs = [(); 5].map(|()| bench.user("nobody", ""));
    let one_more = bench.connect();
    assert_error(&bench.log_in(one_more, "nobody", ""), 13, "limits.clients");
    assert_error(&bench.log_in(one_more, "dev", r#""device":{"mountPoint":"not/allowed"}"#), 8, "not permitted");
    assert!(bench.closed.is_empty());
    bench.user("dev", &device_id("a"));
    assert_eq!(hogs.iter().filter(|hog| bench.closed.contains(hog)).count(), 1);
}

#[test]
fn a_deep_mount_point_is_counted_and_a_deeper_one_is_refused() {
    let mut bench = Bench::new();
    let mount = |depth| format!(r#""device":{{"mountPoint":"{}z"}}"#, "abcdefghijklm/".repeat(depth));
    let (deep, deeper) = (bench.user("root", &mount(63)), bench.connect());
    assert!((40_000..60_000).contains(&bench.router.total(Resource::Bytes)));
    assert_error(&bench.log_in(deeper, "root", &mount(64)), 8, "64 names");
    bench.disconnect(deep);
    assert_eq!(bench.router.total(Resource::Bytes), 0);
}

#[test]
fn a_huge_parameter_of_subscribe_is_not_searched() {
    let mut bench = Bench::new();
    let link = bench.user("nobody", "");
    assert_error(&bench.subscribe(link, &format!(r#"{{"other":"{}"}}"#, "x".repeat(6000))), 3, "pathLength");
}
