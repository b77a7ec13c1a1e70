//! Messages that the application queues where it cannot reach its device.

use crate::chainpack::{Encode, Raw, Reader, SliceSink, Writer};
use crate::link::Draft;
use crate::{CallId, Error, SendError, Ticket};

/// The device's own request IDs end here, and these stay within 31 bits as well.
const FIRST_ID: u32 = 0x4000_0001;

/// Lets handlers and events call, signal and reply. Keep one in the application's state, and return
/// it from [`Application::outgoing`](crate::Application::outgoing).
///
/// Messages leave in order, whenever the device is online and has room. Each takes about 12 bytes
/// here, besides its names and its value.
///
/// ```
/// use shvhub_device::{Application, Event, Outgoing, Tree};
///
/// struct Door { outgoing: Outgoing<[u8; 96]> }
///
/// impl Application for Door {
///     const NAME: &str = "door";
///     const VERSION: &str = "1.0.0";
///     const TREE: Tree<Self> = &[];
///
///     fn outgoing(&mut self) -> Option<&mut Outgoing> {
///         Some(&mut self.outgoing)
///     }
///
///     fn event(&mut self, event: Event<'_>) {
///         if let Event::Signal { path: "hall/bell", .. } = event {
///             self.outgoing.call("hall/light", "set", &true, 5000).ok();
///         }
///     }
/// }
/// ```
#[derive(Debug)]
pub struct Outgoing<B: ?Sized = [u8]> {
    length: usize,
    calls: u16,
    /// One List for each message.
    records: B,
}

/// The oldest message.
pub(crate) enum Record<'a> {
    Call { id: u32, timeout_millis: u32, path: &'a str, method: &'a str, param: Raw<'a> },
    Signal { path: &'a str, source: &'a str, name: &'a str, value: Raw<'a> },
    Reply(Ticket, Raw<'a>),
    Failure(Ticket, i32, &'a str),
}

const CALL: u8 = 0;
const SIGNAL: u8 = 1;
const REPLY: u8 = 2;
const FAILURE: u8 = 3;

impl<const N: usize> Outgoing<[u8; N]> {
    /// An empty queue.
    pub const fn new() -> Self {
        Self { length: 0, calls: 0, records: [0; N] }
    }
}

impl<const N: usize> Default for Outgoing<[u8; N]> {
    fn default() -> Self {
        Self::new()
    }
}

impl<B: AsMut<[u8]> + ?Sized> Outgoing<B> {
    /// Like [`Device::call`](crate::Device::call). It waits here for a free slot, and its time-out
    /// starts when it is sent.
    pub fn call<P: Encode + ?Sized>(
        &mut self,
        path: &str,
        method: &str,
        param: &P,
        timeout_millis: u32,
    ) -> Result<CallId, SendError> {
        self.calls = self.calls.wrapping_add(1);
        let id = FIRST_ID + u32::from(self.calls);
        self.push(CALL, |out| _ = out.value(&id).value(&timeout_millis).str(path).str(method).value(param))?;
        Ok(CallId(id))
    }

    /// Like [`Device::signal`](crate::Device::signal).
    pub fn signal<T: Encode + ?Sized>(
        &mut self,
        path: &str,
        source: &str,
        name: &str,
        value: &T,
    ) -> Result<(), SendError> {
        self.push(SIGNAL, |out| _ = out.str(path).str(source).str(name).value(value))
    }

    /// Like [`Device::reply`](crate::Device::reply). It is dropped if the call has ended meanwhile.
    pub fn reply<T: Encode>(&mut self, ticket: Ticket, outcome: Result<T, Error>) -> Result<(), SendError> {
        match outcome {
            Ok(result) => self.push(REPLY, |out| _ = out.value(&ticket.0).value(&result)),
            Err(error) => self.push(FAILURE, |out| _ = out.value(&ticket.0).value(&error.code.0).str(error.message)),
        }
    }

    fn push(&mut self, kind: u8, write: impl FnOnce(&mut Draft<'_>)) -> Result<(), SendError> {
        let free = self.records.as_mut().get_mut(self.length..).unwrap_or_default();
        let mut out = Writer::new(SliceSink::new(free));
        write(out.list().small_int(kind));
        out.end();
        let no_room = if self.length == 0 { SendError::TooLarge } else { SendError::Busy };
        self.length += out.into_sink().finish().map_err(|_| no_room)?.len();
        Ok(())
    }
}

impl Outgoing {
    fn first_bytes(&self) -> Option<Raw<'_>> {
        Reader::new(self.records.get(..self.length)?).skip().ok()
    }

    pub(crate) fn first(&self) -> Option<Record<'_>> {
        let mut items = self.first_bytes()?.items()?;
        let mut next = || items.next().unwrap_or_default();
        let number = |item: Raw<'_>| item.decode::<u32>().ok();
        Some(match next().decode().ok()? {
            CALL => Record::Call {
                id: number(next())?,
                timeout_millis: number(next())?,
                path: next().as_str()?,
                method: next().as_str()?,
                param: next(),
            },
            SIGNAL => Record::Signal {
                path: next().as_str()?,
                source: next().as_str()?,
                name: next().as_str()?,
                value: next(),
            },
            REPLY => Record::Reply(Ticket(number(next())?), next()),
            _ => Record::Failure(Ticket(number(next())?), next().decode().ok()?, next().as_str()?),
        })
    }

    pub(crate) fn drop_first(&mut self) {
        // Bytes that are no value come from a faulty `Encode`, and nothing after them can be found.
        let length = self.first_bytes().map_or(self.length, |first| first.bytes().len());
        self.records.copy_within(length..self.length, 0);
        self.length -= length;
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.length == 0
    }
}
