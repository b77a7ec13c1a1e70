//! `shvhub update` with the example bootloader and firmware in QEMU, and images that imgtool has signed.

use std::any::Any;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use shvhub_device::Login;
use shvhub_hil::{
    Adapter, Broker, BusModel, Cable, Emulator, Firmware, LiveBus, Node, Peer, Process, VirtualPort, shvhub_program,
    wait_until,
};
use tempfile::TempDir;

const BOOT_STATE: u32 = 35 * 1024;

fn built(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("firmware/out").join(name)
}

fn run(folder: &Path, line: &str) -> Result<()> {
    let output = Command::new("sh").args(["-c", line]).current_dir(folder).output()?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

fn replaced(program: &[u8], old: &str, new: &str) -> Vec<u8> {
    let mut changed = program.to_vec();
    for (at, _) in program.windows(old.len()).enumerate().filter(|(_, bytes)| *bytes == old.as_bytes()) {
        changed[at..at + new.len()].copy_from_slice(new.as_bytes());
    }
    assert_ne!(changed, program);
    changed
}

struct Site {
    caller: Peer,
    broker: Broker,
    emulator: Emulator,
    /// The firmware of version 1.0.0.
    program: Vec<u8>,
    _wiring: Box<dyn Any>,
}

impl Site {
    fn start(is_on_bus: bool) -> Result<Self> {
        let folder = TempDir::new()?;
        let elf = built(if is_on_bus { "microbit-update-rs485.elf" } else { "microbit-update.elf" });
        run(folder.path(), &format!("arm-none-eabi-objcopy -O binary '{}' program", elf.display()))?;
        std::fs::copy(built("update-key.pem"), folder.path().join("right.pem"))?;
        run(folder.path(), "imgtool keygen -k wrong.pem -t ed25519")?;
        let program = std::fs::read(folder.path().join("program"))?;

        // The page of the bootloader's state is erased, and the first firmware needs no header.
        let flash = [&[0xff; 1024 + 256], &program[..]].concat();
        let emulator = Emulator::boot_with_flash(&Firmware::open(&built("microbit-boot.elf"))?, BOOT_STATE, &flash)?;
        let port = VirtualPort::plug(&folder.path().join("port"))?;
        let model = || {
            let mut model = BusModel::new(115_200, &[Adapter::default(); 2], 0);
            model.plug(0, Some(Node::new(0, Login::sha1("board", "board-secret").device_id("neighbour"))));
            model
        };
        let (wiring, url): (Box<dyn Any>, _) = match is_on_bus {
            true => (
                Box::new((LiveBus::start(model, vec![port.device_end()?, emulator.uart()?]), port)),
                "rs485:port?answerTime=30ms&latency=50ms",
            ),
            false => (Box::new((Cable::join([emulator.uart()?, port.device_end()?]), port)), "serial:port"),
        };
        let config = format!(
            r#"
            listen = ["unix:broker.sock", "{url}"]
            login.retryDelay = 0
            user.board = {{ password = "board-secret", role = "all" }}
            role.all.access.su = "**:*"
            autosetup = [{{ mountPoint = "plant/%d" }}]"#
        );
        let broker = Broker::shvhub(folder, &config)?;
        let caller = broker.connect()?.logged_in("board", "board-secret", "")?;
        let mut site = Self { caller, broker, emulator, program, _wiring: wiring };
        site.wait_for("1.0.0", 1).map(|()| site)
    }

    fn wait_for(&mut self, version: &str, stable: u8) -> Result<()> {
        let mut ask = |target: &str| {
            let request = self.caller.request(&format!("plant/emulated/{target}"), "null").unwrap();
            self.caller.response_within(request, std::time::Duration::from_secs(1)).unwrap_or_default()
        };
        wait_until(&format!("version {version}"), || {
            ask(".app:version") == format!("{version:?}") && ask("fwStable:get") == stable.to_string()
        })
    }

    /// Makes the file `image` of `program`, with this version in both.
    fn sign(&self, program: &[u8], version: &str, key: &str) -> Result<()> {
        std::fs::write(self.broker.path("new"), replaced(program, "1.0.0", version))?;
        let layout = "--header-size 256 --pad-header --slot-size 49152 --align 4 --overwrite-only";
        let class = "--vid example.com --cid shvhub-microbit-update";
        run(&self.broker.path(""), &format!("imgtool sign -k {key} -v {version} {layout} {class} new image"))?;
        run(&self.broker.path(""), &format!("imgtool getpub -k {key} -e pem > public.pem"))
    }

    fn shvhub(&self, arguments: &str) -> Result<Process> {
        let mut command = Command::new(shvhub_program()?);
        Process::spawn(
            command.args(["--state-dir", "state"]).args(arguments.split(' ')).current_dir(self.broker.path("")),
        )
    }

    fn begin_update(&self) -> Result<Process> {
        self.shvhub("update image plant/* --key public.pem --wait 40")
    }

    /// Fails with what the command has said.
    fn finish(mut update: Process) -> Result<()> {
        let status = (0..4).find_map(|_| update.wait().ok());
        ensure!(status.is_some_and(|status| status.success()), "{}", update.lines_with("").join("\n"));
        Ok(())
    }

    /// How many signals of the board's neighbour on the bus arrive, one after the other, while `update` sends the image.
    fn signals_during_transfer(&mut self, update: &Process) -> Result<usize> {
        self.caller.subscribe("plant/neighbour/level:get:chng")?;
        update.wait_for_line(": sending")?;
        let mut count = 0;
        while update.lines_with(": restarting").is_empty() && count < 100 {
            count += 1;
            assert_eq!(self.caller.call("plant/neighbour/level:set", &count.to_string())?, "null");
            self.caller.receive_where(|message| Peer::meta(message, 10) == Some(&"chng".into()))?;
        }
        Ok(count)
    }

    fn assert_goes_back(&mut self, program: &[u8], key: &str) -> Result<()> {
        self.sign(program, "1.1.0", key)?;
        let message = Self::finish(self.begin_update()?).unwrap_err().to_string();
        assert!(message.contains("it is back with version 1.0.0"), "{message}");
        self.wait_for("1.0.0", 1)
    }
}

fn bad_images_leave_the_old_firmware(is_on_bus: bool) -> Result<()> {
    let mut site = Site::start(is_on_bus)?;
    let program = site.program.clone();
    // Its stack pointer, and a reset vector that leads to the undefined instruction right behind it. A wild
    // address would not do, as QEMU reads zeros there, and runs through them for half a minute.
    let thumb_entry = BOOT_STATE + 1024 + 256 + 8 + 1;
    let crashing = [&program[..4], &thumb_entry.to_le_bytes()[..4], &[0x00, 0xde], b"1.0.0"].concat();
    site.assert_goes_back(&crashing, "right.pem")?;
    site.assert_goes_back(&replaced(&program, "board", "other"), "right.pem")?;
    // The command is given the wrong key too, so that it is the bootloader that refuses.
    site.assert_goes_back(&program, "wrong.pem")
}

fn power_cuts_leave_the_old_or_the_new_firmware(is_on_bus: bool) -> Result<()> {
    let mut site = Site::start(is_on_bus)?;
    let program = site.program.clone();
    // The transfer erases about 22 pages, and the swap 96.
    for (version, erase) in [("1.1.0", 5), ("1.2.0", 60)] {
        site.sign(&program, version, "right.pem")?;
        let mut update = None;
        site.emulator.cut_power_at_erase(erase, || update = Some(site.begin_update()))?;
        Site::finish(update.unwrap()?)?;
        site.wait_for(version, 1)?;
    }

    site.sign(&program, "1.3.0", "right.pem")?;
    Site::finish(site.shvhub("put image plant/emulated/fwUpdate")?)?;
    site.emulator.reset()?;
    site.wait_for("1.3.0", 0)?;
    site.emulator.reset()?;
    site.wait_for("1.2.0", 1)?;

    let update = site.begin_update()?;
    if is_on_bus {
        let count = site.signals_during_transfer(&update)?;
        assert!(count >= 5, "only {count} signals arrived during the transfer");
    }
    Site::finish(update)?;
    site.emulator.reset()?;
    site.wait_for("1.3.0", 1)
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn on_a_line_bad_images_leave_the_old_firmware() -> Result<()> {
    bad_images_leave_the_old_firmware(false)
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn on_a_bus_bad_images_leave_the_old_firmware() -> Result<()> {
    bad_images_leave_the_old_firmware(true)
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn on_a_line_power_cuts_leave_the_old_or_the_new_firmware() -> Result<()> {
    power_cuts_leave_the_old_or_the_new_firmware(false)
}

#[test]
#[ignore = "needs firmware and QEMU: tests/run firmware"]
fn on_a_bus_power_cuts_leave_the_old_or_the_new_firmware() -> Result<()> {
    power_cuts_leave_the_old_or_the_new_firmware(true)
}
