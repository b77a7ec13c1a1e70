//! What takes long is bounded, or done in steps between which the peers are served.

use super::bench::{Bench, assert_error, frame, outcome, payload, plain, request, token_login};
use crate::auth::Admission;
use crate::router::LinkId;
use crate::router::tables::Resource;

const SIGNAL: &str = r#"<1:1,9:"temperature">i{1:5}"#;

fn large_bench() -> Bench {
    Bench { checks_invariants: false, ..Bench::new() }
}

fn subscribe_all(bench: &mut Bench, link: LinkId, patterns: impl Iterator<Item = String>) {
    for pattern in patterns {
        assert_eq!(bench.subscribe(link, &format!("{pattern:?}")), "true");
    }
}

fn long_patterns() -> impl Iterator<Item = String> {
    (0..400).map(|number| format!("**/*[{}{number}]:*:*", "z".repeat(1000)))
}

fn finish_chores(bench: &mut Bench) {
    assert!(bench.router.has_chores());
    bench.does_chores = true;
    bench.act();
    bench.router.check_invariants();
}

#[test]
fn costly_patterns_are_given_up_for_their_holder_alone_and_not_tried_without_a_right() {
    for (user, given_up) in [("nobody", 0), ("viewer", 1)] {
        let mut bench = large_bench();
        let (device, costly, modest) = (bench.device("a"), bench.user(user, ""), bench.user("viewer", ""));
        subscribe_all(&mut bench, costly, long_patterns());
        subscribe_all(&mut bench, modest, ["**/*[a-f]:*:*".into()].into_iter());
        bench.send(device, SIGNAL);
        assert!(bench.only(modest).contains("plant/a/temperature"));
        assert_eq!(bench.counter("signalsDropped"), given_up);
    }
}

#[test]
fn as_many_ordinary_globs_as_a_client_may_have_are_all_tried() {
    let mut bench = large_bench();
    let (device, viewer) = (bench.device("a"), bench.user("viewer", ""));
    subscribe_all(&mut bench, viewer, (0..20_000).map(|number| format!("**/*-{number}:*:*")));
    bench.send(device, r#"<1:1,9:"sensors/temperature-19999">i{1:5}"#);
    assert!(bench.only(viewer).contains("19999") && bench.counter("signalsDropped") == 0);
}

#[test]
fn a_very_deep_path_is_dropped_only_when_it_takes_too_long() {
    let mut bench = large_bench();
    let (device, viewer) = (bench.device("a"), bench.user("viewer", ""));
    let names: Vec<_> = (0..500).map(|number| char::from(b'a' + (number * 7 % 26) as u8).to_string()).collect();
    let deep = format!(r#"<1:1,9:"{}">i{{1:5}}"#, names.join("/"));
    bench.subscribe(viewer, r#""**:*:*""#);
    bench.send(device, &deep);
    assert_eq!(bench.read(viewer).len(), 1);

    let stretches = (0..26).flat_map(|start| (1..30).map(move |length| start..start + length));
    let patterns =
        stretches.flat_map(|it| ["**", "*/**"].map(|head| format!("{head}/{}/**:*:*", names[it.clone()].join("/"))));
    subscribe_all(&mut bench, viewer, patterns);
    bench.send(device, &deep);
    assert_eq!((bench.read(viewer).len(), bench.counter("signalsDropped")), (0, 1));
}

#[test]
fn input_is_handed_back_after_each_message_that_may_have_taken_long() {
    let mut bench = Bench::new();
    let (_device, root) = (bench.device("a"), bench.root());
    let [own, routed] = [".app:ping", "plant/a:get"].map(|target| frame(&payload(&request(1, target, "null")), false));
    let input = [&own[..], &routed, &routed, &routed].concat();
    let after_own = bench.router.receive(root, &input, bench.now);
    let after_new_route = bench.router.receive(root, after_own, bench.now);
    let after_known_routes = bench.router.receive(root, after_new_route, bench.now);
    assert_eq!([after_own, after_new_route, after_known_routes].map(<[u8]>::len), [3, 2, 0].map(|n| n * routed.len()));
}

#[test]
fn the_next_session_on_a_line_gets_nothing_for_subscriptions_that_are_not_cleared_away_yet() {
    let mut bench = Bench::new();
    let (device, line) = (bench.device("a"), bench.line());
    bench.log_in(line, "viewer", "");
    subscribe_all(&mut bench, line, ["**:*:*".into(), "**/*e:*:*".into()].into_iter());
    bench.does_chores = false;
    bench.send(line, super::bench::RESET);
    bench.router.written(line, 1, bench.now);
    assert_eq!(bench.log_in(line, "viewer", ""), "null");
    bench.send(device, SIGNAL);
    assert_eq!((bench.read(line).len(), bench.router.total(Resource::Subscriptions)), (0, 0));
    finish_chores(&mut bench);
}

#[test]
fn subscriptions_that_change_while_a_new_child_is_being_told_are_counted_once() {
    let mut bench = large_bench();
    let (root, pattern) = (bench.root(), |number| format!("plant/a/{number:03}:*:*"));
    subscribe_all(&mut bench, root, (0..200).map(pattern).chain(["plant/ab/c:*:*".into(), "*/a/d:*:*".into()]));
    let child = bench.device("a");
    bench.pass(0.2);
    bench.does_chores = false;
    bench.send(child, r#"<8:2,11:0>i{2:["currentClient"]}"#);
    bench.router.do_chores(bench.now);
    for number in [0, 199] {
        bench.call(root, ".broker/currentClient:unsubscribe", &format!("{:?}", pattern(number)));
    }
    subscribe_all(&mut bench, root, ["plant/a/!:*:*".into(), "plant/a/z:*:*".into()].into_iter());
    finish_chores(&mut bench);

    let mut at_child = std::collections::BTreeSet::new();
    while let requests @ [_, ..] = &bench.read(child)[..] {
        for request in requests {
            let pattern = request.rsplit('"').nth(1).unwrap();
            let is_news = if request.contains("unsubscribe") {
                at_child.remove(pattern)
            } else {
                at_child.insert(pattern.to_owned())
            };
            assert!(is_news, "{request}");
            let id = request.split("8:").nth(1).and_then(|rest| rest.split(',').next()).unwrap();
            bench.send(child, &format!("<8:{id},11:0>i{{2:true}}"));
        }
    }
    let others = ["!", "d", "z"].map(String::from);
    let expected = (1..199).map(|number| format!("{number:03}")).chain(others).map(|path| path + ":*:*");
    assert_eq!(at_child, expected.collect());
}

#[test]
fn many_calls_that_end_together_all_fail_over_several_steps() {
    for has_left in [true, false] {
        let mut bench = large_bench();
        let (device, root) = (bench.device("a"), bench.root());
        (0..3000).for_each(|id| bench.send(root, &request(id, "plant/a:get", "null")));
        bench.does_chores = false;
        bench.disconnect(if has_left { device } else { root });
        bench.pass(2.0);
        assert_eq!(bench.router.total(Resource::OpenCalls), 3000 - 1024);
        finish_chores(&mut bench);
        assert_eq!(bench.router.total(Resource::OpenCalls), 0);
        assert_eq!(bench.read(root).len(), if has_left { 3000 } else { 0 });
    }
}

#[test]
fn sessions_that_wait_to_be_closed_after_a_revocation_can_do_nothing() {
    let mut bench = large_bench();
    let (device, first) = (bench.device("a"), bench.connect());
    let token = bench.stored_call(first, ":login", &plain("viewer", "pw", r#""session":true"#));
    let sessions = [(); 100].map(|()| bench.connect());
    for link in sessions {
        assert_eq!(bench.call(link, ":login", &token_login(token.trim_matches('"'), "")), "null");
        bench.subscribe(link, r#""**:*:*""#);
    }
    let bearer = bench.connect();
    bench.does_chores = false;
    bench.send(bearer, &request(1, ":revokeToken", &token));
    assert_eq!(bench.router.total(Resource::Sessions), 2 + 100 - 64);

    bench.send(device, SIGNAL);
    assert!(sessions.iter().all(|&link| bench.read(link).is_empty()));
    sessions[50..].iter().for_each(|&link| bench.send(link, &request(1, "plant/a:get", "null")));
    assert!(bench.read(device).is_empty());
    finish_chores(&mut bench);
    assert_eq!(bench.closed, sessions.into());
}

#[test]
fn a_header_or_a_parameter_for_the_broker_that_is_huge_is_refused() {
    let mut bench = Bench::new();
    let (_device, root, text) = (bench.device("a"), bench.root(), "x".repeat(1 << 20));
    assert_error(&bench.ask(root, &format!(r#"<8:1,9:"plant/a",10:"get",99:"{text}">i{{}}"#)), 3, "over 1 MiB");
    assert_error(&bench.call(root, ".broker:findClients", &format!("{text:?}")), 3, "too large");
}

#[test]
fn the_address_with_most_devices_in_quarantine_makes_room_for_another() {
    let mut bench =
        Bench::with("limits.quarantine = 4\nenrolment = { unknownDevices = 'quarantine', role = 'device' }");
    let mut arrive = |address: &str| {
        let link = bench.open(Admission::Credentials, Some(&format!("{address}:1")), None);
        bench.send(link, &request(1, ":login", r#"{"options":{"device":{"deviceId":"a"}}}"#));
        (outcome(&bench.only(link)) == "null", bench.closed.len())
    };
    assert_eq!([(); 5].map(|()| arrive("192.0.2.1")), [(true, 0), (true, 0), (true, 0), (true, 0), (false, 0)]);
    assert_eq!([(); 2].map(|()| arrive("192.0.2.2")), [(true, 1), (false, 1)]);
}
