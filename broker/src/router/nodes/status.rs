//! The result of `.broker:status`.

use std::time::Instant;

use shvhub_chainpack::Value;

use super::lines;
use super::parts::Nodes;
use crate::router::tables::{PartKind, Resource};

fn seconds_since(moment: Instant, now: Instant) -> Value {
    Value::Int((now - moment).as_secs() as i64)
}

fn describe_parts(nodes: &Nodes<'_>, kind: PartKind) -> Value {
    let parts = nodes.health.parts(kind).map(|(name, part)| {
        Value::map([
            ("name", name.into()),
            ("problem", part.problem.as_deref().into()),
            ("seconds", seconds_since(part.since, nodes.context.now())),
        ])
    });
    parts.collect()
}

/// A bus is summed up with the problems of its devices.
fn summarise_line(line: &Value) -> Value {
    let text = |map: &Value, key| map.field(key).and_then(Value::as_str).map(String::from);
    let devices = line.field("devices").and_then(Value::as_list).unwrap_or_default();
    let mut of_devices = devices.iter().filter_map(|device| Some((text(device, "uid")?, text(device, "problem")?)));
    let problem = text(line, "problem").or_else(|| {
        let (uid, problem) = of_devices.next()?;
        Some(match of_devices.count() {
            0 => format!("device {uid}: {problem}"),
            more => format!("device {uid}: {problem}; {more} more have problems"),
        })
    });
    Value::map([
        ("name", text(line, "line").into()),
        ("state", text(line, "state").into()),
        ("problem", problem.into()),
    ])
}

fn describe_refusals(nodes: &Nodes<'_>) -> Value {
    let refusals = nodes.health.refusals().map(|refusal| {
        Value::map([
            ("user", refusal.user.as_deref().into()),
            ("from", refusal.address.as_str().into()),
            ("cause", refusal.cause.as_str().into()),
            ("count", Value::Int(refusal.count as i64)),
            ("secondsAgo", seconds_since(refusal.last_at, nodes.context.now())),
        ])
    });
    refusals.collect()
}

pub(super) fn describe(nodes: &Nodes<'_>) -> Value {
    let lines = lines::describe_all(nodes.lines, nodes.links, nodes.sessions, nodes.context.now());
    let parts = [
        ("listeners", describe_parts(nodes, PartKind::Listener)),
        ("lines", lines.as_list().unwrap_or_default().iter().map(summarise_line).collect()),
        ("uplinks", describe_parts(nodes, PartKind::Uplink)),
        ("services", describe_parts(nodes, PartKind::Service)),
    ];

    let rows = parts.iter().flat_map(|(_, rows)| rows.as_list().unwrap_or_default());
    let is_wrong = |row: &&Value| row.field("state").and_then(Value::as_str) != Some("released");
    let in_words = |row: &Value| Some(format!("{}: {}", row.field("name")?.as_str()?, row.field("problem")?.as_str()?));
    let of_store = nodes.health.store_problem().map(|problem| format!("the state cannot be written: {problem}"));
    let problems: Value = rows.filter(is_wrong).filter_map(in_words).chain(of_store).collect();

    let warnings = nodes.health.parts(PartKind::Warning);
    let of_services = warnings.filter_map(|(name, part)| Some(format!("{name}: {}", part.problem.as_ref()?)));

    let count = |resource| Value::Int(nodes.budgets.total(resource) as i64);
    Value::map(parts.into_iter().chain([
        ("problems", problems),
        ("warnings", nodes.context.config.warnings.iter().cloned().chain(of_services).collect()),
        ("refusals", describe_refusals(nodes)),
        ("clients", count(Resource::Sessions)),
        ("mounts", Value::Int(nodes.mounts.count() as i64)),
        ("quarantined", count(Resource::Quarantined)),
    ]))
}
