//! `watch`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use shvhub_chainpack::Value;
use tokio::time::Instant;

use super::broker::Broker;
use super::output::{self, Output};
use crate::client::Signal;
use crate::pattern;

/// Also how soon a broker that has vanished is noticed.
const PING_PERIOD: Duration = Duration::from_secs(20);

#[derive(Args)]
pub(super) struct Watch {
    /// PATH:METHOD:SIGNAL with wildcards; a path alone means every signal at and below it
    #[arg(value_name = "RI", default_value = "**:*:*")]
    patterns: Vec<String>,
    /// Stop after this many signals
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
}

impl Watch {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        let whole = |text: String| {
            if text.contains(':') { text } else { format!("{}:*:*", pattern::join(text.trim_matches('/'), "**")) }
        };
        let patterns: Vec<_> = self.patterns.into_iter().map(whole).collect();
        for pattern in &patterns {
            broker.call(".broker/currentClient", "subscribe", pattern.as_str()).await?;
        }
        output::note(&format!("watching {}", patterns.join(" ")));

        let (mut shown, mut ping_at) = (0, Instant::now() + PING_PERIOD);
        while self.count.is_none_or(|count| shown < count) {
            if let Some(signal) = broker.next_signal(ping_at).await? {
                show(signal, output)?;
                shown += 1;
            }
            if Instant::now() >= ping_at {
                broker.call(".app", "ping", Value::Null).await?;
                ping_at = Instant::now() + PING_PERIOD;
            }
        }
        Ok(())
    }
}

fn show(Signal { path, source, name, value }: Signal, output: Output) -> Result<()> {
    if output.json {
        output.value(&Value::map([
            ("path", path.into()),
            ("source", source.into()),
            ("signal", name.into()),
            ("value", value),
        ]))
    } else {
        output::line(&format!("{path}:{source}:{name} {value}"))
    }
}
