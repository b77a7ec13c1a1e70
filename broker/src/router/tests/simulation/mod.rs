//! The router, real device clients and callers, under seeded faults in virtual time.
//!
//! `SHVHUB_SEED=N cargo test -p shvhub router::tests::simulation` replays one seed, and `SHVHUB_SEEDS=N` tries
//! the first N instead of 500.

mod board;
mod caller;
mod firmware;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::board::Board;
use self::caller::Caller;
use super::bench::Bench;
use crate::router::tables::Resource;

const STEP_SECONDS: f64 = 0.1;
const STORMY_STEPS: u32 = 400;
/// Longer than two of the devices' longest pauses, one after a stale token and one after the
/// password, and the call time-out together.
const CALM_STEPS: u32 = 750;

const CONFIG: &str = r#"
    login.retryDelay = 5
    limits = { callTimeout = 8, queueSize = 2048, messageSize = "64KiB" }
"#;

/// Randomness, and whether faults are happening.
struct Weather {
    random: StdRng,
    stormy: bool,
    models_uarts: bool,
}

impl Weather {
    fn chance(&mut self, probability: f64) -> bool {
        self.random.random_bool(probability)
    }

    fn fault(&mut self, probability: f64) -> bool {
        self.stormy && self.chance(probability)
    }
}

struct World {
    bench: Bench,
    weather: Weather,
    boards: Vec<Board>,
    callers: Vec<Caller>,
}

impl World {
    fn step(&mut self, calling: bool) {
        let Self { bench, weather, boards, callers } = self;
        boards.iter_mut().for_each(|board| board.step(bench, weather));
        callers.iter_mut().for_each(|caller| caller.step(bench, weather, calling));
        if bench.saving.is_some() && weather.chance(0.5) {
            bench.finish_saving(if weather.fault(0.3) { Err("disk full") } else { Ok(()) });
        }
        if weather.fault(0.005) {
            bench.now.wall_ms = weather.random.random_range(0..4_000_000_000_000);
        }
        bench.pass(STEP_SECONDS);
        bench.router.check_invariants();
    }
}

/// Returns how many calls got a result.
fn simulate(seed: u64) -> usize {
    let mut weather = Weather {
        random: StdRng::seed_from_u64(seed),
        stormy: true,
        models_uarts: seed < 30 || seed.is_multiple_of(100),
    };
    let mut world = World {
        bench: Bench { checks_invariants: false, ..Bench::with(CONFIG) },
        boards: (0..board::COUNT).map(|number| Board::new(number, &mut weather)).collect(),
        weather,
        callers: ["root", "viewer", "nobody"].map(Caller::new).into(),
    };
    (0..STORMY_STEPS).for_each(|_| world.step(true));
    world.weather.stormy = false;
    (0..CALM_STEPS).for_each(|_| world.step(false));

    let World { bench, boards, callers, .. } = &world;
    assert_eq!(bench.mounts(), (0..board::COUNT).map(board::mount_point).collect::<Vec<_>>(), "every device is back");
    assert!(boards.iter().all(Board::is_online));
    callers.iter().for_each(Caller::assert_every_call_ended);

    let (failures, results) = (callers[0].failures, callers[0].results);
    (0..20).for_each(|_| world.step(true));
    (0..30).for_each(|_| world.step(false));
    let root = &world.callers[0];
    root.assert_every_call_ended();
    assert!(root.failures == failures && root.results > results, "once faults stop, every call succeeds");

    for link in world.bench.router.link_ids() {
        world.bench.disconnect(link);
    }
    world.bench.router.check_invariants();
    assert_eq!((world.bench.router.total(Resource::OpenCalls), world.bench.router.total(Resource::Bytes)), (0, 0));
    world.callers.iter().map(|caller| caller.results).sum()
}

#[test]
fn invariants_hold_through_faults_and_everything_recovers() {
    let setting = |name| std::env::var(name).ok().map(|number| number.parse::<u64>().unwrap());
    for seed in setting("SHVHUB_SEED").map_or(0..setting("SHVHUB_SEEDS").unwrap_or(500), |seed| seed..seed + 1) {
        assert!(std::panic::catch_unwind(|| simulate(seed)).is_ok(), "replay with SHVHUB_SEED={seed}");
    }
}

#[test]
fn a_seed_always_plays_the_same() {
    assert_eq!([1, 2, 3].map(simulate), [1, 2, 3].map(simulate));
}
