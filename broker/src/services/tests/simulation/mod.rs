//! Seeded faults, with invariants after each step, and a calm in which everything has to become right again.
//!
//! `SHVHUB_SEED=N cargo test -p shvhub services::tests::simulation` replays one seed, and `SHVHUB_SEEDS=N`
//! tries the first N instead of 200.

mod invariants;
mod recovery;
mod storm;

use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;
use shvhub_protocol::MethodInfo;

use self::invariants::Invariants;
use self::storm::Storm;
use super::board::{Board, Property};
use super::world::{HISTORY, KEEPER, MQTT, NATS, World, config};

const STORMY_STEP: Duration = Duration::from_millis(100);
const STORMY_STEPS: usize = 400;
/// The calm outlasts a call that is delayed to its limit, followed by the longest pause before another try.
const CALM_STEP: Duration = Duration::from_millis(500);
const CALM_STEPS: usize = 300;
const MAX_FAILURES_SHOWN: usize = 10;
const USERS: [&str; 4] = ["root", "viewer", "nobody", "keeper"];
const ALL_SERVICES: [&str; 4] = [KEEPER, HISTORY, MQTT, NATS];

fn with_large_getter(mut board: Board) -> Board {
    let flags = MethodInfo::GETTER | MethodInfo::LARGE_RESULT;
    board.properties.insert("large".into(), Property { flags, ..Property::new(0, false) });
    board
}

/// Returns how many messages the MQTT server has got, and how many records the stream has.
fn simulate(seed: u64) -> (usize, usize) {
    let mut world = World::new(config(&ALL_SERVICES));
    world.add("plant/a", "dev", with_large_getter);
    world.add("plant/b", "other", Board::on_bus);
    world.add("plant/c", "dev", Board::on_bus);
    world.add("secret/d", "other", |board| board);
    let child = world.add("secret/child", "dev", |board| board);
    world.boards[child].log_length = Some(0);
    for user in USERS {
        world.connect(user);
    }

    let (mut storm, mut invariants) = (Storm::new(StdRng::seed_from_u64(seed)), Invariants::default());
    for _ in 0..STORMY_STEPS {
        storm.blow(&mut world);
        world.step(STORMY_STEP);
        invariants.check(&mut world, &storm);
    }
    storm.end(&mut world);
    for _ in 0..CALM_STEPS {
        world.step(CALM_STEP);
        invariants.check(&mut world, &storm);
    }
    recovery::check(&mut world, &mut storm, &invariants);
    let published = world.around.mqtt.borrow().published.len();
    (published, world.around.nats.borrow().records.len())
}

#[test]
fn invariants_hold_through_faults_and_everything_recovers() {
    let setting = |name| std::env::var(name).ok().map(|number| number.parse::<u64>().unwrap());
    let seeds = setting("SHVHUB_SEED").map_or(0..setting("SHVHUB_SEEDS").unwrap_or(200), |seed| seed..seed + 1);
    let fails = |seed: &u64| std::panic::catch_unwind(|| simulate(*seed)).is_err();
    let failed = Vec::from_iter(seeds.filter(fails).take(MAX_FAILURES_SHOWN));
    assert!(failed.is_empty(), "replay each of {failed:?} with SHVHUB_SEED");
}

#[test]
fn a_seed_always_plays_the_same() {
    assert_eq!([1, 2, 3].map(simulate), [1, 2, 3].map(simulate));
}
