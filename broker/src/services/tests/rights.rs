//! What callers can learn from the services, and what they can do to one another there.

use std::time::Duration;

use serde_json::json;
use shvhub_chainpack::{DateTime, Value};

use super::world::{HISTORY, NATS, World, config};

fn since_ever() -> Value {
    Value::IMap([(1, DateTime::from_unix_millis(0).into())].into())
}

#[test]
fn a_flood_from_many_connections_keeps_no_other_user_waiting() {
    let floods = [
        ("nobody", ".broker/fleet:own", ".broker/fleet:list"),
        ("viewer", ".history/plant/a/level:getPlot", ".history:getLog"),
    ];
    for (user, flood, wanted) in floods {
        let mut world = World::new(config(&[HISTORY]));
        world.add("plant/a", "dev", |board| board);
        world.pass(0.5);
        world.around.disk.borrow_mut().latency = Duration::from_millis(500);
        for _ in 0..50 {
            let client = world.connect(user);
            (0..100).for_each(|_| _ = world.begin_call(client, flood, since_ever()));
        }
        let began = world.clocks.monotonic;
        world.call("root", wanted, since_ever()).unwrap();
        assert!(world.clocks.monotonic - began <= Duration::from_secs(1));
        assert!(world.warnings()[0].contains("requests were refused"));
    }
}

#[test]
fn requests_that_a_service_has_yet_to_read_cannot_crowd_out_its_signals() {
    let mut world = World::new(config(&[HISTORY]));
    world.add("plant/a", "dev", |board| board);
    world.pass(0.5);
    world.is_host_stalled = true;
    let nobody = world.connect("nobody");
    (0..2000).for_each(|_| _ = world.begin_call(nobody, ".history:getLog", "x".repeat(8000)));
    world.pass(0.1);
    world.boards[0].set("level", 7);
    let root = world.connect("root");
    world.begin_call(root, ".history/plant/a/level:getLog", since_ever());
    world.pass(0.1);
    world.is_host_stalled = false;
    world.pass(0.1);
    let log = world.clients[root].ended.pop().unwrap().outcome.unwrap();
    assert_eq!(log.as_list().unwrap()[0].int_field(6), Some(&7.into()));
}

#[test]
fn a_user_without_rights_learns_nothing_from_the_history() {
    let mut world = World::new(config(&[HISTORY]));
    world.add("secret/child", "dev", |board| board);
    world.boards[0].log_length = Some(5);
    world.pass(2.0);
    world.cut_power(world.clocks.wall_ms + 1000);
    world.pass(2.0);
    assert_eq!(
        world.call("root", ".history/secret/child/.records:ls", Value::Null).unwrap().to_string(),
        r#"["theirs"]"#
    );

    for (target, param) in
        [(".history:ls", Value::Null), (".history:logs", Value::Null), (".history:getLog", since_ever())]
    {
        assert_eq!(world.call("nobody", target, param).unwrap().to_string(), "[]", "{target}");
    }
    for user in ["nobody", "viewer"] {
        for node in ["secret", "secret/child", "secret/child/.records", "secret/child/.records/theirs"] {
            assert!(
                world.call(user, &format!(".history/{node}:ls"), Value::Null).unwrap_err().is_not_found(),
                "{user} at {node}"
            );
        }
    }

    world.around.disk.borrow_mut().is_unreadable = true;
    world.restart();
    let mut refusal = |user| world.call(user, ".history:ls", Value::Null).unwrap_err().to_string();
    assert_eq!([refusal("root").contains("disk"), refusal("nobody").contains("disk")], [true, false]);
}

#[test]
fn a_call_through_nats_has_the_bridges_role_and_nothing_more() {
    let mut world = World::new(config(&[HISTORY, NATS]));
    world.add("plant/a", "dev", |board| board);
    world.pass(4.0);
    assert!(!world.around.nats.borrow().records.is_empty(), "the stream's feed may read the log");
    let calls = [
        (".app", "callerRights", json!([1, []])),
        (".history/.records/own", "span", json!(null)),
        (".history/.records/own", "fetch", json!([0, 10])),
        ("/.broker/currentClient/", "unsubscribe", json!("**:*:*")),
        (".broker/app", "subscribe", json!("**:*:*")),
        (".broker/fleet", "list", json!(null)),
    ];
    for (path, method, param) in calls {
        world.around.nats.borrow_mut().request(method, &json!({ "path": path, "method": method, "param": param }));
        world.pass(0.05);
        assert_eq!(world.around.nats.borrow().reply_on(method).unwrap()["error"]["code"], 2, "{path}:{method}");
    }
}
