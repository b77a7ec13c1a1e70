use super::bench::{Bench, RESET, assert_error, frame, outcome, payload, request};
use crate::router::tables::Resource;

#[test]
fn a_call_goes_out_and_back_with_its_body_and_unknown_meta_intact() {
    let mut bench = Bench::new();
    let (device, caller) = (bench.device("a"), bench.root());
    bench.send(caller, r#"<8:5u,9:"/plant/a/x/y",10:"set",20:true,"trace":[1]>i{1:<1:2>b"\a2"}"#);
    assert_eq!(
        bench.only(device),
        r#"<1:1,8:5,9:"x/y",10:"set",11:2,14:"su",17:63,20:true,"trace":[1]>i{1:<1:2>b"\a2"}"#
    );
    bench.send(device, "<8:5,11:[2],99:1>i{4:0.5p0}");
    bench.send(device, "<8:5,11:2>i{2:1.50}");
    assert_eq!(bench.read(caller), ["<1:1,8:5,99:1>i{4:0.5p0}", "<1:1,8:5>i{2:1.50}"]);
}

#[test]
fn input_may_be_split_anywhere() {
    let mut bench = Bench::new();
    let (device, caller) = (bench.device("a"), bench.root());
    let one = frame(&payload(&request(1, "plant/a:m", &format!("\"{}\"", "x".repeat(200)))), false);
    for size in [1, 2, 3, 7, one.len() - 1, one.len() + 1] {
        one.repeat(3).chunks(size).for_each(|chunk| bench.feed(caller, chunk));
        assert_eq!(bench.read(device).len(), 3, "{size}");
    }
}

#[test]
fn caller_ids_grow_on_the_way_out_and_shrink_on_the_way_back() {
    for (sent, at_device, returned) in [("[]", "2", ""), ("7", "[7,2]", ",11:7"), ("[7,8]", "[7,8,2]", ",11:[7,8]")] {
        let mut bench = Bench::new();
        let (device, caller) = (bench.device("a"), bench.root());
        // It says that it is a broker.
        bench.send(device, r#"<8:2,11:0>i{2:["currentClient"]}"#);
        bench.send(caller, &format!(r#"<8:1,9:"plant/a",10:"m",11:{sent}>i{{}}"#));
        assert!(bench.only(device).contains(&format!("11:{at_device},")));
        bench.send(device, &format!("<8:1,11:{at_device}>i{{}}"));
        assert_eq!(bench.only(caller), format!("<1:1,8:1{returned}>i{{}}"));
        let looped = format!(r#"<8:1,9:"plant/a",10:"m",11:[{}]>i{{}}"#, "1,".repeat(32));
        assert_error(&bench.ask(caller, &looped), 3, "loop");
    }
}

#[test]
fn access_is_only_ever_lowered_and_both_fields_agree() {
    let mut bench = Bench::new();
    let (device, viewer) = (bench.device("a"), bench.user("viewer", ""));
    for (node, method, claimed, granted) in [
        ("x", "get", "", r#"14:"rd",17:8"#),
        ("x", "get", r#"14:"su",17:63"#, r#"14:"rd",17:8"#),
        ("x", "ls", "", r#"14:"bws",17:1"#),
        ("open", "get", "", r#"14:"wr",17:16"#),
        ("open", "set", "17:15", r#"14:"rd",17:8"#),
        ("open", "set", r#"14:"bws,extra""#, r#"14:"bws",17:1"#),
    ] {
        bench.send(viewer, &format!(r#"<8:1,9:"plant/a/{node}",10:"{method}",{claimed}>i{{}}"#));
        assert!(bench.only(device).ends_with(&format!("{granted}>i{{}}")), "{node}:{method} {claimed}");
    }
    let denied = bench.call(viewer, "plant/a/x:set", "1");
    assert_eq!(denied, bench.call(viewer, "plant/missing:get", "null"));
    assert_eq!(denied, bench.call(viewer, "plant/a//x:get", "null"));
    assert_eq!(denied, bench.ask(viewer, r#"<8:1,9:"plant/a",10:"get",17:0>i{}"#));
    assert_error(&denied, 2, "");
    assert!(bench.read(device).is_empty());
}

#[test]
fn the_user_id_is_extended_only_if_there_is_one() {
    let mut bench = Bench::new();
    let (device, caller) = (bench.device("a"), bench.root());
    for (sent, expected) in [
        (r#""""#, "root:gw"),
        (r#""ann:top""#, "ann:top;root:gw"),
        (r#"{"shvUser":"bo","brokerId":"old"}"#, "bo:old;root:gw"),
    ] {
        bench.send(caller, &format!(r#"<8:1,9:"plant/a",10:"m",16:{sent}>i{{}}"#));
        assert!(bench.only(device).contains(&format!(r#"16:"{expected}""#)));
    }
    bench.send(caller, &request(1, "plant/a:m", "null"));
    assert!(!bench.only(device).contains("16:"));
}

#[test]
fn an_abort_is_forwarded_and_never_executed() {
    let mut bench = Bench::new();
    let (device, caller) = (bench.device("a"), bench.root());
    bench.send(caller, &request(1, "plant/a:slow", "null"));
    bench.send(caller, r#"<8:1,9:"plant/a",10:"slow">i{5:true}"#);
    assert!(bench.read(device)[1].ends_with(r#"11:2,14:"su",17:63>i{5:true}"#));
    bench.send(device, "<8:1,11:2>i{3:i{1:14}}");
    assert_error(&outcome(&bench.only(caller)), 14, "");
    assert_eq!(bench.router.total(Resource::OpenCalls), 0);
    assert_error(&bench.ask(caller, r#"<8:2,9:".broker",10:"disconnectClient">i{1:1,5:false}"#), 14, "");
    assert!(bench.closed.is_empty());
}

#[test]
fn only_the_callee_can_answer_and_only_once() {
    let mut bench = Bench::new();
    let (device, caller, rogue) = (bench.device("a"), bench.root(), bench.device("b"));
    let unauthenticated = bench.connect();
    bench.send(caller, &request(1, "plant/a:get", "null"));
    for (from, id) in [(rogue, 1), (unauthenticated, 1), (device, 2), (device, 1), (device, 1)] {
        bench.send(from, &format!("<8:{id},11:2>i{{2:{}}}", from == device && id == 1));
    }
    assert_eq!((outcome(&bench.only(caller)), bench.counter("strayResponses")), ("true".into(), 4));
}

#[test]
fn open_calls_fail_at_once_when_their_device_leaves() {
    let mut bench = Bench::new();
    let (device, caller) = (bench.device("a"), bench.root());
    bench.send(caller, &request(1, "plant/a:get", "null"));
    bench.send(caller, r#"<8:2,9:"plant/a",10:"get",11:9>i{}"#);
    bench.disconnect(device);
    let failure = r#"i{3:i{1:8,2:"the device left before it answered",3:"deviceLeft"}}"#;
    assert_eq!(bench.read(caller), [format!("<1:1,8:1>{failure}"), format!("<1:1,8:2,11:9>{failure}")]);
}

#[test]
fn an_answer_for_one_session_does_not_reach_the_next_on_that_link() {
    let mut bench = Bench::new();
    let (device, caller) = (bench.device("a"), bench.root());
    bench.send(caller, &request(1, "plant/a:get", "null"));
    bench.send(caller, RESET);
    bench.log_in(caller, "nobody", "");
    bench.send(device, r#"<8:1,11:2>i{2:"secret"}"#);
    assert!(bench.read(caller).is_empty());
}

#[test]
fn calls_that_nobody_answers_or_waits_for_do_not_pile_up() {
    let mut bench = Bench::with("limits.callTimeout = 20");
    let (device, caller, quitter) = (bench.device("a"), bench.root(), bench.root());
    for link in [caller, quitter] {
        bench.send(link, &request(1, "plant/a:get", "null"));
    }
    bench.disconnect(quitter);
    bench.pass(15.0);
    assert_eq!(bench.router.total(Resource::OpenCalls), 1);
    bench.send(device, "<8:1,11:2>i{4:0.1p0}");
    bench.pass(19.0);
    assert_eq!(bench.read(caller).len(), 1, "a Delay gives the call more time");
    bench.pass(3.0);
    assert_error(&outcome(&bench.only(caller)), 8, "limits.callTimeout");
    bench.pass(3.0);
    assert!(!bench.router.is_sweeping_calls());
}

#[test]
fn malformed_messages_are_not_passed_on_and_whoever_waits_is_told() {
    let mut bench = Bench::new();
    let (device, caller) = (bench.device("a"), bench.root());
    let cut = |cpon: &str| frame(payload(cpon).split_last().unwrap().1, false);
    bench.feed(caller, &cut(&request(1, "plant/a:m", "1")));
    assert_error(&outcome(&bench.only(caller)), 3, "malformed");
    assert_error(&bench.ask(caller, r#"<8:1,9:5,10:"m">i{}"#), 3, "wrong type");
    bench.feed(caller, b"\x00\x03\x02{}");
    assert!(bench.read(device).is_empty());

    bench.send(caller, &request(2, "plant/a:m", "1"));
    bench.feed(device, &cut("<8:2,11:2>i{2:1}"));
    assert_error(&outcome(&bench.only(caller)), 8, "malformed");
    assert!(bench.closed.is_empty());
    bench.feed(caller, &[0xff]);
    assert!(bench.closed.contains(&caller));
}
