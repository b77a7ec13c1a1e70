//! `device` and `quarantine`.

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use shvhub_chainpack::Value;

use super::broker::{Broker, tolerating};
use super::output::{self, Output};

const QUARANTINE: &str = ".broker/quarantine";

#[derive(Subcommand)]
pub(super) enum Device {
    /// List the devices that have enrolled or been approved
    List,
    /// Disconnect a device and drop its record, so that it has to enrol again
    Forget {
        /// Its device ID
        id: String,
    },
}

#[derive(Subcommand)]
pub(super) enum Quarantine {
    /// List the devices that wait for approval
    List,
    /// Give waiting devices enrolment.role, and mount them
    Approve(Approval),
    /// Disconnect a waiting device
    Reject(Waiting),
}

#[derive(Args)]
pub(super) struct Waiting {
    /// Its device ID
    id: String,
    /// Which connection, if several claim that ID
    #[arg(long, value_name = "CLIENT")]
    client: Option<i64>,
}

#[derive(Args)]
pub(super) struct Approval {
    /// Their device IDs
    #[arg(value_name = "ID", required_unless_present = "all")]
    ids: Vec<String>,
    /// Approve all that wait, but for those that claim the ID of a known device or of one another
    #[arg(long, conflicts_with_all = ["ids", "client"])]
    all: bool,
    /// Which connection, if several claim that ID
    #[arg(long, value_name = "CLIENT")]
    client: Option<i64>,
}

impl Approval {
    /// A device with the ID of another may be an impostor.
    async fn all_but_doubtful(broker: &mut Broker) -> Result<Vec<Waiting>> {
        let list = broker.call(QUARANTINE, "list", Value::Null).await?;
        let (rows, mut chosen) = (list.as_list().unwrap_or_default(), Vec::new());
        for row in rows {
            let id = output::cell(row.field("deviceId"));
            let is_shared = rows.iter().filter(|other| other.field("deviceId") == row.field("deviceId")).count() > 1;
            if is_shared || row.field("replacesKnown") == Some(&true.into()) {
                output::note(&format!(
                    "warning: {id} is left waiting, as another device has that ID; approve it by name"
                ));
            } else {
                chosen.push(Waiting { id, client: row.field("clientId").and_then(Value::as_int) });
            }
        }
        Ok(chosen)
    }

    async fn run(self, broker: &mut Broker) -> Result<()> {
        let devices = match self.all {
            true => Self::all_but_doubtful(broker).await?,
            false => self.ids.into_iter().map(|id| Waiting { id, client: self.client }).collect(),
        };
        ensure!(!devices.is_empty(), "no device was approved; see `shvhub quarantine list`");
        let (total, mut failures) = (devices.len(), 0);
        for device in devices {
            let name = if total > 1 { format!("{}: ", device.id) } else { String::new() };
            output::note(&match tolerating(broker.call(QUARANTINE, "approve", device).await)? {
                Ok(Value::String(path)) => format!("{name}Approved, and mounted at {path}."),
                Ok(_) => format!("{name}Approved, but not mounted: no [[autosetup]] rule matches it."),
                Err(failure) if total == 1 => return Err(failure.into()),
                Err(failure) => {
                    failures += 1;
                    format!("{name}{failure}")
                }
            });
        }
        ensure!(failures == 0, "{failures} of {total} devices were not approved");
        Ok(())
    }
}

impl From<Waiting> for Value {
    fn from(waiting: Waiting) -> Self {
        Self::List(vec![waiting.id.into(), waiting.client.into()])
    }
}

impl Device {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        const NODE: &str = ".broker/devices";
        if let Self::Forget { id } = self {
            let was_known = broker.call(NODE, "forget", id).await?.as_bool() == Some(true);
            ensure!(was_known, "there is no such device; see `shvhub device list`");
            output::note("Forgotten.");
            return Ok(());
        }
        let columns = [
            ("DEVICE", "deviceId"),
            ("ROLES", "roles"),
            ("TOKEN", "token"),
            ("GETS IN BY", "admittedBy"),
            ("SINCE", "since"),
        ];
        output.list(&broker.call(NODE, "list", Value::Null).await?, &columns)
    }
}

impl Quarantine {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        match self {
            Self::List => {
                let columns = [
                    ("DEVICE", "deviceId"),
                    ("CLIENT", "clientId"),
                    ("FROM", "client"),
                    ("SECONDS", "waitingSeconds"),
                    ("TIED TO", "tiedTo"),
                    ("REPLACES A KNOWN ONE", "replacesKnown"),
                ];
                output.list(&broker.call(QUARANTINE, "list", Value::Null).await?, &columns)
            }
            Self::Approve(approval) => approval.run(broker).await,
            Self::Reject(waiting) => {
                broker.call(QUARANTINE, "reject", waiting).await?;
                output::note("Disconnected. The device may ask again.");
                Ok(())
            }
        }
    }
}
