//! The result of `.broker:lines`.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use shvhub_chainpack::Value;
use shvhub_protocol::rs485::{Counts, DeviceStatus, Status};

use crate::router::tables::{Line, Lines, Link, Links, Session, Sessions};
use crate::url::Window;

/// With no frame ever, a few bytes are suspicious; after one, it takes more than a boot message.
const NOISE_BEFORE_ANY_FRAME: u64 = 8;
const NOISE_AFTER_A_FRAME: u64 = 256;
/// Longer than a board takes to boot and to repeat its `hello`.
const SUSPICIOUS_SILENCE: Duration = Duration::from_secs(10);

type Fields = Vec<(&'static str, Value)>;

pub(super) fn describe_all(lines: &Lines, links: &Links, sessions: &Sessions, now: Instant) -> Value {
    let describe = |(name, line): (&str, &Line)| {
        let mut fields = match &line.bus {
            Some(status) => {
                let on_bus = links.on_bus(name).filter_map(|(link, uid)| Some((uid, sessions.get(link)?)));
                describe_bus(line, status, &on_bus.collect())
            }
            None => {
                describe_serial(line, line.link.map(|id| &links[id]), line.link.and_then(|id| sessions.get(id)), now)
            }
        };
        fields.extend([("line", name.into()), ("lowLatency", line.port.low_latency.into())]);
        fields.extend(numbers([
            ("opened", line.times_opened),
            ("settingsRestored", line.port.settings_restored),
            ("portOverruns", line.port.overruns),
        ]));
        Value::map(fields)
    };
    lines.iter().map(describe).collect()
}

fn numbers<const N: usize>(counts: [(&'static str, u64); N]) -> [(&'static str, Value); N] {
    counts.map(|(name, count)| (name, Value::Int(count as i64)))
}

fn describe_peer(state: &str, problem: Option<&str>, session: Option<&Session>) -> Fields {
    vec![
        ("state", state.into()),
        ("problem", problem.into()),
        ("clientId", session.map(|session| session.client).into()),
        ("mountPoint", session.and_then(|session| session.mount_point.as_deref()).into()),
    ]
}

fn describe_serial(line: &Line, link: Option<&Link>, session: Option<&Session>, now: Instant) -> Fields {
    let (state, problem) = match link {
        None if line.is_released => ("released", line.problem.as_deref()),
        None => ("down", line.problem.as_deref()),
        Some(link) if session.is_none() => ("waiting", why_waiting(line, link, now)),
        Some(link) => ("online", why_unhealthy(line, link, now)),
    };
    let mut fields = describe_peer(state, problem, session);

    let pacer = link.and_then(Link::pacer);
    let window = match pacer.map(|pacer| pacer.window()) {
        Some(Window::Bytes(bytes)) => Value::Int(bytes as i64),
        _ => Value::Null,
    };
    let speed = link.and_then(|link| link.origin().listener.line_bytes_per_second);
    fields.extend([("window", window), ("bytesPerSecond", speed.map(|speed| speed as i64).into())]);

    let traffic = link.map_or(&line.traffic, Link::traffic);
    let losses = pacer.map(|pacer| pacer.losses(pacer.is_stuck(now))).unwrap_or_default();
    fields.extend(numbers([
        ("bytesIn", traffic.bytes_in),
        ("bytesOut", traffic.bytes_out),
        ("framesIn", traffic.frames_in),
        ("framesOut", traffic.frames_out),
        ("crcErrors", traffic.crc_errors),
        ("brokenFrames", traffic.broken_frames),
        ("noiseBytes", traffic.noise_bytes),
        ("unansweredCalls", traffic.unanswered_calls + losses.unanswered_calls),
        ("overruns", traffic.overruns + losses.overruns),
    ]));
    fields
}

fn why_waiting<'a>(line: &'a Line, link: &Link, now: Instant) -> Option<&'a str> {
    let too_much = if link.traffic().frames_in == 0 { NOISE_BEFORE_ANY_FRAME } else { NOISE_AFTER_A_FRAME };
    if link.traffic().bytes_since_frame >= too_much {
        return Some("only noise arrives: check the baud rate and the wiring");
    }
    let silence = (link.last_byte() + SUSPICIOUS_SILENCE <= now).then_some(
        "nothing arrives: check the wiring, that the firmware runs, and whether the board needs `dtr` or `rts` set",
    );
    line.join_problem("").or(line.port.warning.as_deref()).or(silence)
}

fn why_unhealthy<'a>(line: &'a Line, link: &Link, now: Instant) -> Option<&'a str> {
    if link.pacer().is_some_and(|pacer| pacer.is_stuck(now)) {
        return Some("the device has stopped answering");
    }
    let overruns = link.pacer().is_some_and(|pacer| pacer.has_overrun_lately(now)).then_some(
        "the device has passed over calls; unless they just take long, its receive buffer is smaller than the `window`, or the wire is noisy",
    );
    line.join_problem("").or(overruns).or(line.port.warning.as_deref())
}

/// `sessions` is by unique ID.
fn describe_bus(line: &Line, status: &Status, sessions: &HashMap<&str, &Session>) -> Fields {
    let describe_device = |device: &DeviceStatus| {
        let uid = device.uid.to_string();
        let session = sessions.get(uid.as_str()).copied();
        let state = if device.state == "online" && session.is_none() { "waiting" } else { device.state };
        let mut fields = describe_peer(state, device.problem.or(line.join_problem(&uid)), session);
        fields.extend(describe_counts(device.counts));
        fields.push(("uid", uid.into()));
        Value::map(fields)
    };
    let mut fields = vec![
        ("state", if sessions.is_empty() { "waiting" } else { "online" }.into()),
        ("problem", status.problem.or(line.port.warning.as_deref()).into()),
        ("devices", status.devices.iter().map(describe_device).collect()),
    ];
    fields.extend(numbers([("noiseBytes", status.noise_bytes), ("loadPercent", status.load_percent.into())]));
    fields.extend(describe_counts(status.counts));
    fields
}

fn describe_counts(counts: Counts) -> [(&'static str, Value); 6] {
    numbers([
        ("bytesIn", counts.bytes_in),
        ("bytesOut", counts.bytes_out),
        ("polls", counts.polls),
        ("retries", counts.retries),
        ("crcErrors", counts.errors),
        ("outOfTurn", counts.out_of_turn),
    ])
}
