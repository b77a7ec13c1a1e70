//! Reading both clocks at once.

use std::time::{Instant, SystemTime, UNIX_EPOCH};

use crate::router::Now;

pub(crate) fn now() -> Now {
    let wall_ms = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64);
    Now { monotonic: Instant::now(), wall_ms }
}
