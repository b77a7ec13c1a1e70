//! A C device on the host, under ASan and UBSan. `device-client/c/check` builds it.

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use shvhub_chainpack::Value;
use shvhub_device::Login;
use shvhub_hil::{Adapter, Broker, BusModel, Endpoint, LiveBus, Node, Peer, Process, VirtualPort, wait_until};
use tempfile::TempDir;

const CONFIG: &str = r#"
    listen = ["unix:broker.sock", "serial:line", "rs485:bus?answerTime=30ms&latency=50ms"]
    user.board = { password = "abc", role = "all" }
    role.all.access.su = "**:*"
    autosetup = [{ mountPoint = "bus/%d" }]"#;

struct Bench {
    caller: Peer,
    broker: Broker,
    line: VirtualPort,
    /// The C device's adapter on the bus, where the Rust device `a` is too.
    on_bus: OwnedFd,
    _bus: (LiveBus, VirtualPort),
}

impl Bench {
    fn new() -> Result<Self> {
        let folder = TempDir::new()?;
        let [line, bus] = ["line", "bus"].map(|name| VirtualPort::plug(&folder.path().join(name)));
        let (line, bus, (near, far)) = (line?, bus?, std::os::unix::net::UnixStream::pair()?);
        let model = || {
            let mut model = BusModel::new(115_200, &[Adapter::default(); 2], 0);
            model.plug(0, Some(Node::new(0, Login::sha1("board", "abc").device_id("a"))));
            model
        };
        let live = LiveBus::start(model, vec![bus.device_end()?, Endpoint::new(near)?]);
        let broker = Broker::shvhub(folder, CONFIG)?;
        let caller = broker.connect()?.logged_in("board", "abc", "")?;
        Ok(Self { caller, broker, line, on_bus: far.into(), _bus: (live, bus) })
    }

    fn spawn(&self, arguments: &[&str]) -> Result<Process> {
        let link = match arguments[0] {
            "serial" => self.line.device_end()?.as_fd().try_clone_to_owned()?,
            "tcp" => Endpoint::unix(&self.broker.path("broker.sock"))?.as_fd().try_clone_to_owned()?,
            _ => self.on_bus.try_clone()?,
        };
        let program = Path::new(env!("CARGO_MANIFEST_DIR")).join("../device-client/c/out/device");
        Process::spawn_with_input(Command::new(program).args(arguments), link)
    }

    fn start(&mut self, arguments: &[&str]) -> Result<Process> {
        let device = self.spawn(arguments)?;
        self.wait_for_mounts(r#"["bus/a","bus/c"]"#)?;
        Ok(device)
    }

    fn wait_for_mounts(&mut self, mounts: &str) -> Result<()> {
        wait_until("the mounts", || self.caller.call(".broker:mounts", "null").unwrap() == mounts)
    }

    fn expect(&mut self, steps: &[(&str, &str, &str)]) -> Result<()> {
        for (target, param, end) in steps {
            let outcome = self.caller.call(&format!("bus/c{target}"), param)?;
            assert!(outcome.ends_with(end), "{target} {param}: {outcome}");
        }
        Ok(())
    }
}

#[test]
#[ignore = "needs the C library: tests/run firmware"]
fn variables_and_handlers_are_described_checked_and_read_back() -> Result<()> {
    let mut bench = Bench::new()?;
    let _device = bench.start(&["tcp", "sha1", "abc"])?;
    assert!(bench.caller.call("bus/c/limit:dir", "null")?.contains("d(0.5,63,2)A"));
    bench.expect(&[
        ("/pump:ls", "null", r#"["on","speed"]"#),
        ("/.app:name", "null", r#""c-bench""#),
        ("/.device:serialNumber", "null", r#""0042""#),
        ("/.device:reset", "null", "not implemented"),
        ("/pump/speed:set", "-100", "null"),
        ("/pump/speed:set", "3001", "must be from -100 to 3000 rpm"),
        ("/pump/speed:set", "true", "wrong parameter type"),
        ("/pump/speed:get", "null", "-100"),
        ("/count:set", "1", "no such method, or no access"),
        ("/limit:set", "1.25p0", "null"),
        ("/limit:set", "0.49", "must be from 0.5 to 63 A"),
        ("/limit:get", "null", "1.25"),
        ("/gain:set", "1.1", "null"),
        ("/gain:set", "1.2", "must be from -1 to 1.1 dB"),
        ("/gain:set", "-0.5", "null"),
        ("/gain:get", "null", "-0.5p0"),
        ("/mode:set", "2", "must count from 0 through import,export"),
        ("/mode:set", "1", "null"),
        ("/mode:get", "null", "1"),
        ("/label:set", r#""12345678""#, "the text is too long"),
        ("/label:set", r#""süd""#, "null"),
        ("/label:get", "null", r#""süd""#),
        ("/secret:set", "1.5", "give a whole number"),
        ("/secret:set", "-9223372036854775807", "null"),
        ("/secret:get", "null", "-9223372036854775807"),
        (":rearrange", r#"["a",b"bc",{"x":3}]"#, r#"[3.00,b"bc","a",63u,d"1970-01-01T00:00:00.000Z"]"#),
        (":rearrange", "[1]", "wrong parameter type"),
        (":misbehave", "0", "-3"),
        (":misbehave", "1", "the result is not one whole value"),
        (":misbehave", "2", "result too large for the device's buffer"),
        (":misbehave", "3", "the result is not one whole value"),
    ])
}

#[test]
#[ignore = "needs the C library: tests/run firmware"]
fn every_link_carries_signals_calls_late_replies_subscriptions_and_files() -> Result<()> {
    for link in ["serial", "tcp", "rs485"] {
        let mut bench = Bench::new()?;
        let device = bench.start(&[link, "sha1", "abc"])?;
        bench.caller.subscribe("bus/c/count:get:chng")?;
        bench.caller.subscribe("bus/c:relay:done")?;
        bench.expect(&[("/pump/on:set", "true", "null")])?;
        assert!(bench.caller.receive()?.to_string().ends_with("i{1:1u}"), "{link}");
        bench.expect(&[(":relay", "21", "42")])?;
        bench.caller.receive_where(|message| Peer::meta(message, 10) == Some(&"done".into()))?;
        bench.caller.call("bus/a/level:set", "5")?;
        device.wait_for_line("heard bus/a/level")?;

        let content = Value::Blob((0..=255).cycle().take(400).collect());
        for offset in [0, 400] {
            bench.expect(&[("/flash:write", &format!("[{offset},{content}]"), "null")])?;
        }
        bench
            .expect(&[("/flash:read", "[510,4]", r#"b"nopq""#), ("/flash:write", r#"[4095,b"ab"]"#, "of the file")])?;
    }
    Ok(())
}

#[test]
#[ignore = "needs the C library: tests/run firmware"]
fn every_login_gets_in_and_its_token_does_so_again() -> Result<()> {
    let mut bench = Bench::new()?;
    let enrolment = bench.caller.call(".broker/tokens:create", r#"{"kind":"enrol","role":"all"}"#)?;
    let hash = "a9993e364706816aba3e25717850c26c9cd0d89d";
    for (login, secret) in [("plain", "abc"), ("sha1_hashed", hash), ("enrol", enrolment.trim_matches('"'))] {
        let token = bench.start(&["tcp", login, secret])?.wait_for_line("token ")?;
        for again in [&["tcp", "token", &token][..], &["tcp", "sha1", "wrong", &token]] {
            bench.wait_for_mounts(r#"["bus/a"]"#)?;
            bench.start(again)?;
        }
        bench.wait_for_mounts(r#"["bus/a"]"#)?;
    }
    bench.spawn(&["tcp", "sha1", "wrong"])?.wait_for_line("refused").map(drop)
}

#[test]
#[ignore = "needs the C library: tests/run firmware"]
fn only_a_whole_image_is_installed() -> Result<()> {
    let mut bench = Bench::new()?;
    let _device = bench.start(&["tcp", "sha1", "abc"])?;
    let header = "3db8f396 00000000 20000000 04000000 00000000 01000000 00000000 00000000".replace(' ', "");
    bench.expect(&[
        ("/fwUpdate:write", &format!(r#"[0,x"{}"]"#, "00".repeat(32)), "no image in MCUboot's format"),
        ("/fwUpdate:write", &format!(r#"[0,x"{header}01020304"]"#), "null"),
        ("/fwUpdate:write", r#"[40,x"00000000"]"#, "from its start"),
        ("/fwStable:get", "null", "1"),
        ("/fwUpdate:write", r#"[36,x"07690400"]"#, "null"),
        ("/fwStable:get", "null", "0"),
        ("/fwStable:confirm", "null", "null"),
        ("/fwStable:get", "null", "1"),
    ])
}
