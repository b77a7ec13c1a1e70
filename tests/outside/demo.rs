//! The first minutes of a new user.

use anyhow::Result;
use rustix::process::Signal;
use shvhub_hil::{Endpoint, Peer, Process};
use tempfile::TempDir;

use crate::hub::{shvhub, success};

#[test]
fn the_demo_sensor_is_live_and_its_watchdog_works() -> Result<()> {
    let home = TempDir::new()?;
    let command = |arguments: &[&str]| success(shvhub(home.path())?.args(arguments).output()?);
    let mut broker = Process::spawn(shvhub(home.path())?.args(["serve", "--demo", "--listen", "tcp://127.0.0.1:0"]))?;
    let url = format!("tcp://demo@{}", broker.wait_for_line("tcp://demo@")?);

    assert!(command(&["tree"])?.contains("── setpoint = 21 °C\n"));
    assert!(command(&["clients"])?.contains("serial:/dev/pts/"));
    assert_eq!(command(&["--url", &url, "call", "demo/sensor/setpoint:set", "30"])?, "null\n");
    assert!(
        command(&["watch", "demo", "-n", "2"])?
            .lines()
            .all(|line| line.starts_with("demo/sensor/temperature:get:chng "))
    );

    let mut watch = Process::spawn(shvhub(home.path())?.args(["watch", ":ls:lsmod", "-n", "2"]))?;
    watch.wait_for_line("watching")?;
    command(&["call", "demo/sensor:mute", "4"])?;
    watch.wait()?;
    assert_eq!(watch.lines_with("demo"), [r#":ls:lsmod {"demo":false}"#, r#":ls:lsmod {"demo":true}"#]);
    broker.wait_for_line("idle watchdog")?;
    assert!(broker.stop(Signal::INT)?.success());
    Ok(())
}

#[test]
fn without_a_configuration_the_admin_password_is_shown_once_and_lasts() -> Result<()> {
    let home = TempDir::new()?;
    let serve = || Process::spawn(shvhub(home.path())?.args(["serve", "--listen", "tcp://127.0.0.1:0"]));
    let mut first = serve()?;
    let password = first.wait_for_line("has the password ")?;
    first.wait_for_line("only this once")?;
    first.stop(Signal::KILL)?;

    let mut second = serve()?;
    let port = second.wait_for_line("listening on tcp://127.0.0.1:")?.parse()?;
    let mut admin = Peer::new(Endpoint::tcp(port)?).logged_in("admin", &password, "")?;
    assert_eq!(admin.call(".broker:mounts", "null")?, "[]");
    second.stop(Signal::TERM)?;
    assert!(second.lines_with("has the password").is_empty());
    assert!(home.path().join(".local/state/shvhub/state.sqlite").exists());
    Ok(())
}
