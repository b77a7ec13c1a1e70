//! What has to be right once the faults have stopped for a while.

use std::collections::{BTreeMap, BTreeSet};

use shvhub_chainpack::Value;

use super::invariants::Invariants;
use super::storm::{Storm, ever};
use crate::services::tests::firmware::KIND;
use crate::services::tests::mqtt_server::GATEWAY;
use crate::services::tests::world::World;

pub(super) fn check(world: &mut World, storm: &mut Storm, invariants: &Invariants) {
    wait_for_rollout(world);
    assert_eq!(world.problems(), Vec::<String>::new());
    assert!(invariants.answers_to_root > 0);
    check_fleet(world);
    check_mqtt(world);

    let mut latest = BTreeMap::new();
    for board in &mut world.boards {
        let value = storm.new_value(&board.mount_point, "level");
        board.set("level", value);
        latest.insert(board.mount_point.clone(), value);
    }
    world.pass(4.0);
    check_mqtt(world);
    check_history(world, storm, &latest);
    check_stream(world);
}

/// A rollout waits for up to five minutes for a device.
fn wait_for_rollout(world: &mut World) {
    for _ in 0..20 {
        let status = world.call("keeper", ".broker/update:status", Value::Null).unwrap();
        if status.field("phase") != Some(&"running".into()) {
            return;
        }
        world.pass(60.0);
    }
    panic!("a rollout has no end");
}

fn check_fleet(world: &mut World) {
    for number in 0..world.boards.len() {
        let mount_point = world.boards[number].mount_point.clone();
        let (row, board) = (world.row(&mount_point), &world.boards[number]);
        let alerts = row.field("alerts").unwrap().as_list().unwrap();
        let alert = alerts.first().and_then(|alert| alert.field("id")?.as_str());
        let text = |key| row.field(key).and_then(Value::as_str);
        assert_eq!(row.field("online"), Some(&true.into()), "{row}");
        assert_eq!(
            (text("name"), text("version"), alert),
            (Some(KIND), Some(board.firmware.version()), board.alert),
            "{row}"
        );
        assert!(row.field("seconds").unwrap().as_int().unwrap() < 1500, "an age follows the wall clock: {row}");
    }
}

/// The server has each value that the role may read, an entity for each property, and nothing else.
fn check_mqtt(world: &World) {
    let mut expected = BTreeMap::from([(GATEWAY.to_owned(), "online".to_owned())]);
    let mut expected_entities = BTreeSet::new();
    for board in world.boards.iter().filter(|board| board.mount_point.starts_with("plant")) {
        expected.insert(format!("shvhub/gw/{}/$availability", board.mount_point), "online".into());
        for (name, property) in board.properties.iter().filter(|(name, _)| *name != "large") {
            let topic = format!("shvhub/gw/{}/{name}", board.mount_point);
            expected_entities.insert(topic.clone());
            expected.insert(topic, property.value.to_string());
        }
    }
    let retained = world.around.mqtt.borrow().retained.clone();
    let (entities, mut values): (BTreeMap<_, _>, _) =
        retained.into_iter().partition(|(topic, _)| topic.ends_with("/config"));
    // Alerts are there only if they have changed since the login.
    values.retain(|topic, _| !topic.ends_with("/alerts"));
    assert_eq!(values, expected);
    let state_topic =
        |config: &String| serde_json::from_str::<serde_json::Value>(config).unwrap()["state_topic"].take();
    let announced = Vec::from_iter(entities.values().map(state_topic));
    assert_eq!(announced.len(), expected_entities.len(), "{announced:?}");
    assert!(announced.iter().all(|topic| expected_entities.contains(topic.as_str().unwrap())), "{announced:?}");
}

fn check_history(world: &mut World, storm: &Storm, latest: &BTreeMap<String, i64>) {
    let log = world.call("root", ".history:getLog", ever()).unwrap();
    let (mut own, mut copied) = (Vec::new(), Vec::new());
    for record in log.as_list().unwrap() {
        match (record.int_field(3).and_then(Value::as_str), record.int_field(6).and_then(Value::as_int)) {
            (Some("secret/child/copied"), Some(value)) => copied.push(value),
            (path, Some(value)) => {
                assert_eq!(storm.values.get(&value).map(String::as_str), path, "a record is falsified");
                own.push(value);
            }
            _ => {}
        }
    }
    assert_eq!(BTreeSet::from_iter(&own).len(), own.len(), "a signal is recorded twice");
    let length = world.boards.iter().find_map(|board| board.log_length).unwrap();
    assert_eq!(copied, Vec::from_iter(0..length), "the child's log");
    // The copy of a child's log stands in for what was heard of it.
    for (mount_point, value) in latest.iter().filter(|(mount_point, _)| *mount_point != "secret/child" || length == 0) {
        assert!(own.contains(value), "the last signal of {mount_point} is not recorded");
    }
}

/// The stream has every record that the role may read, and no other.
fn check_stream(world: &mut World) {
    let records = world.call("root", ".history/.records/own:fetch", Value::from_iter([0, 1_i64 << 40])).unwrap();
    let is_secret =
        |record: &Value| record.int_field(2).and_then(Value::as_str).is_some_and(|path| path.starts_with("secret"));
    let readable = (0..).zip(records.as_list().unwrap()).filter(|(_, record)| !is_secret(record));
    let in_stream = Vec::from_iter(world.around.nats.borrow().records.keys().copied());
    assert_eq!(in_stream, Vec::from_iter(readable.map(|(id, _)| id)));
}
