//! An SHV device on an RS-485 bus, on the Raspberry Pi Pico with Embassy.
//!
//! The transceiver's DI goes to GP0, RO to GP1, and DE with /RE to GP2. RO floats while the driver
//! is on, so give it a pull-up resistor. The bus runs at 115200 baud.
//!
//! This example is compiled by the tests, and its HAL is one of those that the bus model imitates.
//! It has not been run on hardware.

#![no_std]
#![no_main]

use embassy_executor::Spawner;
use embassy_rp::flash::{Blocking, Flash};
use embassy_rp::gpio::{Level, Output};
use embassy_rp::uart::{BufferedInterruptHandler, BufferedUart};
use embassy_rp::{bind_interrupts, peripherals};
use embassy_time::{Delay, Instant};
use shvhub_device::{Application, Bus, BusDriver, Device, DeviceInfo, Event, Login, Property, Tree};
use {defmt_rtt as _, panic_probe as _};

bind_interrupts!(struct Interrupts {
    UART0_IRQ => BufferedInterruptHandler<peripherals::UART0>;
});

const FLASH_SIZE: usize = 2 * 1024 * 1024;

// Pings take line time, so a device on a bus sends few.
static LOGIN: Login =
    Login::sha1(env!("SHV_USER"), env!("SHV_PASSWORD")).device_id(env!("SHV_DEVICE_ID")).idle_timeout(180);

struct Pico {
    led: Output<'static>,
}

impl Application for Pico {
    const NAME: &str = "shvhub-rp2040-rs485";
    const VERSION: &str = "1.0.0";
    const TREE: Tree<Self> = &[
        &DeviceInfo::new("Raspberry Pi Pico", "1"),
        &Property::new("led", |pico: &Self| pico.led.is_set_high()).settable(|pico, on| {
            pico.led.set_level(on.into());
            Ok(())
        }),
    ];

    fn event(&mut self, event: Event<'_>) {
        if let Event::LoopTooSlow { loop_millis, answer_millis } = event {
            defmt::warn!("the loop took {=u32} ms, and has {=u32} ms to answer", loop_millis, answer_millis);
        }
    }
}

#[embassy_executor::main]
async fn main(_spawner: Spawner) {
    let board = embassy_rp::init(Default::default());
    let driver_enable = Output::new(board.PIN_2, Level::Low);
    let (mut sending, mut received) = ([0; 64], [0; 256]);
    let (uart, tx_pin, rx_pin) = (board.UART0, board.PIN_0, board.PIN_1);
    let uart = BufferedUart::new(uart, tx_pin, rx_pin, Interrupts, &mut sending, &mut received, Default::default());

    // The RP2040 has no serial number, but its flash chip has.
    let mut unique_id = [0; 8];
    let mut flash = Flash::<_, Blocking, FLASH_SIZE>::new_blocking(board.FLASH);
    defmt::unwrap!(flash.blocking_unique_id(&mut unique_id).ok());

    let (mut rx, mut tx, mut segment) = ([0; 256], [0; 512], [0; 512]);
    let pico = Pico { led: Output::new(board.PIN_25, Level::Low) };
    let mut device = Device::block(pico, &LOGIN, &mut rx, &mut tx);
    let bus = Bus::new(&unique_id, &mut segment);
    let mut driver = BusDriver::new(bus, uart, driver_enable, Delay, || Instant::now().as_millis() as u32);
    loop {
        // A glitch on the wire is reported as an error, and costs nothing.
        driver.turn(&mut device).await.ok();
    }
}
