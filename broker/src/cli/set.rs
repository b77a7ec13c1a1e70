//! `set`.

use anyhow::{Result, anyhow, bail};
use clap::Args;
use shvhub_chainpack::Value;

use super::broker::{Broker, tolerating};
use super::browse::methods;
use crate::client::discovery::{named, type_of};
use crate::types::Given;

#[derive(Args)]
pub(super) struct Set {
    /// The property
    path: String,
    /// Such as 21.5, export, on or some text; for a struct, the fields to change, as in limit=10,delay=5
    #[arg(allow_hyphen_values = true)]
    value: String,
}

impl Set {
    pub(super) async fn run(self, broker: &mut Broker) -> Result<()> {
        let path = self.path.strip_suffix(":set").unwrap_or(&self.path).trim_matches('/');
        let methods = methods(broker, path).await?;
        let Some(setter) = named(&methods, "set") else {
            match named(&methods, "get") {
                Some(_) => bail!("{path} can only be read: it has no method `set`"),
                None => bail!("{path} is no property; `shvhub tree {path}` shows what is below it"),
            }
        };

        let kind = type_of(setter, "param");
        let present = match kind.has_fields() {
            true => tolerating(broker.call(path, "get", Value::Null).await)?.ok(),
            false => None,
        };
        let value = kind.read(&Given::Word(self.value), present.as_ref()).map_err(|why| anyhow!("{path}: {why}"))?;
        broker.call(path, "set", value).await.map(drop)
    }
}
