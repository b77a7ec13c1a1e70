//! `shv_start`: checking a configuration, and dividing the memory up.

use core::mem::MaybeUninit;

use crate::app::App;
use crate::device::Handle;
use crate::logins::login_of;
use crate::status::{ARGUMENT, MEMORY, OK, flattened};
use crate::types::{Config, Node};

/// What `hello` and its answer need.
const LEAST_BUFFER: usize = 96;

/// The part of the caller's memory that has not been given out.
pub(crate) struct Memory {
    start: *mut u8,
    size: usize,
}

impl Memory {
    fn take(&mut self, size: usize, alignment: usize) -> Result<*mut u8, i32> {
        let padding = self.start.addr().wrapping_neg() & (alignment - 1);
        self.size = self.size.checked_sub(padding).and_then(|rest| rest.checked_sub(size)).ok_or(MEMORY)?;
        let taken = self.start.wrapping_add(padding);
        self.start = taken.wrapping_add(size);
        Ok(taken)
    }

    pub(crate) fn bytes(&mut self, count: usize) -> Result<&'static mut [u8], i32> {
        let start = self.take(count, 1)?;
        // SAFETY: these bytes are given out once, and are initialised here.
        Ok(unsafe {
            start.write_bytes(0, count);
            core::slice::from_raw_parts_mut(start, count)
        })
    }

    pub(crate) fn place<T>(&mut self) -> Result<&'static mut MaybeUninit<T>, i32> {
        let start = self.take(size_of::<T>(), align_of::<T>())?;
        // SAFETY: these bytes are given out once, and are aligned for a T.
        Ok(unsafe { &mut *start.cast() })
    }
}

fn check(config: &'static Config) -> Result<(), i32> {
    let has_table = config.node_count == 0 || !config.nodes.is_null();
    let is_whole = config.node_size >= size_of::<Node>() && config.millis.is_some() && config.write.is_some();
    if !has_table || !is_whole || config.name.get().and(config.version.get()).is_none() {
        return Err(ARGUMENT);
    }
    if !config.nodes().all(Node::is_valid) {
        return Err(ARGUMENT);
    }
    if config.receive_size.min(config.transmit_size) < LEAST_BUFFER { Err(MEMORY) } else { Ok(()) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn shv_start(
    config: *const Config,
    start: *mut u8,
    size: usize,
    device: *mut *const Handle,
) -> i32 {
    if device.is_null() {
        return ARGUMENT;
    }
    // SAFETY: each pointer is valid unless it is null, and a configuration starts with its own size.
    let config = unsafe {
        device.write(core::ptr::null());
        if config.is_null() || start.is_null() || config.cast::<usize>().read() < size_of::<Config>() {
            return ARGUMENT;
        }
        &*config
    };
    flattened(|| {
        check(config)?;
        let (link, mut memory) = (config.link.ok_or(ARGUMENT)?, Memory { start, size });
        let place = memory.place()?;
        let login = memory.place()?.write(login_of(config).ok_or(ARGUMENT)?);
        let handle = &*place.write(Handle::new(config, memory.bytes(config.node_count.div_ceil(8))?));
        handle.attach(link.start(App::new(handle), login, &mut memory)?);
        // SAFETY: as above.
        unsafe { device.write(handle) };
        Ok(OK)
    })
}
