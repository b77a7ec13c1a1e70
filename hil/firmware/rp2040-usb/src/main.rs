//! An SHV device on the Raspberry Pi Pico, over USB serial, with Embassy.
//!
//! This example is compiled by the tests. It has not been run on hardware.

#![no_std]
#![no_main]

mod usb_serial;

use embassy_executor::Spawner;
use embassy_futures::join::join;
use embassy_futures::select::{Either, select};
use embassy_rp::gpio::{Level, Output};
use embassy_rp::{adc, bind_interrupts, peripherals, usb};
use embassy_time::{Delay, Duration, Instant, Ticker};
use embassy_usb::class::cdc_acm::{CdcAcmClass, State};
use shvhub_device::chainpack::Decimal;
use shvhub_device::{Application, AsyncDriver, Device, DeviceInfo, Login, Property, Tree};
use {defmt_rtt as _, panic_probe as _};

use crate::usb_serial::{PACKET_SIZE, UsbSerial};

bind_interrupts!(struct Interrupts {
    USBCTRL_IRQ => usb::InterruptHandler<peripherals::USB>;
});

// USB makes the host wait instead of losing bytes, so any window will do.
static LOGIN: Login =
    Login::sha1(env!("SHV_USER"), env!("SHV_PASSWORD")).device_id(env!("SHV_DEVICE_ID")).receive_window(4096);

struct Pico {
    led: Output<'static>,
    decicelsius: i32,
}

impl Application for Pico {
    const NAME: &str = "shvhub-rp2040-usb";
    const VERSION: &str = "1.0.0";
    const TREE: Tree<Self> = &[
        &DeviceInfo::new("Raspberry Pi Pico", "1"),
        &Property::new("temperature", |pico: &Self| Decimal::new(pico.decicelsius.into(), -1)).described_as("d°C"),
        &Property::new("led", |pico: &Self| pico.led.is_set_high()).settable(|pico, on| {
            pico.led.set_level(on.into());
            Ok(())
        }),
    ];
}

/// The chip's sensor gives 706 mV at 27 °C, and 1.721 mV less for each degree above that.
fn decicelsius(reading: u16) -> i32 {
    let microvolts = i32::from(reading) * (3_300_000 / 32) / (4096 / 32);
    270 - (microvolts - 706_000) * 10 / 1721
}

#[embassy_executor::main]
async fn main(_spawner: Spawner) {
    let board = embassy_rp::init(Default::default());
    let mut adc = adc::Adc::new_blocking(board.ADC, Default::default());
    let mut thermometer = adc::Channel::new_temp_sensor(board.ADC_TEMP_SENSOR);

    // The pid.codes pair for private testing; a product needs its own.
    let mut identity = embassy_usb::Config::new(0x1209, 0x0001);
    identity.product = Some("shvhub example");
    identity.serial_number = Some(env!("SHV_DEVICE_ID"));
    let (mut state, mut configuration, mut capabilities, mut control) = (State::new(), [0; 256], [0; 64], [0; 128]);
    let driver = usb::Driver::new(board.USB, Interrupts);
    let mut builder =
        embassy_usb::Builder::new(driver, identity, &mut configuration, &mut capabilities, &mut [], &mut control);
    let port = UsbSerial::new(CdcAcmClass::new(&mut builder, &mut state, PACKET_SIZE as u16));
    let mut usb = builder.build();

    let (mut rx, mut tx) = ([0; 256], [0; 512]);
    let pico = Pico { led: Output::new(board.PIN_25, Level::Low), decicelsius: 0 };
    let mut device = Device::serial(pico, &LOGIN, &mut rx, &mut tx);
    let mut link = AsyncDriver::new(port, Delay, || Instant::now().as_millis() as u32);
    let mut ticker = Ticker::every(Duration::from_secs(2));

    join(usb.run(), async {
        loop {
            match select(link.turn(&mut device), ticker.next()).await {
                Either::First(Ok(())) => {}
                // embassy-rp never reports an unplugged cable. The broker's reset, when it opens the
                // port again, then ends the old session. Other chips' drivers come here.
                Either::First(Err(_)) => {
                    device.link_closed();
                    link.port().wait_for_host().await;
                    device.link_opened();
                }
                Either::Second(()) => {
                    if let Ok(reading) = adc.blocking_read(&mut thermometer) {
                        device.update("temperature", |pico| pico.decicelsius = decicelsius(reading));
                    }
                }
            }
        }
    })
    .await;
}
