//! The most that peers without `ssrv` can delay another's ping, with a table a tenth full and full.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::{Body, Envelope};

use crate::pool::{Manner, Pool};
use crate::subject::{Kind, Subject};
use crate::traffic::subscribe;
use crate::workloads::{Figures, Plan};

/// It prepares what it needs, and has the trial measure the rest. Its size is in tenths of the full one.
type Case = fn(&mut Trial<'_>, usize) -> Result<()>;

const CASES: [(&str, Case); 12] = [
    ("20,000 patterns of 1,000 characters, and 20 signals", long_patterns),
    ("200,000 patterns like `**/*7*`, and 20 signals", many_globs),
    ("200,000 subscriptions are made, and their holders leave", subscriptions_come_and_go),
    ("200,000 subscriptions expire together", subscriptions_expire),
    ("20,000 subscriptions of 200 bytes are listed", subscriptions_are_listed),
    ("5,000 subscriptions for each of 200 brokers, and their holder leaves", subscriber_of_children_leaves),
    ("200 brokers come, with 100 subscriptions waiting for each", children_come),
    ("A call with 16 million items", dense_call),
    ("A device leaves with half a million calls open", device_leaves),
    ("One signal to 19,000 subscribers", crowd),
    ("A token with 19,000 sessions is revoked", revocation),
    ("16 million items through `/rpc`, beside `/healthz`", large_value_over_http),
];

pub(crate) fn stalls(plan: &Plan<'_>) -> Result<Figures> {
    let mut figures = Vec::new();
    for (label, case) in CASES.into_iter().filter(|_| matches!(plan.kind, Kind::Shvhub(_))) {
        let [tenth, full] = [1, 10].map(|tenths| {
            let subject = Subject::start_with_http(plan.kind)?;
            let mut trial = Trial { subject: &subject, longest_wait: Duration::ZERO, cost: 0.0 };
            case(&mut trial, tenths).context(label)?;
            anyhow::Ok((trial.longest_wait, trial.cost))
        });
        let ((_, tenth_cost), (longest_wait, full_cost)) = (tenth?, full?);
        figures.push((format!("{label}: longest ping, ms"), longest_wait.as_secs_f64() * 1e3));
        figures.push((format!("{label}: processor time against a tenth"), full_cost / tenth_cost));
    }
    Ok(figures)
}

struct Trial<'a> {
    subject: &'a Subject,
    longest_wait: Duration,
    cost: f64,
}

impl Trial<'_> {
    fn measure(&mut self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut pool = Pool::new(self.subject)?;
        let peer = pool.join([String::new()])?[0];
        self.measure_beside(work, move || ping(&mut pool, peer))
    }

    /// Goes on until the broker has come to rest, as it leaves much for later.
    fn measure_beside(
        &mut self,
        work: impl FnOnce() -> Result<()>,
        mut probe: impl FnMut() -> Result<()> + Send,
    ) -> Result<()> {
        let (subject, is_over) = (self.subject, &AtomicBool::new(false));
        let keep_probing = move || {
            let mut longest = Duration::ZERO;
            while !is_over.load(Ordering::Relaxed) {
                let began = Instant::now();
                probe()?;
                longest = longest.max(began.elapsed());
                sleep(Duration::from_millis(5));
            }
            anyhow::Ok(longest)
        };
        std::thread::scope(|scope| {
            let probing = scope.spawn(keep_probing);
            let cost = subject.cost_of(|| work().map(|()| wait_for_rest(subject)).map(|()| 1));
            is_over.store(true, Ordering::Relaxed);
            self.cost = cost?;
            self.longest_wait = probing.join().map_err(|_| anyhow!("the probe has panicked"))??;
            Ok(())
        })
    }
}

fn wait_for_rest(subject: &Subject) {
    const PERIOD: Duration = Duration::from_millis(20);
    loop {
        let before = subject.processor_time();
        sleep(PERIOD);
        if subject.processor_time().saturating_sub(before) < PERIOD / 10 {
            return;
        }
    }
}

fn ping(pool: &mut Pool<'_>, peer: usize) -> Result<()> {
    pool.output.call(peer, 3, ".app", "ping", &());
    pool.settle(1)
}

fn clients(pool: &mut Pool<'_>, count: usize) -> Result<Vec<usize>> {
    // In batches, or the first would run into the time-out of their logins.
    let batches = vec![String::new(); count].chunks(1000).map(|batch| pool.join(batch.to_vec())).collect::<Vec<_>>();
    Ok(batches.into_iter().collect::<Result<Vec<_>>>()?.concat())
}

fn signal(pool: &mut Pool<'_>, device: usize, path: &str) {
    pool.output.send(device, |out| Envelope::begin(out).path(path).method("chng").param(&1));
}

fn signals_beside(trial: &mut Trial<'_>, count: usize, pattern: impl Fn(usize) -> String) -> Result<()> {
    let mut pool = Pool::new(trial.subject)?;
    let (holders, device) = (clients(&mut pool, 10)?, pool.join(["test/device".into()])?[0]);
    subscribe(&mut pool, (0..count).map(|number| (holders[number % 10], pattern(number))))?;
    trial.measure(|| {
        ('a'..='t').for_each(|name| signal(&mut pool, device, &format!("sensors/temperature/{name}")));
        ping(&mut pool, device)
    })
}

fn long_patterns(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    signals_beside(trial, 2000 * tenths, |number| format!("**/*[{}{number}]:*:*", "z".repeat(1000)))
}

fn many_globs(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    signals_beside(trial, 20_000 * tenths, |number| format!("**/*{number}*:*:*"))
}

fn subscriptions_come_and_go(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    let mut pool = Pool::new(trial.subject)?;
    let holders = clients(&mut pool, 10)?;
    let pattern = |number| format!("test/{number}/a/b/c/d/e/**:*:*");
    trial.measure(move || subscribe(&mut pool, (0..20_000 * tenths).map(|it| (holders[it % 10], pattern(it)))))
}

fn subscriptions_expire(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    let mut pool = Pool::new(trial.subject)?;
    let holders = clients(&mut pool, 10)?;
    for number in 0..20_000 * tenths {
        let param = Value::List(vec![format!("test/{number}:*:*").into(), 3.into()]);
        pool.output.call(holders[number % 10], 3, ".broker/currentClient", "subscribe", &param);
    }
    pool.settle(20_000 * tenths)?;
    trial.measure(|| {
        sleep(Duration::from_secs(3));
        Ok(())
    })
}

fn subscriptions_are_listed(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    let mut pool = Pool::new(trial.subject)?;
    let holder = clients(&mut pool, 1)?[0];
    subscribe(&mut pool, (0..2000 * tenths).map(|number| (holder, format!("{}{number}:*:*", "z".repeat(190)))))?;
    trial.measure(|| {
        pool.output.call(holder, 3, ".broker/currentClient", "subscriptions", &());
        pool.settle(1)
    })
}

/// Returns when each has been asked whether it is a broker, and has said so.
fn mount_children(children: &mut Pool<'_>, count: usize) -> Result<()> {
    children.manner = Manner::Broker;
    let peers = children.join((0..count).map(|number| format!("test/site{number}")))?;
    sleep(Duration::from_millis(150));
    [peers.clone(), peers].concat().into_iter().try_for_each(|peer| ping(children, peer))
}

fn subscriber_of_children_leaves(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    let (mut children, mut pool) = (Pool::new(trial.subject)?, Pool::new(trial.subject)?);
    mount_children(&mut children, 200)?;
    let holder = clients(&mut pool, 1)?[0];
    trial.measure(move || subscribe(&mut pool, (0..500 * tenths).map(|it| (holder, format!("test/*/a{it}:*:*")))))
}

fn children_come(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    let (mut children, mut pool) = (Pool::new(trial.subject)?, Pool::new(trial.subject)?);
    let holder = clients(&mut pool, 1)?[0];
    subscribe(&mut pool, (0..2000 * tenths).map(|it| (holder, format!("test/site{}/a{it}:*:*", it / 100))))?;
    trial.measure(|| mount_children(&mut children, 20 * tenths))
}

/// In ChainPack: a List of numbers and empty Lists, which is what takes longest to check.
fn dense_list(tenths: usize) -> Vec<u8> {
    [&[0x88][..], &[0x41, 0x88, 0xff, 0x42].repeat(400_000 * tenths), &[0xff]].concat()
}

fn dense_call(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    let mut pool = Pool::new(trial.subject)?;
    let (caller, list) = (pool.join(["test/device".into(), String::new()])?[1], dense_list(tenths));
    pool.output.call(caller, 3, "test/device", "echo", &Raw::new(&list)?);
    trial.measure(|| pool.settle(1))
}

fn device_leaves(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    let (mut devices, mut pool) = (Pool::new(trial.subject)?, Pool::new(trial.subject)?);
    let (device, callers) = (devices.join(["test/device".into()])?[0], clients(&mut pool, 10)?);
    devices.manner = Manner::Silent;
    trial.measure(|| {
        for batch in 0..50 * tenths {
            let caller = callers[batch % 10];
            // The broker's own questions to the device count toward the limit too.
            (0..999).for_each(|id| pool.output.call(caller, 10 + 1000 * batch + id, "test/device", "echo", &()));
            ping(&mut pool, caller)?;
            ping(&mut devices, device)?;
        }
        drop(devices);
        pool.expect_errors(999 * 50 * tenths)
    })
}

fn crowd(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    let mut pool = Pool::new(trial.subject)?;
    let (subscribers, device) = (clients(&mut pool, 1900 * tenths)?, pool.join(["test/device".into()])?[0]);
    subscribe(&mut pool, subscribers.iter().map(|&peer| (peer, "test/**:*:chng".into())))?;
    trial.measure(|| {
        signal(&mut pool, device, "a");
        let mut missing = subscribers.len();
        while missing > 0 {
            pool.turn(|_, message, _| {
                missing -= usize::from(matches!(message.body, Body::Signal(_)));
                Ok(())
            })?;
        }
        Ok(())
    })
}

fn session_token(pool: &mut Pool<'_>) -> Result<String> {
    let login = r#"{"login":{"type":"PLAIN","user":"bench","password":"bench"},"options":{"session":true}}"#;
    let (peer, mut token) = (pool.connect()?, None);
    pool.output.call(peer, 2, "", "login", &login.parse::<Value>()?);
    while token.is_none() {
        pool.turn(|_, message, _| {
            let Body::Response(result) = message.body else { return Ok(()) };
            token = result.as_str().map(String::from);
            Ok(())
        })?;
    }
    token.context("no token")
}

fn revocation(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    let (mut sessions, mut pool) = (Pool::new(trial.subject)?, Pool::new(trial.subject)?);
    let token = session_token(&mut pool)?;
    let login = Value::map([("login", Value::map([("type", "TOKEN".into()), ("token", token.as_str().into())]))]);
    for _ in 0..1900 * tenths {
        let peer = sessions.connect()?;
        sessions.output.call(peer, 2, "", "login", &login);
        sessions.settle(1)?;
    }
    let bearer = pool.connect()?;
    pool.output.call(bearer, 2, "", "revokeToken", token.as_str());
    trial.measure(|| pool.settle(1))
}

fn http(port: u16, request_line: &str, headers: &str, body: &str) -> Result<()> {
    let (mut stream, mut response) = (TcpStream::connect(("127.0.0.1", port))?, Vec::new());
    let length = body.len();
    let head = format!("{request_line} HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: {length}\r\n");
    stream.write_all(format!("{head}{headers}\r\n{body}").as_bytes())?;
    stream.read_to_end(&mut response)?;
    // The value may be too large as text, which is found out only by making that text.
    ensure!([&b"HTTP/1.1 200"[..], b"HTTP/1.1 502"].iter().any(|start| response.starts_with(start)), "HTTP has failed");
    Ok(())
}

fn large_value_over_http(trial: &mut Trial<'_>, tenths: usize) -> Result<()> {
    let (mut pool, port) = (Pool::new(trial.subject)?, trial.subject.http_port);
    let authorization = format!("Authorization: Bearer {}\r\n", session_token(&mut pool)?);
    let device = pool.join(["test/device".into()])?[0];
    pool.manner = Manner::Answering(dense_list(tenths));
    let work = || {
        std::thread::scope(|scope| {
            let call = r#"{"path":"test/device","method":"echo"}"#;
            let calling = scope.spawn(|| http(port, "POST /rpc", &authorization, call));
            while !calling.is_finished() {
                ping(&mut pool, device)?;
                sleep(Duration::from_millis(20));
            }
            calling.join().map_err(|_| anyhow!("the call has panicked"))?
        })
    };
    trial.measure_beside(work, || http(port, "GET /healthz", "", ""))
}
