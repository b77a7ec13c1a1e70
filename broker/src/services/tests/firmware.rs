//! A board's slot for updates, and its bootloader.

use std::time::{Duration, Instant};

use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::framing::serial::Crc32;

use crate::services::update::Image;

pub(super) const KIND: &str = "pump";
pub(super) const OLD_VERSION: &str = "1.0.0";
pub(super) const NEW_VERSION: &str = "2.0.0";
const TRIAL_TIME: Duration = Duration::from_secs(20);

pub(super) fn image() -> Image {
    Image::unsigned((0..200).collect(), (2, 0, 0, 0), KIND)
}

#[derive(Default)]
pub(super) struct Firmware {
    slot: Vec<u8>,
    is_new: bool,
    trial_ends_at: Option<Instant>,
    pub(super) writes: usize,
}

impl Firmware {
    pub(super) fn version(&self) -> &'static str {
        if self.is_new { NEW_VERSION } else { OLD_VERSION }
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.trial_ends_at.is_none()
    }

    pub(super) fn has_failed_trial(&self, now: Instant) -> bool {
        self.trial_ends_at.is_some_and(|end| end <= now)
    }

    pub(super) fn boot(&mut self, now: Instant) {
        if self.trial_ends_at.take().is_some() {
            self.is_new = false;
        } else if self.slot == image().bytes() {
            (self.is_new, self.trial_ends_at) = (true, Some(now + TRIAL_TIME));
        }
        self.slot.clear();
    }

    /// `None` for a request that it does not take.
    pub(super) fn answer(&mut self, path: &str, method: &str, param: Raw<'_>) -> Option<Value> {
        Some(match (path, method) {
            ("fwStable", "get") => self.is_confirmed().into(),
            ("fwStable", "confirm") => {
                self.trial_ends_at = None;
                Value::Null
            }
            ("fwUpdate", "stat") => "i{0:0,1:1000,2:1,5:64}".parse().unwrap(),
            ("fwUpdate", "write") => {
                let (offset, bytes) = param.decode::<(u32, Raw<'_>)>().unwrap();
                self.writes += 1;
                self.slot.get(..offset as usize)?;
                self.slot.truncate(offset as usize);
                self.slot.extend(bytes.as_blob().unwrap());
                Value::Null
            }
            ("fwUpdate", "crc") => {
                let mut crc = Crc32::new();
                crc.update(&self.slot);
                Value::UInt(crc.value().into())
            }
            _ => return None,
        })
    }
}
