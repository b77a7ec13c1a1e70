//! `fleet`.

use anyhow::Result;
use clap::{Args, Subcommand};
use shvhub_chainpack::Value;

use super::broker::Broker;
use super::output::{self, Output};

const NODE: &str = ".broker/fleet";

#[derive(Args)]
pub(super) struct Fleet {
    #[command(subcommand)]
    change: Option<Change>,
    /// List only devices with this text in their path, ID, label, name, version or address, in any letter case
    #[arg(long, short, value_name = "TEXT")]
    filter: Option<String>,
    /// List only devices in this state
    #[arg(long, short, value_parser = ["online", "missing", "flapping", "alerting"])]
    state: Option<String>,
}

#[derive(Subcommand)]
enum Change {
    /// Give a device a label; an empty one removes it
    Label { mount_point: String, label: String },
    /// Stop counting devices as missing that are gone for good
    Forget {
        #[arg(required = true, value_name = "MOUNT_POINT")]
        mount_points: Vec<String>,
    },
}

fn for_table(device: &Value) -> Value {
    let field = |key| device.field(key).cloned().unwrap_or_default();
    let is_online = field("online") == true.into();
    let state = match (is_online, field("flapping") == true.into()) {
        (true, false) => "online",
        (true, true) => "flapping",
        (false, _) => "missing",
    };
    let alerts = field("alerts");
    let alerts = alerts.as_list().unwrap_or_default().iter().map(|alert| output::cell(alert.field("id")));
    let alerts = Some(Vec::from_iter(alerts).join(", ")).filter(|alerts| !alerts.is_empty());
    let note = if is_online { alerts.map(|alerts| format!("alerts: {alerts}")).into() } else { field("reason") };
    let same = ["mountPoint", "label", "name", "version", "drops", "address"].map(|key| (key, field(key)));
    let derived = [("state", state.into()), ("for", output::time_span(device.field("seconds"))), ("note", note)];
    Value::map(same.into_iter().chain(derived))
}

impl Fleet {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        match self.change {
            None => return self.list(broker, output).await,
            Some(Change::Label { mount_point, label }) => {
                broker.call(NODE, "label", Value::from_iter([mount_point, label])).await?;
                output::note("Labelled.");
            }
            Some(Change::Forget { mount_points }) => {
                broker.call(NODE, "forget", Value::from_iter(mount_points)).await?;
                output::note("Forgotten.");
            }
        }
        Ok(())
    }

    async fn list(self, broker: &mut Broker, output: Output) -> Result<()> {
        let mut devices = Vec::new();
        let counts = loop {
            let (filter, state) = (self.filter.as_deref().into(), self.state.as_deref().into());
            let query =
                Value::map([("filter", filter), ("state", state), ("offset", Value::Int(devices.len() as i64))]);
            let page = broker.call(NODE, "list", query).await?;
            match page.field("rows").and_then(Value::as_list) {
                Some(rows @ [_, ..]) => devices.extend_from_slice(rows),
                _ => break page,
            }
        };
        if output.json {
            return output.value(&Value::List(devices));
        }
        let columns = [
            ("DEVICE", "mountPoint"),
            ("STATE", "state"),
            ("FOR", "for"),
            ("DROPS", "drops"),
            ("LABEL", "label"),
            ("NAME", "name"),
            ("VERSION", "version"),
            ("FROM", "address"),
            ("NOTE", "note"),
        ];
        output.table(devices.iter().map(for_table).collect(), &columns)?;
        let [online, total, missing] = ["online", "total", "missing"].map(|key| output::cell(counts.field(key)));
        output::note(&format!("Online: {online} of {total}. Missing: {missing}."));
        Ok(())
    }
}
