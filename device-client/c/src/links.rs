//! `shv_serial`, `shv_tcp` and `shv_rs485`. Each is a pointer to its own code, so that only the one
//! that is used gets linked.

use shvhub_device::__private::call_number;
use shvhub_device::chainpack::Raw;
use shvhub_device::{Block, Bus, Device, Error, Framing, Login, SendError, Serial, Ticket};

use crate::app::App;
use crate::layout::{BUS_MEMORY, room_for_device};
use crate::start::Memory;
use crate::status::{ARGUMENT, LINK, MEMORY};
use crate::types::Config;

type Started = Result<&'static mut dyn Port, i32>;

pub struct Link(fn(App, &'static Login<'static>, &mut Memory) -> Started);

impl Link {
    pub(crate) fn start(&self, app: App, login: &'static Login<'static>, memory: &mut Memory) -> Started {
        self.0(app, login, memory)
    }
}

/// A device on its link.
pub(crate) trait Port {
    fn receive(&mut self, bytes: &[u8]) -> usize;
    fn poll(&mut self) -> Result<u32, i32>;
    /// Returns the pause before the next connection. `None` for a link that has no connections.
    fn set_open(&mut self, is_open: bool) -> Option<u32>;
    fn is_online(&self) -> bool;
    fn is_sending(&self) -> bool;
    /// The names are the path, the source and the signal's own.
    fn signal(&mut self, names: &[&str; 3], value: Raw<'_>) -> Result<(), SendError>;
    fn slots(&mut self) -> Option<&mut dyn Slots>;
}

/// What a device with slots can do as well.
pub(crate) trait Slots {
    fn call(&mut self, path: &str, method: &str, param: Raw<'_>, timeout: u32) -> Result<u32, SendError>;
    fn subscribe(&mut self, pattern: &'static str) -> Result<(), SendError>;
    fn unsubscribe(&mut self, pattern: &str);
    fn reply(&mut self, ticket: Ticket, outcome: Result<Raw<'_>, Error>) -> Result<(), SendError>;
    fn progress(&mut self, ticket: Ticket, progress: f32) -> Result<(), SendError>;
}

impl<F: Framing> Slots for Device<'static, App, F, 4, 2, 4> {
    fn call(&mut self, path: &str, method: &str, param: Raw<'_>, timeout: u32) -> Result<u32, SendError> {
        Device::call(self, path, method, &param, timeout).map(call_number)
    }

    fn subscribe(&mut self, pattern: &'static str) -> Result<(), SendError> {
        Device::subscribe(self, pattern)
    }

    fn unsubscribe(&mut self, pattern: &str) {
        Device::unsubscribe(self, pattern);
    }

    fn reply(&mut self, ticket: Ticket, outcome: Result<Raw<'_>, Error>) -> Result<(), SendError> {
        Device::reply(self, ticket, outcome)
    }

    fn progress(&mut self, ticket: Ticket, progress: f32) -> Result<(), SendError> {
        Device::progress(self, ticket, progress)
    }
}

trait MaybeSlots {
    fn slots(&mut self) -> Option<&mut dyn Slots> {
        None
    }
}

impl<F: Framing> MaybeSlots for Device<'static, App, F> {}

impl<F: Framing> MaybeSlots for Device<'static, App, F, 4, 2, 4> {
    fn slots(&mut self) -> Option<&mut dyn Slots> {
        Some(self)
    }
}

/// How the bytes of a device get to its link and back.
trait Transport<F: Framing>: Sized + 'static {
    const HAS_CONNECTIONS: bool = false;

    fn new(config: &'static Config, memory: &mut Memory) -> Result<Self, i32>;

    fn device(app: App, login: &'static Login<'static>, buffers: [&'static mut [u8]; 2]) -> Device<'static, App, F>;

    fn receive<const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'static, App, F, C, L, S>,
        bytes: &[u8],
    ) -> usize {
        let mut taken = 0;
        loop {
            let now = device.app().config().now();
            taken += device.receive(bytes.get(taken..).unwrap_or_default(), now);
            if !flush(device) || taken == bytes.len() {
                return taken;
            }
        }
    }

    fn poll<const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'static, App, F, C, L, S>,
    ) -> Result<u32, i32> {
        let sleep = device.poll(device.app().config().now());
        if device.wants_new_link() {
            return Err(LINK);
        }
        if device.output().is_empty() {
            return Ok(sleep);
        }
        // More may wait behind what is sent now.
        Ok(if flush(device) { 0 } else { 1 })
    }
}

/// Returns whether the link has taken all output.
fn flush<F: Framing, const C: usize, const L: usize, const S: usize>(
    device: &mut Device<'static, App, F, C, L, S>,
) -> bool {
    while let output @ [_, ..] = device.output() {
        match device.app().config().send(output) {
            0 => return false,
            count => device.sent(count),
        }
    }
    true
}

struct Line;

impl Transport<Serial> for Line {
    fn new(_: &'static Config, _: &mut Memory) -> Result<Self, i32> {
        Ok(Self)
    }

    #[inline(always)] // Built in place: a second copy on the stack would count against small RAM.
    fn device(
        app: App,
        login: &'static Login<'static>,
        [rx, tx]: [&'static mut [u8]; 2],
    ) -> Device<'static, App, Serial> {
        Device::serial(app, login, rx, tx)
    }
}

struct Connection;

impl Transport<Block> for Connection {
    const HAS_CONNECTIONS: bool = true;

    fn new(_: &'static Config, _: &mut Memory) -> Result<Self, i32> {
        Ok(Self)
    }

    #[inline(always)] // As for a line.
    fn device(
        app: App,
        login: &'static Login<'static>,
        [rx, tx]: [&'static mut [u8]; 2],
    ) -> Device<'static, App, Block> {
        Device::block(app, login, rx, tx)
    }
}

impl Transport<Block> for Bus<'static> {
    #[inline(always)] // As for a line's device.
    fn new(config: &'static Config, memory: &mut Memory) -> Result<Self, i32> {
        let unique_id = config.unique_id.get().ok().filter(|id| (1..=16).contains(&id.len()));
        let unique_id = unique_id.filter(|_| config.begin_sending.is_some() == config.end_sending.is_some());
        if config.segment_size == 0 {
            return Err(MEMORY);
        }
        Ok(Bus::with_any_id(unique_id.ok_or(ARGUMENT)?, memory.bytes(config.segment_size)?))
    }

    #[inline(always)] // As for a line.
    fn device(
        app: App,
        login: &'static Login<'static>,
        buffers: [&'static mut [u8]; 2],
    ) -> Device<'static, App, Block> {
        Connection::device(app, login, buffers)
    }

    fn receive<const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'static, App, Block, C, L, S>,
        bytes: &[u8],
    ) -> usize {
        Bus::receive(self, device, bytes, device.app().config().now());
        bytes.len()
    }

    fn poll<const C: usize, const L: usize, const S: usize>(
        &mut self,
        device: &mut Device<'static, App, Block, C, L, S>,
    ) -> Result<u32, i32> {
        let config = device.app().config();
        if let Some(answer) = self.answer(device, config.now()) {
            config.begin_sending.inspect(|begin| begin(config.context, answer.turnaround_micros()));
            for byte in answer {
                while config.send(&[byte]) == 0 {}
            }
            config.end_sending.inspect(|end| end(config.context));
            self.answered(config.now());
        }
        Ok(Bus::poll(self, device, config.now()))
    }
}

struct Linked<T, F, const C: usize, const L: usize, const S: usize> {
    device: Device<'static, App, F, C, L, S>,
    transport: T,
}

impl<T: Transport<F>, F: Framing, const C: usize, const L: usize, const S: usize> Port for Linked<T, F, C, L, S>
where
    Device<'static, App, F, C, L, S>: MaybeSlots,
{
    fn receive(&mut self, bytes: &[u8]) -> usize {
        self.transport.receive(&mut self.device, bytes)
    }

    fn poll(&mut self) -> Result<u32, i32> {
        self.transport.poll(&mut self.device)
    }

    fn set_open(&mut self, is_open: bool) -> Option<u32> {
        if !T::HAS_CONNECTIONS {
            return None;
        }
        if is_open {
            self.device.link_opened();
            return Some(0);
        }
        Some(self.device.link_closed())
    }

    fn is_online(&self) -> bool {
        self.device.is_online()
    }

    fn is_sending(&self) -> bool {
        !self.device.output().is_empty()
    }

    fn signal(&mut self, [path, source, name]: &[&str; 3], value: Raw<'_>) -> Result<(), SendError> {
        self.device.signal(path, source, name, &value)
    }

    fn slots(&mut self) -> Option<&mut dyn Slots> {
        self.device.slots()
    }
}

fn start<T: Transport<F>, F: Framing + 'static, const C: usize, const L: usize, const S: usize>(
    app: App,
    login: &'static Login<'static>,
    memory: &mut Memory,
) -> Started
where
    Device<'static, App, F, C, L, S>: MaybeSlots,
{
    const {
        let room = room_for_device(L > 0) + if size_of::<T>() > 0 { BUS_MEMORY } else { 0 };
        assert!(size_of::<Linked<T, F, C, L, S>>() <= room, "raise SHV_MEMORY in the header and in layout.rs");
    }
    let config = app.config();
    if L == 0 && config.nodes().any(|node| node.needs_slots()) {
        return Err(ARGUMENT);
    }
    let place = memory.place::<Linked<T, F, C, L, S>>()?;
    let buffers = [memory.bytes(config.receive_size)?, memory.bytes(config.transmit_size)?];
    let transport = T::new(config, memory)?;
    Ok(place.write(Linked { device: T::device(app, login, buffers).with_slots(), transport }))
}

#[unsafe(no_mangle)]
pub static shv_serial: Link = Link(start::<Line, Serial, 0, 0, 0>);
#[unsafe(no_mangle)]
pub static shv_serial_with_slots: Link = Link(start::<Line, Serial, 4, 2, 4>);
#[unsafe(no_mangle)]
pub static shv_tcp: Link = Link(start::<Connection, Block, 0, 0, 0>);
#[unsafe(no_mangle)]
pub static shv_tcp_with_slots: Link = Link(start::<Connection, Block, 4, 2, 4>);
#[unsafe(no_mangle)]
pub static shv_rs485: Link = Link(start::<Bus<'static>, Block, 0, 0, 0>);
#[unsafe(no_mangle)]
pub static shv_rs485_with_slots: Link = Link(start::<Bus<'static>, Block, 4, 2, 4>);
