//! What has to hold after every step, however stormy. The router, the mirror and the models check more themselves.

use std::time::Duration;

use shvhub_chainpack::Value;
use shvhub_protocol::Access;

use super::storm::Storm;
use crate::services::tests::client::Ended;
use crate::services::tests::world::World;

/// A plan that waits for devices one after the other takes longest.
const LONGEST_REQUEST: Duration = Duration::from_secs(150);
/// The status may be so many steps behind.
const STATUS_LAG: u32 = 2;

#[derive(Default)]
pub(super) struct Invariants {
    /// So much of what each server has got has been checked.
    mqtt_checked: usize,
    nats_checked: usize,
    /// For how many steps the fleet's disk has been failing, and the history's.
    failing_for: [u32; 2],
    pub(super) answers_to_root: usize,
}

fn check_answer(user: &str, Ended { target, outcome, .. }: &Ended) {
    if let ("root", Err(failure)) = (user, outcome) {
        assert!(!failure.to_string().contains("too many"), "another user has kept {target} from root: {failure}");
    }
    let Ok(result) = outcome else { return };
    if user != "root" {
        assert!(!result.to_string().contains("secret"), "{user} learns {result} from {target}");
    }
    if user == "nobody" {
        assert!(
            ["{}", "[]"].contains(&result.to_string().as_str()),
            "a user without rights gets {result} from {target}"
        );
    }
}

impl Invariants {
    pub(super) fn check(&mut self, world: &mut World, storm: &Storm) {
        self.check_clients(world);
        Self::check_boards(world);
        self.check_mqtt(world, storm);
        self.check_nats(world);
        self.check_status(world);
    }

    fn check_clients(&mut self, world: &mut World) {
        for client in &mut world.clients {
            let is_overdue =
                client.oldest_open_call().is_some_and(|since| since + LONGEST_REQUEST < world.clocks.monotonic);
            assert!(!is_overdue, "a call of {} has no end", client.user);
            for ended in client.ended.drain(..) {
                check_answer(client.user, &ended);
                self.answers_to_root += usize::from(client.user == "root");
                if let (".broker/fleet:label", Ok(_), Some([Value::String(mount_point), _])) =
                    (ended.target.as_str(), &ended.outcome, ended.param.as_list())
                    && let Some(stored) = world.around.disk.borrow().fleet.get(mount_point)
                {
                    let stored = Value::from_chainpack(stored).unwrap();
                    assert!(stored.field("label").is_some(), "a label was confirmed before it was on the disk");
                }
            }
        }
    }

    fn check_boards(world: &mut World) {
        for board in &mut world.boards {
            let is_secret = board.mount_point.starts_with("secret");
            for asked in board.asked.drain(..) {
                let (target, method) = (&asked.target, asked.target.rsplit(':').next().unwrap());
                assert_ne!(target, "large:get", "a getter was called that is not safe to poll");
                assert!(method != "set" || asked.access == Access::WRITE, "{target} has more than the bridge's role");
                let is_of_all_devices = target.starts_with('.') && method != "reset";
                assert!(!is_secret || is_of_all_devices, "{target} was called for somebody who has no right there");
            }
        }
    }

    fn check_mqtt(&mut self, world: &World, storm: &Storm) {
        let mqtt = world.around.mqtt.borrow();
        for (topic, text) in &mqtt.published[self.mqtt_checked..] {
            let is_refusal = topic.ends_with("$error");
            assert!(is_refusal || !format!("{topic} {text}").contains("secret"), "{topic} is beyond the bridge's role");
            let (Some(path), Ok(value @ 1..)) = (topic.strip_prefix("shvhub/gw/"), text.parse::<i64>()) else {
                continue;
            };
            assert_eq!(
                storm.values.get(&value).map(String::as_str),
                Some(path),
                "a value is published under another path"
            );
        }
        self.mqtt_checked = mqtt.published.len();
    }

    fn check_nats(&mut self, world: &World) {
        let nats = world.around.nats.borrow();
        for (subject, message) in &nats.published[self.nats_checked..] {
            assert!(!subject.contains("secret"), "{subject} is beyond the bridge's role: {message}");
        }
        self.nats_checked = nats.published.len();
    }

    fn check_status(&mut self, world: &World) {
        let has_failed = world.around.disk.borrow().has_failed;
        for (index, service) in ["fleet", "history"].into_iter().enumerate() {
            self.failing_for[index] =
                if has_failed[index] && world.runs(service) { self.failing_for[index] + 1 } else { 0 };
            if self.failing_for[index] > STATUS_LAG && !world.is_host_stalled {
                let problems = world.problems();
                assert!(
                    problems.iter().any(|it| it.starts_with(service)),
                    "the {service} fails, and the status has {problems:?}"
                );
            }
        }
    }
}
