//! The update of many devices: one first, then the rest in waves, and lines in parallel.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures_util::future::join_all;
use shvhub_chainpack::Value;

use super::device::Device;
use super::image::Image;
use crate::client::Caller;
use crate::client::discovery::Matches;
use crate::pattern::{self, Paths};

#[derive(Clone, Copy)]
pub(crate) struct Options {
    /// The devices in each wave after the first.
    pub(crate) wave_size: usize,
    /// How long a device may be away.
    pub(crate) patience: Duration,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Stage {
    UpToDate,
    /// With the reason.
    Skipped(String),
    Waiting,
    /// So many bytes are there.
    Sending(usize),
    Restarting,
    Confirming,
    Updated,
    Failed(String),
}

#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) path: String,
    /// Devices that share this are updated one after the other.
    line: String,
    /// What it ran before.
    version: Option<String>,
    /// From 1, for those that are to be updated.
    wave: Option<usize>,
    pub(crate) stage: Stage,
}

impl Target {
    pub(crate) fn describe(&self, image_size: usize) -> Value {
        let (state, percent, detail) = match &self.stage {
            Stage::UpToDate => ("up to date", None, None),
            Stage::Skipped(why) => ("skipped", None, Some(why.as_str())),
            Stage::Waiting => ("waiting", None, None),
            Stage::Sending(sent) => ("sending", Some((100 * sent / image_size) as i64), None),
            Stage::Restarting => ("restarting", None, None),
            Stage::Confirming => ("confirming", None, None),
            Stage::Updated => ("updated", None, None),
            Stage::Failed(why) => ("failed", None, Some(why.as_str())),
        };
        Value::map([
            ("mountPoint", self.path.as_str().into()),
            ("from", self.version.as_deref().into()),
            ("wave", self.wave.map(|wave| wave as i64).into()),
            ("state", state.into()),
            ("percent", percent.into()),
            ("detail", detail.into()),
        ])
    }
}

pub(crate) struct Rollout {
    image: Image,
    options: Options,
    targets: RefCell<Vec<Target>>,
    is_stopping: Cell<bool>,
}

/// Each known mount point with its line, if the caller may see the fleet.
async fn known_lines(link: &Caller) -> Option<BTreeMap<String, String>> {
    let mut lines = BTreeMap::new();
    loop {
        let page = link.call(".broker/fleet", "list", Value::map([("offset", Value::Int(lines.len() as i64))])).await;
        let before = lines.len();
        for row in page.ok()?.field("rows")?.as_list()? {
            let mount_point = row.field("mountPoint")?.as_str()?;
            lines.insert(mount_point.to_owned(), row.field("line")?.as_str().unwrap_or(mount_point).to_owned());
        }
        if lines.len() == before {
            return Some(lines);
        }
    }
}

/// The paths that may be devices, by line. Those behind another broker count as being on one line.
async fn candidates(link: &Caller, wanted: &str) -> Result<BTreeMap<String, Vec<String>>> {
    let (lines, paths) = (known_lines(link).await.unwrap_or_default(), Paths::new([wanted]));
    let mut found: BTreeMap<_, _> =
        lines.iter().filter(|it| paths.contains(it.0)).map(|(a, b)| (a.clone(), b.clone())).collect();

    // `**` would lead through every node of every device.
    if found.is_empty() || !wanted.contains("**") {
        let matches = Matches::of(link, wanted).await;
        if let Some((path, failure)) = matches.failed.first() {
            bail!("{path} cannot be listed: {failure}");
        }
        for path in matches.paths {
            let mount = lines.iter().find(|(mount_point, _)| pattern::below(mount_point, &path).is_some());
            found.entry(path).or_insert_with(|| mount.map(|(_, line)| line.clone()).unwrap_or_default());
        }
    }
    let mut by_line = BTreeMap::<_, Vec<_>>::new();
    found.into_iter().for_each(|(path, line)| by_line.entry(line).or_default().push(path));
    Ok(by_line)
}

/// Takes the lines in turn, so that each wave has as many of them as it can.
fn assign_waves(by_line: &mut [Vec<Target>], wave_size: usize) {
    let waiting = by_line.iter_mut().map(|targets| targets.iter_mut().filter(|it| it.stage == Stage::Waiting));
    let (mut lines, mut count) = (VecDeque::from_iter(waiting), 0_usize);
    while let Some(mut line) = lines.pop_front() {
        if let Some(target) = line.next() {
            target.wave = Some(1 + count.div_ceil(wave_size));
            count += 1;
            lines.push_back(line);
        }
    }
}

impl Rollout {
    /// Looks at the devices that the pattern matches, and sends none of them a byte of the image.
    pub(crate) async fn plan(link: &Caller, image: Image, pattern: &str, options: Options) -> Result<Self> {
        let examine = async |(line, paths): (String, Vec<String>)| {
            let mut targets = Vec::new();
            for path in paths {
                let examined = Device { link, path: &path, image: &image, patience: options.patience }.examine().await;
                let (version, stage) = examined.unwrap_or_else(|error| (None, Stage::Failed(format!("{error:#}"))));
                targets.push(Target { path, line: line.clone(), version, wave: None, stage });
            }
            targets
        };
        let mut by_line = join_all(candidates(link, pattern).await?.into_iter().map(examine)).await;
        assign_waves(&mut by_line, options.wave_size.max(1));
        let mut targets = by_line.concat();
        targets.sort_by(|one, other| one.path.cmp(&other.path));
        ensure!(!targets.is_empty(), "no device matches {pattern}; see `shvhub fleet`");
        Ok(Self { image, options, targets: RefCell::new(targets), is_stopping: Cell::new(false) })
    }

    pub(crate) fn image(&self) -> &Image {
        &self.image
    }

    pub(crate) fn describe(&self) -> Vec<Value> {
        self.targets.borrow().iter().map(|target| target.describe(self.image.bytes().len())).collect()
    }

    /// Fails if a device has, or if the image is for none.
    pub(crate) fn verdict(&self) -> Result<()> {
        let targets = self.targets.borrow();
        for Target { path, stage, .. } in targets.iter() {
            if let Stage::Failed(why) = stage {
                let left = targets.iter().filter(|target| target.stage == Stage::Waiting).count();
                bail!("{path}: {why}; the update has stopped, with {left} more devices not begun");
            }
        }
        match targets.first() {
            Some(Target { path, stage: Stage::Skipped(why), .. })
                if targets.iter().all(|target| matches!(target.stage, Stage::Skipped(_))) =>
            {
                bail!("the image suits no device that matches; {path}: {why}")
            }
            _ => Ok(()),
        }
    }

    /// The devices that have begun are finished, and no other begins.
    pub(crate) fn stop(&self) {
        self.is_stopping.set(true);
    }

    pub(crate) async fn run(&self, link: &Caller, on_change: impl Fn(&Target)) -> Result<()> {
        self.verdict()?;
        for wave in 1.. {
            let mut by_line = HashMap::<_, Vec<_>>::new();
            for (index, target) in self.targets.borrow().iter().enumerate().filter(|(_, it)| it.wave == Some(wave)) {
                by_line.entry(target.line.clone()).or_default().push(index);
            }
            if by_line.is_empty() {
                break;
            }
            join_all(by_line.values().map(|line| self.update_in_turn(link, line, &on_change))).await;
        }
        self.verdict()
    }

    async fn update_in_turn(&self, link: &Caller, indices: &[usize], on_change: &impl Fn(&Target)) {
        for &index in indices.iter().take_while(|_| !self.is_stopping.get()) {
            let report = |stage| {
                self.targets.borrow_mut()[index].stage = stage;
                on_change(&self.targets.borrow()[index]);
            };
            let path = self.targets.borrow()[index].path.clone();
            let device = Device { link, path: &path, image: &self.image, patience: self.options.patience };
            match device.update(report).await {
                Ok(()) => report(Stage::Updated),
                Err(error) => {
                    self.stop();
                    report(Stage::Failed(format!("{error:#}")));
                }
            }
        }
    }
}

#[test]
fn one_device_goes_first_and_each_wave_spreads_over_the_lines() {
    let target = |stage| Target { path: String::new(), line: String::new(), version: None, wave: None, stage };
    let mut by_line = [vec![target(Stage::Waiting); 4], vec![target(Stage::UpToDate), target(Stage::Waiting)]];
    assign_waves(&mut by_line, 2);
    let waves = by_line.map(|line| Vec::from_iter(line.iter().map(|target| target.wave.unwrap_or(0))));
    assert_eq!(waves, [vec![1, 2, 3, 3], vec![0, 2]]);
}
