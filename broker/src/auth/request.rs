//! The parameter of `login`.

use shvhub_chainpack::Raw;

pub(crate) enum Credentials<'a> {
    None,
    Plain { user: &'a str, password: &'a [u8] },
    Sha1 { user: &'a str, proof: &'a [u8] },
    Token(&'a str),
}

impl<'a> Credentials<'a> {
    pub(crate) fn user(&self) -> Option<&'a str> {
        match *self {
            Self::Plain { user, .. } | Self::Sha1 { user, .. } => Some(user),
            Self::None | Self::Token(_) => None,
        }
    }

    fn parse(login: Raw<'a>) -> Result<Self, String> {
        let required = |name| option(login, name, Raw::as_str, "a String")?.ok_or(format!("`login` needs `{name}`"));
        Ok(match option(login, "type", Raw::as_str, "a String")? {
            None if login.entries().is_none_or(|mut entries| entries.next().is_none()) => Self::None,
            // What clients send that cannot leave credentials out.
            Some("PLAIN" | "SHA1") if option(login, "user", Raw::as_str, "a String")? == Some("") => Self::None,
            Some("PLAIN") => Self::Plain { user: required("user")?, password: required("password")?.as_bytes() },
            Some("SHA1") => Self::Sha1 { user: required("user")?, proof: required("password")?.as_bytes() },
            Some("TOKEN") => Self::Token(required("token")?),
            _ => return Err("the login `type` is PLAIN, SHA1 or TOKEN".into()),
        })
    }
}

pub(crate) struct LoginRequest<'a> {
    pub(crate) credentials: Credentials<'a>,
    pub(crate) device_id: Option<&'a str>,
    pub(crate) mount_point: Option<&'a str>,
    pub(crate) idle_seconds: Option<u64>,
    pub(crate) wants_session: bool,
    pub(crate) wants_line_progress: bool,
    /// How many bytes the peer's serial port keeps while the peer is busy.
    pub(crate) receive_window: Option<usize>,
    pub(crate) has_device_option: bool,
}

impl<'a> LoginRequest<'a> {
    /// shv-libs4c sends nothing else that would tell it apart.
    pub(crate) fn is_from_libs4c(&self) -> bool {
        matches!(self.credentials, Credentials::Plain { .. }) && self.idle_seconds == Some(360)
    }

    /// It presents itself as a device, and gives nothing to mount it by.
    pub(crate) fn is_nameless_device(&self) -> bool {
        self.has_device_option && self.device_id.is_none() && self.mount_point.is_none()
    }

    /// Unknown fields are ignored, and so are credentials where none are needed.
    pub(crate) fn parse(param: Raw<'a>, needs_credentials: bool) -> Result<Self, String> {
        if param.entries().is_none() && !param.is_null() {
            return Err("the parameter of `login` is a Map".into());
        }
        let map = |parent, name| {
            option(parent, name, |value| value.entries().map(|_| value), "a Map").map(Option::unwrap_or_default)
        };
        let options = map(param, "options")?;
        let device = map(options, "device")?;
        let text =
            |name| option(device, name, Raw::as_str, "a String").map(|text| text.filter(|text| !text.is_empty()));
        let seconds = option(options, "idleWatchDogTimeOut", |value| value.decode::<f64>().ok(), "a number")?;
        Ok(Self {
            credentials: if needs_credentials { Credentials::parse(map(param, "login")?)? } else { Credentials::None },
            device_id: text("deviceId")?,
            mount_point: text("mountPoint")?,
            idle_seconds: seconds.filter(|&seconds| seconds > 0.0).map(|seconds| seconds.ceil() as u64),
            wants_session: option(options, "session", Raw::as_bool, "a Bool")?.unwrap_or(false),
            // These were unknown once, so a value of another type is still no error.
            wants_line_progress: options.field("lineProgress").and_then(Raw::as_bool).unwrap_or(false),
            receive_window: options
                .field("receiveWindow")
                .and_then(Raw::as_int)
                .and_then(|bytes| bytes.try_into().ok()),
            has_device_option: !device.is_null(),
        })
    }
}

/// A field that may be missing or Null, but not of another type.
fn option<'a, T>(
    map: Raw<'a>,
    name: &str,
    read: impl Fn(Raw<'a>) -> Option<T>,
    expected: &str,
) -> Result<Option<T>, String> {
    let value = map.field(name).filter(|value| !value.is_null());
    value.map(|value| read(value).ok_or_else(|| format!("`{name}` is {expected}"))).transpose()
}
