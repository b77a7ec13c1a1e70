//! Firmware updates over SHV's nodes `fwUpdate` and `fwStable`. The command runs a rollout by itself,
//! and the console has the broker run the same.

mod candidates;
mod examination;
mod image;
mod installation;
mod job;
#[cfg(feature = "console")]
pub(super) mod keys;
mod rollout;
#[cfg(feature = "console")]
mod service;
mod target;

pub(crate) use self::image::{Image, read_key_files};
pub(crate) use self::rollout::{Options, Phase, Rollout};
#[cfg(feature = "console")]
pub(super) use self::service::{CheckImage, ImageChecked, Updates};
pub(crate) use self::target::{Stage, Target};
