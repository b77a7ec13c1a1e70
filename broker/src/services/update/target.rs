//! One device of a rollout, and how far it has come.

use std::collections::VecDeque;
use std::time::Instant;

use shvhub_chainpack::Value;

const NOT_MOUNTED: &str = "no device is mounted here";
const NOT_ALLOWED: &str = "it does not tell its name, or you have no right to ask it";
const NOT_MOUNTED_OR_ALLOWED: &str = "no device is mounted here, or you have no right to ask it";
/// Much of a reason can be a device's own text.
const MAX_REASON: usize = 500;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    UpToDate,
    /// With the reason.
    Skipped(String),
    Missing,
    /// It gives no answer from which to tell whether the image is for it.
    Unreachable(String),
    Waiting,
    /// So many bytes are there.
    Sending(usize),
    Restarting,
    Confirming,
    Updated,
    Failed(String),
}

pub(crate) struct Target {
    pub(super) path: String,
    /// Devices that share this are updated one after the other.
    pub(super) line: String,
    /// What it ran before.
    pub(super) version: Option<String>,
    /// From 1, for those that are to be updated.
    pub(super) wave: Option<usize>,
    /// Until when it is waited for, if it is missing.
    pub(super) expected_until: Option<Instant>,
    /// What the fleet said when the plan was made, if that knows it and could be asked.
    pub(super) was_online: Option<bool>,
    stage: Stage,
}

impl Target {
    pub(super) fn new(path: String, line: String) -> Self {
        Self { path, line, version: None, wave: None, expected_until: None, was_online: None, stage: Stage::Waiting }
    }

    pub(crate) fn path(&self) -> &str {
        &self.path
    }

    pub(crate) fn stage(&self) -> &Stage {
        &self.stage
    }

    pub(super) fn set_stage(&mut self, mut stage: Stage) {
        if let Stage::Skipped(reason) | Stage::Unreachable(reason) | Stage::Failed(reason) = &mut stage {
            reason.truncate(reason.floor_char_boundary(MAX_REASON));
        }
        self.stage = stage;
    }

    pub(super) fn reason_for_skipping(&self) -> Option<&str> {
        match &self.stage {
            Stage::Skipped(reason) | Stage::Unreachable(reason) => Some(reason),
            Stage::Missing => Some(match self.was_online {
                Some(true) => NOT_ALLOWED,
                Some(false) => NOT_MOUNTED,
                None => NOT_MOUNTED_OR_ALLOWED,
            }),
            _ => None,
        }
    }

    pub(crate) fn describe(&self, image_size: usize) -> Value {
        let (state, percent, detail) = match &self.stage {
            Stage::UpToDate => ("up to date", None, None),
            Stage::Skipped(_) | Stage::Missing | Stage::Unreachable(_) => ("skipped", None, self.reason_for_skipping()),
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

/// The places of these targets, in one queue for each line.
pub(super) fn by_line(targets: &[Target], is_wanted: impl Fn(&Target) -> bool) -> Vec<VecDeque<usize>> {
    let mut lines = std::collections::BTreeMap::<_, VecDeque<_>>::new();
    for (index, target) in targets.iter().enumerate().filter(|(_, target)| is_wanted(target)) {
        lines.entry(&target.line).or_default().push_back(index);
    }
    lines.into_values().collect()
}

/// Takes the lines in turn, so that each wave has as many of them as it can.
pub(super) fn assign_waves(targets: &mut [Target], wave_size: usize) {
    let mut lines = VecDeque::from(by_line(targets, |target| target.stage == Stage::Waiting));
    let mut count = 0_usize;
    while let Some(mut line) = lines.pop_front() {
        if let Some(index) = line.pop_front() {
            targets[index].wave = Some(1 + count.div_ceil(wave_size));
            count += 1;
            lines.push_back(line);
        }
    }
}

#[test]
fn one_device_goes_first_and_each_wave_spreads_over_the_lines() {
    let mut targets = ["a", "a", "a", "a", "b", "b"].map(|line| Target::new(String::new(), line.into()));
    targets[4].set_stage(Stage::UpToDate);
    assign_waves(&mut targets, 2);
    assert_eq!(targets.map(|target| target.wave.unwrap_or(0)), [1, 2, 3, 3, 0, 2]);
}
