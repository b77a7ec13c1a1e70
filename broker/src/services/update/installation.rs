//! The update of one device. Each step can be repeated, so it can be begun anew after any interruption.

use std::time::{Duration, Instant};

use shvhub_chainpack::Value;

use super::image::Image;
use super::job::{Next, Question, is_true, text_of};
use super::target::Stage;
use crate::client::file::{self, Stat};
use crate::client::{self, Answer, Failure, Timeout};
use crate::router::Interruption;

const LOOK_AGAIN: Duration = Duration::from_millis(250);
/// A request to a device that is just restarting is lost without an error.
const LOOK_TIME: Duration = Duration::from_secs(3);
/// How often the transfer is begun, since a device that restarts has to get it from the start.
const TRANSFERS: usize = 3;
/// How often one request of a transfer is made.
const TRIES: usize = 3;
/// For so long after the request to restart, the old version may be that of a device which has yet to do so.
const RESTART_TIME: Duration = Duration::from_secs(10);

/// What the device is waited for.
#[derive(Clone, Copy)]
enum Goal {
    /// Other firmware that is on trial goes back by itself.
    Ready,
    Back {
        reset_at: Instant,
    },
    Confirmed,
}

/// Looking at the device again and again, until it is mounted and runs firmware that meets the goal.
struct Wait {
    goal: Goal,
    deadline: Instant,
    was_away: bool,
    last_seen_on_trial: Option<String>,
    /// What `fwStable:get` has just said. It is asked before the version, so that firmware which goes back between
    /// the two calls cannot pass for new and confirmed.
    is_confirmed: Option<bool>,
}

enum Step {
    Wait(Wait),
    Stat,
    Write { offset: usize, size: usize },
    Crc { span: usize },
    Reset,
    Confirm,
}

pub(super) struct Installation {
    step: Step,
    /// How long the device may be away.
    max_absence: Duration,
    transfers_left: usize,
    tries_left: usize,
    stage: Stage,
}

fn failed(reason: impl Into<String>) -> Next {
    Next::Done(Stage::Failed(reason.into()))
}

impl Wait {
    fn new(goal: Goal, deadline: Instant) -> Self {
        Self { goal, deadline, was_away: false, last_seen_on_trial: None, is_confirmed: None }
    }

    fn is_met_by(&self, is_new: bool, is_confirmed: bool, now: Instant) -> bool {
        match self.goal {
            Goal::Ready => is_confirmed || is_new,
            Goal::Back { reset_at } => self.was_away || is_new || now > reset_at + RESTART_TIME,
            Goal::Confirmed => true,
        }
    }

    fn look_again(&self, max_absence: Duration, now: Instant) -> Next {
        if now + LOOK_AGAIN < self.deadline {
            return Next::AskAfter(LOOK_AGAIN);
        }
        let what = match self.goal {
            Goal::Ready => "become ready",
            Goal::Back { .. } => "come back",
            Goal::Confirmed => "answered after its confirmation",
        };
        let cause = self
            .last_seen_on_trial
            .as_ref()
            .map(|version| format!(", and was last seen with version {version} on trial"));
        failed(format!(
            "it has not {what} within {}{}",
            humantime::format_duration(max_absence),
            cause.unwrap_or_default()
        ))
    }
}

impl Installation {
    pub(super) fn new(max_absence: Duration, now: Instant) -> Self {
        let step = Step::Wait(Wait::new(Goal::Ready, now + max_absence));
        Self { step, max_absence, transfers_left: TRANSFERS, tries_left: TRIES, stage: Stage::Waiting }
    }

    pub(super) fn stage(&self) -> &Stage {
        &self.stage
    }

    /// Whether the device would keep its firmware if it were left as it is.
    pub(super) fn may_be_abandoned(&self) -> bool {
        matches!(self.stage, Stage::Waiting | Stage::Sending(_))
    }

    pub(super) fn question(&self, image: &Image) -> Question {
        let within = |time| Timeout { silence: time, total: time };
        let look = within(LOOK_TIME.max(self.max_absence / 20));
        let (node, method, param, timeout) = match self.step {
            Step::Wait(Wait { is_confirmed: None, .. }) => ("fwStable", "get", Value::Null, look),
            Step::Wait(_) => (".app", "version", Value::Null, look),
            Step::Stat => ("fwUpdate", "stat", Value::Null, Timeout::QUICK),
            Step::Write { offset, size } => {
                let piece = &image.bytes()[offset..image.bytes().len().min(offset + size)];
                ("fwUpdate", "write", file::piece(offset, piece), Timeout::USUAL)
            }
            Step::Crc { span } => {
                let param = file::crc_spans(image.bytes()).nth(span).map(|span| span.param());
                ("fwUpdate", "crc", param.into(), Timeout::USUAL)
            }
            Step::Reset => (".device", "reset", Value::Null, within(LOOK_TIME)),
            Step::Confirm => ("fwStable", "confirm", Value::Null, Timeout::USUAL),
        };
        Question { node, method, param, timeout }
    }

    fn go_to(&mut self, step: Step) -> Next {
        match step {
            Step::Write { offset, .. } => self.stage = Stage::Sending(offset),
            Step::Reset => self.stage = Stage::Restarting,
            Step::Confirm => self.stage = Stage::Confirming,
            _ => {}
        }
        (self.step, self.tries_left) = (step, TRIES);
        Next::Ask
    }

    fn wait_for(&mut self, goal: Goal, now: Instant) -> Next {
        self.go_to(Step::Wait(Wait::new(goal, now + self.max_absence)))
    }

    pub(super) fn on_answer(&mut self, answer: Answer<'_>, image: &Image, now: Instant) -> Next {
        match (&self.step, answer) {
            (Step::Wait(_), answer) => self.on_look(answer, image, now),
            // A device can restart before its answer is out.
            (Step::Reset, Err(failure)) if !failure.is_transient() => {
                failed(format!("it cannot be restarted: .device:reset: {failure}"))
            }
            (Step::Reset, Err(failure @ Failure::Refused { .. })) => {
                self.repeat().unwrap_or_else(|| failed(format!("it cannot be restarted: .device:reset: {failure}")))
            }
            (Step::Reset, _) => self.wait_for(Goal::Back { reset_at: now }, now),
            // It may have confirmed, which it can tell when it is back.
            (Step::Confirm, Err(Failure::Interrupted { cause: Interruption::DeviceLeft, .. })) => {
                self.wait_for(Goal::Confirmed, now)
            }
            (Step::Confirm, Err(failure)) => {
                let repeated = failure.is_transient().then(|| self.repeat()).flatten();
                repeated.unwrap_or_else(|| failed(format!("the new firmware cannot be confirmed: {failure}")))
            }
            (Step::Confirm, Ok(_)) => self.wait_for(Goal::Confirmed, now),

            (_, Err(failure)) => {
                let repeated = failure.is_transient().then(|| self.repeat()).flatten();
                repeated.unwrap_or_else(|| self.on_transfer_failed(&failure.to_string(), now))
            }
            (Step::Stat, Ok(stat)) => match client::decode(stat).ok().and_then(Stat::new) {
                Some(stat) => self.go_to(Step::Write { offset: 0, size: stat.write_size() }),
                None => self.on_transfer_failed("fwUpdate is no file", now),
            },
            // One piece at a time, so that the device's other traffic has its turns.
            (&Step::Write { offset, size }, Ok(_)) if offset + size < image.bytes().len() => {
                self.go_to(Step::Write { offset: offset + size, size })
            }
            (Step::Write { .. }, Ok(_)) => self.go_to(Step::Crc { span: 0 }),
            (&Step::Crc { span }, Ok(crc)) => {
                let mut spans = file::crc_spans(image.bytes()).skip(span);
                if !spans.next().is_some_and(|span| span.matches(&client::decode(crc).unwrap_or_default())) {
                    return self.on_transfer_failed("the CRC of what has arrived is wrong", now);
                }
                self.go_to(if spans.next().is_some() { Step::Crc { span: span + 1 } } else { Step::Reset })
            }
        }
    }

    /// `None` if the request has been made often enough. The pause grows, as a device may be busy for a while.
    fn repeat(&mut self) -> Option<Next> {
        self.tries_left -= 1;
        (self.tries_left > 0).then(|| Next::AskAfter(LOOK_AGAIN * 8_u32.pow((TRIES - 1 - self.tries_left) as u32)))
    }

    fn on_transfer_failed(&mut self, cause: &str, now: Instant) -> Next {
        if self.transfers_left == 0 {
            return failed(format!("the transfer has failed: {cause}"));
        }
        self.wait_for(Goal::Ready, now);
        Next::AskAfter(LOOK_AGAIN)
    }

    fn on_look(&mut self, answer: Answer<'_>, image: &Image, now: Instant) -> Next {
        let Step::Wait(wait) = &mut self.step else { return Next::Ask };
        let (is_confirmed, version) = match (wait.is_confirmed.take(), answer) {
            (_, Err(failure)) => {
                // A device that says it is busy has not been away.
                wait.was_away |= !(failure.is_transient() && matches!(failure, Failure::Refused { .. }));
                return wait.look_again(self.max_absence, now);
            }
            (None, Ok(stable)) => {
                wait.is_confirmed = Some(is_true(stable));
                return Next::Ask;
            }
            (Some(is_confirmed), Ok(version)) => (is_confirmed, text_of(version).unwrap_or_default()),
        };
        let is_new = image.is_version(&version);
        if !wait.is_met_by(is_new, is_confirmed, now) {
            wait.last_seen_on_trial = (!is_confirmed).then_some(version);
            return wait.look_again(self.max_absence, now);
        }
        match wait.goal {
            Goal::Confirmed if is_new && is_confirmed => Next::Done(Stage::Updated),
            Goal::Confirmed if is_new => {
                failed(format!("version {version} is still on trial, and goes back when that ends"))
            }
            Goal::Confirmed => failed(format!("it has gone back to version {version}")),
            _ if is_new => self.go_to(Step::Confirm),
            Goal::Ready => {
                self.transfers_left -= 1;
                self.go_to(Step::Stat)
            }
            Goal::Back { .. } if is_confirmed => {
                failed(format!("it is back with version {version}: the new firmware was refused, or failed its trial"))
            }
            Goal::Back { .. } => failed(format!(
                "the new firmware gives its version as {version}, but the image was signed as {}; \
                 it is not confirmed, and goes back when its trial ends",
                image.version()
            )),
        }
    }
}
