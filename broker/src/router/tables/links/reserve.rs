//! Room for signals beyond a service's budget. A device that floods the queue soon uses up its part, so the
//! signals of quieter devices still get in.

use std::sync::Arc;

use foldhash::HashMap;

use crate::router::message::LinkId;

const OF_A_DEVICE: usize = 64 * 1024;
const OF_A_USER: usize = 1 << 20;
const IN_ALL: usize = 4 << 20;
const LARGEST_SIGNAL: usize = 128 * 1024;

/// The parts are handed out anew each time that the service has read all that waited for it.
#[derive(Default)]
pub(super) struct Reserve {
    /// The position in the queue at which that is next the case.
    renewed_at: u64,
    total: usize,
    by_device: HashMap<LinkId, usize>,
    by_user: HashMap<Arc<str>, usize>,
}

impl Reserve {
    /// `read` and `queued` are the positions up to which the queue has been read and filled.
    pub(super) fn renew_if_due(&mut self, read: u64, queued: u64) {
        if read >= self.renewed_at {
            *self = Self { renewed_at: queued, ..Self::default() };
        }
    }

    /// Returns whether there is room for a signal of this size.
    pub(super) fn take(&mut self, device: LinkId, user: impl FnOnce() -> Arc<str>, size: usize) -> bool {
        let of_device = self.by_device.get(&device).copied().unwrap_or(0);
        if of_device >= OF_A_DEVICE || self.total >= IN_ALL || size > LARGEST_SIGNAL {
            return false;
        }
        let user = user();
        let of_user = self.by_user.get(&user).copied().unwrap_or(0);
        if of_user >= OF_A_USER {
            return false;
        }
        self.total += size;
        self.by_device.insert(device, of_device + size);
        self.by_user.insert(user, of_user + size);
        true
    }
}
