//! The commands for tokens, devices and quarantine.

use anyhow::Result;
use rustix::process::Signal;

use crate::hub::Hub;

const CONFIG: &str = r#"
    enrolment = { unknownDevices = "quarantine", role = "device" }
    tokens.jwt.keys = "a-key-of-more-than-thirty-two-bytes"
    tokens.sharedKey.keys = "a-shared-key"
    tokens.sealed = { aesKey = "hex:00112233445566778899aabbccddeeff", hashKey = "hex:ffeeddccbbaa99887766554433221100", role = "root" }
"#;

fn accepts(hub: &Hub, token: &str) -> Result<bool> {
    Ok(hub.tcp()?.call(":login", &format!(r#"{{"login":{{"type":"TOKEN","token":"{token}"}}}}"#))? == "null")
}

#[test]
fn tokens_are_made_listed_inspected_and_revoked_for_good_with_no_secret_in_the_log() -> Result<()> {
    let mut hub = Hub::start("", CONFIG)?;
    let mut tokens = Vec::new();
    for order in [
        "enrol --role device --count 3 --valid 2020-01-01/2120-01-31T12:00:00 --managed",
        "jwt --user ann --rpat ^plant/ --lifetime 2h",
        "sealed write --application pumps --owner 11111111-2222-3333-4444-555555555555 --label a=b",
        "shared-key --user root",
    ] {
        let printed = hub.succeeds(&Vec::from_iter(["token", "create"].into_iter().chain(order.split(' '))))?;
        let token = printed.strip_suffix('\n').unwrap().to_owned();
        let facts: serde_json::Value = serde_json::from_str(&hub.succeeds(&["token", "inspect", &token, "--json"])?)?;
        let id = facts["id"].as_str().unwrap();
        assert!(facts["valid"] == true && order.starts_with(facts["kind"].as_str().unwrap()), "{facts}");
        assert!(hub.succeeds(&["token", "list"])?.contains(id));
        assert_eq!(accepts(&hub, &token)?, !order.starts_with("enrol"));
        hub.succeeds(&["token", "revoke", id])?;
        hub.process.wait_for_line(&format!("audit: a token was revoked token=\"{id}\""))?;
        assert!(hub.process.lines_with(&token).is_empty());
        tokens.push(token);
    }
    hub.stop(Signal::KILL)?;
    hub.start_again()?;
    for token in tokens {
        assert!(!accepts(&hub, &token)? && hub.succeeds(&["token", "inspect", &token])?.contains("valid       false"));
    }
    hub.process.wait_for_line("audit: login refused: the token has been revoked")?;
    assert!(hub.fails(&["token", "revoke", "nonsense"])?.contains("invalid token"));
    assert!(hub.fails(&["token", "create", "enrol", "--role", "device", "--valid", "soon/"])?.contains("--valid"));
    Ok(())
}

#[test]
fn a_waiting_device_is_approved_listed_and_forgotten() -> Result<()> {
    let hub = Hub::start("", CONFIG)?;
    let mut device = hub.tcp()?;
    device.call(":login", r#"{"options":{"session":true,"device":{"deviceId":"new"}}}"#)?;
    assert!(hub.succeeds(&["quarantine", "list"])?.contains("credential"));
    assert!(hub.fails(&["quarantine", "reject", "other"])?.contains("no such device"));
    hub.succeeds(&["quarantine", "approve", "new"])?;
    hub.wait_for_mounts(&["plant/new"])?;
    assert!(hub.succeeds(&["device", "list"])?.contains("new"));
    hub.succeeds(&["device", "forget", "new"])?;
    device.wait_for_close()
}

#[test]
fn a_revocation_that_could_not_be_written_is_written_when_the_broker_stops() -> Result<()> {
    let mut hub = Hub::start("", CONFIG)?;
    let token = hub.succeeds(&["token", "create", "jwt", "--user", "ann"])?.trim().to_owned();
    let (state, aside) = (hub.path("state/state.sqlite"), hub.path("aside"));
    std::fs::rename(&state, &aside)?;
    assert!(hub.fails(&["token", "revoke", &token])?.contains("the file is gone"));
    std::fs::rename(&aside, &state)?;

    hub.stop(Signal::TERM)?;
    hub.start_again()?;
    assert!(!accepts(&hub, &token)?);
    Ok(())
}

#[test]
fn session_tokens_of_the_first_release_work_on_and_end_with_their_shared_key() -> Result<()> {
    // The released program wrote this file, for a login with a shared-key token and one by a stored user.
    const FOR_SHARED_KEY: &str = "2a661047e726f042c22af3a07a4d6f78eb350e2354690859";
    const FOR_PASSWORD: &str = "d5103223c486e3228a1523b650739608aaac7b03686ee233";
    let folder = tempfile::TempDir::new()?;
    std::fs::create_dir(folder.path().join("state"))?;
    std::fs::write(folder.path().join("state/state.sqlite"), include_bytes!("state-version-1.sqlite"))?;

    let mut hub = Hub::start_in(folder, "", "tokens.sharedKey.keys = 'first-key'")?;
    assert!(accepts(&hub, FOR_SHARED_KEY)? && accepts(&hub, FOR_PASSWORD)?);
    // Its answer shows that all earlier changes are on the disk.
    hub.succeeds(&["reload"])?;
    // That release had no table for the fleet.
    let _device = hub.device("d")?;
    hub.succeeds(&["fleet", "label", "plant/d", "boiler"])?;
    hub.stop(Signal::KILL)?;
    std::fs::write(hub.path("broker.toml"), crate::hub::config("", "tokens.sharedKey.keys = 'second-key'"))?;
    hub.start_again()?;
    assert!(hub.succeeds(&["fleet"])?.contains("boiler"));
    assert!(!accepts(&hub, FOR_SHARED_KEY)? && accepts(&hub, FOR_PASSWORD)?);
    Ok(())
}
