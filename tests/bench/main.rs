//! Measures brokers over loopback TCP, one after the other, and prints a table.

mod bridges;
mod history;
mod nats;
mod pool;
mod relay;
mod stalls;
mod subject;
mod traffic;
mod workloads;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::subject::Kind;
use crate::workloads::{Figures, Plan, WORKLOADS};

/// Measures shvhub beside other brokers and a bare byte relay, and checks that every message arrives.
#[derive(Parser)]
#[command(name = "shvhub-bench")]
struct Options {
    /// Which workloads to run [default: all but churn and stalls]
    #[arg(value_parser = WORKLOADS.map(|(name, _)| name))]
    workloads: Vec<String>,
    /// The shvhub program [default: the one beside this]
    #[arg(long, value_name = "PROGRAM")]
    shvhub: Option<PathBuf>,
    /// Also measure this program of the crate shvbroker
    #[arg(long, value_name = "PROGRAM")]
    shvbroker: Option<PathBuf>,
    /// Also measure signals with this nats-server
    #[arg(long, value_name = "PROGRAM")]
    nats: Option<PathBuf>,
    /// Also measure a running broker. Its user `bench`, with the password `bench`, must have every right and mount below `test`
    #[arg(long, num_args = 2, value_names = ["PORT", "PID"])]
    running: Option<Vec<u32>>,
    /// How long each load runs; churn runs 300 times as long
    #[arg(long, default_value_t = 2.0)]
    seconds: f64,
    /// Each figure is the median of so many runs
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// Measure the history instead, beside plain SQLite
    #[arg(long)]
    history: bool,
    /// Measure the bridges instead, with this Mosquitto and the server of --nats
    #[arg(long, value_name = "PROGRAM", requires = "nats")]
    mosquitto: Option<PathBuf>,
    /// Be the relay
    #[arg(long, hide = true)]
    relay_on: Option<u16>,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    if let Some(port) = options.relay_on {
        return relay::run(port);
    }
    let shvhub = options.shvhub.unwrap_or(std::env::current_exe()?.with_file_name("shvhub"));
    if options.history {
        return history::run(&shvhub);
    }
    if let (Some(mosquitto), Some(nats)) = (&options.mosquitto, &options.nats) {
        return bridges::run(&shvhub, mosquitto, &std::path::absolute(nats)?);
    }
    let running = options.running.map(|given| Kind::Running { port: given[0] as u16, pid: given[1] });
    let (shvbroker, nats) = (options.shvbroker.map(Kind::Shvbroker), options.nats.map(Kind::Nats));
    let kinds = [Some(Kind::Shvhub(shvhub)), shvbroker, nats, running, Some(Kind::Relay)];
    let kinds: Vec<_> = kinds.into_iter().flatten().collect();

    println!(
        "| | {} |\n|---|{}",
        kinds.iter().map(Kind::name).collect::<Vec<_>>().join(" | "),
        "---|".repeat(kinds.len())
    );
    let is_chosen = |name: &str| {
        if options.workloads.is_empty() {
            !["churn", "stalls"].contains(&name)
        } else {
            options.workloads.iter().any(|it| it == name)
        }
    };
    for (name, workload) in WORKLOADS.into_iter().filter(|(name, _)| is_chosen(name)) {
        let mut runs: Vec<Vec<Figures>> = vec![Vec::new(); kinds.len()];
        // In turn, so that a slow minute of the machine hits all alike.
        for _ in 0..options.runs {
            for (kind, runs) in kinds.iter().zip(&mut runs) {
                match workload(&Plan { kind, time: Duration::from_secs_f64(options.seconds) }) {
                    Ok(figures) => runs.push(figures),
                    Err(error) if matches!(kind, Kind::Shvhub(_)) => return Err(error).context(name),
                    Err(error) => eprintln!("{} failed in {name}: {error:#}", kind.name()),
                }
            }
        }
        for (label, _) in runs[0].first().context("--runs is at least 1")? {
            println!("| {label} | {} |", runs.iter().map(|runs| median(runs, label)).collect::<Vec<_>>().join(" | "));
        }
    }
    Ok(())
}

fn median(runs: &[Figures], label: &str) -> String {
    let mut values: Vec<_> = runs.iter().flatten().filter(|figure| figure.0 == label).map(|figure| figure.1).collect();
    values.sort_by(f64::total_cmp);
    let decimals = |value: f64| (2.0 - value.abs().max(0.01).log10().floor()).clamp(0.0, 3.0) as usize;
    values.get(values.len() / 2).map_or("–".into(), |&value| format!("{value:.*}", decimals(value)))
}
