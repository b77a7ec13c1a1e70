//! Signals, power cuts, disks and other brokers.

use std::os::unix::fs::PermissionsExt;
use std::sync::Mutex;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, Signal, prlimit};
use shvhub_hil::{Peer, wait_until};
use tempfile::TempDir;

use crate::hub::{Hub, failure, shvhub, success};

/// In quotes.
fn new_token(mut peer: Peer) -> Result<String> {
    peer.try_login("root", "root-secret", r#""session":true"#)
}

fn is_accepted(hub: &Hub, token: &str) -> Result<bool> {
    Ok(hub.tcp()?.call(":login", &format!(r#"{{"login":{{"type":"TOKEN","token":{token}}}}}"#))? == "null")
}

#[test]
fn a_stop_signal_fails_open_calls_and_removes_the_sockets() -> Result<()> {
    for signal in [Signal::INT, Signal::TERM] {
        let mut hub = Hub::start("", "")?;
        let mode = |name| hub.path(name).metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!((mode("state"), mode("state/admin.sock")), (0o700, 0o600));
        let (mut root, mut device) = (hub.root()?, hub.device("d")?);
        let call = root.request("plant/d:get", "null")?;
        device.receive()?;
        assert!(!hub.path("state/state.sqlite").exists(), "logins without a token write nothing");
        assert!(hub.stop(signal)?.success());
        assert!(root.response(call)?.starts_with("error 8"));
        assert!(!hub.path("broker.sock").exists());
        assert_eq!(hub.path("state").read_dir()?.count(), 1, "only the state file, with the list of the fleet");
    }
    Ok(())
}

#[test]
fn what_was_confirmed_survives_being_killed_in_the_middle_of_writes() -> Result<()> {
    let mut hub = Hub::start("", "")?;
    let confirmed = Mutex::new(Vec::new());
    for round in 1..=4 {
        std::thread::scope(|scope| {
            for revoking in [false, true, false] {
                let (port, confirmed) = (hub.port()?, &confirmed);
                scope.spawn(move || -> Result<()> {
                    let connect = || anyhow::Ok(Peer::new(shvhub_hil::Endpoint::tcp(port)?));
                    for _ in 0..1000 {
                        let token = new_token(connect()?)?;
                        if !revoking || connect()?.call(":revokeToken", &token)? == "null" {
                            confirmed.lock().unwrap().push((token, !revoking));
                        }
                    }
                    Ok(())
                });
            }
            wait_until("tokens", || confirmed.lock().unwrap().iter().filter(|(_, valid)| !valid).count() >= 3 * round)?;
            hub.stop(Signal::KILL)
        })?;
        hub.start_again()?;
    }
    let file = std::fs::read(hub.path("state/state.sqlite"))?;
    for (token, valid) in confirmed.into_inner()? {
        assert_eq!(is_accepted(&hub, &token)?, valid);
        assert!(!String::from_utf8_lossy(&file).contains(token.trim_matches('"')), "only hashes are stored");
    }
    Ok(())
}

#[test]
fn a_new_password_ends_the_tokens_of_the_old() -> Result<()> {
    let mut hub = Hub::start("", "")?;
    let token = new_token(hub.tcp()?)?;
    hub.stop(Signal::TERM)?;
    std::fs::write(hub.path("broker.toml"), crate::hub::config("", "").replace("root-secret", "changed"))?;
    hub.start_again()?;
    assert!(!is_accepted(&hub, &token)?);
    Ok(())
}

#[test]
fn a_disk_that_takes_no_writes_fails_only_what_needs_it() -> Result<()> {
    let hub = Hub::start("", "")?;
    let (token, _device) = (new_token(hub.tcp()?)?, hub.device("d")?);
    let old = prlimit(Some(hub.process.pid()), Resource::Fsize, Rlimit { current: Some(0), maximum: None })?;
    assert!(new_token(hub.tcp()?)?.starts_with("error 8: the broker cannot store that"));
    assert!(is_accepted(&hub, &token)?);
    assert!(hub.tcp()?.call(":revokeToken", &token)?.starts_with("error 8"));
    assert_eq!(hub.root()?.call("plant:ls", "null")?, r#"["d"]"#);
    hub.process.wait_for_line("cannot write the state file")?;

    prlimit(Some(hub.process.pid()), Resource::Fsize, old)?;
    assert!(is_accepted(&hub, &new_token(hub.tcp()?)?)?);
    Ok(())
}

#[test]
fn a_second_broker_is_refused_and_harms_nothing() -> Result<()> {
    let hub = Hub::start("", "")?;
    assert!(hub.fails(&["serve", "-c", "broker.toml"])?.contains("another broker is already using"));
    for taken in [format!("tcp://127.0.0.1:{}", hub.port()?), "unix:broker.sock".into(), "unix:broker.toml".into()] {
        let message = failure(shvhub(&hub.path(""))?.args(["serve", "--listen", &taken]).output()?)?;
        assert!(message.contains("cannot listen on") && message.contains("--listen"), "{message}");
    }
    assert!(hub.path("broker.toml").is_file() && hub.connect().is_ok());
    hub.succeeds(&["ls"]).map(drop)
}

#[test]
fn a_damaged_state_file_is_reported_and_left_untouched() -> Result<()> {
    let mut hub = Hub::start("", "")?;
    new_token(hub.tcp()?)?;
    hub.stop(Signal::TERM)?;
    let file = hub.path("state/state.sqlite");
    let half = std::fs::read(&file)?[..5000].to_vec();
    std::fs::write(&file, &half)?;
    assert!(hub.fails(&["serve", "-c", "broker.toml"])?.contains("state.sqlite, which is left untouched"));
    assert_eq!(std::fs::read(&file)?, half);
    Ok(())
}

#[test]
fn the_admin_socket_works_under_a_path_too_long_for_a_socket_address() -> Result<()> {
    let home = TempDir::new()?;
    let folder = "deep".repeat(40);
    let broker =
        shvhub_hil::Process::spawn(shvhub(home.path())?.args(["--state-dir", &folder, "serve", "--listen", "unix:s"]))?;
    broker.wait_for_line("listening on")?;
    assert_eq!(
        success(shvhub(home.path())?.args(["call", "--state-dir", &folder, ".app:name"]).output()?)?,
        "\"shvhub\"\n"
    );
    Ok(())
}

#[test]
fn a_file_that_is_not_permitted_is_named_with_its_owner_and_mode() -> Result<()> {
    let mut hub = Hub::start_unprivileged(TempDir::new()?, "")?;
    let history = hub.path("state/history.sqlite");
    std::fs::write(&history, "")?;
    std::fs::set_permissions(&history, std::fs::Permissions::from_mode(0o000))?;
    std::fs::write(hub.path("broker.toml"), crate::hub::config("", "[history]"))?;
    hub.succeeds(&["reload"])?;
    let problem = hub.process.wait_for_line("nothing is recorded")?;
    assert!(problem.contains("history.sqlite") && problem.contains("has the mode 000"), "{problem}");
    assert!(history.exists(), "a file that is not permitted is not damaged");
    hub.stop(Signal::TERM).map(drop)
}
