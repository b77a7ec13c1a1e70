//! Plays a fuzzer's script of connections, messages and time against the router.

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;
use shvhub_chainpack::{Value, Writer};
use shvhub_protocol::Envelope;
use shvhub_protocol::framing::{block, serial};

use super::{Action, LinkId, Listener, Now, Origin, Router};
use crate::auth::Admission;
use crate::config::Config;

const CONFIG: &str = r#"
    user.root = { password = "", role = "root" }
    role.root = { access.su = "**:*", mountPoints = "*" }
    autosetup = [{ deviceId = "n*", mountPoint = "a/n%i" }, { mountPoint = "a/%d" }]
    limits = { messageSize = 1024, queueSize = 1024, totalQueueSize = 8192, clients = 3, subscriptions = 4, openCalls = 8 }
"#;
const PATHS: [&str; 8] = ["", "a", "a/b", "a/n/x", ".app", ".broker", ".broker/currentClient", ".broker/client/1"];
const METHODS: [&str; 12] = [
    "ls",
    "dir",
    "hello",
    "login",
    "revokeToken",
    "subscribe",
    "unsubscribe",
    "clientInfo",
    "disconnectClient",
    "lines",
    "info",
    "chng",
];

fn payload(kind: u8, choice: usize, bytes: &[u8]) -> Vec<u8> {
    let mut out = Writer::new(Vec::new());
    let param = Value::from_chainpack(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned().into());
    let (path, method, id) = (PATHS[choice % 8], METHODS[choice / 8 % 12], choice as i64 / 128);
    let head = Envelope::begin(&mut out);
    match kind {
        0 => {
            let login = [("type", "PLAIN"), ("user", "root"), ("password", "")].map(|(key, text)| (key, text.into()));
            let place = [("deviceId", "b".into()), ("deviceId", "n".into()), ("mountPoint", param), ("", Value::Null)];
            let device = Value::map([place[choice % 4].clone()]);
            let options = Value::map([("device", device), ("session", (choice & 4 != 0).into())]);
            head.request_id(id)
                .method("login")
                .param(&Value::map([("login", Value::map(login)), ("options", options)]));
        }
        1 => head.request_id(id).path(path).method(method).param(&param),
        2 => head.request_id(id).callers(&[choice as i64 % 8]).result(&param),
        3 => head.path(path).method(method).param(&param),
        4 => head.request_id(id).path(path).method(method).abort(true),
        _ => return bytes.into(),
    }
    out.into_sink()
}

/// Each step is an operation with its link, a choice, and bytes.
pub fn fuzz_router(script: &[(u8, u8, &[u8])]) {
    static PARSED: LazyLock<Arc<Config>> = LazyLock::new(|| Arc::new(Config::parse(CONFIG, Path::new("")).unwrap()));
    let mut now = Now { monotonic: Instant::now(), wall_ms: 1_700_000_000_000 };
    let mut router = Router::new(PARSED.clone(), Default::default(), StdRng::seed_from_u64(0), 100, now);
    let (mut links, mut saving) = ([LinkId::default(); 4], false);
    for &(operation, choice, bytes) in script {
        let (slot, kind) = (usize::from(operation % 4), operation / 4 % 12);
        let is_line = slot == 0;
        if !router.link_ids().contains(&links[slot]) {
            let listener = Listener::new(slot.to_string(), Admission::Credentials);
            let listener = if is_line { listener.at_speed(100) } else { listener };
            links[slot] = router.open(Origin::new(Arc::new(listener), None), now);
        }
        let link = links[slot];
        match kind {
            0..6 => {
                let mut frame = payload(kind, choice.into(), bytes);
                let length = frame.len();
                frame.resize(serial::max_frame_size(length), 0);
                let size = if is_line { serial::frame_in_place } else { block::frame_in_place }(&mut frame, length);
                router.receive_all(link, &frame[..size.unwrap()], now);
            }
            6 => router.receive_all(link, bytes, now),
            7 => router.closed(link, "", now),
            8 => {
                now.monotonic += Duration::from_millis(u64::from(choice).pow(2) * 4);
                router.tick(now.monotonic, now);
            }
            9 if std::mem::take(&mut saving) => {
                router.saved(if choice < 200 { Ok(()) } else { Err("full".into()) }, now)
            }
            _ => router.written(link, router.first_output(link).len().min(usize::from(choice) * 8), now),
        }
        router.finish_chores(now);
        while let Some(action) = router.next_action() {
            saving |= matches!(action, Action::Save(_));
        }
        router.take_with_new_output(&mut Vec::new());
        router.check_invariants();
    }
    links.into_iter().for_each(|link| router.closed(link, "", now));
    router.finish_chores(now);
    router.check_invariants();
}
