//! Peers that vanish, stall or flood.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, prlimit};
use shvhub_chainpack::Value;
use shvhub_hil::{Broker, Endpoint, Peer, Sensor, VirtualPort, shvhub_program, wait_until};
use tempfile::TempDir;

use crate::hub::{Hub, config, login};

#[test]
fn a_device_that_reboots_behind_a_half_open_connection_gets_its_mount_back() -> Result<()> {
    let hub = Hub::start("", "")?;
    let (mut ghost, mut root) = (hub.device("s")?, hub.root()?);
    let lost = root.request("plant/s:double", "1")?;
    let _rebooted = Sensor::on_socket(Endpoint::tcp(hub.port()?)?, login("s"));
    assert!(root.response(lost)?.contains("the device left"));
    assert_eq!(root.call("plant/s:double", "1")?, "2");
    ghost.wait_for_close()?;

    let refusal = hub.device("s").unwrap_err().to_string();
    assert!(refusal.contains("error 8") && refusal.contains("in use"), "a live holder keeps it: {refusal}");
    hub.process.wait_for_line("login refused: the mount point").map(drop)
}

#[test]
fn a_client_cannot_answer_for_another() -> Result<()> {
    let hub = Hub::start("", "")?;
    let (mut device, mut rogue, mut root) = (hub.device("d")?, hub.device("rogue")?, hub.root()?);
    let call = root.request("plant/d:get", "null")?;
    let request = device.receive()?;
    rogue.answer(&request, r#""forged""#)?;
    rogue.call(".app:ping", "null")?;
    device.answer(&request, r#""real""#)?;
    assert_eq!(root.response(call)?, r#""real""#);
    Ok(())
}

#[test]
fn a_subscriber_that_stops_reading_costs_its_budget_and_a_healthy_one_nothing() -> Result<()> {
    let hub = Hub::start("", "limits.queueSize = '1MiB'")?;
    let (mut device, mut stalled, mut healthy) = (hub.device("d")?, hub.root()?, hub.root()?);
    stalled.subscribe("plant/d/*:*:*")?;
    healthy.subscribe("plant/d/*:*:*")?;
    let padding = "x".repeat(20_000);
    for number in 0..1000 {
        device.send(&format!(r#"<9:"log",10:"entry">i{{1:"{padding}"}}"#))?;
        device.send(&format!(r#"<9:"count">i{{1:{number}}}"#))?;
        healthy.receive()?;
        assert_eq!(healthy.receive()?.int_field(1), Some(&Value::Int(number)));
    }
    assert!(hub.counter("signalsDropped")? > 0 && hub.counter("bufferedBytes")? < 1_100_000);
    stalled.receive_where(|signal| signal.int_field(1) == Some(&Value::Int(999)))?;
    assert_eq!(stalled.call(".app:ping", "null")?, "null");
    Ok(())
}

#[test]
fn a_flooding_client_does_not_starve_a_serial_line() -> Result<()> {
    let hub = Hub::start("'serial:port'", "")?;
    let port = VirtualPort::plug(&hub.path("port"))?;
    let _sensor = Sensor::on_line(port.device_end()?, login("s"));
    let (mut flooder, mut root) = (hub.device("flood")?, hub.root()?);
    hub.wait_for_mounts(&["plant/flood", "plant/s"])?;
    let (burst, done) = (flooder.frame(r#"<9:"x">i{1:1}"#)?.repeat(10_000), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let flood =
            scope.spawn(|| (0..20_000).any(|_| flooder.endpoint.write_all(&burst).is_ok() && done.load(Relaxed)));
        let calls = wait_until("the flood", || hub.counter("signals").unwrap() > 50_000).and_then(|()| {
            (0..50).map(|number| root.call("plant/s:double", &number.to_string())).collect::<Result<Vec<_>>>()
        });
        done.store(true, Relaxed);
        assert_eq!(calls?[49], "98");
        assert!(flood.join().unwrap(), "the flood lasted throughout");
        Ok(())
    })
}

#[test]
fn a_message_of_ten_mebibytes_passes_and_one_over_the_limit_is_refused() -> Result<()> {
    let hub = Hub::start("", "")?;
    let (mut device, mut root) = (hub.device("d")?, hub.root()?);
    let text = |mebibytes: usize| format!("\"{}\"", "x".repeat(mebibytes << 20));
    assert!(root.call("plant/d:put", &text(16))?.contains("limits.messageSize is 16777216"));
    root.request("plant/d:put", &text(10))?;
    assert_eq!(device.receive()?.int_field(1).and_then(Value::as_str).map(str::len), Some(10 << 20));

    let mut unauthenticated = hub.tcp()?;
    unauthenticated.endpoint.write_all(b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03 a TLS handshake \xff\xff")?;
    unauthenticated.wait_for_close()
}

#[test]
fn connections_that_never_log_in_are_timed_out() -> Result<()> {
    let hub = Hub::start("", "login.timeout = 1")?;
    hub.tcp()?.wait_for_close()?;
    assert_eq!(hub.counter("loginTimeouts")?, 1);
    Ok(())
}

#[test]
fn with_few_descriptors_idlers_cannot_crowd_out_clients_and_the_surplus_is_told_why() -> Result<()> {
    let program = shvhub_program()?.to_str().unwrap();
    let arguments = ["-c", r#"ulimit -n 64 && exec "$0" --state-dir state serve "$@""#, program];
    let hub = Hub(Broker::start(TempDir::new()?, &config("", "login.timeout = 600"), "sh", &arguments)?);
    let _idlers = (0..150).map(|_| hub.tcp()).collect::<Result<Vec<_>>>()?;
    let mut clients = Vec::new();
    let refusal = (0..64).find_map(|_| hub.root().map(|client| clients.push(client)).err()).unwrap();
    assert!(clients.len() > 30 && refusal.to_string().contains("file descriptors"), "{refusal}");
    assert_eq!(hub.succeeds(&["call", ".app:ping"])?, "null\n");
    clients.clear();
    wait_until("room for a client", || hub.root().is_ok())
}

#[test]
fn when_the_system_has_no_descriptor_left_it_keeps_serving_without_spinning() -> Result<()> {
    let hub = Hub::start("", "")?;
    let mut resident = hub.root()?;
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let old = prlimit(Some(hub.process.pid()), Resource::Nofile, Rlimit { current: Some(3), maximum })?;
    let mut waiting = hub.tcp()?;
    let hello = waiting.request(":hello", "null")?;
    assert!(hub.process.wait_for_line("cannot accept connections")?.contains("raise the limit"));
    hub.assert_idle()?;
    assert_eq!(resident.call(".app:ping", "null")?, "null");
    assert!(!waiting.endpoint.is_readable(Duration::ZERO));

    prlimit(Some(hub.process.pid()), Resource::Nofile, old)?;
    assert!(waiting.response(hello)?.contains("nonce"));
    assert_eq!(hub.process.lines_with("cannot accept connections").len(), 1);
    Ok(())
}

#[test]
fn repeated_faults_do_not_flood_the_log() -> Result<()> {
    let hub = Hub::start("", "")?;
    let mut peer: Peer = hub.root()?;
    peer.endpoint.write_all(&b"\x02\x01\x84".repeat(20_000))?;
    peer.call(".app:ping", "null")?;
    hub.device("last")?;
    hub.process.wait_for_line("plant/last")?;
    assert_eq!(hub.counter("malformedMessages")?, 20_000);
    assert!((1..40).contains(&hub.process.lines_with("dropped a message").len()));
    Ok(())
}
