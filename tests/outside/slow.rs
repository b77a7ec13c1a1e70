//! Slow lines and a broker that is held up.

use std::time::Duration;

use anyhow::Result;
use rustix::process::Signal;
use shvhub_hil::{Adapter, BusModel, LiveBus, Node, VirtualPort};

use crate::hub::{Hub, login};

#[test]
fn a_broker_that_was_stopped_reads_the_pings_before_it_blames_anyone() -> Result<()> {
    let hub = Hub::start("", "")?;
    let options = |number| format!(r#""idleWatchDogTimeOut":2,"device":{{"deviceId":"d{number}"}}"#);
    let devices = (0..50).map(|number| hub.tcp()?.logged_in("dev", "dev-secret", &options(number)));
    let mut devices = devices.collect::<Result<Vec<_>>>()?;
    let mut silent = devices.pop().unwrap();

    hub.process.signal(Signal::STOP)?;
    let pings = devices.iter_mut().map(|device| device.request(".app:ping", "null")).collect::<Result<Vec<_>>>()?;
    // The stop is what is tested: it has to outlast the watchdogs.
    std::thread::sleep(Duration::from_millis(2500));
    hub.process.signal(Signal::CONT)?;

    for (device, ping) in devices.iter_mut().zip(pings) {
        assert_eq!([device.response(ping)?, device.call(".app:ping", "null")?], ["null"; 2]);
    }
    silent.wait_for_close()
}

#[test]
fn a_command_waits_for_as_long_as_a_slow_bus_moves_its_bytes() -> Result<()> {
    let hub = Hub::start("'rs485:bus?baudrate=4800&latency=100ms'", "")?;
    let port = VirtualPort::plug(&hub.path("bus"))?;
    let model = || {
        let mut model = BusModel::new(4800, &[Adapter::default()], 0);
        model.plug(0, Some(Node::new(0, login("a"))));
        model
    };
    let _bus = LiveBus::start(model, vec![port.device_end()?]);
    hub.wait_for_mounts(&["plant/a"])?;

    // One write of over four seconds.
    std::fs::write(hub.path("file"), [7; 1700])?;
    hub.succeeds(&["put", "file", "plant/a/notes", "--timeout", "3", "--retries", "0"]).map(drop)
}
