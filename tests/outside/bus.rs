//! RS-485, with the bus model in real time behind a pseudo-terminal.

use std::time::Duration;

use anyhow::Result;
use rustix::process::Signal;
use shvhub_hil::{Adapter, BusModel, LiveBus, Node, VirtualPort, wait_until};

use crate::hub::{Hub, login};

const MOUNTS: [&str; 3] = ["plant/a", "plant/b", "plant/c"];

fn plug(hub: &Hub) -> Result<(LiveBus, VirtualPort)> {
    let port = VirtualPort::plug(&hub.path("bus"))?;
    crate::serial::set_mode(port.node(), 0o666)?;
    let model = || {
        let mut model = BusModel::new(115_200, &[Adapter { delay: Duration::from_millis(1), echo: true }], 0);
        for (place, id) in ["a", "b", "c"].into_iter().enumerate() {
            model.plug(place, Some(Node::new(0xa0 + place as u64, login(id))));
        }
        model
    };
    Ok((LiveBus::start(model, vec![port.device_end()?]), port))
}

#[test]
fn a_bus_carries_calls_and_files_and_outlives_a_kill_and_a_pulled_adapter() -> Result<()> {
    let mut hub = Hub::start_unprivileged(tempfile::TempDir::new()?, "'rs485:bus?baudrate=115200'")?;
    let (bus, port) = plug(&hub)?;
    hub.wait_for_mounts(&MOUNTS)?;
    assert_eq!(hub.succeeds(&["call", "plant/b:double", "4"])?, "8\n");
    std::fs::write(hub.path("file"), (0..=255).cycle().take(6000).collect::<Vec<u8>>())?;
    hub.succeeds(&["put", "file", "plant/c/notes"])?;
    wait_until("the device in `lines`", || {
        let lines = hub.succeeds(&["lines"]).unwrap();
        lines.contains("3 devices, load") && lines.contains("00000000000000a1  online  plant/b")
    })?;

    for signal in [Signal::TERM, Signal::KILL] {
        hub.stop(signal)?;
        hub.start_again()?;
        hub.wait_for_mounts(&MOUNTS)?;
    }

    hub.succeeds(&["release", "bus"])?;
    assert!(!crate::serial::holds_a_terminal(&hub));
    hub.wait_for_mounts(&[])?;
    hub.succeeds(&["resume", "bus"])?;
    hub.wait_for_mounts(&MOUNTS)?;

    drop((bus, port));
    hub.wait_for_mounts(&[])?;
    hub.process.wait_for_line("line down")?;
    let _again = plug(&hub)?;
    hub.wait_for_mounts(&MOUNTS)
}

#[test]
fn a_port_without_the_kernel_mode_says_so() -> Result<()> {
    let hub = Hub::start("'rs485:bus?direction=kernel'", "")?;
    let _port = VirtualPort::plug(&hub.path("bus"))?;
    hub.process.wait_for_line("use direction=auto").map(drop)
}
