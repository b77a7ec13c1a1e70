//! `.broker/update` does for a user only what that user could do, and no device can hold it up.

use std::time::Duration;

use shvhub_chainpack::Value;
use shvhub_protocol::Access;

use super::board::{Mood, Property};
use super::firmware::{self, NEW_VERSION, OLD_VERSION};
use super::world::{KEEPER, World, config};
use crate::client::Failure;

fn upload(world: &mut World, user: &'static str) {
    let piece = Value::List(vec![0.into(), Value::Blob(firmware::image().bytes().into())]);
    world.call(user, ".broker/update:upload", piece).unwrap();
}

fn plan(world: &mut World, user: &'static str, pattern: &str) -> Result<Value, Failure> {
    upload(world, user);
    world.call(user, ".broker/update:plan", pattern)
}

fn order(world: &mut World, user: &'static str, method: &str) -> Result<Value, Failure> {
    world.call(user, &format!(".broker/update:{method}"), Value::Null)
}

/// The phase, and then the state of each device.
fn progress(world: &mut World, user: &'static str) -> String {
    let status = order(world, user, "status").unwrap();
    let states =
        status.field("devices").and_then(Value::as_list).unwrap_or_default().iter().map(|it| it.field("state"));
    Vec::from_iter([status.field("phase")].into_iter().chain(states).filter_map(|it| it?.as_str())).join(", ")
}

fn with_boards(mount_points: &[&str]) -> World {
    let mut world = World::new(config(&[KEEPER]));
    for mount_point in mount_points {
        world.add(mount_point, "dev", |board| board);
    }
    world.pass(2.0);
    world
}

#[test]
fn a_rollout_has_its_users_rights_and_goes_on_when_that_has_left() {
    let mut world = with_boards(&["plant/a", "plant/b", "secret/c"]);
    assert!(plan(&mut world, "keeper", "secret/c").unwrap_err().to_string().contains("no device matches"));
    assert!(order(&mut world, "keeper", "start").is_err());

    plan(&mut world, "keeper", "plant/*").unwrap();
    order(&mut world, "keeper", "start").unwrap();
    let (link, now) = (world.clients[0].peer.take().unwrap().link, world.now());
    world.router.closed(link, "the page was closed", now);
    world.pass(10.0);
    assert_eq!(progress(&mut world, "keeper"), "over, updated, updated");
    assert_eq!(
        Vec::from_iter(world.boards.iter().map(|it| it.firmware.version())),
        [NEW_VERSION, NEW_VERSION, OLD_VERSION]
    );
    let writes = world.boards[0].asked.iter().filter(|asked| asked.target == "fwUpdate:write");
    assert_eq!(Vec::from_iter(writes.map(|asked| asked.access)), [Access::SERVICE; 4]);
}

#[test]
fn another_users_plan_can_be_neither_started_nor_seen_nor_stopped_without_the_rights() {
    let mut world = with_boards(&["secret/a"]);
    plan(&mut world, "root", "secret/a").unwrap();
    upload(&mut world, "keeper");
    assert!(order(&mut world, "keeper", "start").unwrap_err().to_string().contains("there is no plan"));

    world.boards[0].mood = Mood::Slow(Duration::from_secs(1));
    order(&mut world, "root", "start").unwrap();
    assert_eq!([progress(&mut world, "root"), progress(&mut world, "keeper")], ["running, waiting", ""]);
    assert!(order(&mut world, "keeper", "stop").unwrap_err().to_string().contains("another user's"));
}

#[test]
fn a_rollout_ends_when_its_user_is_removed() {
    let mut world = with_boards(&["plant/a"]);
    plan(&mut world, "keeper", "plant/a").unwrap();
    world.boards[0].mood = Mood::Slow(Duration::from_secs(1));
    order(&mut world, "keeper", "start").unwrap();
    world.pass(4.5);
    let writes = world.boards[0].firmware.writes;
    world.reload(config(&[]));
    world.pass(30.0);
    assert_eq!((writes, world.boards[0].firmware.writes, progress(&mut world, "root")), (2, 2, "over, failed".into()));
}

#[test]
fn a_device_that_answers_with_delays_is_skipped_and_holds_up_nobody() {
    let mut world = with_boards(&["plant/a", "plant/b"]);
    world.boards[0].mood = Mood::Delaying;
    upload(&mut world, "keeper");
    world.begin_call(0, ".broker/update:plan", "plant/*");
    let began = world.clocks.monotonic;
    assert_eq!(progress(&mut world, "keeper"), "");
    plan(&mut world, "root", "plant/b").unwrap();
    assert!(world.clocks.monotonic - began < Duration::from_secs(1));

    world.pass(31.0);
    assert_eq!(progress(&mut world, "keeper"), "planned, skipped, waiting");
    order(&mut world, "keeper", "start").unwrap();
    assert!(order(&mut world, "root", "start").unwrap_err().to_string().contains("plant/b is part of an update"));
    world.pass(40.0);
    assert_eq!(progress(&mut world, "keeper"), "over, skipped, updated");
    assert!(world.warnings().iter().any(|text| text.contains("a device was skipped as it does not answer; plant/a")));
}

#[test]
fn stopping_ends_a_transfer_that_a_device_draws_out() {
    let mut world = with_boards(&["plant/a"]);
    plan(&mut world, "keeper", "plant/a").unwrap();
    world.boards[0].mood = Mood::Slow(Duration::from_secs(1));
    order(&mut world, "keeper", "start").unwrap();
    world.pass(3.5);
    world.boards[0].mood = Mood::Delaying;
    order(&mut world, "root", "stop").unwrap();
    world.pass(61.0);
    assert_eq!(progress(&mut world, "keeper"), "over, failed");
}

#[test]
fn a_user_with_a_plan_of_their_own_can_stop_the_rollout_that_is_in_its_way() {
    let mut world = with_boards(&["plant/a"]);
    plan(&mut world, "keeper", "plant/a").unwrap();
    plan(&mut world, "root", "plant/a").unwrap();
    world.boards[0].mood = Mood::Delaying;
    order(&mut world, "keeper", "start").unwrap();
    assert!(order(&mut world, "root", "start").is_err());
    order(&mut world, "root", "stop").unwrap();
    assert!(order(&mut world, "keeper", "status").unwrap().to_string().contains("root has stopped"));
    world.pass(61.0);
    order(&mut world, "root", "start").unwrap();
}

#[test]
fn a_rollout_holds_no_device_that_its_user_may_not_update() {
    let mut world = with_boards(&["plant/a", "secret/b"]);
    let lister = r#"
        user.keeper = { password = "pw", role = ["keeper", "lister"] }
        role.lister = { access.bws = "**:ls" }
    "#;
    world.reload(config(&[lister]));
    plan(&mut world, "keeper", "*/*").unwrap();
    world.boards[0].mood = Mood::Slow(Duration::from_secs(5));
    order(&mut world, "keeper", "start").unwrap();
    assert_eq!(progress(&mut world, "keeper"), "running, waiting, skipped");
    plan(&mut world, "root", "secret/b").unwrap();
    order(&mut world, "root", "start").unwrap();
}

#[test]
fn planning_ends_however_many_nodes_a_device_lists_and_leaves_unanswered() {
    for (pattern, method) in [("plant/*/*/x*", ":ls"), ("plant/*/*", "/.app:name")] {
        let mut world = with_boards(&["plant/a"]);
        for name in (0..1000).map(|number| format!("p{number}")) {
            world.boards[0].moods.insert(format!("{name}{method}"), Mood::Silent);
            world.boards[0].properties.insert(name, Property::new(0, true));
        }
        let began = world.clocks.monotonic;
        let outcome = plan(&mut world, "root", pattern);
        assert!(world.clocks.monotonic - began < Duration::from_secs(140), "{pattern}");
        assert_eq!(
            outcome.is_err_and(|failure| failure.to_string().contains("too long at plant/a/p")),
            method == ":ls"
        );
    }
}
