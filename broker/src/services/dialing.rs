//! What the bridges' connections to their servers have in common.

use std::time::Duration;

use crate::config::BridgeSettings;

/// Keeps many gateways from all coming back at the same moment.
pub(super) fn with_jitter(pause: Duration) -> Duration {
    pause.mul_f64(rand::random_range(0.5..1.0))
}

/// What a bridge's certificates hold. When that changes, a reload starts the bridge anew.
pub(super) fn read_tls_files(settings: &BridgeSettings) -> Vec<Option<Vec<u8>>> {
    let files = settings.tls().into_iter().flat_map(|tls| {
        [tls.ca.as_ref(), tls.crl.as_ref(), tls.identity.as_ref().map(|(cert, _)| cert)].into_iter().flatten()
    });
    files.map(|path| std::fs::read(path).ok()).collect()
}
