//! Serial lines, on pseudo-terminals.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rustix::fs::{FlockOperation, flock};
use rustix::process::Signal;
use shvhub_chainpack::Value;
use shvhub_hil::{Peer, Sensor, VirtualPort, wait_until};
use tempfile::TempDir;

use crate::hub::{Hub, as_device, login};

/// The device's end of the port, once the broker has opened it and said so.
pub(crate) fn opened(port: &VirtualPort) -> Result<Peer> {
    let mut peer = Peer::on_line(port.device_end()?);
    peer.receive_where(Value::is_null)?;
    Ok(peer)
}

pub(crate) fn set_mode(path: &Path, mode: u32) -> Result<()> {
    Ok(std::fs::set_permissions(path, PermissionsExt::from_mode(mode))?)
}

pub(crate) fn wait_for_line_status(hub: &Hub, words: &str) -> Result<()> {
    wait_until(&format!("`lines` to show {words:?}"), || hub.succeeds(&["lines"]).unwrap().contains(words))
}

pub(crate) fn holds_a_terminal(hub: &Hub) -> bool {
    hub.proc_file("fd")
        .read_dir()
        .unwrap()
        .flatten()
        .any(|entry| entry.path().read_link().is_ok_and(|target| target.starts_with("/dev/pts")))
}

#[test]
fn the_device_client_is_mounted_called_and_heard_across_a_pseudo_terminal() -> Result<()> {
    let folder = TempDir::new()?;
    let port = VirtualPort::plug(&folder.path().join("port"))?;
    let sensor = Sensor::on_line(port.device_end()?, login("s").idle_timeout(2));
    let hub = Hub::start_in(folder, "'tty:port?baudrate=57600&stopbits=2'", "")?;
    hub.wait_for_mounts(&["plant/s"])?;
    assert_eq!(rustix::termios::tcgetattr(port.broker_end())?.output_speed(), 57600);

    let mut root = hub.root()?;
    root.subscribe("plant/**:get:chng")?;
    assert_eq!(root.call("plant/s:double", "81")?, "162");
    assert_eq!(root.call("plant/s/level:set", "-3")?, "null");
    assert_eq!(root.receive()?.to_string(), r#"<1:1,9:"plant/s/level",10:"chng",17:8,19:"get">i{1:-3}"#);

    drop(sensor);
    hub.wait_for_mounts(&[])?;
    hub.process.wait_for_line("idle watchdog")?;
    let _sensor = Sensor::on_line(port.device_end()?, login("s"));
    hub.wait_for_mounts(&["plant/s"])
}

#[test]
fn a_device_is_back_after_the_broker_has_stopped_or_been_killed() -> Result<()> {
    let mut hub = Hub::start_unprivileged(TempDir::new()?, "'serial:port'")?;
    let port = VirtualPort::plug(&hub.path("port"))?;
    set_mode(port.node(), 0o666)?;
    let _sensor = Sensor::on_line(port.device_end()?, login("s").idle_timeout(600));
    for signal in [Signal::TERM, Signal::KILL] {
        hub.wait_for_mounts(&["plant/s"])?;
        hub.stop(signal)?;
        hub.start_again()?;
    }
    hub.wait_for_mounts(&["plant/s"])
}

#[test]
fn a_port_that_is_missing_or_pulled_in_mid_frame_is_waited_for_quietly() -> Result<()> {
    let hub = Hub::start("'serial:by-id/port'", "")?;
    wait_for_line_status(&hub, "No such file")?;
    hub.assert_idle()?;
    assert_eq!(hub.process.lines_with("line down").len(), 1);

    std::fs::create_dir(hub.path("by-id"))?;
    let mut root = hub.root()?;
    let mut other_adapters = Vec::new();
    for round in 0..2 {
        let port = VirtualPort::plug(&hub.path("by-id/port"))?;
        let mut device = as_device(opened(&port)?, "d")?;
        let call = root.request("plant/d:get", "null")?;
        device.receive()?;
        device.endpoint.write_all(&[0xa2, 0x01, 0x8b])?;
        drop((device, port));
        assert!(root.response(call)?.contains("the device left"));
        wait_until("the descriptor to be closed", || !holds_a_terminal(&hub))?;
        // Takes the old number, so that the port comes back under another name.
        other_adapters.push(VirtualPort::plug(&hub.path(&format!("other{round}")))?);
    }
    hub.wait_for_mounts(&[])?;
    hub.assert_idle()
}

#[test]
fn a_port_that_goes_silently_is_noticed_by_its_path() -> Result<()> {
    let hub = Hub::start("'serial:port'", "")?;
    let old = VirtualPort::plug(&hub.path("port"))?;
    let _silent = as_device(opened(&old)?, "old")?;
    let new = VirtualPort::plug(&hub.path("port"))?;
    let _device = as_device(opened(&new)?, "new")?;
    hub.wait_for_mounts(&["plant/new"])?;
    hub.process.wait_for_line("line down: the port has been unplugged").map(drop)
}

#[test]
fn a_busy_port_is_taken_when_it_is_free() -> Result<()> {
    let folder = TempDir::new()?;
    let port = VirtualPort::plug(&folder.path().join("port"))?;
    flock(port.broker_end(), FlockOperation::LockExclusive)?;
    let hub = Hub::start_in(folder, "'serial:port'", "")?;
    wait_for_line_status(&hub, "busy in another program")?;
    hub.assert_idle()?;
    assert_eq!(hub.process.lines_with("line down").len(), 1);
    flock(port.broker_end(), FlockOperation::Unlock)?;
    as_device(opened(&port)?, "d").map(drop)
}

#[test]
fn a_port_that_is_not_permitted_says_how_to_fix_that() -> Result<()> {
    let folder = TempDir::new()?;
    let port = VirtualPort::plug(&folder.path().join("port"))?;
    set_mode(port.node(), 0)?;
    let hub = Hub::start_unprivileged(folder, "'serial:port'")?;
    assert!(hub.process.wait_for_line("line down: Permission denied")?.contains("dialout"));
    set_mode(port.node(), 0o666)?;
    as_device(opened(&port)?, "d").map(drop)
}

#[test]
fn a_pattern_picks_up_boards_as_they_are_plugged_in() -> Result<()> {
    let hub = Hub::start("'serial:usb-Acme*'", "")?;
    wait_for_line_status(&hub, "no port matches")?;
    let plug = |name, id| {
        let port = VirtualPort::plug(&hub.path(name))?;
        anyhow::Ok((Sensor::on_line(port.device_end()?, login(id)), port))
    };
    let (first, _second, _other) = (plug("usb-Acme-1", "a")?, plug("usb-Acme-2", "b")?, plug("usb-Other", "c")?);
    hub.wait_for_mounts(&["plant/a", "plant/b"])?;
    drop(first);
    hub.wait_for_mounts(&["plant/b"])?;
    wait_until("one line to be left", || hub.succeeds(&["lines"]).unwrap().lines().count() == 2)?;
    let _first = plug("usb-Acme-1", "a")?;
    hub.wait_for_mounts(&["plant/a", "plant/b"])
}

#[test]
fn a_board_that_boots_when_the_port_opens_gets_in_after_its_boot_text() -> Result<()> {
    let hub = Hub::start("'serial:port'", "login.timeout = 1")?;
    let port = VirtualPort::plug(&hub.path("port"))?;
    let mut bootloader = opened(&port)?;
    bootloader.endpoint.write_all(b"ets Jul 29 2019\r\nrst:0x1 (POWERON_RESET)\r\n\xa2\xf8")?;
    wait_for_line_status(&hub, "check the baud rate")?;
    // Deaf for three times as long as a socket may take to log in.
    assert!(!bootloader.endpoint.is_readable(Duration::from_secs(3)));
    let _sensor = Sensor::on_line(port.device_end()?, login("s"));
    hub.wait_for_mounts(&["plant/s"])?;
    assert!(!hub.succeeds(&["lines"])?.contains("baud"));
    Ok(())
}

#[test]
fn a_reboot_at_every_byte_of_a_login_and_a_call_is_recovered_from() -> Result<()> {
    let hub = Hub::start("'serial:port'", "")?;
    let port = VirtualPort::plug(&hub.path("port"))?;
    let (mut device, mut root) = (opened(&port)?, hub.root()?);
    let old_login = r#"<8:-2,10:"login">i{1:{"login":{"type":"PLAIN","user":"dev","password":"dev-secret"},"options":{"device":{"deviceId":"old"}}}}"#;
    let messages = ["null", r#"<8:-1,10:"hello">i{}"#, old_login, r#"<8:-3,9:".app",10:"ping">i{}"#];
    let old_life = messages.map(|message| device.frame(message).unwrap()).concat();
    for cut in 0..=old_life.len() {
        device.endpoint.write_all(&old_life[..cut])?;
        device.send("null")?;
        device.send("<8:1,11:1>i{2:\"stray\"}")?;
        device = as_device(device, "new")?;
        assert_eq!(root.call(".broker:mounts", "null")?, r#"["plant/new"]"#, "cut at {cut}");
    }
    Ok(())
}
