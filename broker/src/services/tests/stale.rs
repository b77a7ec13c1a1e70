//! What a device can no longer confirm does not pass for the present, and failing questions hold up no others.

use std::time::Duration;

use shvhub_chainpack::Value;

use super::board::{Mood, Property};
use super::world::{HISTORY, MQTT, World, config};

/// A board whose values have been published.
fn with_published_board() -> World {
    let mut world = World::new(config(&[MQTT]));
    world.add("plant/a", "dev", |board| board);
    world.pass(2.0);
    assert_eq!(values(&world), [Some("0".into()), Some("0".into())]);
    world
}

/// Of the property that signals, and of the one that is polled.
fn values(world: &World) -> [Option<String>; 2] {
    ["plant/a/level", "plant/a/quiet"].map(|path| world.retained(path))
}

#[test]
fn getters_that_hang_leave_time_for_the_others() {
    let mut world = World::new(config(&[MQTT]));
    world.add("plant/a", "dev", |mut board| {
        board.properties.extend(["a", "b", "c"].map(|name| (name.into(), Property::new(0, false))));
        board.moods.extend(["a:get", "b:get", "c:get"].map(|target| (target.into(), Mood::Silent)));
        board
    });
    world.pass(33.0);
    assert_eq!(values(&world), [Some("0".into()), Some("0".into())]);
    for value in 1..10 {
        world.boards[0].set("quiet", value);
        world.pass(21.0);
        assert_eq!(world.retained("plant/a/quiet"), Some(value.to_string()));
        assert!(!world.warnings().is_empty());
    }

    let reads = world.boards[0].count_asked("quiet:get");
    world.boards[0].moods.insert("quiet:get".into(), Mood::Busy);
    while world.boards[0].count_asked("quiet:get") == reads {
        world.pass(0.1);
    }
    world.boards[0].moods.remove("quiet:get");
    world.boards[0].set("quiet", 77);
    world.pass(12.0);
    assert_eq!(world.retained("plant/a/quiet").unwrap(), "77");
}

#[test]
fn a_getter_that_hangs_behind_a_mounted_broker_does_not_hold_up_the_copy_of_its_log() {
    let mut world = World::new(config(&[MQTT, HISTORY]));
    world.add("plant/child", "dev", |mut board| {
        board.moods.extend(["level:get", "quiet:get"].map(|target| (target.into(), Mood::Silent)));
        board.log_length = Some(0);
        board
    });
    world.pass(3.0);
    world.boards[0].log_length = Some(5);
    world.pass(3.0);
    assert_eq!(world.boards[0].count_asked(".history/.records/theirs:fetch"), 1);
}

#[test]
fn a_polled_value_outlasts_one_error_but_not_three_whatever_else_its_device_signals() {
    for mood in [Mood::Failing, Mood::Busy] {
        let mut world = with_published_board();
        world.boards[0].signal("quiet", "get", "chng", &0.into());
        world.boards[0].moods.insert("quiet:get".into(), mood);
        while world.boards[0].count_asked("quiet:get") < 2 {
            world.pass(0.1);
        }
        assert!(world.retained("plant/a/quiet").is_some());
        for _ in 0..10 {
            world.boards[0].toggle_node("extra", Property::new(0, true));
            world.pass(1.0);
        }
        assert_eq!(values(&world), [Some("0".into()), None]);
        assert!(world.warnings().iter().any(|text| text.contains("quiet:get fails")));
        world.boards[0].signal("quiet", "get", "chng", &42.into());
        world.pass(11.0);
        assert_eq!(world.retained("plant/a/quiet"), None);

        world.boards[0].moods.clear();
        world.pass(11.0);
        assert_eq!((world.retained("plant/a/quiet"), world.warnings()), (Some("0".into()), Vec::new()));
    }
}

#[test]
fn polls_go_on_while_a_discovery_fails() {
    let mut world = with_published_board();
    world.boards[0].moods.insert(":ls".into(), Mood::Busy);
    world.boards[0].toggle_node("extra", Property::new(0, true));
    world.boards[0].set("quiet", 2);
    world.pass(40.0);
    assert_eq!(values(&world), [Some("0".into()), Some("2".into())]);
}

#[test]
fn a_device_that_comes_back_and_answers_nothing_loses_its_old_facts_and_values() {
    for mood in [Mood::Busy, Mood::Failing, Mood::Silent] {
        let mut world = with_published_board();
        world.boards[0].set_alert(Some("hot"));
        world.pass(1.0);
        world.reboot(0);
        world.boards[0].mood = mood;
        world.pass(50.0);
        let row = world.row("plant/a");
        let facts = ["name", "version", "alerts"].map(|key| row.field(key).unwrap().to_string());
        assert_eq!((facts, values(&world)), (["null", "null", "[]"].map(String::from), [None, None]), "{mood:?}");
        assert!(!world.warnings().is_empty());

        world.boards[0].mood = Mood::Good;
        world.pass(70.0);
        assert_eq!(world.row("plant/a").field("alerts").and_then(Value::as_list).unwrap().len(), 1, "{mood:?}");
        assert_eq!(values(&world), [Some("0".into()), Some("0".into())]);
    }
}

#[test]
fn a_node_that_is_signalled_as_gone_goes_even_if_its_device_cannot_be_listed() {
    let mut world = with_published_board();
    world.boards[0].moods.insert(":ls".into(), Mood::Busy);
    world.boards[0].toggle_node("level", Property::new(0, true));
    world.pass(0.1);
    assert_eq!(values(&world), [None, Some("0".into())]);
}

#[test]
fn polls_take_little_of_the_time_of_a_walk() {
    let mut world = World::new(config(&[MQTT]));
    world.add("plant/a", "dev", |mut board| {
        for name in (10..70).map(|number| format!("a{number}")) {
            board.moods.insert(format!("{name}:get"), Mood::Slow(Duration::from_millis(500)));
            board.properties.insert(name, Property::new(0, false));
        }
        board
    });
    world.pass(37.0);
    assert_eq!(values(&world), [Some("0".into()), Some("0".into())]);
    assert_eq!(world.boards[0].count_asked("a10:get"), 2);
}
