use super::bench::{Bench, assert_error, device_id, outcome, plain, request};
use crate::router::LinkId;

const PROBE: &str = r#"<1:1,8:1,9:".app",10:"ping",11:0,14:"bws",17:1>i{}"#;

fn start_login(bench: &mut Bench, id: &str) -> LinkId {
    let link = bench.connect();
    bench.send(link, &request(1, ":login", &plain("dev", "pw", &device_id(id))));
    link
}

#[test]
fn a_permitted_mount_point_wins_and_another_is_disregarded_or_refused() {
    for (device, expected) in [
        (r#""deviceId":"a","mountPoint":"/free/x/y/""#, Ok(vec!["free/x/y"])),
        (r#""deviceId":"a","mountPoint":"elsewhere""#, Ok(vec!["plant/a"])),
        (r#""deviceId":"","mountPoint":null"#, Ok(vec![])),
        (r#""mountPoint":"elsewhere""#, Err("mountPoints")),
        (r#""mountPoint":"free/../x""#, Err("`..`")),
        (r#""mountPoint":"free/.broker""#, Err("shadow")),
        (r#""deviceId":"../.app""#, Err("cannot be mounted")),
        (r#""deviceId":"a*""#, Err("cannot be mounted")),
    ] {
        let mut bench = Bench::new();
        let link = bench.connect();
        let answer = bench.log_in(link, "dev", &format!(r#""device":{{{device}}}"#));
        match expected {
            Ok(mounts) => assert_eq!((&*answer, bench.mounts()), ("null", mounts)),
            Err(words) => {
                assert_error(&answer, 8, words);
                assert_eq!(bench.log_in(link, "dev", ""), "null", "no retry delay for right credentials");
            }
        }
    }
}

#[test]
fn mounts_neither_nest_nor_pass_to_another_identity() {
    let mut bench = Bench::new();
    let at = |path| format!(r#""device":{{"mountPoint":"{path}"}}"#);
    let holder = bench.user("dev", &at("free/a/b"));
    for (user, path) in [("other", "free/a/b"), ("dev", "free/a"), ("dev", "free/a/b/c")] {
        let link = bench.connect();
        assert_error(&bench.log_in(link, user, &at(path)), 8, "in use");
    }
    bench.user("dev", &at("free/a/bb"));
    assert!(bench.read(holder).is_empty());
}

#[test]
fn a_holder_that_answers_keeps_its_place() {
    let mut bench = Bench::new();
    let holder = bench.device("a");
    let newcomer = start_login(&mut bench, "a");
    assert_eq!(bench.only(holder), PROBE);
    bench.pass(1.9);
    bench.send(holder, "<8:1,11:0>i{3:i{1:2}}");
    assert_error(&outcome(&bench.only(newcomer)), 8, "in use");
    bench.pass(5.0);
    assert_eq!((bench.closed.len(), bench.counter("strayResponses")), (0, 0));
}

#[test]
fn a_holder_that_is_silent_for_two_seconds_loses_it_to_one_newcomer() {
    let mut bench = Bench::new();
    let holder = bench.device("a");
    let (first, second) = (start_login(&mut bench, "a"), start_login(&mut bench, "a"));
    bench.pass(1.99);
    assert!(bench.read(first).is_empty());
    bench.pass(0.01);
    assert!(bench.closed.contains(&holder));
    assert_eq!((outcome(&bench.only(first)), bench.mounts()), ("null".into(), vec!["plant/a"]));
    assert_error(&outcome(&bench.only(second)), 8, "in use");
}

#[test]
fn with_a_counter_a_rebooted_device_gets_its_old_name_and_a_twin_the_next() {
    let mut bench = Bench::new();
    let [first, _, third] = ["pump-a", "pump-b", "pump-c"].map(|id| bench.device(id));
    assert_eq!(bench.mounts(), ["pumps/p", "pumps/p1", "pumps/p2"]);
    bench.disconnect(first);
    let rebooted = start_login(&mut bench, "pump-c");
    bench.pass(2.0);
    assert!(bench.closed.contains(&third));
    assert_eq!(bench.mounts(), ["pumps/p1", "pumps/p2"]);

    let twin = start_login(&mut bench, "pump-c");
    bench.send(rebooted, "<8:1,11:0>i{}");
    assert_eq!((outcome(&bench.only(twin)), bench.mounts()), ("null".into(), vec!["pumps/p", "pumps/p1", "pumps/p2"]));
}

#[test]
fn nodes_above_mounts_exist_and_announce_their_changes() {
    let lsmod = |path: &str, change| format!(r#"<1:1,{path}10:"lsmod",17:1,19:"ls">i{{1:{{{change}}}}}"#);
    let mut bench = Bench::new();
    let viewer = bench.user("viewer", "");
    bench.subscribe(viewer, r#""**:ls:lsmod""#);
    let (b, a) = (bench.device("b"), bench.device("a"));
    assert_eq!(bench.read(viewer), [lsmod(r#"9:"","#, r#""plant":true"#), lsmod(r#"9:"plant","#, r#""a":true"#)]);
    assert_eq!(bench.call(viewer, ":ls", "null"), r#"[".app",".broker","plant"]"#);
    assert_eq!(bench.call(viewer, "plant:ls", "null"), r#"["a","b"]"#);
    assert_eq!([r#""a""#, r#""c""#].map(|name| bench.call(viewer, "plant:ls", name)), ["true", "false"]);
    assert!(bench.call(viewer, "plant:dir", "true").starts_with(r#"[i{1:"dir""#));
    assert_error(&bench.call(viewer, "plan:ls", "null"), 2, "");
    bench.disconnect(a);
    bench.disconnect(b);
    assert_eq!(bench.read(viewer), [lsmod(r#"9:"plant","#, r#""a":false"#), lsmod(r#"9:"","#, r#""plant":false"#)]);
    assert_error(&bench.call(viewer, "plant:dir", "null"), 2, "");
}
