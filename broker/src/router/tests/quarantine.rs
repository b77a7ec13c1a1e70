use super::bench::{Bench, RESET, assert_error, device_id};
use crate::router::LinkId;

fn bench(mode: &str) -> Bench {
    Bench::with(&format!("enrolment = {{ unknownDevices = '{mode}', role = 'device' }}\nlimits.quarantine = 2"))
}

fn knock(bench: &mut Bench, link: LinkId, device: &str, options: &str) -> String {
    bench
        .stored_call(link, ":login", &format!(r#"{{"options":{{{},{options}}}}}"#, device_id(device)))
        .trim_matches('"')
        .into()
}

fn newcomer(bench: &mut Bench, device: &str, options: &str) -> (LinkId, String) {
    let link = bench.connect();
    (link, knock(bench, link, device, options))
}

#[test]
fn unknown_devices_are_refused_unless_allowed() {
    assert_error(&newcomer(&mut Bench::new(), "a", "").1, 8, "needs credentials");
    let mut bench = bench("allow");
    assert_eq!(newcomer(&mut bench, "a", "").1, "null");
    assert_eq!(bench.mounts(), ["plant/a"]);
    let link = bench.connect();
    assert_error(&bench.call(link, ":login", "{}"), 8, "needs credentials");
}

#[test]
fn a_waiting_device_can_only_ping_and_the_list_is_bounded() {
    let mut bench = bench("quarantine");
    let (first, _) = newcomer(&mut bench, "a", "");
    assert_eq!(bench.call(first, ".app:ping", "null"), "null");
    for target in [":ls", ".app:name", ".broker/currentClient:subscribe", ".broker/quarantine:approve"] {
        assert_error(&bench.call(first, target, r#""a""#), 13, "approval");
    }
    newcomer(&mut bench, "a", "");
    assert_error(&newcomer(&mut bench, "b", "").1, 13, "limits.quarantine");
    assert_error(&bench.admin("quarantine:approve", r#""a""#), 8, "several");
    assert_eq!(bench.admin("quarantine:reject", r#"["a",1]"#), "null");
    assert!(bench.closed.contains(&first) && bench.mounts().is_empty());

    assert_eq!(bench.admin("quarantine:approve", r#""a""#), r#""plant/a""#);
    assert_eq!(bench.mounts(), ["plant/a"]);
    bench.restart();
    newcomer(&mut bench, "a", "");
    assert!(bench.mounts().is_empty(), "an ID alone is never remembered");
}

#[test]
fn an_approval_lasts_by_the_credential_of_that_connection() {
    let mut bench = bench("quarantine");
    let (link, early) = newcomer(&mut bench, "a", r#""session":true"#);
    let unauthenticated = bench.connect();
    bench.call(unauthenticated, ":revokeToken", &format!("{early:?}"));
    assert!(bench.closed.contains(&link));
    let (_, credential) = bench.present(&early, &format!(r#""session":true,{}"#, device_id("a")));
    assert!(bench.mounts().is_empty() && credential != early);
    bench.admin("quarantine:approve", r#""a""#);
    bench.restart();
    newcomer(&mut bench, "a", "");
    assert!(bench.mounts().is_empty() && !bench.accepts(&early, &device_id("a")));
    assert!(bench.admin("quarantine:list", "null").contains(r#""replacesKnown":true"#));
    bench.present(&credential, &device_id("a"));
    assert_eq!(bench.mounts(), ["plant/a"]);
}

#[test]
fn an_approval_lasts_on_its_serial_line_if_it_reaches_the_disk() {
    let mut bench = bench("quarantine");
    let (line, root) = (bench.line(), bench.root());
    knock(&mut bench, line, "a", "");
    bench.send(root, &super::bench::request(1, ".broker/quarantine:approve", r#""a""#));
    bench.finish_saving(Err("read-only"));
    assert!(bench.mounts().is_empty() && bench.read(line) == [RESET]);

    knock(&mut bench, line, "a", "");
    bench.admin("quarantine:approve", r#""a""#);
    bench.restart();
    newcomer(&mut bench, "a", "");
    assert!(bench.mounts().is_empty());
    let line = bench.line();
    knock(&mut bench, line, "a", "");
    assert_eq!(bench.mounts(), ["plant/a"]);
}
