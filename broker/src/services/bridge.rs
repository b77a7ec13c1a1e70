//! What the bridges to MQTT and to NATS have in common.

use std::time::Duration;

use tokio::sync::watch;

use crate::config::{BridgeSettings, Config};
use crate::pattern;
use crate::router::Service;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// `signals` are the `METHOD:SIGNAL` that it subscribes to at each exported path.
pub(super) fn service(name: &'static str, settings: &BridgeSettings, signals: &[&str]) -> Service {
    let of_path = |path: &String| Vec::from_iter(signals.iter().map(|signal| format!("{path}:{signal}")));
    let subscriptions = settings.export.iter().flat_map(of_path).collect();
    Service { name, roles: Some(settings.roles.clone()), subscriptions, ..Service::default() }
}

/// The pause after so many failed tries. Jitter keeps many gateways from all coming back at the same moment.
pub(super) fn pause_after(failures: usize) -> Duration {
    LONGEST_PAUSE.min(FIRST_PAUSE * (1 << failures.min(8))).mul_f64(rand::random_range(0.5..1.0))
}

/// Returns when a reload has brought something that the bridge has to start anew for, or the broker has stopped.
pub(super) async fn outdated<T: PartialEq>(
    config: &mut watch::Receiver<std::sync::Arc<Config>>,
    pick: impl Fn(&Config) -> T,
) {
    let before = pick(&config.borrow());
    config.wait_for(|config| pick(config) != before).await.ok();
}

/// What a reload can change for a bridge without touching its table: its rights, and its TLS files.
pub(super) fn circumstances(settings: &BridgeSettings, config: &Config) -> impl PartialEq + use<> {
    let rules = settings.roles.iter().map(|role| config.roles.get(role).map(|role| role.access.clone()));
    let files = settings.tls().into_iter().flat_map(|tls| {
        [tls.ca.as_ref(), tls.crl.as_ref(), tls.identity.as_ref().map(|(cert, _)| cert)].into_iter().flatten()
    });
    (Vec::from_iter(rules), Vec::from_iter(files.map(|path| std::fs::read(path).ok())))
}

/// Every client may call these, but there they would change the bridge's own session.
pub(super) fn is_own_session(path: &str) -> bool {
    [".broker/currentClient", ".broker/app"].iter().any(|node| pattern::below(node, path.trim_matches('/')).is_some())
}

/// Writes each byte of a letter that `is_special` takes as `%XX`, and so too `%` and what cannot be printed.
pub(super) fn push_escaped(out: &mut String, name: &str, is_special: impl Fn(char) -> bool) {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && byte != b'%' && !is_special(byte.into());
    if name.bytes().all(is_plain) {
        return out.push_str(name);
    }
    for letter in name.chars() {
        // MQTT servers close the connection at a Unicode non-character.
        let is_non_character = (0xfdd0..=0xfdef).contains(&u32::from(letter)) || u32::from(letter) & 0xfffe == 0xfffe;
        if letter == '%' || letter.is_control() || is_non_character || is_special(letter) {
            out.extend(letter.encode_utf8(&mut [0; 4]).bytes().map(|byte| format!("%{byte:02X}")));
        } else {
            out.push(letter);
        }
    }
}
