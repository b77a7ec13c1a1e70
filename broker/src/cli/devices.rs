//! `device` and `quarantine`.

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use shvhub_chainpack::Value;

use super::broker::Broker;
use super::output::{self, Output};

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
    /// Give a waiting device enrolment.role, and mount it
    Approve(Waiting),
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
        const NODE: &str = ".broker/quarantine";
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
                output.list(&broker.call(NODE, "list", Value::Null).await?, &columns)
            }
            Self::Approve(waiting) => {
                output::note(&match broker.call(NODE, "approve", waiting).await?.as_str() {
                    Some(path) => format!("Approved, and mounted at {path}."),
                    None => "Approved, but not mounted: no [[autosetup]] rule matches it.".into(),
                });
                Ok(())
            }
            Self::Reject(waiting) => {
                broker.call(NODE, "reject", waiting).await?;
                output::note("Disconnected. The device may ask again.");
                Ok(())
            }
        }
    }
}
