//! Who gets a port, lending it out, and keeping its settings.

use std::os::unix::fs::symlink;
use std::process::Command;

use anyhow::Result;
use rustix::process::Signal;
use rustix::termios::{self, ControlModes, LocalModes, OptionalActions};
use shvhub_hil::{Process, Sensor, VirtualPort, wait_until};
use tempfile::TempDir;

use crate::hub::{Hub, login};
use crate::serial::{holds_a_terminal, opened, wait_for_line_status};

#[test]
fn a_named_port_wins_over_a_pattern_under_any_symlink() -> Result<()> {
    let hub = Hub::start("'serial:ttyUSB*?anonymousRole=root', 'serial:by-id'", "")?;
    for _ in 0..4 {
        // In the order of udev: first the node, then its symlinks.
        let port = VirtualPort::plug(&hub.path("ttyUSB0"))?;
        hub.succeeds(&["reload"])?;
        symlink("ttyUSB0", hub.path("by-id"))?;
        assert!(opened(&port)?.try_login("", "", "")?.contains("needs credentials"));
        std::fs::remove_file(hub.path("by-id"))?;
        drop(port);
        wait_until("the port to be closed", || !holds_a_terminal(&hub))?;
    }
    assert!(hub.process.lines_with("line open").iter().all(|line| line.contains("by-id")));

    // A symlink that comes much later takes the port away again.
    let port = VirtualPort::plug(&hub.path("ttyUSB0"))?;
    let _anonymous = opened(&port)?.logged_in("", "", "")?;
    symlink("ttyUSB0", hub.path("by-id"))?;
    hub.process.wait_for_line("another entry of the configuration names this port")?;
    assert!(opened(&port)?.try_login("", "", "")?.contains("needs credentials"));
    Ok(())
}

#[test]
fn two_names_for_one_port_are_reported() -> Result<()> {
    let hub = Hub::start("'serial:first', 'serial:second'", "")?;
    let port = VirtualPort::plug(&hub.path("first"))?;
    symlink("first", hub.path("second"))?;
    opened(&port)?;
    wait_for_line_status(&hub, "an earlier entry of the configuration names the same port")
}

#[test]
fn a_port_is_free_for_a_command_and_comes_back_whatever_becomes_of_that() -> Result<()> {
    let hub = Hub::start("'serial:port', 'serial:alias*'", "")?;
    let port = VirtualPort::plug(&hub.path("port"))?;
    symlink("port", hub.path("alias"))?;
    let _sensor = Sensor::on_line(port.device_end()?, login("s"));
    let node = port.node().to_str().unwrap();
    hub.wait_for_mounts(&["plant/s"])?;
    assert!(!Command::new("flock").args(["-n", node, "true"]).status()?.success());

    let release = |arguments: &[&str]| {
        let mut command = hub.command(&[])?;
        command.env("PATH", std::env::var("PATH")?).args(["release", node, "--"]).args(arguments);
        anyhow::Ok(command)
    };
    assert!(release(&["flock", "-n", node, "true"])?.status()?.success());
    hub.wait_for_mounts(&["plant/s"])?;
    assert_eq!(release(&["sh", "-c", "exit 7"])?.output()?.status.code(), Some(7));
    hub.wait_for_mounts(&["plant/s"])?;
    assert!(String::from_utf8(release(&["./no-such-flasher"])?.output()?.stderr)?.contains("cannot run"));
    hub.wait_for_mounts(&["plant/s"])?;

    let script =
        format!("trap 'flock -n {node} echo still free; exit' TERM; echo flashing; while :; do sleep 0.1; done");
    let mut stopped = Process::spawn(&mut release(&["sh", "-c", &script])?)?;
    stopped.wait_for_line("flashing")?;
    assert!(release(&["true"])?.status()?.success());
    assert_eq!(hub.line_fact("state")?, r#""released""#, "the end of one release has ended another");
    stopped.stop(Signal::TERM)?;
    stopped.wait_for_line("still free")?;
    hub.wait_for_mounts(&["plant/s"])?;

    let mut killed =
        Process::spawn(&mut release(&["sh", "-c", "echo flashing; while kill -0 $PPID; do sleep 0.1; done"])?)?;
    killed.wait_for_line("flashing")?;
    assert_eq!(hub.line_fact("state")?, r#""released""#);
    killed.stop(Signal::KILL)?;
    hub.wait_for_mounts(&["plant/s"])
}

#[test]
fn a_released_port_stays_free_across_a_replug_and_a_reload_until_it_is_resumed() -> Result<()> {
    let hub = Hub::start("'serial:usb-*'", "")?;
    let port = VirtualPort::plug(&hub.path("usb-1"))?;
    opened(&port)?;
    hub.succeeds(&["release", "usb-1"])?;
    assert!(!holds_a_terminal(&hub));

    drop(port);
    wait_for_line_status(&hub, "no port matches")?;
    let port = VirtualPort::plug(&hub.path("usb-1"))?;
    hub.succeeds(&["reload"])?;
    wait_for_line_status(&hub, "`shvhub resume` takes it back")?;
    assert!(!holds_a_terminal(&hub));

    hub.succeeds(&["resume", "usb-1"])?;
    opened(&port)?;
    assert!(hub.fails(&["release", "other"])?.contains("has no port"));
    let mut device = hub.device("d")?;
    assert!(device.call(".broker:releasePort", r#""usb-1""#)?.starts_with("error 2"));
    Ok(())
}

#[test]
fn settings_of_other_programs_are_cleared_at_opening_and_undone_later() -> Result<()> {
    let folder = TempDir::new()?;
    let port = VirtualPort::plug(&folder.path().join("port"))?;
    let mut earlier = termios::tcgetattr(port.broker_end())?;
    earlier.control_modes |= ControlModes::CMSPAR | ControlModes::CRTSCTS;
    termios::tcsetattr(port.broker_end(), OptionalActions::Now, &earlier)?;
    let hub = Hub::start_in(folder, "'serial:port'", "")?;
    let _sensor = Sensor::on_line(port.device_end()?, login("s"));
    hub.wait_for_mounts(&["plant/s"])?;
    assert!(
        !termios::tcgetattr(port.broker_end())?.control_modes.intersects(ControlModes::CMSPAR | ControlModes::CRTSCTS)
    );

    assert!(Command::new("stty").arg("-F").arg(port.node()).args(["sane", "9600"]).status()?.success());
    wait_for_line_status(&hub, "settings restored after another program: 1")?;
    let restored = termios::tcgetattr(port.broker_end())?;
    assert!(
        restored.output_speed() == 115_200 && !restored.local_modes.intersects(LocalModes::ICANON | LocalModes::ECHO)
    );
    assert_eq!(hub.succeeds(&["call", "plant/s:double", "5"])?, "10\n");
    Ok(())
}

#[test]
fn a_port_without_the_pins_says_so_and_works() -> Result<()> {
    let hub = Hub::start("'serial:port?dtr=off&rts=off'", "")?;
    let port = VirtualPort::plug(&hub.path("port"))?;
    let _sensor = Sensor::on_line(port.device_end()?, login("s"));
    hub.wait_for_mounts(&["plant/s"])?;
    wait_for_line_status(&hub, "cannot set `dtr` or `rts`")
}
