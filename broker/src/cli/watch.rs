//! `watch`.

use std::collections::HashMap;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use shvhub_chainpack::{DateTime, Value};
use tokio::time::{Instant, sleep};

use super::broker::{Broker, LoginRefused, tolerating};
use super::browse::methods;
use super::output::{self, Output};
use super::target::{exists, why_unmatched};
use crate::client::{Method, Signal};
use crate::pattern::{self, Ri};
use crate::server;
use crate::types::Type;

/// Also how soon a broker that has vanished is noticed.
const PING_PERIOD: Duration = Duration::from_secs(20);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

const MOST_TYPES: usize = 20_000;

/// The types of the signals that have come, by path and method.
#[derive(Default)]
struct Types(HashMap<(String, String), Type>);

impl Types {
    /// Asks the device once for each property.
    async fn of(&mut self, broker: &mut Broker, signal: &Signal) -> &Type {
        // Another firmware may have been mounted.
        if signal.name == "lsmod" || self.0.len() >= MOST_TYPES {
            self.0.clear();
        }
        let key = (signal.path.clone(), signal.source.clone());
        if !signal.name.ends_with("chng") {
            return &Type::Any;
        }
        if !self.0.contains_key(&key) {
            let methods = methods(broker, &signal.path).await.unwrap_or_default();
            let kind = methods.named(&signal.source).map(Method::result_type);
            self.0.insert(key.clone(), kind.unwrap_or_default());
        }
        &self.0[&key]
    }
}

#[derive(Args)]
pub(super) struct Watch {
    /// PATH:METHOD:SIGNAL with wildcards; a path alone means every signal at and below it
    #[arg(value_name = "RI", default_value = "**:*:*")]
    patterns: Vec<String>,
    /// Stop after this many signals
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
    /// Print with each signal the time at which it arrived, in UTC
    #[arg(long, short = 't')]
    timestamps: bool,
}

/// Whether the text ends like a path with colons in a name, and not with a method or a signal.
fn looks_like_a_path(text: &str) -> bool {
    let Some((_, last)) = text.rsplit_once(':') else { return true };
    let is_hex_pair = |field: &str| field.len() == 2 && field.bytes().all(|byte| byte.is_ascii_hexdigit());
    last.contains('/') || (text.matches(':').count() > 2 && text.rsplit(':').take(3).all(is_hex_pair))
}

async fn whole_pattern(broker: &mut Broker, text: &str) -> Result<String> {
    let path = text.trim_matches('/');
    let is_path = looks_like_a_path(text) || (!path.contains('*') && is_mounted(broker, path).await?);
    Ok(if is_path { format!("{}:*:*", pattern::join(path, "**")) } else { text.into() })
}

/// Some devices answer `dir` for any path, so the node above is asked too.
async fn is_mounted(broker: &mut Broker, path: &str) -> Result<bool> {
    let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
    let is_listed = tolerating(broker.call(parent, "ls", name).await)?.is_ok_and(|answer| answer == true.into());
    Ok(is_listed && exists(broker, path).await?)
}

async fn subscribe(broker: &mut Broker, patterns: &[String]) -> Result<()> {
    for pattern in patterns {
        broker.call(".broker/currentClient", "subscribe", pattern.as_str()).await?;
    }
    Ok(())
}

/// Gives up only when the broker is back and refuses the credentials.
async fn resubscribe(broker: &mut Broker, patterns: &[String], cause: anyhow::Error) -> Result<()> {
    output::note(&format!("the connection is lost ({cause:#}); signals are missed until it is back"));
    loop {
        broker.disconnect();
        sleep(RECONNECT_PAUSE).await;
        match subscribe(broker, patterns).await {
            Ok(()) => break,
            Err(error) if error.downcast_ref::<LoginRefused>().is_some_and(LoginRefused::is_final) => {
                return Err(error);
            }
            Err(_) => {}
        }
    }
    output::note(&format!("watching {} again", patterns.join(" ")));
    Ok(())
}

async fn next_signal(broker: &mut Broker, ping_at: &mut Instant) -> Result<Signal> {
    loop {
        if Instant::now() >= *ping_at {
            broker.call(".app", "ping", Value::Null).await?;
            *ping_at = Instant::now() + PING_PERIOD;
        }
        if let Some(signal) = broker.next_signal(*ping_at).await? {
            return Ok(signal);
        }
    }
}

impl Watch {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        let mut patterns = Vec::new();
        for text in &self.patterns {
            patterns.push(whole_pattern(broker, text).await?);
        }
        subscribe(broker, &patterns).await?;
        output::note(&format!("watching {}", patterns.join(" ")));
        for pattern in &patterns {
            if let Ok(ri) = Ri::parse_signal(pattern)
                && let Some(problem) = why_unmatched(broker, ri).await
            {
                output::note(&format!("warning: {pattern}: {problem}"));
            }
        }

        let (mut shown, mut ping_at) = (0, Instant::now() + PING_PERIOD);
        let mut types = (std::io::stdout().is_terminal() && !output.json).then(Types::default);
        while self.count.is_none_or(|count| shown < count) {
            match next_signal(broker, &mut ping_at).await {
                Ok(signal) => {
                    let time = DateTime::from_unix_millis(server::now().wall_ms).filter(|_| self.timestamps);
                    let kind = match &mut types {
                        Some(types) => Some(types.of(broker, &signal).await),
                        None => None,
                    };
                    show(signal, time, kind, output)?;
                    shown += 1;
                }
                Err(cause) => resubscribe(broker, &patterns, cause).await?,
            }
        }
        Ok(())
    }
}

/// Without a type the value is CPON, which is what scripts read.
fn show(signal: Signal, time: Option<DateTime>, kind: Option<&Type>, output: Output) -> Result<()> {
    let Signal { path, source, name, value } = signal;
    if output.json {
        let fields = [("path", path.into()), ("source", source.into()), ("signal", name.into()), ("value", value)];
        return output.value(&Value::map(fields.into_iter().chain(time.map(|time| ("time", time.into())))));
    }
    let time = time.map(|time| format!("{time} ")).unwrap_or_default();
    let value = kind.map_or_else(|| value.to_string(), |kind| kind.show(&value));
    output::line(&format!("{time}{path}:{source}:{name} {value}"))
}

#[test]
fn colons_in_a_name_do_not_make_a_pattern() {
    let paths = ["plant", "plant/aa:bb:cc:dd:ee:0F", "plant/a:b/speed"];
    let patterns = ["plant:get", "**:*:*", "plant/aa:bb:cc:dd:ee:ff:get:chng", "plant/a:b/**:ls"];
    assert!(paths.into_iter().all(looks_like_a_path) && !patterns.into_iter().any(looks_like_a_path));
}
