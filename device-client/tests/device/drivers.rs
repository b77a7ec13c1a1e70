//! Both drivers, over a port that moves a few bytes at a time.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::pending;

use embassy_futures::{block_on, poll_once, yield_now};
use shvhub_device::{AsyncDriver, LinkError};

use crate::bench::{Bench, framed, messages, payload, request_id};

#[derive(Default)]
struct Port {
    input: VecDeque<u8>,
    output: Vec<u8>,
    flushed: usize,
    operations: u32,
}

impl Port {
    fn with_requests() -> Self {
        let request = |id| framed(&payload(&format!(r#"<8:{id},9:".app",10:"name">i{{}}"#)));
        Self { input: (0..30).flat_map(request).collect(), ..Self::default() }
    }

    fn assert_all_answered(&self) {
        let answered: Vec<_> =
            messages(&self.output[..self.flushed]).iter().map(|message| request_id(message)).collect();
        assert_eq!(answered, (0..30).collect::<Vec<_>>());
    }

    /// Two operations in three are not ready when first polled.
    async fn hesitate(&mut self) {
        self.operations += 1;
        if !self.operations.is_multiple_of(3) {
            yield_now().await;
        }
    }
}

impl embedded_io::ErrorType for Port {
    type Error = Infallible;
}

impl embedded_io::ReadReady for Port {
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        Ok(!self.input.is_empty())
    }
}

impl embedded_io::Read for Port {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Infallible> {
        Ok(std::io::Read::read(&mut self.input, buffer).unwrap())
    }
}

impl embedded_io::Write for Port {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        self.output.extend(bytes.iter().take(5));
        Ok(bytes.len().min(5))
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        self.flushed = self.output.len();
        Ok(())
    }
}

impl embedded_io_async::Read for Port {
    async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Infallible> {
        self.hesitate().await;
        embedded_io::Read::read(self, buffer)
    }
}

impl embedded_io_async::Write for Port {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        self.hesitate().await;
        embedded_io::Write::write(self, bytes)
    }

    async fn flush(&mut self) -> Result<(), Infallible> {
        self.hesitate().await;
        embedded_io::Write::flush(self)
    }
}

struct Never;

impl embedded_hal_async::delay::DelayNs for Never {
    async fn delay_ns(&mut self, _: u32) {
        pending().await
    }
}

#[test]
fn the_blocking_driver_answers_a_burst_and_then_allows_sleep() {
    let (mut bench, mut port) = (Bench::online(), Port::with_requests());
    while bench.device.service(&mut port, bench.now).unwrap() == 0 {}
    port.assert_all_answered();
}

#[test]
fn the_async_driver_loses_nothing_when_cancelled_at_every_await() {
    let mut bench = Bench::online();
    assert_eq!(bench.now, u32::MAX - 700);
    let mut driver = AsyncDriver::new(Port::with_requests(), Never, || u32::MAX - 700);
    let outcomes = std::iter::repeat_with(|| poll_once(driver.turn(&mut bench.device)));
    let ended = outcomes.take(10_000).any(|outcome| outcome == Err(LinkError::Closed).into());
    assert!(ended, "the end of the input is reported");
    driver.port().assert_all_answered();
}

/// A USB port whose host is slow to read.
#[derive(Default)]
struct UsbPort {
    input: VecDeque<u8>,
    output: Vec<u8>,
    /// Larger writes are refused, as by embassy-stm32.
    largest_write: Option<usize>,
}

impl embedded_io::ErrorType for UsbPort {
    type Error = embedded_io::ErrorKind;
}

impl embedded_io_async::Read for UsbPort {
    async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Self::Error> {
        Ok(std::io::Read::read(&mut self.input, buffer).unwrap())
    }
}

impl embedded_io_async::Write for UsbPort {
    /// Like esp-hal's `UsbSerialJtag`, it takes the bytes first and waits afterwards.
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, Self::Error> {
        if self.largest_write.is_some_and(|largest| bytes.len() > largest) {
            return Err(embedded_io::ErrorKind::InvalidInput);
        }
        assert!(bytes.len() < 64, "the host would hold a full packet back");
        self.output.extend(bytes);
        for _ in 0..5 {
            yield_now().await;
        }
        Ok(bytes.len())
    }

    async fn flush(&mut self) -> Result<(), Self::Error> {
        Ok(())
    }
}

/// Every delay is over at once.
struct Hasty;

impl embedded_hal_async::delay::DelayNs for Hasty {
    async fn delay_ns(&mut self, _: u32) {}
}

fn usb_port(largest_write: Option<usize>) -> UsbPort {
    let request = |id| framed(&payload(&format!(r#"<8:{id},9:".app",10:"dir">i{{}}"#)));
    UsbPort { input: (0..5).flat_map(request).collect(), largest_write, ..UsbPort::default() }
}

fn answered(port: &UsbPort) -> Vec<i64> {
    messages(&port.output).iter().map(|message| request_id(message)).collect()
}

#[test]
fn the_async_drivers_own_timer_doubles_nothing_and_a_small_buffer_gets_small_writes() {
    for largest_write in [None, Some(32)] {
        let mut bench = Bench::online();
        let mut driver = AsyncDriver::new(usb_port(largest_write), Hasty, || u32::MAX - 700);
        let end = std::iter::repeat_with(|| block_on(driver.turn(&mut bench.device))).find(Result::is_err);
        assert_eq!((end, answered(driver.port())), (Some(Err(LinkError::Closed)), vec![0, 1, 2, 3, 4]));
    }
}

#[test]
fn eager_writes_are_not_doubled_when_every_turn_is_cancelled() {
    let mut bench = Bench::online();
    let mut driver = AsyncDriver::new(usb_port(None), Never, || u32::MAX - 700).with_eager_writes();
    for _ in 0..1000 {
        let _ = poll_once(driver.turn(&mut bench.device));
    }
    assert_eq!(answered(driver.port()), [0, 1, 2, 3, 4]);
}
