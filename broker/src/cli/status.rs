//! `status`, and `reload`, which says what the status is afterwards.

use anyhow::{Result, bail};
use shvhub_chainpack::Value;

use super::broker::{Broker, tolerating};
use super::output::{self, Output};

const REFUSALS_SHOWN: usize = 10;

fn rows<'a>(status: &'a Value, key: &str) -> &'a [Value] {
    status.field(key).and_then(Value::as_list).unwrap_or_default()
}

fn print_warnings(status: &Value) {
    for warning in rows(status, "warnings") {
        output::note(&format!("warning: {}", output::cell(Some(warning))));
    }
}

fn print_summary(status: &Value, output: Output) -> Result<()> {
    let [clients, mounts, waiting] = ["clients", "mounts", "quarantined"].map(|key| output::cell(status.field(key)));
    output::line(&format!("Clients: {clients}. Mounted: {mounts}. Waiting for approval: {waiting}."))?;

    let mut parts = Vec::new();
    for (kind, key, [good, bad]) in [
        ("listener", "listeners", ["listening", "waiting"]),
        ("line", "lines", ["", ""]),
        ("uplink", "uplinks", ["connected", "down"]),
        ("service", "services", ["working", "failing"]),
    ] {
        for row in rows(status, key) {
            let field = |key| row.field(key).cloned().unwrap_or_default();
            let state = field("state").as_str().unwrap_or(if field("problem").is_null() { good } else { bad }).into();
            let since = output::time_span(row.field("seconds"));
            let fields = [("name", field("name")), ("state", state), ("for", since), ("problem", field("problem"))];
            parts.push(Value::map(fields.into_iter().chain([("kind", kind.into())])));
        }
    }
    output::line("")?;
    output
        .table(parts, &[("KIND", "kind"), ("NAME", "name"), ("STATE", "state"), ("FOR", "for"), ("PROBLEM", "problem")])
}

fn print_refusals(status: &Value, output: Output) -> Result<()> {
    let with_age = |row: &Value| {
        let fields = ["user", "from", "count", "cause"].map(|key| (key, row.field(key).cloned().unwrap_or_default()));
        Value::map(fields.into_iter().chain([("ago", output::time_span(row.field("secondsAgo")))]))
    };
    let refusals: Vec<_> = rows(status, "refusals").iter().take(REFUSALS_SHOWN).map(with_age).collect();
    if refusals.is_empty() {
        return Ok(());
    }
    output::line("")?;
    output::line("The latest logins that were refused:")?;
    output
        .table(refusals, &[("AGO", "ago"), ("USER", "user"), ("FROM", "from"), ("TIMES", "count"), ("CAUSE", "cause")])
}

pub(super) async fn status(broker: &mut Broker, output: Output) -> Result<()> {
    let status = broker.call(".broker", "status", Value::Null).await?;
    if output.json {
        output.value(&status)?;
    } else {
        print_summary(&status, output)?;
        print_refusals(&status, output)?;
        print_warnings(&status);
    }
    match rows(&status, "problems") {
        [] => Ok(()),
        [only] => bail!("{}", output::cell(Some(only))),
        [first, _] => bail!("{}, and one more problem", output::cell(Some(first))),
        [first, more @ ..] => bail!("{}, and {} more problems", output::cell(Some(first)), more.len()),
    }
}

pub(super) async fn reload(broker: &mut Broker) -> Result<()> {
    broker.call(".broker", "reload", Value::Null).await?;
    output::note("The configuration was reloaded.");
    // The new configuration may have ended this very session.
    if let Ok(Ok(status)) = tolerating(broker.call(".broker", "status", Value::Null).await) {
        print_warnings(&status);
    }
    Ok(())
}
