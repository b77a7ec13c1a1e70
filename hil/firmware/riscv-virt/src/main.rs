//! An SHV device on QEMU's RISC-V machine `virt`, with a firmware slot in its NOR flash.

#![no_std]
#![no_main]

mod board;
mod flash;

use shvhub_device::{
    Access, Application, Device, DeviceInfo, Error, File, Login, Method, NorFile, Property, SendError, Ticket, Tree,
};

use crate::flash::Flash;

static LOGIN: Login = Login::sha1(env!("SHV_USER"), env!("SHV_PASSWORD"))
    .device_id(env!("SHV_DEVICE_ID"))
    .idle_timeout(6)
    .receive_window(board::RING_SIZE as u16);

struct Updater {
    slot: NorFile<Flash>,
    led: bool,
    /// A call to `wait`: whom to answer, since when and for how long.
    waiting: Option<(Ticket, u32, u16)>,
    reset_wanted: bool,
}

impl Application for Updater {
    const NAME: &str = "shvhub-riscv-virt";
    const VERSION: &str = "1.0.0";
    const TREE: Tree<Self> = &[
        &DeviceInfo::new("QEMU virt", "rv32").reset(|updater: &mut Self| updater.reset_wanted = true),
        // This machine has no LED. The property is what the test scenarios expect of every board.
        &Property::new("led", |updater: &Self| updater.led).settable(|updater, on| {
            updater.led = on;
            Ok(())
        }),
        &File::new("firmware", |updater: &mut Self| &mut updater.slot),
        &Method::later("", "wait", Access::COMMAND, |updater: &mut Self, millis: u16, ticket| {
            updater.waiting = Some((ticket, board::millis(), millis));
            Ok(())
        }),
    ];
}

#[riscv_rt::entry]
fn main() -> ! {
    let mut uart = board::start();
    let Some(slot) = NorFile::new(Flash, 0..flash::SECTOR_SIZE as u32) else { board::reset() };
    let (mut rx, mut tx) = ([0; 1152], [0; 1152]);
    let updater = Updater { slot, led: false, waiting: None, reset_wanted: false };
    let mut device = Device::serial(updater, &LOGIN, &mut rx, &mut tx).with_late_replies::<1>();
    loop {
        if let Some((ticket, since, millis)) = device.app().waiting
            && board::millis().wrapping_sub(since) >= millis.into()
            && device.reply(ticket, Ok::<_, Error>(millis)) != Err(SendError::Busy)
        {
            device.app_mut().waiting = None;
        }
        let sleep = device.service(&mut uart, board::millis()).unwrap_or(0);
        if device.app().reset_wanted {
            board::reset();
        }
        board::sleep(&uart, sleep.min(10));
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    board::reset()
}
