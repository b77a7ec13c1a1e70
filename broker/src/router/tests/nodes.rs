use shvhub_chainpack::Value;

use super::bench::{Bench, assert_error, device_id, request};

#[test]
fn every_user_can_find_and_ping_the_broker() {
    let mut bench = Bench::new();
    let link = bench.user("nobody", "");
    for (target, param, expected) in [
        (".app:shvVersionMajor", "null", "3"),
        (".app:shvVersionMinor", "null", "0"),
        (".app:name", "null", r#""shvhub""#),
        (".app:date", "null", r#"d"2023-11-14T22:13:20.000Z""#),
        (".app:ping", "null", "null"),
        (".broker/app:ping", "null", "null"),
        (":ls", r#"".broker""#, "true"),
        (".broker:ls", "null", r#"["client","currentClient","devices","quarantine","tokens","users"]"#),
        (".broker/currentClient:ls", "null", "[]"),
        (".broker/currentClient:dir", r#""info""#, "true"),
    ] {
        assert_eq!(bench.call(link, target, param), expected, "{target}");
    }
    assert_error(&bench.call(link, ":ls", "5"), 3, "");
}

#[test]
fn operators_see_and_disconnect_clients() {
    let mut bench = Bench::new();
    let (device, root) = (bench.device("a"), bench.root());
    bench.pass(2.0);
    let info: Value = bench.call(root, ".broker:mountedClientInfo", r#""plant/a/deep""#).parse().unwrap();
    let facts = ["clientId", "userName", "mountPoint", "subscriptions", "idleTime"]
        .map(|key| info.field(key).unwrap().to_string());
    assert_eq!(facts, ["1", r#""dev""#, r#""plant/a""#, "{}", "2000"]);
    for (target, param, expected) in [
        (".broker:clientInfo", "1", &*info.to_string()),
        (".broker:clientInfo", "99", "null"),
        (".broker:mountedClientInfo", r#""plant""#, "null"),
        (".broker:clients", "null", "[1,2]"),
        (".broker:mounts", "null", r#"["plant/a"]"#),
        (".broker/client:ls", "null", r#"["1","2"]"#),
        (".broker:disconnectClient", "1", "null"),
        (".broker:mounts", "null", "[]"),
    ] {
        assert_eq!(bench.call(root, target, param), expected, "{target}");
    }
    assert!(bench.closed.contains(&device));
    assert_error(&bench.call(root, ".broker:disconnectClient", "1"), 8, "no such client");
}

#[test]
fn client_nodes_lead_to_any_client_but_only_for_operators() {
    let mut bench = Bench::new();
    let (viewer, root) = (bench.user("viewer", ""), bench.root());
    bench.send(root, &request(1, ".broker/client/1/.app:name", "null"));
    assert!(bench.only(viewer).contains(r#"9:".app",10:"name",11:2"#));
    assert_error(&bench.call(root, ".broker/client/01:ls", "null"), 2, "");
    for target in
        [".broker/client:ls", ".broker/client/2:ls", ".broker:clients", ".broker:lines", ".broker:disconnectClient"]
    {
        assert_error(&bench.call(viewer, target, "null"), 2, "");
    }
    assert_error(&bench.ask(root, r#"<8:1,9:".broker",10:"clients",17:40>i{}"#), 2, "");
}

#[test]
fn the_subscriptions_of_a_mounted_broker_are_out_of_reach() {
    let mut bench = Bench::new();
    let (_, root) = (bench.device("a"), bench.root());
    for path in ["plant/a/.broker/currentClient", "plant/a/.broker/app", ".broker/client/1/.broker/currentClient"] {
        assert_error(&bench.call(root, &format!("{path}:unsubscribe"), r#""**:*:*""#), 2, "");
    }
}

#[test]
fn clients_are_found_a_page_at_a_time_in_the_order_that_is_asked_for() {
    let mut bench = Bench::new();
    for (user, id) in [("other", "b"), ("dev", "c"), ("dev", "a")] {
        bench.user(user, &device_id(id));
        bench.pass(1.0);
    }
    let root = bench.root();
    let mut places = |param: &str| {
        let page: Value = bench.call(root, ".broker:findClients", param).parse().unwrap();
        let rows = page.field("rows").and_then(Value::as_list).unwrap();
        let places = rows.iter().map(|row| row.field("mountPoint").and_then(Value::as_str).unwrap_or("none"));
        Vec::from_iter(places).join(" ").replace("plant/", "")
    };
    assert_eq!(places("null"), "a b c none");
    assert_eq!(places(r#"{"offset":1,"limit":2}"#), "b c");
    assert_eq!(places(r#"{"filter":"PLANT","descending":true}"#), "c b a");
    assert_eq!(places(r#"{"sort":"userName"}"#), "a c b none");
    assert_eq!(places(r#"{"sort":"idleTime","descending":true,"limit":3}"#), "b c a");
    assert_error(&bench.call(root, ".broker:findClients", r#"{"sort":"age"}"#), 3, "`sort` is mountPoint");
}
