//! `set`.

use anyhow::{Result, anyhow, bail};
use clap::Args;
use shvhub_chainpack::Value;

use super::broker::{Broker, tolerating};
use super::browse::methods;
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
        let Some(setter) = methods.named("set") else {
            match methods.named("get") {
                Some(_) => bail!("{path} can only be read: it has no method `set`"),
                None => bail!("{path} is no property; `shvhub tree {path}` shows what is below it"),
            }
        };

        let kind = setter.param_type();
        let present = match kind.has_fields() && methods.harmless_getter().is_some() {
            true => tolerating(broker.call(path, "get", Value::Null).await)?.ok(),
            false => None,
        };
        let value = kind.read(&Given::Word(self.value), present.as_ref()).map_err(|why| anyhow!("{path}: {why}"))?;
        broker.call(path, "set", value).await.map(drop)
    }
}
