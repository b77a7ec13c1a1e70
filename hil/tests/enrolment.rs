//! The device client enrols over a virtual serial port, and keeps its credential across reboots.

use anyhow::Result;
use rustix::process::Signal;
use shvhub_device::Login;
use shvhub_hil::{Broker, Endpoint, Peer, Sensor, VirtualPort, wait_until};
use tempfile::TempDir;

fn admin(broker: &Broker, target: &str, param: &str) -> Result<String> {
    shvhub_hil::wait_for("the admin socket", || Endpoint::unix(&broker.path("state/admin.sock")).ok())
        .and_then(|endpoint| Peer::new(endpoint).logged_in("", "", "")?.call(target, param))
}

fn wait_for_answer(broker: &Broker, target: &str, words: &str) -> Result<()> {
    wait_until(words, || admin(broker, target, "null").unwrap().contains(words))
}

#[test]
fn a_device_enrols_once_and_comes_back_by_its_own_credential() -> Result<()> {
    let folder = TempDir::new()?;
    let port = VirtualPort::plug(&folder.path().join("port"))?;
    let config =
        "listen = ['unix:broker.sock', 'serial:port']\nrole.field = {}\nautosetup = [{ mountPoint = 'plant/%d' }]";
    let mut broker = Broker::shvhub(folder, config)?;
    let token = admin(&broker, ".broker/tokens:create", r#"{"kind":"enrol","role":"field","count":1}"#)?;
    let (login, flash) = (Login::enrol(token.trim_matches('"').to_owned().leak()).device_id("a"), broker.path("flash"));
    let sensor = Sensor::with_flash(port.device_end()?, login, flash.clone());
    wait_for_answer(&broker, "plant/a:count", "1u")?;
    assert!(admin(&broker, ".broker/devices:list", "null")?.contains(r#""admittedBy":"proof""#));

    // Both lose power, and the firmware that comes up has no token at all.
    drop(sensor);
    broker.stop(Signal::KILL)?;
    broker.start_again()?;
    let _sensor = Sensor::with_flash(port.device_end()?, Login::anonymous().device_id("a"), flash);
    wait_for_answer(&broker, "plant/a:count", "1u")?;
    assert!(admin(&broker, ".broker/devices:list", "null")?.contains(r#""admittedBy":"credential""#));
    Ok(())
}
