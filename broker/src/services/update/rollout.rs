//! The update of many devices: one first, then the rest in waves, and lines in parallel.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures_util::future::join_all;
use shvhub_chainpack::Value;
use tokio::time::Instant;

use super::device::Device;
use super::image::Image;
use crate::client::Caller;
use crate::client::discovery::Matches;
use crate::pattern::{self, Paths};

/// A device that has left within this time may be restarting into the firmware of an interrupted rollout.
const USUAL_RESTART: Duration = Duration::from_secs(15);
const NOT_MOUNTED: &str = "no device is mounted here";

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
    Missing,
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
    /// Until when it is waited for, if it is missing.
    expected_until: Option<Instant>,
    pub(crate) stage: Stage,
}

impl Stage {
    fn reason_for_skipping(&self) -> Option<&str> {
        match self {
            Self::Skipped(why) => Some(why),
            Self::Missing => Some(NOT_MOUNTED),
            _ => None,
        }
    }
}

impl Target {
    pub(crate) fn describe(&self, image_size: usize) -> Value {
        let (state, percent, detail) = match &self.stage {
            Stage::UpToDate => ("up to date", None, None),
            Stage::Skipped(_) | Stage::Missing => ("skipped", None, self.stage.reason_for_skipping()),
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

/// What the fleet knows of a mount point.
#[derive(Clone, Default)]
struct Place {
    line: String,
    expected_until: Option<Instant>,
}

/// Each known mount point, if the caller may see the fleet.
async fn known_places(link: &Caller) -> Option<BTreeMap<String, Place>> {
    let mut places = BTreeMap::new();
    loop {
        let page = link.call(".broker/fleet", "list", Value::map([("offset", Value::Int(places.len() as i64))])).await;
        let before = places.len();
        for row in page.ok()?.field("rows")?.as_list()? {
            let mount_point = row.field("mountPoint")?.as_str()?;
            let line = row.field("line")?.as_str().unwrap_or(mount_point).to_owned();
            let since_last_change = Duration::from_secs(row.field("seconds")?.as_int()?.unsigned_abs());
            let expected_until = USUAL_RESTART.checked_sub(since_last_change).map(|left| Instant::now() + left);
            places.insert(mount_point.to_owned(), Place { line, expected_until });
        }
        if places.len() == before {
            return Some(places);
        }
    }
}

/// The paths that may be devices, by line. Those behind another broker count as being on one line.
async fn candidates(link: &Caller, wanted: &str) -> Result<BTreeMap<String, Vec<Target>>> {
    let places = known_places(link).await.unwrap_or_default();
    let paths = Paths::new([wanted]);
    let mut found = places.clone();
    found.retain(|mount_point, _| paths.contains(mount_point));

    // `**` would lead through every node of every device.
    if found.is_empty() || !wanted.contains("**") {
        let matches = Matches::of(link, wanted).await;
        if let Some((path, failure)) = matches.failed.first() {
            bail!("{path} cannot be listed: {failure}");
        }
        for path in matches.paths {
            let mount = places.iter().find(|(mount_point, _)| pattern::below(mount_point, &path).is_some());
            let line = mount.map(|(_, place)| place.line.clone()).unwrap_or_default();
            found.entry(path).or_insert(Place { line, expected_until: None });
        }
    }
    let mut by_line = BTreeMap::<_, Vec<_>>::new();
    for (path, Place { line, expected_until }) in found {
        let target = Target { path, line, version: None, wave: None, expected_until, stage: Stage::Waiting };
        by_line.entry(target.line.clone()).or_default().push(target);
    }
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
        let examine = async |mut targets: Vec<Target>| {
            for target in &mut targets {
                let device = Device { link, path: &target.path, image: &image, patience: options.patience };
                (target.version, target.stage) = device.examine().await;
            }
            targets
        };
        let mut by_line = join_all(candidates(link, pattern).await?.into_values().map(examine)).await;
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

    fn check_failures(&self) -> Result<()> {
        let targets = self.targets.borrow();
        for Target { path, stage, .. } in targets.iter() {
            if let Stage::Failed(why) = stage {
                let left = targets.iter().filter(|target| target.stage == Stage::Waiting).count();
                bail!("{path}: {why}; the update has stopped, with {left} more devices not begun");
            }
        }
        Ok(())
    }

    /// Fails if a device has, or if the image is for none.
    pub(crate) fn verdict(&self) -> Result<()> {
        self.check_failures()?;
        let targets = self.targets.borrow();
        let reasons: Option<Vec<_>> = targets.iter().map(|target| target.stage.reason_for_skipping()).collect();
        match reasons.as_deref() {
            Some([why, ..]) => bail!("the image suits no device that matches; {}: {why}", targets[0].path),
            _ => Ok(()),
        }
    }

    /// The devices that have begun are finished, and no other begins.
    pub(crate) fn stop(&self) {
        self.is_stopping.set(true);
    }

    pub(crate) async fn run(&self, link: &Caller, on_change: impl Fn(&Target)) -> Result<()> {
        self.check_failures()?;
        let mut wave = 1;
        while self.run_wave(link, wave, &on_change).await {
            wave += 1;
        }
        self.update_latecomers(link, wave, &on_change).await;
        self.verdict()
    }

    /// Returns whether there is such a wave.
    async fn run_wave(&self, link: &Caller, wave: usize, on_change: &impl Fn(&Target)) -> bool {
        let mut by_line = HashMap::<_, Vec<_>>::new();
        for (index, target) in self.targets.borrow().iter().enumerate().filter(|(_, it)| it.wave == Some(wave)) {
            by_line.entry(target.line.clone()).or_default().push(index);
        }
        join_all(by_line.values().map(|line| self.update_in_turn(link, line, on_change))).await;
        !by_line.is_empty()
    }

    /// Looks once more for each device that was missing. One that is back gets a wave of its own.
    async fn update_latecomers(&self, link: &Caller, mut wave: usize, on_change: &impl Fn(&Target)) {
        let count = self.targets.borrow().len();
        for index in (0..count).take_while(|_| !self.is_stopping.get()) {
            let mut target = self.targets.borrow()[index].clone();
            if target.stage != Stage::Missing {
                continue;
            }
            let device = Device { link, path: &target.path, image: &self.image, patience: self.options.patience };
            (target.version, target.stage) = device.examine_when_mounted(target.expected_until).await;
            match target.stage {
                Stage::Waiting => target.wave = Some(wave),
                Stage::Failed(_) => self.stop(),
                _ => {}
            }
            self.targets.borrow_mut()[index] = target;
            if self.run_wave(link, wave, on_change).await {
                wave += 1;
            }
        }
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
    let target = |stage| Target {
        path: String::new(),
        line: String::new(),
        version: None,
        wave: None,
        expected_until: None,
        stage,
    };
    let mut by_line = [vec![target(Stage::Waiting); 4], vec![target(Stage::UpToDate), target(Stage::Waiting)]];
    assign_waves(&mut by_line, 2);
    let waves = by_line.map(|line| Vec::from_iter(line.iter().map(|target| target.wave.unwrap_or(0))));
    assert_eq!(waves, [vec![1, 2, 3, 3], vec![0, 2]]);
}
