//! The methods of `.broker/fleet` that only read.

use shvhub_chainpack::{Raw, Value, Writer};
use shvhub_protocol::{Access, MethodInfo};

use super::moment::Now;
use super::record::Record;
use super::register::Register;
use crate::client::Failure;
use crate::services::host::{CallerRights, Encoded};

const OPERATOR: Access = Access::SUPER_SERVICE;
const MAX_ROWS: usize = 1000;
pub(super) const SIGNAL: &str = "devmod";
pub(super) const METHODS: [MethodInfo; 4] = [
    MethodInfo::new("list", "{?}|n", "{?}", OPERATOR).with_signal(SIGNAL),
    MethodInfo::getter("own", "{b}", Access::BROWSE),
    MethodInfo::new("label", "[s:mountPoint,s:label]", "", OPERATOR),
    MethodInfo::new("forget", "s|[s]", "i", OPERATOR),
];

/// Whether a device is in a state at a time.
type Test = fn(&Record, Now) -> bool;

const STATES: [(&str, Test); 4] = [
    ("online", |device, _| device.is_online),
    ("missing", |device, _| !device.is_online),
    ("flapping", Record::is_flapping),
    ("alerting", |device, _| device.is_online && !device.alerts.is_empty()),
];

fn sort(rows: &mut [(&str, &Record)], key: &str, now: Now) -> Result<(), Failure> {
    match key {
        "mountPoint" => {}
        "online" => rows.sort_by_key(|(_, device)| (device.is_online, !device.is_flapping(now))),
        "since" => rows.sort_by_key(|(_, device)| device.since.age_ms(now)),
        "drops" => rows.sort_by_key(|(_, device)| device.drops()),
        "label" => rows.sort_by_key(|(_, device)| (device.label.is_none(), &device.label)),
        "name" => rows.sort_by_key(|(_, device)| &device.name),
        "version" => rows.sort_by_key(|(_, device)| &device.version),
        "address" => rows.sort_by_key(|(_, device)| &device.address),
        _ => {
            return Err(Failure::invalid(
                "`sort` is mountPoint, online, since, drops, label, name, version or address",
            ));
        }
    }
    Ok(())
}

/// One page, with the counts of the whole fleet.
pub(super) fn list(register: &Register, param: Raw<'_>, now: Now) -> Result<Value, Failure> {
    let text = |key| param.field(key).and_then(Raw::as_str).filter(|text| !text.is_empty());
    let number = |key| param.field(key).and_then(|value| value.decode::<u32>().ok()).map(|number| number as usize);
    let state = |wanted| STATES.iter().find(|(name, _)| *name == wanted).map(|&(_, test)| test);
    let no_state = || Failure::invalid("`state` is online, missing, flapping or alerting");
    let is_in_state = text("state").map(|wanted| state(wanted).ok_or_else(no_state)).transpose()?;
    let filter = text("filter").map(str::to_lowercase);

    let is_wanted = |&(mount_point, device): &(&str, &Record)| {
        text("mountPoint").is_none_or(|wanted| wanted == mount_point)
            && is_in_state.is_none_or(|test| test(device, now))
            && filter.as_ref().is_none_or(|text| mount_point.to_lowercase().contains(text) || device.mentions(text))
    };
    let mut found: Vec<_> = register.iter().filter(is_wanted).collect();
    sort(&mut found, text("sort").unwrap_or("mountPoint"), now)?;
    if param.field("descending").and_then(Raw::as_bool) == Some(true) {
        found.reverse();
    }

    let page = found.iter().skip(number("offset").unwrap_or(0)).take(number("limit").unwrap_or(MAX_ROWS).min(MAX_ROWS));
    let count = |test: Test| Value::Int(register.iter().filter(|(_, device)| test(device, now)).count() as i64);
    Ok(Value::map(STATES.map(|(name, test)| (name, count(test))).into_iter().chain([
        ("total", count(|_, _| true)),
        ("matching", Value::Int(found.len() as i64)),
        ("rows", page.map(|(mount_point, device)| device.describe(mount_point, now)).collect()),
    ])))
}

/// The devices at which the caller has any right, and whether each is online.
pub(super) fn own(register: &Register, rights: &CallerRights) -> Encoded {
    let mut writer = Writer::new(Vec::new());
    writer.map();
    for (mount_point, record) in register.iter().filter(|(mount_point, _)| rights.may_reach(mount_point)) {
        writer.str(mount_point).bool(record.is_online);
    }
    writer.end();
    Encoded(writer.into_sink())
}
