//! `serve PORT...` and `init`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Result;
use shvhub_device::Login;
use shvhub_hil::{Adapter, BusModel, Endpoint, LiveBus, Node, Peer, Process, Sensor, VirtualPort, wait_until};
use tempfile::TempDir;

use crate::hub::{failure, shvhub, success};
use crate::serial::opened;

fn wait_for_mounts(home: &Path, expected: &str) -> Result<()> {
    let mounts = || success(shvhub(home)?.args(["call", ".broker:mounts"]).output()?);
    wait_until(expected, || mounts().is_ok_and(|mounts| mounts.trim() == expected))
}

#[test]
fn one_command_mounts_boards_on_several_ports_and_gives_them_no_rights() -> Result<()> {
    let home = TempDir::new()?;
    let plug = |name| VirtualPort::plug(&home.path().join(name));
    let (first, second, bus) = (plug("a")?, plug("pci-0:1")?, plug("bus")?);
    let _sensor = Sensor::on_line(first.device_end()?, Login::anonymous().device_id("lamp"));
    let model = || {
        let mut model = BusModel::new(115_200, &[Adapter::default()], 0);
        model.plug(0, Some(Node::new(0, Login::sha1("any", "thing").device_id("pump"))));
        model
    };
    let _bus = LiveBus::start(model, vec![bus.device_end()?]);
    let broker = Process::spawn(shvhub(home.path())?.args(["serve", "a", "./pci-0:1?baudrate=9600", "rs485:bus"]))?;
    assert_eq!(broker.wait_for_line("No credentials are asked for on ")?, "serial:a, serial:./pci-0:1, rs485:bus.");
    let mut raw = opened(&second)?.logged_in("", "", r#""device":{"deviceId":"raw"}"#)?;
    wait_for_mounts(home.path(), r#"["devices/lamp","devices/pump","devices/raw"]"#)?;

    assert_eq!(success(shvhub(home.path())?.args(["call", "devices/lamp:double", "4"]).output()?)?, "8\n");
    for target in ["devices/lamp/level:get", "devices:ls", ".broker:clients"] {
        assert!(raw.call(target, "null")?.starts_with("error 2"), "{target}");
    }
    let tcp = Endpoint::tcp(broker.wait_for_line("listening on tcp://127.0.0.1:")?.parse()?)?;
    assert!(Peer::new(tcp).try_login("", "", "")?.contains("needs credentials"));
    assert!(broker.wait_for_line("The web console is at ")?.starts_with("http://127.0.0.1:"));
    Ok(())
}

#[test]
fn only_serial_ports_are_served_without_credentials() -> Result<()> {
    let home = TempDir::new()?;
    for (port, advice) in
        [("tcp://127.0.0.1:0", "--listen"), ("a?anonymousRole=admin", "no rights"), ("a?dtr=2", "on or off")]
    {
        let message = failure(shvhub(home.path())?.args(["serve", port]).output()?)?;
        assert!(message.contains(advice), "{message}");
    }
    Ok(())
}

#[test]
fn init_writes_a_private_configuration_that_mounts_a_device_and_never_overwrites() -> Result<()> {
    let home = TempDir::new()?;
    let run = |arguments: &[&str]| anyhow::Ok(shvhub(home.path())?.args(arguments).output()?);
    assert!(success(run(&["init"])?)?.contains("serve -c shvhub.toml"));
    let path = home.path().join("shvhub.toml");
    let text = std::fs::read_to_string(&path)?;
    assert_eq!(path.metadata()?.permissions().mode() & 0o777, 0o600);
    assert!(failure(run(&["init"])?)?.contains("exists already") && std::fs::read_to_string(&path)? == text);
    let checked = run(&["check", "-c", "shvhub.toml"])?;
    assert!(checked.stderr.is_empty() && success(checked)?.contains("users: admin, device"));

    let passwords = |text: &str| -> Vec<String> {
        text.lines().filter_map(|line| Some(line.strip_prefix("password = ")?.trim_matches('"').into())).collect()
    };
    let [admin, device] = &passwords(&text)[..] else { panic!("{text}") };
    assert!(admin != device && !passwords(&success(run(&["init", "-"])?)?).contains(admin));

    let forgetful =
        Process::spawn(shvhub(home.path())?.args(["--state-dir", "other", "serve", "--listen", "unix:other.sock"]))?;
    assert_eq!(forgetful.wait_for_line("shvhub.toml in this folder is not read; ")?, "to use it, add `-c shvhub.toml`");
    drop(forgetful);

    let edited =
        text.replace(":3755", ":0").replace(":8080", ":0").replace(r#"# "serial:/dev/ttyACM0""#, r#""serial:port""#);
    std::fs::write(&path, edited)?;
    let port = VirtualPort::plug(&home.path().join("port"))?;
    let _sensor = Sensor::on_line(port.device_end()?, Login::sha1("device", device.clone().leak()).device_id("lamp"));
    let broker = Process::spawn(shvhub(home.path())?.args(["serve", "-c", "shvhub.toml"]))?;
    wait_for_mounts(home.path(), r#"["devices/lamp"]"#)?;
    let tcp = Endpoint::tcp(broker.wait_for_line("listening on tcp://127.0.0.1:")?.parse()?)?;
    assert_eq!(Peer::new(tcp).logged_in("admin", admin, "")?.call("devices/lamp:double", "1")?, "2");
    broker.wait_for_line("listening on http://").map(drop)
}
