//! The structs of the header, member for member.

use core::ffi::{c_char, c_void};

use shvhub_device::chainpack::Raw;

use crate::device::Handle;
use crate::links::Link;
use crate::logins::LoginKind;
use crate::nodes::Kind;
use crate::status::{ARGUMENT, TOO_LARGE, WRONG_TYPE};

/// A `const char *` from the caller.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Chars(pub(crate) *const c_char);

impl Chars {
    /// `None` if it is null. Where the header does not ask for a string to stay in place,
    /// the result must not be kept.
    pub(crate) fn get(self) -> Option<&'static str> {
        let start = core::ptr::NonNull::new(self.0.cast_mut())?.cast::<u8>();
        // SAFETY: it is UTF-8 and ends with a zero. Checking the former would take 600 bytes of flash, and
        // nothing here decodes characters. The reads are volatile so that the loop does not become `strlen`.
        unsafe {
            let length = (0..).take_while(|&at| start.add(at).read_volatile() != 0).count();
            Some(core::str::from_utf8_unchecked(core::slice::from_raw_parts(start.as_ptr(), length)))
        }
    }

    /// For a value, which is more likely than a name to have been cut in the middle of a character.
    pub(crate) fn validated(self) -> Option<&'static str> {
        core::str::from_utf8(self.get()?.as_bytes()).ok()
    }

    pub(crate) fn or_empty(self) -> &'static str {
        self.get().unwrap_or_default()
    }

    pub(crate) fn required(self) -> Result<&'static str, i32> {
        self.get().ok_or(ARGUMENT)
    }
}

/// `shv_value` and `shv_text`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Bytes {
    pub(crate) start: *const u8,
    pub(crate) length: usize,
}

impl Bytes {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self { start: bytes.as_ptr(), length: bytes.len() }
    }

    pub(crate) fn get(&self) -> Result<&[u8], i32> {
        match (self.length, self.start.is_null()) {
            (0, _) => Ok(&[]),
            (_, true) => Err(ARGUMENT),
            // SAFETY: the caller has said that it has so many bytes.
            _ => Ok(unsafe { core::slice::from_raw_parts(self.start, self.length) }),
        }
    }

    /// No bytes are Null.
    pub(crate) fn value(&self) -> Result<Raw<'_>, i32> {
        if self.length == 0 { Ok(Raw::NULL) } else { Raw::new(self.get()?).map_err(|_| WRONG_TYPE) }
    }
}

#[repr(C)]
pub struct Writer {
    pub(crate) start: *mut u8,
    pub(crate) size: usize,
    pub(crate) length: usize,
}

impl Writer {
    pub(crate) fn written(writer: Option<&Self>) -> Result<Bytes, i32> {
        match writer {
            Some(writer) if writer.length > writer.size => Err(TOO_LARGE),
            Some(writer) => Ok(Bytes { start: writer.start, length: writer.length }),
            None => Ok(Bytes::of(&[])),
        }
    }
}

#[repr(C)]
pub struct Request {
    pub(crate) device: *const Handle,
    pub(crate) context: *mut c_void,
    pub(crate) param: Bytes,
    pub(crate) result: Writer,
    pub(crate) user_id: Bytes,
    pub(crate) message: Chars,
    pub(crate) ticket: u32,
    pub(crate) access: u8,
}

pub(crate) type Handler = extern "C" fn(&mut Request) -> i32;
pub(crate) type Action = extern "C" fn(*mut c_void) -> i32;

#[repr(C)]
pub(crate) struct File {
    pub(crate) context: *mut c_void,
    pub(crate) size: Option<extern "C" fn(*mut c_void) -> u32>,
    pub(crate) read: Option<extern "C" fn(*mut c_void, u32, *mut u8, usize) -> i32>,
    pub(crate) write: Option<extern "C" fn(*mut c_void, u32, *const u8, usize) -> i32>,
    pub(crate) truncate: Option<extern "C" fn(*mut c_void, u32) -> i32>,
    pub(crate) erase: Option<extern "C" fn(*mut c_void, u32) -> i32>,
    pub(crate) erase_size: u32,
    pub(crate) page_size: u32,
}

#[repr(C)]
pub(crate) struct Updater {
    pub(crate) slot: Option<&'static File>,
    pub(crate) begin: Option<Action>,
    pub(crate) request_install: Option<Action>,
    pub(crate) is_on_trial: Option<extern "C" fn(*mut c_void) -> bool>,
    pub(crate) confirm: Option<Action>,
}

#[repr(C)]
pub(crate) struct Node {
    pub(crate) least: i64,
    pub(crate) most: i64,
    pub(crate) kind: Option<&'static Kind>,
    pub(crate) path: Chars,
    pub(crate) context: *mut c_void,
    pub(crate) texts: [Chars; 3],
    pub(crate) handlers: [Option<Handler>; 2],
    pub(crate) size: u32,
    pub(crate) access: u16,
    pub(crate) places: u8,
}

#[repr(C)]
pub(crate) struct Event {
    pub(crate) kind: u32,
    pub(crate) id: u32,
    pub(crate) status: i32,
    pub(crate) variable: *mut c_void,
    pub(crate) value: Bytes,
    pub(crate) path: Bytes,
    pub(crate) source: Bytes,
    pub(crate) name: Bytes,
}

/// A member that a later release adds may be read only if `config_size` covers it.
#[repr(C)]
pub struct Config {
    pub(crate) config_size: usize,
    pub(crate) node_size: usize,
    pub(crate) nodes: *const Node,
    pub(crate) node_count: usize,
    pub(crate) name: Chars,
    pub(crate) version: Chars,
    pub(crate) link: Option<&'static Link>,
    pub(crate) receive_size: usize,
    pub(crate) transmit_size: usize,
    pub(crate) millis: Option<extern "C" fn(*mut c_void) -> u32>,
    pub(crate) write: Option<extern "C" fn(*mut c_void, *const u8, usize) -> usize>,
    pub(crate) on_event: Option<extern "C" fn(*mut c_void, &Event)>,
    pub(crate) context: *mut c_void,
    pub(crate) login: Option<&'static LoginKind>,
    pub(crate) user: Chars,
    pub(crate) secret: Chars,
    pub(crate) device_id: Chars,
    pub(crate) mount_point: Chars,
    pub(crate) token: *mut u8,
    pub(crate) token_size: usize,
    pub(crate) idle_timeout: u16,
    pub(crate) receive_window: u16,
    pub(crate) unique_id: Bytes,
    pub(crate) segment_size: usize,
    pub(crate) begin_sending: Option<extern "C" fn(*mut c_void, u32)>,
    pub(crate) end_sending: Option<extern "C" fn(*mut c_void)>,
}

impl Config {
    pub(crate) fn nodes(&self) -> impl Iterator<Item = &'static Node> {
        // SAFETY: `shv_start` has checked that there is a table, and that its entries are at least Nodes.
        (0..self.node_count).map(|index| unsafe { &*self.nodes.byte_add(index * self.node_size) })
    }

    pub(crate) fn now(&self) -> u32 {
        self.millis.map_or(0, |millis| millis(self.context))
    }

    /// Returns how many bytes the link has taken.
    pub(crate) fn send(&self, bytes: &[u8]) -> usize {
        self.write.map_or(0, |write| write(self.context, bytes.as_ptr(), bytes.len()).min(bytes.len()))
    }
}
