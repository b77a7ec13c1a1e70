//! The application that a C configuration stands for.

use core::ffi::c_void;

use shvhub_device::__private::{call_number, ticket_number};
use shvhub_device::chainpack::Raw;
use shvhub_device::{Application, CallError, Error, Event, Tree, Update};

use crate::device::Handle;
use crate::nodes::{Table, UpdateSlot};
use crate::status;
use crate::types::{self, Bytes, Config};

const ONLINE: u32 = 1;
const OFFLINE: u32 = 2;
const LOGIN_REFUSED: u32 = 3;
const TOKEN: u32 = 4;
pub(crate) const SET: u32 = 5;
const RESPONSE: u32 = 6;
const SIGNAL: u32 = 7;
const ABORTED: u32 = 8;
const SUBSCRIPTION_REFUSED: u32 = 9;
const TOO_LARGE: u32 = 10;
const LOOP_TOO_SLOW: u32 = 11;

pub(crate) struct App {
    pub(crate) handle: &'static Handle,
    pub(crate) update: Update<UpdateSlot>,
}

fn blank_event(kind: u32, variable: *mut c_void) -> types::Event {
    let nothing = Bytes { start: core::ptr::null(), length: 0 };
    types::Event { kind, id: 0, status: 0, variable, value: nothing, path: nothing, source: nothing, name: nothing }
}

impl App {
    pub(crate) fn new(handle: &'static Handle) -> Self {
        Self { handle, update: Update::new(UpdateSlot::default(), 0) }
    }

    pub(crate) fn config(&self) -> &'static Config {
        self.handle.config
    }

    fn tell(&self, event: &types::Event) {
        self.config().on_event.inspect(|on_event| on_event(self.config().context, event));
    }

    #[inline(never)] // Its event would otherwise lie on the stack below every request.
    pub(crate) fn announce(&self, kind: u32, variable: *mut c_void) {
        self.tell(&blank_event(kind, variable));
    }

    fn token_buffer(&self) -> Option<(*mut u8, usize)> {
        Some((self.config().token, self.config().token_size)).filter(|(start, _)| !start.is_null())
    }
}

impl Application for App {
    const NAME: &str = "";
    const VERSION: &str = "";
    const TREE: Tree<Self> = &[&Table];
    const SHV_SIGNALS_NEED_SLOTS: bool = true;

    fn shv_identity(&self) -> (&str, &str) {
        (self.config().name.or_empty(), self.config().version.or_empty())
    }

    #[inline(never)] // As for `announce`.
    fn event(&mut self, event: Event<'_>) {
        let mut told = blank_event(0, core::ptr::null_mut());
        let mut value = Raw::NULL;
        told.kind = match event {
            Event::Online => ONLINE,
            Event::Offline => OFFLINE,
            Event::LoginTooLarge | Event::LoginAnswerTooLarge | Event::TokenNotKept(_) => TOO_LARGE,
            Event::LoopTooSlow { .. } => LOOP_TOO_SLOW,
            Event::LoginRefused(error) => {
                value = error.raw();
                LOGIN_REFUSED
            }
            Event::Response(id, outcome) => {
                told.id = call_number(id);
                (told.status, value) = match outcome {
                    Ok(result) => (status::OK, result),
                    Err(CallError::Remote(error)) => (status::FAILED, error.raw()),
                    Err(CallError::TimedOut) => (status::TIMED_OUT, value),
                    Err(CallError::Offline) => (status::OFFLINE, value),
                    Err(_) => (status::TOO_LARGE, value),
                };
                RESPONSE
            }
            Event::Signal { path, source, name, value: carried } => {
                [told.path, told.source, told.name] = [path, source, name].map(|text| Bytes::of(text.as_bytes()));
                value = carried;
                SIGNAL
            }
            Event::Aborted(ticket) => {
                told.id = ticket_number(ticket);
                ABORTED
            }
            Event::SubscriptionRefused(path) | Event::SignalTooLarge(path) => {
                told.path = Bytes::of(path.as_bytes());
                if matches!(event, Event::SignalTooLarge(_)) { TOO_LARGE } else { SUBSCRIPTION_REFUSED }
            }
            _ => return,
        };
        told.value = Bytes::of(value.bytes());
        self.tell(&told);
    }

    fn token(&self) -> Option<&[u8]> {
        let (start, size) = self.token_buffer()?;
        // SAFETY: the buffer has so many bytes, and holds a string.
        let buffer = unsafe { core::slice::from_raw_parts(start, size) };
        buffer.get(..buffer.iter().position(|&byte| byte == 0)?).filter(|token| !token.is_empty())
    }

    fn try_keep_token(&mut self, token: &[u8]) -> Result<(), Error> {
        let Some((start, size)) = self.token_buffer() else { return Ok(()) };
        if token.len() >= size {
            return Err(Error::failed(""));
        }
        // SAFETY: the token and its zero fit, and the buffer is no part of a message.
        unsafe {
            start.copy_from_nonoverlapping(token.as_ptr(), token.len());
            start.add(token.len()).write(0);
        }
        self.announce(TOKEN, core::ptr::null_mut());
        Ok(())
    }
}
