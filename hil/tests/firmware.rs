//! The ELF files of `hil/firmware/build` in QEMU. `tests/run firmware` builds them and runs these.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use shvhub_device::Login;
use shvhub_hil::{
    Adapter, Broker, BusModel, Cable, Emulator, Endpoint, Firmware, LiveBus, Node, PATIENCE, Peer, Process, Rig,
    SCENARIOS, VirtualPort, shvhub_program, wait_until,
};
use tempfile::TempDir;

/// The paint shows only the interrupts that happened to come at the deepest point. Both of this
/// firmware's have one priority, so at most one adds its frame of 32 bytes and its own locals.
const INTERRUPT_ALLOWANCE: u64 = 64;

fn firmware(name: &str) -> Result<Firmware> {
    Firmware::open(&Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("firmware/out/{name}.elf")))
}

fn pyshvbroker() -> Result<PathBuf> {
    Ok(std::env::var_os("PYSHVBROKER").context("PYSHVBROKER does not name that program")?.into())
}

/// Through the program that real boards are tested with. Returns its report.
fn on_a_port(name: &str, pyshvbroker: Option<PathBuf>) -> Result<String> {
    let (emulator, folder) = (Emulator::boot(&firmware(name)?)?, TempDir::new()?);
    let port = VirtualPort::plug(&folder.path().join("port"))?;
    let _cable = Cable::join([emulator.uart()?, port.device_end()?]);
    let mut command = Command::new(env!("CARGO_BIN_EXE_shvhub-hil"));
    command.args(["board", "--user", "board", "--password", "board-secret"]).arg(port.node());
    let output = command.args(pyshvbroker.iter().flat_map(|path| [Path::new("--pyshvbroker"), path])).output()?;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn the_microbit_passes_every_scenario_within_its_budget() -> Result<()> {
    passes_every_scenario("microbit", 16 * 1024, 2 * 1024)
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn the_microbit_in_c_passes_every_scenario_within_its_budget() -> Result<()> {
    passes_every_scenario("microbit-c", 20 * 1024, 2560)
}

fn passes_every_scenario(board: &str, most_flash: u64, most_ram: u64) -> Result<()> {
    let firmware = firmware(board)?;
    let (flash, statics) = (firmware.flash_size()?, firmware.static_ram()?);
    assert!(flash <= most_flash, "{board} takes {flash} bytes of flash");

    // Where the paint has caught an interrupt, the allowance counts it a second time. Another run tells.
    for _ in 0..8 {
        let stack = peak_stack_of_scenarios(&firmware)?;
        let ram = statics + stack + INTERRUPT_ALLOWANCE;
        println!(
            "{board}: flash {flash}, RAM {ram} (statics {statics}, stack {stack}, interrupt {INTERRUPT_ALLOWANCE})"
        );
        assert!(stack > 512, "a login takes more than that, so the measurement has failed");
        assert!(statics + stack <= most_ram, "it has really used more than its budget");
        if ram <= most_ram {
            return Ok(());
        }
    }
    anyhow::bail!("{board} leaves no room for an interrupt")
}

fn peak_stack_of_scenarios(firmware: &Firmware) -> Result<u64> {
    let emulator = Emulator::boot(firmware)?;
    let mut rig = Rig::new(emulator.uart()?, "board", "board-secret", None)?;
    let mut stack = 0;
    for (name, scenario) in SCENARIOS {
        scenario(&mut rig).with_context(|| format!("{name}:\n{}", rig.log()))?;
        stack = stack.max(emulator.peak_stack(firmware)?);
    }
    Ok(stack)
}

/// `shvhub serve PORT` without a configuration, with the emulated micro:bit on that port.
struct FirstBoard {
    admin: Peer,
    broker: Process,
    _cable: Cable,
    emulator: Emulator,
    _port: VirtualPort,
    _home: TempDir,
}

impl FirstBoard {
    fn start(firmware: &Firmware, options: &str) -> Result<Self> {
        Self::start_as("emulated", firmware, options)
    }

    fn start_as(device_id: &str, firmware: &Firmware, options: &str) -> Result<Self> {
        let (emulator, home) = (Emulator::boot(firmware)?, TempDir::new()?);
        let port = VirtualPort::plug(&home.path().join("ttyACM0"))?;
        let cable = Cable::join([emulator.uart()?, port.device_end()?]);
        let mut command = Command::new(shvhub_program()?);
        command.env_clear().env("HOME", home.path()).arg("serve");
        // The default port is fixed, and these tests run side by side.
        command.args(["--listen", "tcp://127.0.0.1:0"]);
        let broker = Process::spawn(command.arg(format!("{}/ttyACM0{options}", home.path().display())))?;
        broker.wait_for_line("No credentials are asked for")?;

        let socket = Endpoint::unix(&home.path().join(".local/state/shvhub/admin.sock"))?;
        let mut admin = Peer::new(socket).logged_in("", "", "")?;
        wait_until("the board", || {
            admin.call(".broker:mounts", "null").unwrap() == format!(r#"["devices/{device_id}"]"#)
        })?;
        Ok(Self { admin, broker, _cable: cable, emulator, _port: port, _home: home })
    }
}

/// `tests/release` names the firmware of the last release here, which announces no window.
#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn one_command_mounts_the_microbit_and_it_answers_100_calls_at_once() -> Result<()> {
    let other = std::env::var_os("FLASHED_FIRMWARE").map(|path| Firmware::open(Path::new(&path)));
    let mut board = FirstBoard::start(&other.unwrap_or_else(|| firmware("microbit"))?, "")?;
    assert_eq!(board.admin.burst("devices/emulated", 100, PATIENCE)?, 100, "{:?}", board.broker.lines_with(""));
    assert_eq!(board.emulator.overrun_bytes(), 0);
    Ok(())
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn the_meter_describes_checks_signals_and_keeps_its_values() -> Result<()> {
    let meter = firmware("meter")?;
    let FirstBoard { admin, emulator, .. } = &mut FirstBoard::start(&meter, "")?;
    let channel = "devices/emulated/channels/8";
    let description = "i{d(0.5,63,2)A:limit,u(,600)s:delay}";
    assert!(admin.call(&format!("{channel}/protection:dir"), "null")?.contains(description));
    let refusal = admin.call(&format!("{channel}/protection:set"), "i{0:64,1:0}")?;
    assert!(refusal.ends_with("limit must be from 0.5 to 63 A"), "{refusal}");
    assert_eq!(admin.call(&format!("{channel}/label:set"), r#""south""#)?, "null");

    admin.subscribe(&format!("{channel}/tripped:get:chng"))?;
    assert_eq!(admin.call(&format!("{channel}/protection:set"), "i{0:1.25p0,1:0}")?, "null");
    assert!(admin.receive()?.to_string().ends_with("i{1:true}"));
    admin.call(".broker/currentClient:unsubscribe", &format!(r#""{channel}/tripped:get:chng""#))?;
    let ram = meter.static_ram()? + emulator.peak_stack(&meter)? + INTERRUPT_ALLOWANCE;
    println!("meter: flash {}, RAM {ram}", meter.flash_size()?);

    assert_eq!(admin.call("devices/emulated/channels/1/label:set", r#""north""#)?, "null");
    let uptime = admin.call("devices/emulated/.device:uptime", "null")?;
    assert_ne!(uptime, "0u");
    emulator.reset()?;
    wait_until("the meter to be back", || admin.call("devices/emulated/.device:uptime", "null").unwrap() == "0u")?;
    assert_eq!(admin.call(&format!("{channel}/protection:get"), "null")?, "i{0:1.25,1:0u}");
    assert_eq!(admin.call(&format!("{channel}/label:get"), "null")?, r#""south""#);
    Ok(())
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn without_pacing_the_emulated_uart_overruns_and_lines_says_so() -> Result<()> {
    let mut board = FirstBoard::start(&firmware("microbit")?, "?window=unlimited")?;
    let answered = board.admin.burst("devices/emulated", 100, Duration::from_secs(2))?;
    println!("microbit without pacing: {answered} of 100 calls answered");
    assert!(answered < 100 && board.emulator.overrun_bytes() > 0);
    board.admin.call("devices/emulated/led:get", "null")?;
    assert!(board.admin.call(".broker:lines", "null")?.contains("receive buffer is smaller"));
    Ok(())
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn the_microbit_works_with_pyshvbroker() -> Result<()> {
    assert_eq!(on_a_port("microbit", Some(pyshvbroker()?))?.matches("passed").count(), 6);
    Ok(())
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn the_microbit_in_c_works_with_pyshvbroker() -> Result<()> {
    assert_eq!(on_a_port("microbit-c", Some(pyshvbroker()?))?.matches("passed").count(), 6);
    Ok(())
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn the_project_of_the_c_guide_is_mounted() -> Result<()> {
    let lamp = Path::new(env!("CARGO_MANIFEST_DIR")).join("../device-client/c/out/lamp/build/lamp.elf");
    let admin = &mut FirstBoard::start_as("lamp", &Firmware::open(&lamp)?, "")?.admin;
    assert_eq!(admin.call("devices/lamp/led:set", "true")?, "null");
    assert!(admin.call("devices/lamp/brightness:set", "101")?.ends_with("must be from 0 to 100 %"));
    Ok(())
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn the_risc_v_board_takes_a_file_through_shvhub() -> Result<()> {
    println!("riscv-virt: flash {}", firmware("riscv-virt")?.flash_size()?);
    assert!(on_a_port("riscv-virt", None)?.contains("64 KiB sent"));
    Ok(())
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn the_risc_v_board_takes_a_file_through_pyshvbroker() -> Result<()> {
    assert!(on_a_port("riscv-virt", Some(pyshvbroker()?))?.contains("64 KiB sent"));
    Ok(())
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn the_microbit_shares_a_bus_within_its_budget() -> Result<()> {
    let other = std::env::var_os("FLASHED_BUS_FIRMWARE").map(|path| Firmware::open(Path::new(&path)));
    let (on_bus, folder) = (other.unwrap_or_else(|| firmware("microbit-rs485"))?, TempDir::new()?);
    let (emulator, port) = (Emulator::boot(&on_bus)?, VirtualPort::plug(&folder.path().join("bus"))?);
    let model = || {
        let mut model = BusModel::new(115_200, &[Adapter::default(); 2], 0);
        for (place, id) in ["a", "b"].into_iter().enumerate() {
            let login = Login::sha1("board", "board-secret").device_id(id);
            // IDs 1 and 2 get HALs whose `flush` waits, since not every broker announces the byte time.
            model.plug(place, Some(Node::new(place as u64 + 1, login)));
        }
        model
    };
    let _bus = LiveBus::start(model, vec![port.device_end()?, emulator.uart()?]);
    // An emulator on a busy host answers far later than a chip does.
    let config = r#"
        listen = ["unix:broker.sock", "rs485:bus?answerTime=30ms&latency=50ms"]
        user.board = { password = "board-secret", role = "all" }
        role.all.access.su = "**:*"
        autosetup = [{ mountPoint = "bus/%d" }]"#;
    let broker = Broker::shvhub(folder, config)?;
    let mut caller = broker.connect()?.logged_in("board", "board-secret", "")?;
    let mounted = |caller: &mut shvhub_hil::Peer| caller.call("bus:ls", "null").unwrap() == r#"["a","b","emulated"]"#;
    wait_until("all three devices", || mounted(&mut caller))?;
    caller.subscribe("bus/emulated/**:get:chng")?;
    assert_eq!(caller.call("bus/emulated:press", "null")?, "1u");
    assert!(caller.receive()?.to_string().contains("bus/emulated/presses"));
    assert_eq!(caller.call("bus/a:double", "4")?, "8");
    assert!(caller.call("bus/emulated/.device:dir", "null")?.contains("reset"), "it takes several segments");
    let stack = emulator.peak_stack(&on_bus)?;
    caller.call("bus/emulated/.device:reset", "null")?;
    wait_until("the board to be back", || caller.call("bus/emulated/presses:get", "null").unwrap() == "0u")?;

    let (flash, ram) = (on_bus.flash_size()?, on_bus.static_ram()? + stack + INTERRUPT_ALLOWANCE);
    println!("microbit-rs485: flash {flash}, RAM {ram}");
    assert!(flash <= firmware("microbit")?.flash_size()? + 3584);
    Ok(())
}
