//! `clients` and `lines`.

use anyhow::Result;
use shvhub_chainpack::Value;

use super::broker::Broker;
use super::output::{self, Output};

pub(super) async fn clients(broker: &mut Broker, output: Output) -> Result<()> {
    let mut rows = Vec::new();
    for id in broker.call(".broker", "clients", Value::Null).await?.as_list().unwrap_or_default() {
        let mut info = match broker.call(".broker", "clientInfo", id.clone()).await? {
            Value::Map(info) => info,
            // The form that the specification's prose describes.
            Value::IMap(info) => {
                let names = [(1, "clientId"), (2, "userName"), (3, "mountPoint"), (4, "subscriptions")];
                names.into_iter().filter_map(|(key, name)| Some((name.into(), info.get(&key)?.clone()))).collect()
            }
            // It has left since the list was made.
            _ => continue,
        };
        let seconds = |key| Some(info.get(key)?.as_int()? / 1000);
        if let (Some(idle), Some(most), false) = (seconds("idleTime"), seconds("idleTimeMax"), output.json) {
            info.insert("idle".into(), format!("{idle}/{most} s").into());
        }
        rows.push(Value::Map(info));
    }
    let columns = [
        ("ID", "clientId"),
        ("USER", "userName"),
        ("DEVICE", "deviceId"),
        ("MOUNT", "mountPoint"),
        ("IDLE", "idle"),
        ("FROM", "client"),
    ];
    output.table(rows, &columns)
}

pub(super) async fn lines(broker: &mut Broker, output: Output) -> Result<()> {
    let lines = broker.call(".broker", "lines", Value::Null).await?;
    let columns = [
        ("LINE", "line"),
        ("STATE", "state"),
        ("MOUNT", "mountPoint"),
        ("BYTES IN", "bytesIn"),
        ("BYTES OUT", "bytesOut"),
        ("CRC ERRORS", "crcErrors"),
        ("BROKEN", "brokenFrames"),
        ("NOISE", "noiseBytes"),
        ("UNANSWERED", "unansweredCalls"),
        ("OVERRUNS", "overruns"),
        ("PROBLEM", "problem"),
    ];
    let lines = lines.as_list().unwrap_or_default();
    output.table(lines.into(), &columns)?;
    if output.json {
        return Ok(());
    }
    lines.iter().try_for_each(port_remarks)?;
    lines.iter().try_for_each(|line| bus_devices(line, output))
}

/// What the system has said of a port, where there is something to say.
fn port_remarks(line: &Value) -> Result<()> {
    let count = |key| line.field(key).and_then(Value::as_int).filter(|&count| count > 0);
    let latency = line.field("lowLatency").and_then(Value::as_bool).map(|is_on| match is_on {
        true => "low latency is on".to_owned(),
        false => "its driver does not take the setting for low latency".to_owned(),
    });
    let overruns = count("portOverruns").map(|count| format!("overruns of the gateway's own UART: {count}"));
    let restored = count("settingsRestored").map(|count| format!("settings restored after another program: {count}"));
    let remarks: Vec<_> = [latency, overruns, restored].into_iter().flatten().collect();
    if remarks.is_empty() {
        return Ok(());
    }
    output::line(&format!("{}: {}", output::cell(line.field("line")), remarks.join("; ")))
}

fn bus_devices(line: &Value, output: Output) -> Result<()> {
    let Some(devices) = line.field("devices").and_then(Value::as_list) else { return Ok(()) };
    let [name, load, retries, errors] =
        ["line", "loadPercent", "retries", "crcErrors"].map(|key| output::cell(line.field(key)));
    output::line("")?;
    output::line(&format!("{name}: {} devices, load {load} %, {retries} retries, {errors} errors", devices.len()))?;
    let columns = [
        ("UNIQUE ID", "uid"),
        ("STATE", "state"),
        ("MOUNT", "mountPoint"),
        ("BYTES IN", "bytesIn"),
        ("BYTES OUT", "bytesOut"),
        ("RETRIES", "retries"),
        ("ERRORS", "crcErrors"),
        ("PROBLEM", "problem"),
    ];
    output.table(devices.into(), &columns)
}
