//! Finding out which version runs on a device and what there is to do. It changes nothing.

use std::time::{Duration, Instant};

use shvhub_chainpack::{Raw, Value};

use super::image::Image;
use super::job::{Next, Question, is_true, text_of};
use super::target::Stage;
use crate::client::file::Stat;
use crate::client::{self, Answer, Failure, Timeout};

/// How often a device that is busy is asked, and the pause between.
const TRIES: usize = 5;
const PAUSE_WHEN_BUSY: Duration = Duration::from_secs(1);
const LOOK_AGAIN: Duration = Duration::from_millis(250);

enum Step {
    AppName,
    DeviceName { app_name: String },
    Stable,
    Version { is_confirmed: bool },
    Stat,
}

pub(super) struct Examination {
    step: Step,
    /// Until when a device that is missing is waited for.
    expected_until: Option<Instant>,
    busy_answers: usize,
    version: Option<String>,
}

impl Examination {
    pub(super) fn new(expected_until: Option<Instant>) -> Self {
        Self { step: Step::AppName, expected_until, busy_answers: 0, version: None }
    }

    /// What runs on the device, if it is of the right kind.
    pub(super) fn version(&self) -> Option<&str> {
        self.version.as_deref()
    }

    pub(super) fn question(&self) -> Question {
        let (node, method) = match self.step {
            Step::AppName => (".app", "name"),
            Step::DeviceName { .. } => (".device", "name"),
            Step::Stable => ("fwStable", "get"),
            Step::Version { .. } => (".app", "version"),
            Step::Stat => ("fwUpdate", "stat"),
        };
        Question { node, method, param: Value::Null, timeout: Timeout::QUICK }
    }

    fn go_to(&mut self, step: Step) -> Next {
        self.step = step;
        Next::Ask
    }

    pub(super) fn on_answer(&mut self, answer: Answer<'_>, image: &Image, now: Instant) -> Next {
        let result = match answer {
            Ok(result) => result,
            Err(failure) if failure.is_not_found() && matches!(self.step, Step::AppName | Step::DeviceName { .. }) => {
                Raw::NULL
            }
            Err(failure) => return self.on_failure(&failure),
        };
        match &self.step {
            Step::AppName => match text_of(result) {
                Some(name) if image.is_for(&name) => self.go_to(Step::Stable),
                Some(app_name) => self.go_to(Step::DeviceName { app_name }),
                None if self.expected_until.is_some_and(|until| now < until) => Next::AskAfter(LOOK_AGAIN),
                None => Next::Done(Stage::Missing),
            },
            Step::DeviceName { .. } if text_of(result).is_some_and(|name| image.is_for(&name)) => {
                self.go_to(Step::Stable)
            }
            Step::DeviceName { app_name } => Next::Done(Stage::Skipped(format!("the image is not for {app_name:?}"))),
            Step::Stable => self.go_to(Step::Version { is_confirmed: is_true(result) }),
            &Step::Version { is_confirmed } => match self.version.insert(text_of(result).unwrap_or_default()) {
                version if !image.is_version(version) => self.go_to(Step::Stat),
                _ if is_confirmed => Next::Done(Stage::UpToDate),
                _ => Next::Done(Stage::Waiting),
            },
            Step::Stat => Next::Done(match (client::decode(result).ok().and_then(Stat::new), image.bytes().len()) {
                (None, _) => Stage::Failed("fwUpdate is no file".into()),
                (Some(stat), needed) if stat.size() < needed => {
                    Stage::Failed(format!("its slot holds {} bytes, and the image has {needed}", stat.size()))
                }
                _ => Stage::Waiting,
            }),
        }
    }

    fn on_failure(&mut self, failure: &Failure) -> Next {
        self.busy_answers += 1;
        if failure.is_transient() && !matches!(failure, Failure::NoAnswer(_)) && self.busy_answers < TRIES {
            return Next::AskAfter(PAUSE_WHEN_BUSY);
        }
        let Question { node, method, .. } = self.question();
        Next::Done(match self.step {
            // Such a device says nothing against the image, so it must not keep that from the others.
            _ if failure.is_transient() => Stage::Unreachable(format!("{node}:{method}: {failure}")),
            Step::AppName | Step::DeviceName { .. } => Stage::Unreachable(format!("{node}:{method}: {failure}")),
            Step::Stable | Step::Version { .. } => {
                Stage::Failed(format!("it takes no updates: {node}:{method}: {failure}"))
            }
            Step::Stat => Stage::Failed(format!("fwUpdate:stat, which needs the level srv: {failure}")),
        })
    }
}
