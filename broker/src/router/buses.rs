//! RS-485 buses in `.broker:lines` and in the log. Each device on one is an ordinary link.

use std::collections::{HashMap, HashSet};

use shvhub_chainpack::Value;
use shvhub_protocol::rs485::{Counts, Status};
use tracing::{info, warn};

use super::Router;
use super::lines::Line;

impl Router {
    /// Logs each problem when it begins.
    pub(crate) fn bus_status(&mut self, name: &str, status: Status) {
        let line = self.lines.entry(name.into()).or_default();
        let before = line.bus.take().unwrap_or_else(|| {
            line.problem = None;
            line.is_released = false;
            line.opened += 1;
            info!(line = name, "line open");
            Status::default()
        });
        if let Some(problem) = status.problem.filter(|_| status.problem != before.problem) {
            warn!(line = name, "{problem}");
        }
        for device in &status.devices {
            let earlier = before.devices.binary_search_by(|earlier| earlier.uid.cmp(&device.uid));
            let earlier = earlier.ok().and_then(|index| before.devices[index].problem);
            if let Some(problem) = device.problem.filter(|_| device.problem != earlier) {
                warn!(line = name, uid = %device.uid, "a device on the bus has a fault: {problem}");
            }
        }
        if line.join_problems.len() > status.devices.len() {
            let known: HashSet<_> = status.devices.iter().map(|device| device.uid.to_string()).collect();
            line.join_problems.retain(|uid, _| known.contains(uid));
        }

        for &id in &self.bus_links {
            let link = &mut self.links[id];
            let is_on_this_bus = link.origin.place_on_line().is_some_and(|(bus, _)| bus == name);
            if let Some(transit) = link.transit.as_mut().filter(|_| is_on_this_bus) {
                transit.set_round(status.round);
            }
        }
        line.bus = Some(status);
    }

    pub(super) fn describe_bus(&self, name: &str, line: &Line, status: &Status) -> Value {
        let links = self.bus_links.iter().map(|&id| &self.links[id]);
        let sessions: HashMap<_, _> = links
            .filter_map(|link| {
                let (_, uid) = link.origin.place_on_line().filter(|&(bus, _)| bus == name)?;
                Some((uid, link.session()?))
            })
            .collect();
        let devices = status.devices.iter().map(|device| {
            let uid = device.uid.to_string();
            let session = sessions.get(uid.as_str());
            let facts = [
                ("state", if device.state == "online" && session.is_none() { "waiting" } else { device.state }.into()),
                ("problem", device.problem.or(line.join_problem(&uid)).into()),
                ("clientId", session.map(|session| session.client).into()),
                ("mountPoint", session.and_then(|session| session.mount_point.as_deref()).into()),
                ("uid", uid.into()),
            ];
            Value::map(facts.into_iter().chain(describe_counts(device.counts)))
        });
        let facts = [
            ("line", name.into()),
            ("state", if sessions.is_empty() { "waiting" } else { "online" }.into()),
            ("problem", status.problem.or(line.port.warning.as_deref()).into()),
            ("noiseBytes", Value::Int(status.noise_bytes as i64)),
            ("loadPercent", Value::Int(status.load_percent.into())),
            ("devices", devices.collect()),
        ];
        Value::map(facts.into_iter().chain(describe_counts(status.counts)).chain(line.describe_port()))
    }
}

fn describe_counts(counts: Counts) -> [(&'static str, Value); 6] {
    [
        ("bytesIn", counts.bytes_in),
        ("bytesOut", counts.bytes_out),
        ("polls", counts.polls),
        ("retries", counts.retries),
        ("crcErrors", counts.errors),
        ("outOfTurn", counts.out_of_turn),
    ]
    .map(|(name, count)| (name, Value::Int(count as i64)))
}
