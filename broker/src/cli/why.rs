//! `why`.

use anyhow::Result;
use clap::Args;
use shvhub_chainpack::Value;
use shvhub_protocol::Access;

use super::broker::{Broker, tolerating};
use super::browse::{methods, name_of_level};
use super::output::{self, Output};
use super::target::split_target;

#[derive(Args)]
pub(super) struct Why {
    /// A user, an enrolled device as device-ID, or the user of a token that is logged in
    user: String,
    #[arg(value_name = "PATH:METHOD")]
    target: String,
}

impl Why {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        let (user, (path, method)) = (self.user.as_str(), split_target(&self.target)?);
        let verdict = broker.call(".broker/users", "explainAccess", Value::from_iter([user, path, method])).await?;
        if output.json {
            return output.value(&verdict);
        }

        let text = |key| verdict.field(key).and_then(Value::as_str);
        let reason = text("reason").unwrap_or_default();
        let Some(level) = text("access") else {
            return output::line(&format!("{user} has no access to {path}:{method}, because {reason}."));
        };
        output::line(&format!("{user} has the level {level} for {path}:{method}, because {reason}."))?;
        for rule in verdict.field("otherRules").and_then(Value::as_list).unwrap_or_default() {
            output::line(&format!("This matches too, and gives no more: {}", output::cell(Some(rule))))?;
        }

        let offered = tolerating(methods(broker, path).await)?.unwrap_or_default();
        let Some(found) = offered.named(method) else {
            return output::line("That method does not exist at the moment.");
        };
        let Some(needed) = found.access else { return Ok(()) };
        let granted = Access::named().find(|&(_, name)| name == level).map(|(granted, _)| granted);
        let verdict = if found.allows(granted) { "enough" } else { "not enough" };
        output::line(&format!("That is {verdict}: the method needs {}.", output::cell(Some(&name_of_level(needed)))))
    }
}
