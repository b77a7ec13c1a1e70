//! Devices that are busy, slow, greedy or lying cost only themselves, and the status tells.

use std::time::Duration;

use serde_json::json;
use shvhub_chainpack::{DateTime, Value};
use shvhub_protocol::MethodInfo;

use super::board::{Board, Mood, Property};
use super::world::{HISTORY, MQTT, NATS, START_MS, World, config};
use crate::services::mirror::MemoryLimits;

fn text(row: &Value, key: &str) -> Option<String> {
    row.field(key)?.as_str().map(String::from)
}

#[track_caller]
fn assert_tells(texts: &[String], words: &str) {
    assert!(texts.iter().any(|text| text.contains(words)), "{texts:?}");
}

fn with_large_values(count: usize) -> impl FnOnce(Board) -> Board {
    move |mut board| {
        let large = (0..count).map(|number| (format!("p{number}"), Property::new("v".repeat(30_000), number % 2 == 0)));
        board.properties.extend(large);
        board
    }
}

#[test]
fn a_device_that_is_busy_after_its_login_is_asked_again() {
    let mut world = World::new(config(&[MQTT]));
    let board = world.add("plant/a", "dev", |board| board.in_mood(Mood::Busy));
    world.boards[board].alert = Some("hot");
    world.pass(20.0);
    assert_tells(&world.warnings(), "fails: TryAgainLater");

    world.boards[board].mood = Mood::Good;
    world.pass(20.0);
    let row = world.row("plant/a");
    assert_eq!(
        (text(&row, "name").unwrap(), row.field("alerts").unwrap().to_string()),
        ("pump".into(), r#"[{"id":"hot","level":50}]"#.into())
    );
    assert_eq!((world.retained("plant/a/level").unwrap(), world.warnings()), ("0".into(), Vec::new()));
}

#[test]
fn answers_of_4_mib_cost_only_their_devices() {
    let mut world = World::new(config(&[MQTT]));
    for number in 0..12 {
        world.add(&format!("plant/liar{number}"), "dev", |board| board.in_mood(Mood::Lying(1 << 20)));
    }
    world.add("plant/good", "other", |board| board);
    world.pass(1.5);
    assert_eq!(
        [text(&world.row("plant/liar0"), "name"), text(&world.row("plant/good"), "name")],
        [None, Some("pump".into())]
    );
    assert_eq!(world.retained("plant/good/level").unwrap(), "0");
}

#[test]
fn slow_devices_keep_no_other_from_being_published() {
    for mood in [Mood::Silent, Mood::Delaying, Mood::Slow(Duration::from_secs(9))] {
        for (is_on_bus, count, seconds) in [(false, 80, 1.5), (true, 8, 12.0)] {
            let mut world = World::new(config(&[MQTT]));
            let place = |board: Board| if is_on_bus { board.on_bus() } else { board };
            for number in 0..count {
                world.add(&format!("plant/a{number}"), "dev", |board| place(board).in_mood(mood));
            }
            world.add("plant/z", "dev", place);
            world.pass(seconds);
            assert_eq!(world.retained("plant/z/quiet").as_deref(), Some("0"), "beside {mood:?}, on a bus: {is_on_bus}");
        }
    }
}

#[test]
fn a_call_that_is_delayed_for_ever_does_not_stay_open_in_the_router() {
    let mut world = World::new(config(&[]));
    world.add("plant/a", "dev", |board| board.in_mood(Mood::Delaying));
    world.pass(400.0);
    let counters = world.call("root", ".broker:counters", Value::Null).unwrap();
    assert!(world.boards[0].count_asked(".app:name") > 2);
    assert!(counters.field("openCalls").unwrap().as_int().unwrap() <= 1, "{counters}");
}

#[test]
fn the_user_who_fills_the_mirror_pays_and_the_status_fails_until_there_is_room() {
    let mut world = World::with_limits(config(&[MQTT]), MemoryLimits { total: 2 << 20, of_a_device: 256 << 10 });
    for number in 0..9 {
        world.add(&format!("plant/greedy{number}"), "dev", with_large_values(8));
    }
    world.pass(5.0);
    world.add("plant/modest", "other", with_large_values(6));
    world.pass(5.0);
    assert!((0..6).all(|number| world.retained(&format!("plant/modest/p{number}")).is_some()));
    assert_tells(&world.problems(), "mirror: nodes or values of plant/greedy");

    // Holders of about the same size do not take from one another for ever.
    world.pass(200.0);
    let published = world.around.mqtt.borrow().published.len();
    world.pass(200.0);
    assert_eq!(world.around.mqtt.borrow().published[published..].len(), 0);

    (0..4).for_each(|board| world.unplug(board));
    world.pass(70.0);
    assert_eq!(world.problems(), Vec::<String>::new());
    assert!((4..9).all(|board| (0..8).all(|it| world.retained(&format!("plant/greedy{board}/p{it}")).is_some())));
}

#[test]
fn signals_on_ever_new_paths_stay_within_the_devices_share() {
    let mut world = World::with_limits(config(&[MQTT]), MemoryLimits { total: 2 << 20, of_a_device: 256 << 10 });
    world.add("plant/a", "dev", |board| board);
    world.pass(2.0);
    (0..5000).for_each(|number| world.boards[0].signal(&format!("junk{number}"), "get", "chng", &1.into()));
    world.boards[0].set("level", 7);
    world.pass(1.0);
    assert!(world.around.mqtt.borrow().retained.len() < 1000);
    assert_eq!(world.retained("plant/a/level").unwrap(), "7");
    assert_tells(&world.problems(), "plant/a are left out");
}

#[test]
fn only_a_safe_getter_without_a_signal_is_polled_and_only_for_a_service_that_wants_it() {
    let mut world = World::new(config(&[]));
    world.add("plant/a", "dev", |mut board| {
        let unsafe_flags =
            [0, MethodInfo::GETTER | MethodInfo::LONG_EXECUTION, MethodInfo::GETTER | MethodInfo::LARGE_RESULT];
        board.properties.extend(
            unsafe_flags.map(|flags| (format!("unsafe{flags}"), Property { flags, ..Property::new(0, false) })),
        );
        board
    });
    world.pass(30.0);
    assert!(world.boards[0].asked.iter().all(|asked| asked.target.starts_with('.')));

    world.reload(config(&[MQTT]));
    world.pass(1.0);
    world.boards[0].set("quiet", 5);
    world.pass(34.0);
    let board = &world.boards[0];
    assert_eq!([".app:name", "level:get", "quiet:get"].map(|target| board.count_asked(target)), [1, 1, 4]);
    // An older device gives no flags, and its property is published all the same.
    assert_eq!(["unsafe0:get", "unsafe130:get", "unsafe10:get"].map(|target| board.count_asked(target)), [1, 1, 0]);
    assert_eq!(world.retained("plant/a/unsafe0").unwrap(), "0");
    assert_eq!(world.retained("plant/a/quiet").unwrap(), "5");

    world.reload(config(&[]));
    world.pass(30.0);
    assert_eq!(world.boards[0].count_asked("quiet:get"), 4);
}

#[test]
fn a_polled_value_that_can_no_longer_be_read_does_not_pass_for_the_present_one() {
    let mut world = World::new(config(&[MQTT]));
    world.add("plant/a", "dev", |board| board);
    world.pass(2.0);
    world.boards[0].mood = Mood::Silent;
    world.pass(60.0);
    assert_eq!(world.retained("plant/a/quiet"), None);
    assert_tells(&world.warnings(), "plant/a/quiet:get fails");
    world.boards[0].mood = Mood::Good;
    world.pass(30.0);
    assert_eq!((world.retained("plant/a/quiet").unwrap(), world.warnings()), ("0".into(), Vec::new()));
}

#[test]
fn a_slow_answer_does_not_undo_a_signal_that_has_overtaken_it() {
    let mut world = World::new(config(&[MQTT]));
    let board = world.add("plant/a", "dev", |board| board.in_mood(Mood::Slow(Duration::from_secs(2))));
    while world.boards[board].count_asked("level:get") == 0 {
        world.pass(0.1);
    }
    world.boards[board].set("level", 7);
    world.pass(60.0);
    assert_eq!(world.retained("plant/a/level").unwrap(), "7");
}

#[test]
fn a_node_that_is_gone_before_it_was_described_leaves_no_value_behind() {
    let mut world = World::new(config(&[MQTT]));
    let board = world.add("plant/a", "dev", |board| board);
    world.pass(3.0);
    world.boards[board].toggle_node("extra", Property::new(0, true));
    world.boards[board].set("extra", 7);
    world.boards[board].toggle_node("extra", Property::new(0, true));
    world.pass(3.0);
    assert_eq!(world.retained("plant/a/extra"), None);
}

#[test]
fn all_services_together_leave_two_thirds_of_a_line() {
    let mut world = World::new(config(&[MQTT, HISTORY]));
    let latency = Duration::from_millis(100);
    world.add("plant/a", "dev", |board| board.on_bus().in_mood(Mood::Slow(latency)));
    world.add("plant/child", "dev", |board| board.on_bus().in_mood(Mood::Slow(latency)));
    world.boards[0].properties.extend((0..200).map(|number| (format!("p{number}"), Property::new(0, false))));
    world.boards[1].log_length = Some(1 << 30);
    world.pass(30.0);
    assert!(
        world.boards[0].count_asked("p0:get") > 0 && world.boards[1].count_asked(".history/.records/theirs:fetch") > 0
    );

    let all = world.boards.iter().flat_map(|board| &board.asked).filter(|asked| !asked.target.starts_with(".broker"));
    let mut times = Vec::from_iter(all.filter(|asked| !asked.target.ends_with("ping")).map(|asked| asked.at));
    times.sort();
    assert!(times.len() > 80 && times.windows(2).all(|pair| pair[1] - pair[0] >= 3 * latency), "{} calls", times.len());
}

#[test]
fn a_slow_mqtt_server_gets_the_newest_value() {
    let mut world = World::new(config(&[MQTT]));
    world.add("plant/a", "dev", with_large_values(1));
    world.pass(2.0);
    world.around.mqtt.borrow_mut().is_frozen = true;
    for number in 0..1000 {
        world.boards[0].set("p0", format!("{number}{}", "v".repeat(30_000)));
        world.boards[0].set("level", number);
        world.pass(0.05);
    }
    assert_tells(&world.warnings(), "the server is slow");
    world.around.mqtt.borrow_mut().is_frozen = false;
    world.pass(0.5);
    assert!(world.around.mqtt.borrow().published.len() < 400);
    assert!(
        world.retained("plant/a/p0").unwrap().starts_with("\"999v")
            && world.retained("plant/a/level").unwrap() == "999"
    );
}

#[test]
fn devices_that_hang_leave_room_for_commands_to_another() {
    let mut world = World::new(config(&[MQTT, NATS]));
    for number in 0..12 {
        world.add(&format!("plant/hung{number}"), "dev", |board| board.in_mood(Mood::Delaying));
    }
    let good = world.add("plant/good", "dev", |board| board);
    world.pass(2.0);
    for path in (0..12 * 150).map(|number| format!("plant/hung{}/level", number % 12)) {
        world.around.mqtt.borrow_mut().publish(&format!("shvhub/gw/{path}/set"), "1");
        world.around.nats.borrow_mut().request("hung", &json!({ "path": path, "method": "get" }));
    }
    world.around.mqtt.borrow_mut().publish("shvhub/gw/plant/good/quiet/set", "7");
    world.around.nats.borrow_mut().request("good", &json!({ "path": "plant/good/level", "method": "get" }));
    world.pass(0.2);
    assert_eq!(
        (world.boards[good].count_asked("quiet:set"), world.retained("plant/good/quiet").unwrap()),
        (1, "7".into())
    );
    assert_eq!(world.around.nats.borrow().reply_on("good").unwrap()["result"], 0);
    assert_tells(&world.warnings(), "mqtt: commands have failed");
    assert_tells(&world.warnings(), "nats: calls were refused");
}

#[test]
fn signals_that_the_router_drops_are_counted_and_values_are_read_again() {
    let mut world = World::new(config(&[MQTT, HISTORY]));
    world.add("plant/a", "dev", |board| board);
    world.pass(2.0);
    world.is_host_stalled = true;
    (0..1000).for_each(|number| {
        world.boards[0].signal(&format!("junk{}", number % 700), "get", "chng", &"v".repeat(40_000).into())
    });
    (0..5000).for_each(|number| world.boards[0].signal(&format!("small{number}"), "get", "chng", &1.into()));
    world.boards[0].set("level", 7);
    world.pass(0.1);
    world.is_host_stalled = false;
    world.pass(5.0);
    assert_eq!(world.retained("plant/a/level").unwrap(), "7");
    assert_tells(&world.warnings(), "mirror: signals came too fast");
    let status = world.call("root", ".history:status", Value::Null).unwrap();
    let count = |key| status.field(key).unwrap().as_int().unwrap();
    // The device's coming and the gap are records too.
    assert_eq!((count("lost") > 0, count("recorded") + count("lost")), (true, 6001 + 2));
}

#[test]
fn a_device_that_floods_the_services_loses_only_its_own_signals() {
    let mut world = World::new(config(&[HISTORY, NATS]));
    world.add("plant/flood", "dev", |board| board);
    let quiet = world.add("plant/quiet", "dev", |board| board);
    world.pass(2.0);
    world.is_host_stalled = true;
    (0..400).for_each(|_| world.boards[0].signal("level", "get", "chng", &"v".repeat(30_000).into()));
    world.pass(0.1);
    (1..=100).for_each(|value| world.boards[quiet].set("level", value));
    let root = world.connect("root");
    world.begin_call(root, ".history:status", Value::Null);
    world.pass(0.1);
    world.is_host_stalled = false;
    world.pass(3.0);

    assert!(world.clients[root].ended.pop().unwrap().outcome.unwrap().field("lost").unwrap().as_int() > Some(0));
    let since_ever = Value::IMap([(1, DateTime::from_unix_millis(0).into())].into());
    let log = world.call("root", ".history/plant/quiet/level:getLog", since_ever).unwrap();
    let on_nats = world.around.nats.borrow().published.iter().filter(|(it, _)| it.ends_with("quiet.level")).count();
    assert_eq!((log.as_list().unwrap().len(), on_nats), (100, 100));
}

#[test]
fn a_time_that_was_written_while_the_clock_was_wrong_for_a_moment_is_soon_written_again() {
    let mut world = World::new(config(&[]));
    world.add("plant/a", "dev", |board| board);
    world.pass(2.0);
    world.unplug(0);
    for (label, step_ms) in [("right", 0), ("ahead", 1 << 37)] {
        world.clocks.wall_ms += step_ms;
        world.call("root", ".broker/fleet:label", Value::from_iter(["plant/a", label])).unwrap();
        world.pass(2.0);
        world.clocks.wall_ms -= step_ms;
    }
    world.pass(6.0);
    world.cut_power(world.clocks.wall_ms);
    assert_eq!(world.row("plant/a").field("seconds"), Some(&10.into()));
}

#[test]
fn a_value_that_no_result_could_hold_is_counted_as_lost_and_spoils_no_query() {
    let mut world = World::new(config(&[HISTORY]));
    world.add("plant/a", "dev", |board| board);
    world.pass(1.0);
    for depth in 97..=100 {
        let nested = (0..depth).fold(Value::Null, |inner, _| Value::List(vec![inner]));
        world.boards[0].set("level", nested);
    }
    world.pass(3.0);
    let since_ever = Value::IMap([(1, DateTime::from_unix_millis(0).into())].into());
    let log = world.call("root", ".history/plant/a/level:getLog", since_ever).unwrap();
    let status = world.call("root", ".history:status", Value::Null).unwrap();
    assert_eq!((log.as_list().unwrap().len(), status.field("lost")), (2, Some(&2.into())));
}

#[test]
fn a_stream_that_is_full_and_then_emptied_gets_each_record_once() {
    let mut world = World::new(config(&[HISTORY, NATS]));
    world.add("plant/a", "dev", |board| board);
    world.around.nats.borrow_mut().capacity = 100;
    world.pass(1.0);
    (0..350).for_each(|value| world.boards[0].set("level", value));
    for round in 0..6 {
        world.pass(5.0);
        if round == 1 {
            world.restart();
        }
        world.around.nats.borrow_mut().purge();
    }
    let records = &world.around.nats.borrow().records;
    assert_eq!(records.values().filter(|record| record["signal"] == "chng").count(), 350);
}

#[test]
fn commands_that_wait_outlast_a_change_of_the_export() {
    let mut world = World::new(config(&[MQTT]));
    world.add("plant/a", "dev", |board| board);
    world.pass(2.0);
    world.boards[0].moods.insert("quiet:set".into(), Mood::Slow(Duration::from_secs(1)));
    for value in ["1", "2", "3"] {
        world.around.mqtt.borrow_mut().publish("shvhub/gw/plant/a/quiet/set", value);
    }
    world.pass(0.5);
    world.reload(config(&[&MQTT.replace(" }", r#", export = "plant/*/quiet" }"#)]));
    world.pass(4.0);
    assert_eq!((world.boards[0].count_asked("quiet:set"), world.retained("plant/a/quiet")), (3, Some("3".into())));
    assert_eq!(world.retained("plant/a/level"), None);
}

#[test]
fn only_the_device_whose_signals_were_lost_is_doubted() {
    let mut world = World::new(config(&[MQTT]));
    world.add("plant/flood", "dev", |board| board);
    let quiet = world.add("plant/quiet", "other", |board| board);
    world.pass(2.0);
    world.boards[quiet].signal("unlisted", "get", "chng", &true.into());
    world.is_host_stalled = true;
    (0..400).for_each(|_| world.boards[0].signal("", "ls", "lsmod", &"v".repeat(30_000).into()));
    world.pass(0.1);
    world.is_host_stalled = false;
    world.pass(5.0);
    assert_tells(&world.warnings(), "mirror: signals came too fast");
    assert_eq!(
        (world.retained("plant/quiet/unlisted"), world.boards[quiet].count_asked(":ls")),
        (Some("true".into()), 1)
    );
}

#[test]
fn the_fleet_writes_nothing_and_lists_nothing_until_its_file_can_be_read() {
    let mut world = World::new(config(&[]));
    world.add("plant/a", "dev", |board| board);
    world.pass(0.5);
    world.call("root", ".broker/fleet:label", Value::from_iter(["plant/a", "boiler"])).unwrap();
    world.around.disk.borrow_mut().is_unreadable = true;
    world.restart();
    let writes = world.around.disk.borrow().fleet_writes;
    world.pass(100.0);
    assert!(world.call("root", ".broker/fleet:list", Value::Null).unwrap_err().is_transient());
    assert_tells(&world.problems(), "fleet: its list cannot be read");
    assert_eq!(world.around.disk.borrow().fleet_writes, writes);

    world.around.disk.borrow_mut().is_unreadable = false;
    world.pass(11.0);
    let row = world.row("plant/a");
    assert_eq!((text(&row, "label").unwrap(), row.field("online")), ("boiler".into(), Some(&true.into())));
}

#[test]
fn a_time_that_was_written_in_1970_is_written_again_once_the_clock_is_set() {
    let mut world = World::new(config(&[]));
    world.cut_power(5000);
    world.add("plant/a", "dev", |board| board);
    world.pass(2.0);
    world.unplug(0);
    world.pass(98.0);
    world.clocks.wall_ms += START_MS;
    world.pass(200.0);
    world.cut_power(world.clocks.wall_ms + 2000);
    assert_eq!(world.row("plant/a").field("seconds"), Some(&300.into()));
}
