//! `.device` and `.device/alerts` (SHV "Device API").

use super::{Call, Node};
use crate::chainpack::{DateTime, Encode, Sink, Writer};
use crate::{Access, Error, MethodInfo};

/// Those of `.device`.
pub const DEVICE_METHODS: &[MethodInfo] = &[
    MethodInfo::getter("name", "s", Access::BROWSE),
    MethodInfo::getter("version", "s", Access::BROWSE),
    MethodInfo::getter("serialNumber", "s|n", Access::BROWSE),
    MethodInfo::getter("uptime", "u|n", Access::READ),
    MethodInfo::new("reset", "", "", Access::COMMAND),
];

/// `.device`: which hardware this is, its uptime, and a way to reset it.
pub struct DeviceInfo<A> {
    name: &'static str,
    version: &'static str,
    serial_number: Option<fn(&A) -> &str>,
    reset: Option<fn(&mut A)>,
}

impl<A> DeviceInfo<A> {
    /// The product's name and its hardware revision.
    pub const fn new(name: &'static str, version: &'static str) -> Self {
        Self { name, version, serial_number: None, reset: None }
    }

    /// Without this, `serialNumber` is Null.
    #[must_use]
    pub const fn serial_number(mut self, get: fn(&A) -> &str) -> Self {
        self.serial_number = Some(get);
        self
    }

    /// Without this, `reset` answers NotImplemented. The handler should only take note, and the
    /// main loop reset the board once the answer has been sent.
    #[must_use]
    pub const fn reset(mut self, handler: fn(&mut A)) -> Self {
        self.reset = Some(handler);
        self
    }
}

impl<A> Node<A> for DeviceInfo<A> {
    fn path(&self) -> &str {
        ".device"
    }

    fn methods(&self) -> &[MethodInfo] {
        DEVICE_METHODS
    }

    fn call(&self, method: usize, app: &mut A, call: &mut Call<'_>) -> Result<(), Error> {
        match method {
            0 => call.reply(self.name),
            1 => call.reply(self.version),
            2 => call.reply(&self.serial_number.map(|get| get(app))),
            3 => call.reply(&{ call.uptime }),
            _ => self.reset.map(|reset| reset(app)).ok_or(Error::NOT_IMPLEMENTED),
        }
    }
}

/// Something about the device that needs attention.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alert {
    /// The name under which the device's manual explains it.
    pub id: &'static str,
    /// From 0 to 20 a notice, to 42 a warning, to 63 an error.
    pub level: u8,
    /// When it arose. A device without a calendar leaves it at 1970.
    pub date: DateTime,
    /// A figure that says more.
    pub info: Option<i32>,
}

impl Alert {
    /// An alert with no date and no figure.
    pub fn new(id: &'static str, level: u8) -> Self {
        Self { id, level: level.min(63), date: DateTime::default(), info: None }
    }
}

impl Encode for Alert {
    fn encode<S: Sink>(&self, writer: &mut Writer<S>) {
        writer.imap().small_int(0).date_time(self.date).small_int(1).small_int(self.level).small_int(2).str(self.id);
        if let Some(info) = self.info {
            writer.small_int(3).value(&info);
        }
        writer.end();
    }
}

/// `.device/alerts`. When they change, pass [`PATH`](Self::PATH) to [`Device::update`](crate::Device::update).
pub struct Alerts<A>(fn(&A) -> &[Alert]);

impl<A> Alerts<A> {
    /// Where the node is.
    pub const PATH: &'static str = ".device/alerts";

    /// `current` gives the alerts that are raised now.
    pub const fn new(current: fn(&A) -> &[Alert]) -> Self {
        Self(current)
    }
}

impl<A> Node<A> for Alerts<A> {
    fn path(&self) -> &str {
        Self::PATH
    }

    fn methods(&self) -> &[MethodInfo] {
        const GET: MethodInfo = MethodInfo::new("get", "!get", "[!alert]", Access::READ);
        const { &[GET.with_flags(MethodInfo::GETTER).with_signal("chng")] }
    }

    fn call(&self, _: usize, app: &mut A, call: &mut Call<'_>) -> Result<(), Error> {
        call.reply(self.0(app))
    }
}
