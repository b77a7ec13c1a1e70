//! The functions and constants of `include/shv.h`, which is their documentation.
//!
//! Every `unsafe` here rests on what that header asks of its caller: a pointer is null or valid for
//! its type, strings end with a zero, and what the configuration points to outlasts the device.

#![no_std]

mod app;
mod device;
mod layout;
mod links;
mod logins;
#[cfg(all(target_arch = "arm", target_os = "none"))]
mod memory;
mod nodes;
mod start;
mod status;
mod types;
mod values;

unsafe extern "C" {
    safe fn shv_panic();
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {
        shv_panic();
    }
}

/// The host's `core` is compiled for unwinding, and refers to this although nothing unwinds.
#[cfg(not(target_os = "none"))]
#[unsafe(no_mangle)]
extern "C" fn rust_eh_personality() {}
