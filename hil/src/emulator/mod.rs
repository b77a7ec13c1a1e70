//! Firmware in QEMU, behind a UART with real timing that overruns.

mod debugger;
mod uart;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use object::read::elf::{ElfFile32, ProgramHeader};
use object::{Architecture, Endianness, Object, ObjectSymbol};
use tempfile::TempDir;

use self::debugger::Debugger;
use self::uart::Uart;
use crate::{Endpoint, Process, wait_for};

/// What cortex-m-rt fills the unused stack with.
const PAINT: u8 = 0xcc;

/// An ELF file from `hil/firmware/build`.
#[derive(Debug)]
pub struct Firmware {
    path: PathBuf,
    bytes: Vec<u8>,
}

impl Firmware {
    /// Reads the file.
    pub fn open(path: &Path) -> Result<Self> {
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read {}; see hil/firmware/build", path.display()))?;
        Ok(Self { path: path.into(), bytes })
    }

    fn elf(&self) -> Result<ElfFile32<'_, Endianness>> {
        Ok(ElfFile32::parse(&*self.bytes)?)
    }

    fn address(&self, symbol: &str) -> Result<u64> {
        Ok(self.elf()?.symbol_by_name(symbol).with_context(|| format!("there is no symbol {symbol}"))?.address())
    }

    /// The bytes that a programmer writes: vectors, code, constants and initial data.
    pub fn flash_size(&self) -> Result<u64> {
        let elf = self.elf()?;
        let loaded = elf.elf_program_headers().iter().filter(|part| part.p_type(elf.endian()) == object::elf::PT_LOAD);
        Ok(loaded.map(|part| u64::from(part.p_filesz(elf.endian()))).sum())
    }

    /// The RAM that statics take on a Cortex-M.
    pub fn static_ram(&self) -> Result<u64> {
        Ok(self.address("_stack_end")? - self.address("__sdata")?)
    }
}

/// A running emulated board.
#[derive(Debug)]
pub struct Emulator {
    _qemu: Process,
    uart: Uart,
    folder: TempDir,
}

impl Emulator {
    /// Boots ARM firmware on a micro:bit, and RISC-V firmware on the machine `virt`.
    pub fn boot(firmware: &Firmware) -> Result<Self> {
        Self::start(firmware, &[])
    }

    /// Boots a micro:bit that also has `bytes` in its flash at `address`. Unlike the bootloader, which QEMU
    /// loads again at every reset, these can be overwritten for good.
    pub fn boot_with_flash(bootloader: &Firmware, address: u32, bytes: &[u8]) -> Result<Self> {
        let emulator = Self::start(bootloader, &["-S", "-gdb", "unix:gdb,server=on,wait=off"])?;
        let mut debugger = Debugger::attach(&emulator.folder.path().join("gdb"))?;
        debugger.write(address, bytes)?;
        debugger.detach().map(|()| emulator)
    }

    /// Cuts the power of such a board just before it erases a page for the `nth` time from now on.
    /// `meanwhile` is called when the counting has begun.
    pub fn cut_power_at_erase(&self, nth: usize, meanwhile: impl FnOnce()) -> Result<()> {
        const ERASE_PAGE_REGISTER: u32 = 0x4001_e508;
        let mut debugger = Debugger::attach(&self.folder.path().join("gdb"))?;
        meanwhile();
        debugger.run_to_write(ERASE_PAGE_REGISTER, nth)?;
        self.reset()?;
        debugger.detach()
    }

    fn start(firmware: &Firmware, options: &[&str]) -> Result<Self> {
        let folder = TempDir::new()?;
        let (uart, socket) = Uart::new(folder.path().join("uart-monitor"))?;
        let (program, machine): (_, &[_]) = match firmware.elf()?.architecture() {
            Architecture::Arm => ("qemu-system-arm", &["-M", "microbit"]),
            Architecture::Riscv32 => ("qemu-system-riscv32", &["-M", "virt", "-bios", "none"]),
            other => bail!("there is no emulated board for {other:?}"),
        };
        let mut command = Command::new(program);
        command.args(machine).args(["-nodefaults", "-display", "none", "-monitor", "unix:monitor,server=on,wait=off"]);
        command.args(["-monitor", "unix:uart-monitor,server=on,wait=off"]);
        command.args(options).args(["-chardev", "socket,id=uart,fd=0", "-serial", "chardev:uart", "-kernel"]);
        command.arg(std::path::absolute(&firmware.path)?).current_dir(folder.path());
        let qemu = Process::spawn_with_input(&mut command, socket)?;
        Ok(Self { _qemu: qemu, uart, folder })
    }

    /// The far end of the board's UART.
    pub fn uart(&self) -> Result<Endpoint> {
        Ok(self.uart.far_end()?)
    }

    /// How many bytes the board had no room for.
    pub fn overrun_bytes(&self) -> u64 {
        self.uart.lost_bytes()
    }

    /// Presses the reset button. Flash keeps what the firmware has written.
    pub fn reset(&self) -> Result<()> {
        let mut monitor = Endpoint::unix(&self.folder.path().join("monitor"))?;
        monitor.write_all(b"system_reset\nmemsave 0 4 reset\n")?;
        wait_for("QEMU's reset", || std::fs::remove_file(self.folder.path().join("reset")).ok())
    }

    /// How deep the stack of a Cortex-M has been since its last reset, by the paint that is gone.
    pub fn peak_stack(&self, firmware: &Firmware) -> Result<u64> {
        let bottom = firmware.address("_stack_end")?;
        let size = firmware.address("_stack_start")? - bottom;
        let dump = self.folder.path().join("stack");
        std::fs::remove_file(&dump).ok();
        let mut monitor = Endpoint::unix(&self.folder.path().join("monitor"))?;
        monitor.write_all(format!("memsave {bottom} {size} stack\n").as_bytes())?;
        let stack = wait_for("QEMU's dump", || std::fs::read(&dump).ok().filter(|bytes| bytes.len() as u64 == size))?;
        Ok(size - stack.iter().take_while(|&&byte| byte == PAINT).count() as u64 / 4 * 4)
    }
}
