//! What devices, users, the disk, the servers and the clock do at random.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use serde_json::json;
use shvhub_chainpack::{DateTime, Value};

use super::{ALL_SERVICES, USERS};
use crate::services::tests::board::{Mood, Property};
use crate::services::tests::firmware;
use crate::services::tests::world::{HISTORY, KEEPER, MQTT, NATS, START_MS, World, config};

const YEAR_MS: i64 = 365 * 86_400_000;
const LOW_LIMITS: &str = "limits = { openCalls = 100, subscriptions = 1, totalSubscriptions = 1, queueSize = 65536 }";

pub(super) struct Storm {
    random: StdRng,
    last_value: i64,
    /// Each value that was given to a property, with its whole path. No number is used twice.
    pub(super) values: BTreeMap<i64, String>,
    /// The boards that have lied. Only a new login makes the broker ask them everything again.
    liars: BTreeSet<usize>,
}

/// The parameter of a `getLog` for all times.
pub(super) fn ever() -> Value {
    let time = |millis| DateTime::from_unix_millis(millis).into();
    Value::IMap([(1, time(-100 * YEAR_MS)), (2, time(START_MS + 100 * YEAR_MS))].into())
}

impl Storm {
    pub(super) fn new(random: StdRng) -> Self {
        Self { random, last_value: 0, values: BTreeMap::new(), liars: BTreeSet::new() }
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.random.random_bool(probability)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())].clone()
    }

    pub(super) fn new_value(&mut self, mount_point: &str, name: &str) -> i64 {
        self.last_value += 1;
        self.values.insert(self.last_value, format!("{mount_point}/{name}"));
        self.last_value
    }

    pub(super) fn blow(&mut self, world: &mut World) {
        for board in 0..world.boards.len() {
            self.shake_board(board, world);
        }
        self.use_services(world);
        self.shake_surroundings(world);
        self.shake_gateway(world);
    }

    fn shake_board(&mut self, number: usize, world: &mut World) {
        let now = world.clocks.monotonic;
        let board = &mut world.boards[number];
        if self.chance(0.15) {
            let name = self.pick(&["level", "quiet", "extra"]);
            board.set(name, self.new_value(&board.mount_point, name));
            board.log_length.iter_mut().for_each(|length| *length += 20);
        }
        if self.chance(0.005) {
            board.toggle_node("extra", Property::new(0, true));
        }
        if self.chance(0.01) {
            board.set_alert(self.pick(&[None, Some("hot"), Some("dry")]));
        }
        if self.chance(0.01) {
            let slow = Mood::Slow(Duration::from_millis(self.random.random_range(100..15_000)));
            let bad = self.pick(&[Mood::Busy, Mood::Failing, slow, Mood::Silent, Mood::Delaying, Mood::Lying(9000)]);
            board.mood = if board.mood == Mood::Good { bad } else { Mood::Good };
            self.liars.extend(matches!(board.mood, Mood::Lying(_)).then_some(number));
        }
        if board.peer.is_none() && self.chance(0.02) {
            board.boots_at = Some(now);
        }
        if self.chance(0.003) {
            world.reboot(number);
        } else if self.chance(0.002) {
            world.unplug(number);
        }
    }

    fn use_services(&mut self, world: &mut World) {
        let number = self.random.random_range(0..world.boards.len());
        let device = world.boards[number].mount_point.clone();
        let client = self.random.random_range(0..USERS.len());
        if self.chance(0.15) {
            let label = Value::from_iter([device.clone(), format!("label {}", self.random.random::<u32>())]);
            let (target, param) = self.pick(&[
                (".broker/fleet:list", Value::Null),
                (".broker/fleet:own", Value::Null),
                (".broker/fleet:label", label),
                (".broker/fleet:forget", device.as_str().into()),
                (".history:getLog", ever()),
                (".history:logs", Value::Null),
                (".history:ls", Value::Null),
                (".broker/update:status", Value::Null),
                (".broker/update:start", Value::Null),
            ]);
            world.begin_call(client, target, param);
        }
        if self.chance(0.005) {
            let nobody = USERS.iter().position(|&user| user == "nobody").unwrap();
            (0..90).for_each(|_| _ = world.begin_call(nobody, ".broker/fleet:own", Value::Null));
        }
        if self.chance(0.01) {
            let keeper = USERS.iter().position(|&user| user == "keeper").unwrap();
            let piece = Value::List(vec![0.into(), Value::Blob(firmware::image().bytes().into())]);
            world.begin_call(keeper, ".broker/update:upload", piece);
            world.begin_call(keeper, ".broker/update:plan", self.pick(&["plant/*", "secret/d", "plant/a"]));
        }
        if self.chance(0.05) {
            world.begin_call(USERS.len() - 1, ".broker/update:start", Value::Null);
        }
        if self.chance(0.03) {
            let value = self.new_value(&device, "quiet").to_string();
            world.around.mqtt.borrow_mut().publish(&format!("shvhub/gw/{device}/quiet/set"), &value);
        }
        if self.chance(0.03) {
            let call = json!({ "path": format!("{device}/level"), "method": "get" });
            world.around.nats.borrow_mut().request("reply", &call);
        }
    }

    fn shake_surroundings(&mut self, world: &mut World) {
        let (disk, mqtt) = (&mut *world.around.disk.borrow_mut(), &mut *world.around.mqtt.borrow_mut());
        let nats = &mut *world.around.nats.borrow_mut();
        disk.is_full ^= self.chance(if disk.is_full { 0.02 } else { 0.004 });
        disk.is_unreadable ^= self.chance(if disk.is_unreadable { 0.02 } else { 0.004 });
        if self.chance(0.01) {
            disk.latency = Duration::from_millis(self.pick(&[0, 0, 100, 900]));
        }
        mqtt.is_frozen ^= self.chance(if mqtt.is_frozen { 0.03 } else { 0.005 });
        mqtt.is_up ^= self.chance(if mqtt.is_up { 0.004 } else { 0.03 });
        if !mqtt.is_up {
            mqtt.cut_connection();
            if self.chance(0.02) {
                mqtt.retained.clear();
            }
        }
        if self.chance(0.003) {
            mqtt.publish("homeassistant/status", "online");
        }
        nats.is_up ^= self.chance(if nats.is_up { 0.004 } else { 0.03 });
        nats.loses_an_answer |= self.chance(0.01);
    }

    fn shake_gateway(&mut self, world: &mut World) {
        world.is_host_stalled ^= self.chance(if world.is_host_stalled { 0.1 } else { 0.004 });
        if self.chance(0.004) {
            world.clocks.wall_ms = self.pick(&[0, START_MS, START_MS + 5 * YEAR_MS]) + world.clocks.since_boot_ms;
        }
        if self.chance(0.004) {
            world.cut_link_of_service(self.random.random_range(0..world.host.count_services()));
        }
        if self.chance(0.004) {
            let mut parts = Vec::from_iter([HISTORY, MQTT, NATS, LOW_LIMITS].into_iter().filter(|_| self.chance(0.7)));
            parts.push(KEEPER);
            world.reload(config(&parts));
        }
        if self.chance(0.002) {
            world.restart();
        } else if self.chance(0.002) {
            world.cut_power(self.pick(&[5000, world.clocks.wall_ms + 60_000]));
        }
    }

    /// Mends everything. The broker is not restarted, so it has to recover by itself.
    pub(super) fn end(&mut self, world: &mut World) {
        world.is_host_stalled = false;
        world.reload(config(&ALL_SERVICES));
        for number in 0..world.boards.len() {
            world.boards[number].mood = Mood::Good;
            if self.liars.contains(&number) || world.boards[number].peer.is_none() {
                world.reboot(number);
            }
        }
        let (disk, mqtt) = (&mut *world.around.disk.borrow_mut(), &mut *world.around.mqtt.borrow_mut());
        (disk.is_full, disk.is_unreadable, disk.latency) = (false, false, Duration::ZERO);
        (mqtt.is_up, mqtt.is_frozen) = (true, false);
        world.around.nats.borrow_mut().is_up = true;
    }
}
