//! What each HAL's UART driver does, as read from its source.

use std::time::Duration;

/// What becomes of a byte that has a framing error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OnLineError {
    /// It is passed on like any other.
    Deliver,
    /// It is dropped, and the next `read` fails.
    Report,
    /// It is dropped, and receiving stops until a `read` returns. `read_ready` does not show that.
    Mask,
}

/// How `write` takes its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Writing {
    WhatFits,
    /// More than the whole buffer is an error. An asynchronous write that waits for room is not woken.
    AllOrNothing,
    /// It returns when the last stop bit has left.
    Waiting,
}

/// The habits of a UART and its driver.
#[derive(Clone, Copy, Debug)]
pub struct Hal {
    /// The crate that it is modelled on.
    pub name: &'static str,
    /// The size of the receive ring. What does not fit into it and the FIFO is lost.
    pub ring: usize,
    /// The size of the transmit buffer.
    pub transmit_buffer: usize,
    pub(super) receive_fifo: usize,
    /// Bytes pass from the FIFO to the ring when it holds this many, or when the line is idle.
    pub(super) fifo_threshold: usize,
    /// So many idle bit times empty the FIFO, and wake a read that waits.
    pub(super) idle_bits: u32,
    /// So many bytes in the ring wake a read that waits.
    pub(super) wake_threshold: usize,
    pub(super) on_line_error: OnLineError,
    pub(super) overrun_empties_ring: bool,
    pub(super) writing: Writing,
    /// So many bytes can still be in the UART when `flush` returns.
    pub(super) unsent_after_flush: usize,
    /// The step of the asynchronous timer.
    pub(super) timer_tick: Duration,
}

impl Hal {
    /// `BufferedUart` of embassy-rp 0.10, with the buffers of the firmware guide.
    pub const EMBASSY_RP: Self = Self {
        name: "embassy-rp",
        ring: 256,
        transmit_buffer: 64,
        receive_fifo: 32,
        fifo_threshold: 28,
        idle_bits: 32,
        wake_threshold: 1,
        on_line_error: OnLineError::Mask,
        overrun_empties_ring: false,
        writing: Writing::WhatFits,
        unsent_after_flush: 33,
        timer_tick: Duration::from_micros(1),
    };

    /// `BufferedUarte` of embassy-nrf 0.11. Its `flush` returns when the DMA transfer ends.
    pub const EMBASSY_NRF: Self = Self {
        name: "embassy-nrf",
        receive_fifo: 4,
        fifo_threshold: 1,
        idle_bits: 0,
        on_line_error: OnLineError::Deliver,
        unsent_after_flush: 1,
        timer_tick: Duration::from_nanos(30_518),
        ..Self::EMBASSY_RP
    };

    /// `BufferedUart` of embassy-stm32 0.6.
    pub const EMBASSY_STM32: Self = Self {
        name: "embassy-stm32",
        transmit_buffer: 32,
        receive_fifo: 1,
        fifo_threshold: 1,
        idle_bits: 10,
        wake_threshold: 128,
        on_line_error: OnLineError::Deliver,
        writing: Writing::AllOrNothing,
        unsent_after_flush: 0,
        ..Self::EMBASSY_RP
    };

    /// `Uart` of esp-hal 1.2. It has no ring but the UART's own FIFO.
    pub const ESP_HAL: Self = Self {
        name: "esp-hal",
        ring: 128,
        transmit_buffer: 128,
        receive_fifo: 1,
        fifo_threshold: 1,
        idle_bits: 100,
        wake_threshold: 32,
        on_line_error: OnLineError::Report,
        overrun_empties_ring: true,
        unsent_after_flush: 0,
        ..Self::EMBASSY_RP
    };

    /// The driver of our micro:bit example.
    pub const MICROBIT: Self = Self {
        name: "micro:bit",
        ring: 128,
        receive_fifo: 6,
        writing: Writing::Waiting,
        unsent_after_flush: 0,
        ..Self::EMBASSY_NRF
    };

    /// Every HAL above.
    pub const ALL: [Self; 5] =
        [Self::EMBASSY_RP, Self::EMBASSY_NRF, Self::EMBASSY_STM32, Self::ESP_HAL, Self::MICROBIT];
}
