//! `update`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use super::broker::Broker;
use super::output::{self, Output};
use crate::services::update::{Image, Options, Rollout, Stage, Target, read_key_files};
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
    bars: RefCell<HashMap<String, ProgressBar>>,
}

impl Progress {
    fn show(&self, target: &Target) {
        let mut bars = self.bars.borrow_mut();
        if let (Stage::Sending(sent @ 1..), Some(bar)) = (&target.stage, bars.get(&target.path)) {
            return bar.set_position(*sent as u64);
        }
        bars.remove(&target.path).into_iter().for_each(|bar| bar.finish_and_clear());
        let state = output::cell(target.describe(self.image_size).field("state"));
        self.screen.suspend(|| output::note(&format!("{}: {state}", target.path)));
        if matches!(target.stage, Stage::Sending(_)) {
            let bar = ProgressBar::new(self.image_size as u64).with_style(self.style.clone());
            let bar = self.screen.add(bar.with_prefix(text::printable(&target.path).into_owned()));
            bars.insert(target.path.clone(), bar);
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
        let progress = Progress {
            image_size: image.bytes().len(),
            style: ProgressStyle::with_template("{prefix} {wide_bar} {bytes}/{total_bytes} {eta}")?,
            screen: MultiProgress::new(),
            bars: RefCell::default(),
        };

        let options = Options { wave_size: self.wave.into(), patience: self.wait };
        let work = async |link: &_| {
            let rollout = Rollout::plan(link, image, &self.pattern, options).await?;
            output::note(&format!("The image has version {} and a good signature.", rollout.image().version()));
            let outcome =
                if self.dry_run { rollout.verdict() } else { rollout.run(link, |it| progress.show(it)).await };
            let columns = [
                ("DEVICE", "mountPoint"),
                ("FROM", "from"),
                ("WAVE", "wave"),
                ("STATE", "state"),
                ("DETAIL", "detail"),
            ];
            output.table(rollout.describe(), &columns).and(outcome)
        };
        broker.with_caller(work).await
    }
}
