//! What examining a device and updating it have in common: one question at a time, until there is an outcome.

use std::time::{Duration, Instant};

use shvhub_chainpack::{Raw, Value};

use super::examination::Examination;
use super::image::Image;
use super::installation::Installation;
use super::target::Stage;
use crate::client::{Answer, Timeout};

/// A name or a version comes from the device, and goes into tables and logs.
const MAX_TEXT: usize = 200;

/// A call to one of the device's nodes.
pub(super) struct Question {
    pub(super) node: &'static str,
    pub(super) method: &'static str,
    pub(super) param: Value,
    pub(super) timeout: Timeout,
}

pub(super) enum Next {
    Ask,
    AskAfter(Duration),
    Done(Stage),
}

pub(super) enum Job {
    Examine(Examination),
    Install(Installation),
}

impl Job {
    pub(super) fn question(&self, image: &Image) -> Question {
        match self {
            Self::Examine(examination) => examination.question(),
            Self::Install(installation) => installation.question(image),
        }
    }

    pub(super) fn on_answer(&mut self, answer: Answer<'_>, image: &Image, now: Instant) -> Next {
        match self {
            Self::Examine(examination) => examination.on_answer(answer, image, now),
            Self::Install(installation) => installation.on_answer(answer, image, now),
        }
    }
}

pub(super) fn text_of(result: Raw<'_>) -> Option<String> {
    result.as_str().map(|text| text[..text.floor_char_boundary(MAX_TEXT)].into())
}

/// `fwStable:get` gives an Int or a Bool.
pub(super) fn is_true(result: Raw<'_>) -> bool {
    result.as_int() == Some(1) || result.as_bool() == Some(true)
}
