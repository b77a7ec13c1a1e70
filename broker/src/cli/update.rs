//! `update`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result};
use clap::Args;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use tokio::time::sleep_until;

use super::broker::Broker;
use super::output::{self, Output};
use crate::client::{Caller, result_of};
use crate::services::update::{Image, Options, Phase, Rollout, Stage, Target, read_key_files};
use crate::{config, text};

/// Where the keys are looked for unless one is named.
const SERVICE_CONFIG: &str = "/etc/shvhub/shvhub.toml";

#[derive(Args)]
pub(super) struct Update {
    /// A file that `imgtool sign` has made
    image: PathBuf,
    /// The mount points of the devices, such as 'plant/*'
    pattern: String,
    /// The public key that the image must be signed with, in PEM; can be repeated
    #[arg(long, short, value_name = "FILE", env = "SHVHUB_UPDATE_KEY")]
    key: Vec<PathBuf>,
    /// Without --key, take the keys from `[update]` in this configuration [default: /etc/shvhub/shvhub.toml]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// How many devices follow in each wave, after the first device
    #[arg(long, default_value_t = 8, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    wave: u16,
    /// How long a device may be away; make it longer than its trial
    #[arg(long, default_value = "5min", value_name = "TIME", value_parser = config::parse_duration)]
    wait: Duration,
}

/// A line for each step of each device, and on a terminal a bar for each transfer.
struct Progress {
    image_size: usize,
    style: ProgressStyle,
    screen: MultiProgress,
    bars: HashMap<String, ProgressBar>,
}

impl Progress {
    fn show(&mut self, target: &Target) {
        let bars = &mut self.bars;
        if let (Stage::Sending(sent @ 1..), Some(bar)) = (target.stage(), bars.get(target.path())) {
            return bar.set_position(*sent as u64);
        }
        bars.remove(target.path()).into_iter().for_each(|bar| bar.finish_and_clear());
        let state = output::cell(target.describe(self.image_size).field("state"));
        self.screen.suspend(|| output::note(&format!("{}: {state}", target.path())));
        if matches!(target.stage(), Stage::Sending(_)) {
            let bar = ProgressBar::new(self.image_size as u64).with_style(self.style.clone());
            let bar = self.screen.add(bar.with_prefix(text::printable(target.path()).into_owned()));
            bars.insert(target.path().into(), bar);
        }
    }
}

/// Makes the rollout's calls for as long as it is in this phase.
async fn drive(rollout: &mut Rollout, phase: Phase, link: &Caller, progress: &mut Progress) {
    let mut open = FuturesUnordered::new();
    loop {
        while let Some((call, timeout, ticket)) = rollout.next_call(Instant::now()) {
            open.push(async move { (link.call_within(call, timeout.total).await, ticket) });
        }
        while let Some(target) = rollout.next_changed() {
            progress.show(target);
        }
        if rollout.phase() != phase {
            return;
        }
        let deadline = rollout.next_deadline();
        tokio::select! {
            Some((response, ticket)) = open.next() => match response {
                Ok(response) => rollout.on_answer(ticket, result_of(&response), Instant::now()),
                Err(failure) => rollout.on_answer(ticket, Err(failure), Instant::now()),
            },
            () = sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {}
        }
    }
}

impl Update {
    fn key_files(&self) -> Result<Vec<PathBuf>> {
        let usual = Some(Path::new(SERVICE_CONFIG)).filter(|path| path.exists());
        match self.config.as_deref().or(usual) {
            Some(path) if self.key.is_empty() => Ok(config::Config::load(path)?.update_keys),
            _ => Ok(self.key.clone()),
        }
    }

    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        let keys = read_key_files(&self.key_files()?)?;
        let image = Image::check(text::read_bytes(&self.image)?, &keys);
        let image = image.with_context(|| self.image.display().to_string())?;
        let mut progress = Progress {
            image_size: image.bytes().len(),
            style: ProgressStyle::with_template("{prefix} {wide_bar} {bytes}/{total_bytes} {eta}")?,
            screen: MultiProgress::new(),
            bars: HashMap::new(),
        };

        let options = Options { wave_size: self.wave.into(), max_absence: self.wait };
        let work = async |link: &_| {
            let mut rollout = Rollout::plan(image, &self.pattern, options, |_| true);
            drive(&mut rollout, Phase::Planning, link, &mut progress).await;
            if let Some(problem) = rollout.problem() {
                return Err(Error::msg(problem.to_owned()));
            }
            output::note(&format!("The image has version {} and a good signature.", rollout.image().version()));
            if !self.dry_run {
                rollout.start(Instant::now());
                drive(&mut rollout, Phase::Running, link, &mut progress).await;
            }
            let columns = [
                ("DEVICE", "mountPoint"),
                ("FROM", "from"),
                ("WAVE", "wave"),
                ("STATE", "state"),
                ("DETAIL", "detail"),
            ];
            output.table(rollout.describe(), &columns).and(rollout.verdict().map_err(Error::msg))
        };
        broker.with_caller(work).await
    }
}
