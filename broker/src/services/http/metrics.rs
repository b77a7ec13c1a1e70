//! Prometheus metrics, made from what the broker's RPC methods say.

use std::collections::BTreeMap;
use std::fmt::Write;

use shvhub_chainpack::Value;
use shvhub_protocol::Access;

use crate::client::{Call, Client, Failure};

/// Levels rather than totals, with their metrics' names.
const GAUGES: [(&str, &str); 12] = [
    ("window", "window_bytes"),
    // A late answer takes a call off these two again.
    ("unansweredCalls", "unanswered_calls"),
    ("overruns", "overruns"),
    ("connections", "connections"),
    ("clients", "sessions"),
    ("mounts", "mounts"),
    ("quarantined", "quarantined_devices"),
    ("subscriptions", "subscriptions"),
    ("openCalls", "open_calls"),
    ("bufferedBytes", "queued_bytes"),
    ("loadPercent", "load_percent"),
    ("bytesPerSecond", "speed_bytes_per_second"),
];

/// Samples by family, as those of one have to stand together.
#[derive(Default)]
struct Families(BTreeMap<String, (String, String)>);

fn snake_case(name: &str) -> String {
    name.chars()
        .flat_map(|c| c.is_ascii_uppercase().then_some('_').into_iter().chain([c.to_ascii_lowercase()]))
        .collect()
}

fn labels(map: &Value, names: &[&str]) -> String {
    let label = |name: &&str| {
        let text = map.field(name).and_then(Value::as_str).unwrap_or_default();
        format!("{name}=\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
    };
    if names.is_empty() {
        String::new()
    } else {
        format!("{{{}}}", names.iter().map(label).collect::<Vec<_>>().join(","))
    }
}

impl Families {
    fn add(&mut self, name: &str, help: &str, labels: &str, value: i64) {
        let (_, samples) = self.0.entry(format!("shvhub_{name}")).or_insert_with(|| (help.into(), String::new()));
        let _ = writeln!(samples, "shvhub_{name}{labels} {value}");
    }

    fn add_numbers(&mut self, prefix: &str, method: &str, map: &Value, label_names: &[&str]) {
        let (Value::Map(fields), labels) = (map, labels(map, label_names)) else { return };
        for (key, value) in
            fields.iter().filter(|(key, _)| *key != "clientId").filter_map(|(key, value)| Some((key, value.as_int()?)))
        {
            let gauge = GAUGES.iter().find(|gauge| gauge.0 == key);
            let name = gauge.map_or_else(|| snake_case(key) + "_total", |gauge| gauge.1.into());
            self.add(&format!("{prefix}{name}"), &format!("{key} of {method}"), &labels, value);
        }
    }
}

fn add_fleet(families: &mut Families, pages: &[Value]) {
    for state in ["online", "missing", "flapping", "alerting"] {
        if let Some(count) = pages.first().and_then(|page| page.field(state)?.as_int()) {
            families.add(&format!("fleet_{state}"), &format!("Devices that are {state}"), "", count);
        }
    }
    for device in pages.iter().flat_map(|page| page.field("rows").and_then(Value::as_list).unwrap_or_default()) {
        let (labels, field) = (labels(device, &["mountPoint"]), |key| device.field(key).unwrap_or(&Value::Null));
        let alerts = field("alerts").as_list().unwrap_or_default().len() as i64;
        families.add("device_up", "Whether the device is mounted", &labels, (*field("online") == true.into()).into());
        families.add("device_drops_total", "How often it has left", &labels, field("drops").as_int().unwrap_or(0));
        families.add("device_alerts", "Its alerts", &labels, alerts);
    }
}

async fn may_list_fleet(client: &mut Client) -> Result<bool, Failure> {
    let question = Value::from_iter([".broker/fleet", "list"]);
    let level = client.call(Call::new(".broker/currentClient", "accessLevelForMethodCall", &question)).await?;
    Ok(level.as_int().is_some_and(|level| Access::from_level(level) >= Access::SUPER_SERVICE))
}

/// Nothing for a role that may not see the fleet, as roles that were written for older releases may not. Any
/// failure is that of the whole scrape, since a series that is missing raises no alert.
async fn fleet_pages(client: &mut Client) -> Result<Vec<Value>, Failure> {
    let (mut pages, mut offset) = (Vec::new(), 0);
    if !may_list_fleet(client).await? {
        return Ok(pages);
    }
    loop {
        let page = client.call(Call::new(".broker/fleet", "list", &Value::map([("offset", offset.into())]))).await;
        let page = page.map_err(|failure| Failure::later(format!("the fleet cannot be listed: {failure}")))?;
        let count = page.field("rows").and_then(Value::as_list).map_or(0, <[_]>::len);
        offset += count as i64;
        let is_last = count == 0 || page.field("matching").and_then(Value::as_int) <= Some(offset);
        pages.push(page);
        if is_last {
            return Ok(pages);
        }
    }
}

fn render(counters: &Value, lines: &Value, traffic: &Value, fleet: &[Value]) -> String {
    let mut families = Families::default();
    add_fleet(&mut families, fleet);
    families.add_numbers("", ".broker:counters", counters, &[]);
    for line in lines.as_list().unwrap_or_default() {
        families.add_numbers("line_", ".broker:lines", line, &["line"]);
        let (labels, is) =
            (labels(line, &["line"]), |map: &Value, state| map.field("state").and_then(Value::as_str) == Some(state));
        families.add(
            "line_up",
            "Whether the port is open",
            &labels,
            (!is(line, "down") && !is(line, "released")).into(),
        );
        let on_bus = line.field("devices").and_then(Value::as_list);
        let online = on_bus.unwrap_or(std::slice::from_ref(line)).iter().filter(|device| is(device, "online")).count();
        families.add("line_devices", "Devices that are logged in over the line", &labels, online as i64);
    }
    for account in traffic.as_list().unwrap_or_default() {
        families.add_numbers("token_", ".broker/tokens:traffic", account, &["owner", "application"]);
    }
    let family = |(name, (help, samples)): (String, (String, String))| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{samples}")
    };
    families.0.into_iter().map(family).collect()
}

pub(super) async fn gather(client: &mut Client) -> Result<String, Failure> {
    let fleet = fleet_pages(client).await?;
    let mut ask = async |path, method| client.call(Call::new(path, method, &Value::Null)).await;
    Ok(render(
        &ask(".broker", "counters").await?,
        &ask(".broker", "lines").await?,
        &ask(".broker/tokens", "traffic").await?,
        &fleet,
    ))
}
