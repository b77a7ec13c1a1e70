//! SHV 2 brokers and shv-libs4c devices, as their sources say that they behave.

use super::bench::{Bench, assert_error, outcome, plain, request};

const LIBS4C: &str = r#""idleWatchDogTimeOut":360,"device":{"deviceId":"a","mountPoint":"free/a"}"#;

#[test]
fn a_libs4c_device_gets_its_login_answer_alone_and_always_one_caller_id() {
    let mut bench = Bench::new();
    let (device, root) = (bench.connect(), bench.root());
    bench.send(device, &request(2, ":login", &plain("dev", "pw", LIBS4C)));
    assert_eq!(bench.read_all(device), ["<1:1,8:2>i{}"]);
    bench.pass(0.2);
    assert!(bench.read_all(device)[0].contains(r#"9:".broker",10:"ls",11:0,"#));
    bench.send(device, "<8:2,11:0>i{3:i{1:8}}");
    assert_eq!(bench.call(device, ".broker/app:ping", "null"), "null");

    let aliases = ["[7,8]", "9"].map(|callers| {
        bench.send(root, &format!(r#"<8:4,9:"free/a",10:"get",11:{callers}>i{{}}"#));
        bench.only(device).split("11:").nth(1).unwrap().split(',').next().unwrap().parse::<i32>().unwrap()
    });
    bench.send(root, r#"<8:4,9:"free/a",10:"get",11:9>i{5:true}"#);
    assert!(bench.only(device).contains(&format!("11:{},", aliases[1])), "an Abort names the same call");
    bench.send(device, &format!("<8:4,11:{}>i{{2:1}}", aliases[0]));
    assert_eq!(bench.only(root), "<1:1,8:4,11:[7,8]>i{2:1}");
    bench.disconnect(device);
    assert!(bench.only(root).starts_with("<1:1,8:4,11:9>i{3:"));
}

#[test]
fn a_libs4c_device_that_is_refused_is_disconnected_after_a_while() {
    let mut bench = Bench::new();
    let device = bench.connect();
    bench.send(device, &request(2, ":login", &plain("dev", "wrong", LIBS4C)));
    bench.pass(4.9);
    assert!(bench.closed.is_empty());
    bench.pass(0.2);
    assert!(bench.closed.contains(&device));
}

#[test]
fn shv2_asks_for_all_with_a_list() {
    let mut bench = Bench::new();
    let root = bench.root();
    for target in [":ls", ".app:dir"] {
        assert_eq!(bench.call(root, target, r#"["",127]"#), bench.call(root, target, "null"));
    }
}

#[test]
fn a_map_that_is_not_understood_unsubscribes_nothing() {
    let mut bench = Bench::new();
    let root = bench.root();
    bench.subscribe(root, r#""**:*:*""#);
    for param in ["{}", r#"{"pattern":"a:get"}"#, r#"{"ri":5}"#, r#"{"path":["a"]}"#] {
        assert_error(&bench.call(root, ".broker/currentClient:unsubscribe", param), 3, "PATH:METHOD");
    }
}

#[test]
fn a_device_whose_user_lacks_a_role_is_told_so() {
    let mut bench = Bench::new();
    let line = bench.line();
    bench.log_in(line, "nobody", &super::bench::device_id("a"));
    assert!(bench.admin_call(".broker:lines").contains("lacks the role device"));
}

#[test]
fn an_shv2_child_is_subscribed_to_in_its_own_form() {
    let mut bench = Bench::new();
    let (child, root) = (bench.device("old"), bench.root());
    bench.subscribe(root, r#""plant/old/hall/*/t:get:chng""#);
    bench.send(child, r#"<8:2,11:0>i{2:["app","clients","currentClient"]}"#);
    let subscribe = bench.only(child);
    assert!(
        subscribe.contains(r#"9:".broker/app",10:"subscribe""#)
            && subscribe.ends_with(r#"i{1:{"method":"chng","path":"hall"}}"#)
    );
    ["hall/1/t", "hall/1/h"]
        .into_iter()
        .for_each(|path| bench.send(child, &format!(r#"<9:"{path}",10:"chng">i{{1:1}}"#)));
    assert!(bench.only(root).contains("plant/old/hall/1/t"));
    bench.send(root, &request(1, "plant/old/.broker/app:unsubscribe", "null"));
    assert_error(&outcome(&bench.only(root)), 2, "");
}

#[test]
fn a_child_that_denies_the_probe_as_shvbroker_does_is_still_subscribed_to() {
    let mut bench = Bench::new();
    let (child, root) = (bench.device("rs"), bench.root());
    bench.subscribe(root, r#""plant/rs/**:get:chng""#);
    bench.send(child, "<8:2,11:0>i{3:i{1:9}}");
    assert!(bench.only(child).ends_with(r#"i{1:"**:get:chng"}"#));
}
