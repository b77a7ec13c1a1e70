//! Firmware updates over SHV's nodes `fwUpdate` and `fwStable`. The command runs a rollout by itself,
//! and the console has the broker run the same.

mod device;
mod image;
#[cfg(feature = "console")]
pub(super) mod node;
mod rollout;

pub(crate) use self::image::{Image, read_key_files};
pub(crate) use self::rollout::{Options, Rollout, Stage, Target};
