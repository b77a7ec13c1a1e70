//! `shv_device`, and the functions that take one.

use core::cell::Cell;
use core::ffi::c_void;

use shvhub_device::__private::ticket;
use shvhub_device::{Error, SendError};

use crate::links::{Port, Slots};
use crate::status::{ARGUMENT, IN_CALLBACK, NO_SLOT, OK, Status, flattened, of_sending};
use crate::types::{Bytes, Chars, Config, Writer};

/// What callbacks may touch while the device itself is in use.
pub struct Handle {
    pub(crate) config: &'static Config,
    /// A bit for each node that owes a signal.
    changes: &'static [Cell<u8>],
    /// It is taken out for as long as a function runs, so a callback cannot get at it a second time.
    port: Cell<Option<&'static mut dyn Port>>,
}

impl Handle {
    pub(crate) fn new(config: &'static Config, changes: &'static mut [u8]) -> Self {
        Self { config, changes: Cell::from_mut(changes).as_slice_of_cells(), port: Cell::new(None) }
    }

    pub(crate) fn attach(&self, port: &'static mut dyn Port) {
        self.port.set(Some(port));
    }

    pub(crate) fn has_changed(&self, index: usize) -> bool {
        self.changes.get(index / 8).is_some_and(|bits| bits.get() & 1 << (index % 8) != 0)
    }

    pub(crate) fn set_changed(&self, index: usize, has_changed: bool) {
        if let Some(bits) = self.changes.get(index / 8) {
            bits.set(bits.get() & !(1 << (index % 8)) | u8::from(has_changed) << (index % 8));
        }
    }
}

fn with_port(device: Option<&Handle>, work: impl FnOnce(&mut dyn Port) -> Status) -> i32 {
    flattened(|| {
        let device = device.ok_or(ARGUMENT)?;
        let port = device.port.take().ok_or(IN_CALLBACK)?;
        let status = work(port);
        device.attach(port);
        status
    })
}

fn with_slots(device: Option<&Handle>, work: impl FnOnce(&mut dyn Slots) -> Status) -> i32 {
    with_port(device, |port| work(port.slots().ok_or(NO_SLOT)?))
}

fn sent(outcome: Result<(), SendError>) -> Status {
    outcome.map(|()| OK).map_err(of_sending)
}

fn count(number: usize) -> i32 {
    number.try_into().unwrap_or(i32::MAX)
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_receive(device: Option<&Handle>, start: *const u8, length: usize) -> i32 {
    with_port(device, |port| Ok(count(port.receive(Bytes { start, length }.get()?))))
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_poll(device: Option<&Handle>) -> i32 {
    with_port(device, |port| Ok(count(port.poll()? as usize)))
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_link_closed(device: Option<&Handle>) -> i32 {
    with_port(device, |port| port.set_open(false).map(|millis| count(millis as usize)).ok_or(ARGUMENT))
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_link_opened(device: Option<&Handle>) -> i32 {
    with_port(device, |port| port.set_open(true).map(|_| OK).ok_or(ARGUMENT))
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_is_online(device: Option<&Handle>) -> bool {
    with_port(device, |port| Ok(port.is_online().into())) > 0
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_is_sending(device: Option<&Handle>) -> bool {
    // Within a callback, the answer has yet to be sent.
    matches!(with_port(device, |port| Ok(port.is_sending().into())), 1 | IN_CALLBACK)
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_changed(device: Option<&Handle>, variable: *mut c_void) -> i32 {
    let Some(device) = device.filter(|_| !variable.is_null()) else { return ARGUMENT };
    let mut status = ARGUMENT;
    for (index, node) in device.config.nodes().enumerate() {
        if node.context == variable && node.is_property() {
            device.set_changed(index, true);
            status = OK;
        }
    }
    status
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_signal(
    device: Option<&Handle>,
    path: Chars,
    source: Chars,
    name: Chars,
    value: Option<&Writer>,
) -> i32 {
    with_port(device, |port| {
        let names = [path.required()?, source.required()?, name.required()?];
        sent(port.signal(&names, Writer::written(value)?.value()?))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_call(
    device: Option<&Handle>,
    path: Chars,
    method: Chars,
    param: Option<&Writer>,
    timeout: u32,
) -> i32 {
    with_slots(device, |slots| {
        let id = slots.call(path.required()?, method.required()?, Writer::written(param)?.value()?, timeout);
        Ok(count(id.map_err(of_sending)? as usize))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_subscribe(device: Option<&Handle>, pattern: Chars) -> i32 {
    with_slots(device, |slots| sent(slots.subscribe(pattern.required()?)))
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_unsubscribe(device: Option<&Handle>, pattern: Chars) -> i32 {
    with_slots(device, |slots| {
        slots.unsubscribe(pattern.required()?);
        Ok(OK)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_reply(device: Option<&Handle>, number: u32, result: Option<&Writer>) -> i32 {
    with_slots(device, |slots| sent(slots.reply(ticket(number), Ok(Writer::written(result)?.value()?))))
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_reply_error(device: Option<&Handle>, number: u32, message: Chars) -> i32 {
    with_slots(device, |slots| sent(slots.reply(ticket(number), Err(Error::failed(message.required()?)))))
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_progress(device: Option<&Handle>, number: u32, progress: f32) -> i32 {
    with_slots(device, |slots| sent(slots.progress(ticket(number), progress)))
}
