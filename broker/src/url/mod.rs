//! SHV URLs, for listening and for connecting (SHV "RPC URL").
//!
//! A URL can hold secrets, so no error here quotes a value, and `Display` shows the place alone.

mod address;
mod bridge;
mod line;
mod options;

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use shvhub_chainpack::Value;
use shvhub_protocol::login::{HexDigest, password_hash, proof};

pub(crate) use self::address::{Address, Framing, Net, TlsFiles};
pub(crate) use self::bridge::{BridgeUrl, Protocol};
pub(crate) use self::line::{BusSettings, Direction, SerialSettings, Window};
use self::options::Options;
use crate::pattern::glob::WILDCARDS;
use crate::{system_users, text};

pub(crate) const DEFAULT_LISTEN: &str = "tcp://127.0.0.1:3755";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ListenUrl {
    pub(crate) address: Address,
    /// Peers here need no credentials, and get these roles.
    pub(crate) anonymous_roles: Option<Vec<String>>,
    pub(crate) name: Option<String>,
    /// The group that a Unix socket is given to.
    pub(crate) group: Option<u32>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Credentials {
    None,
    Password { user: String, hash: HexDigest },
    Token(String),
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct ConnectUrl {
    pub(crate) address: Address,
    pub(crate) credentials: Credentials,
    pub(crate) device_id: Option<String>,
    pub(crate) mount_point: Option<String>,
    /// Why the password may not be the one that was meant.
    pub(crate) oddity: Option<String>,
}

impl ListenUrl {
    /// Relative paths start at `base`.
    pub(crate) fn parse(text: &str, base: &Path) -> Result<Self> {
        let (address, mut options) = parse(text, base)?;
        let anonymous_roles = options.take("anonymousRole").map(|roles| roles.split(',').map(Into::into).collect());
        let name = options.take("name");
        let group = matches!(address, Address::Unix(..)).then(|| options.take("group")).flatten();
        let find_group = |name| system_users::find_group(name).context("`group` is no group of this system");
        let group = group.as_deref().map(find_group).transpose()?;
        options.finish()?;
        if let Some(tls) = address.net().and_then(|net| net.tls.as_ref()) {
            ensure!(tls.identity.is_some(), "a TLS listener needs the options `cert` and `key`");
            ensure!(tls.verify != Some(true) || tls.ca.is_some(), "`verify` needs `ca`, to check clients with");
        }
        if let Address::Serial(path, _) | Address::Rs485(path, ..) = &address {
            let folder = path.parent().unwrap_or(path).strip_prefix(base).unwrap_or(path.parent().unwrap_or(path));
            ensure!(
                !folder.to_string_lossy().contains(WILDCARDS),
                "only the last part of a port's path can be a pattern"
            );
        }
        Ok(Self { address, anonymous_roles, name, group })
    }

    /// What the configuration calls this listener.
    pub(crate) fn label(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.address.to_string())
    }
}

impl ConnectUrl {
    pub(crate) fn new(address: Address) -> Self {
        Self { address, credentials: Credentials::None, device_id: None, mount_point: None, oddity: None }
    }

    pub(crate) fn parse(text: &str, base: &Path) -> Result<Self> {
        Self::read(text, base).map_err(|error| {
            // The rest of a password that has such a character is taken for another part of the URL.
            let after_password = text.split_once("password=").map(|(_, rest)| rest);
            let user_info = text.split_once("//").and_then(|(_, rest)| Some(rest.rsplit_once('@')?.0));
            let user_info = user_info.filter(|it| it.split(['?', '/']).next().is_some_and(|it| it.contains(':')));
            if after_password.is_some_and(|it| it.contains('&')) || user_info.is_some_and(|it| it.contains(['?', '/']))
            {
                return anyhow!("{error:#}; in a password, write `&` as %26, `?` as %3F and `/` as %2F");
            }
            error
        })
    }

    fn read(text: &str, base: &Path) -> Result<Self> {
        let (address, mut options) = parse(text, base)?;
        ensure!(!matches!(address, Address::Rs485(..)), "an rs485: URL is for `listen` alone");
        let user = options.take("user");
        let from_file = |path: String| anyhow::Ok(text::read_file(&base.join(path))?.trim_end_matches('\n').to_owned());
        let mut secret = |name, file| options.take(name).map(Ok).or(options.take(file).map(from_file)).transpose();
        let (password, token) = (secret("password", "passwordFile")?, secret("token", "tokenFile")?);
        let oddity = password.as_deref().and_then(|password| oddity_of_password(text, password));
        let hash = match (options.take("shapass"), password) {
            (Some(hash), _) => Some(parse_sha1(&hash).context("`shapass` is 40 hexadecimal digits")?),
            (None, password) => {
                password.or(user.as_ref().map(|_| String::new())).map(|text| password_hash(text.as_bytes()))
            }
        };
        let credentials = match (token, hash) {
            (Some(token), _) => Credentials::Token(text::bare_token(&token).into()),
            (None, Some(hash)) => {
                let user = user.or_else(|| std::env::var("USER").ok()).context("name the user: tcp://USER@HOST")?;
                Credentials::Password { user, hash }
            }
            (None, None) => Credentials::None,
        };
        let (device_id, mount_point) = (options.take("devid"), options.take("devmount"));
        options.finish()?;
        Ok(Self { address, credentials, device_id, mount_point, oddity })
    }

    pub(crate) fn warning(&self) -> Option<String> {
        (self.address.is_exposed() && self.credentials != Credentials::None)
            .then(|| format!("credentials travel unencrypted to {}; use ssl:// or wss://", self.address))
    }

    /// What may be wrong with the URL, for when its login is refused.
    pub(crate) fn advice_on_refusal(&self) -> &str {
        let usual = "check the URL's user, password and options; a `%` in them is written %25";
        self.oddity.as_deref().unwrap_or(usual)
    }

    /// The parameter of `login`. A broker does not ask for `lineProgress`, as it would pass the
    /// Delay on to callers that may not understand it.
    pub(crate) fn login_param(&self, nonce: &str, idle_seconds: i64, wants_line_progress: bool) -> Value {
        let credentials = match &self.credentials {
            Credentials::None => None,
            Credentials::Token(token) => Some(Value::map([("type", "TOKEN".into()), ("token", token.as_str().into())])),
            Credentials::Password { user, hash } => {
                let password = String::from_utf8_lossy(&proof(nonce.as_bytes(), hash)).into_owned();
                Some(Value::map([
                    ("type", "SHA1".into()),
                    ("user", user.as_str().into()),
                    ("password", password.into()),
                ]))
            }
        };
        let device = [("deviceId", &self.device_id), ("mountPoint", &self.mount_point)];
        let device: Vec<_> = device.into_iter().filter_map(|(key, text)| Some((key, text.clone()?.into()))).collect();
        let options = [("idleWatchDogTimeOut", Value::Int(idle_seconds))]
            .into_iter()
            .chain(wants_line_progress.then(|| ("lineProgress", true.into())))
            // A host's system buffers all that a line can bring.
            .chain((self.address.framing() == Framing::Line).then_some(("receiveWindow", Value::Int(1 << 20))))
            .chain((!device.is_empty()).then(|| ("device", Value::map(device))));
        Value::map([("options", Value::map(options))].into_iter().chain(credentials.map(|login| ("login", login))))
    }
}

fn oddity_of_password(url: &str, password: &str) -> Option<String> {
    let as_typed = url.split(['?', '&']).find_map(|option| option.strip_prefix("password=")).unwrap_or_default();
    if as_typed.contains('+') {
        return Some("`+` in a URL stands for a space; write a real one in the password as %2B".into());
    }
    text::oddity_of_secret(password).map(|oddity| format!("the password {oddity}"))
}

/// Accepts either case: tools differ, and the login hash is over the lower one.
pub(crate) fn parse_sha1(text: &str) -> Option<HexDigest> {
    let digits = HexDigest::try_from(text.trim().to_ascii_lowercase().as_bytes()).ok()?;
    digits.iter().all(u8::is_ascii_hexdigit).then_some(digits)
}

fn parse(text: &str, base: &Path) -> Result<(Address, Options)> {
    let (place, query) = text.trim().split_once('?').unwrap_or((text.trim(), ""));
    let mut options = Options::parse(query)?;
    Ok((Address::parse(place, base, &mut options)?, options))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connect(text: &str) -> Result<ConnectUrl> {
        ConnectUrl::parse(text, Path::new("/etc"))
    }

    #[test]
    fn places() {
        for (text, shown) in [
            ("tcp://", "tcp://localhost:3755"),
            ("tcp://ann@example.org:9/?password=x", "tcp://example.org:9"),
            ("TCP://[::1]", "tcp://[::1]:3755"),
            ("unix:a%20b.sock", "unix:/etc/a b.sock"),
            ("unix://ann@/run/s", "unix:/run/s"),
            ("/run/s", "unix:/run/s"),
            ("unixs:/run/s", "unixs:/run/s"),
            ("tcps://host", "tcps://host:3765"),
            ("tty:///dev/ttyS0?baudrate=9600&parity=even&stopbits=2&flow=rtscts", "serial:/dev/ttyS0"),
        ] {
            assert_eq!(connect(text).unwrap().address.to_string(), shown);
        }
    }

    #[test]
    fn only_credentials_in_the_clear_beyond_loopback_are_warned_of() {
        let warns =
            ["tcp://a@192.0.2.1", "tcps://h?token=t", "tcp://a@localhost", "tcp://a@[::1]", "tcp://h", "unix://a@/s"]
                .map(|text| connect(text).unwrap().warning().is_some());
        assert_eq!(warns, [true, true, false, false, false, false]);
    }

    #[test]
    fn credentials() {
        let expected = Credentials::Password { user: "a@b".into(), hash: password_hash(b"p&w d") };
        let hashed =
            format!("tcp://a@b@host?shapass={}", str::from_utf8(&password_hash(b"p&w d")).unwrap().to_uppercase());
        for text in ["tcp://a%40b:p&w%20d@host", "tcp://other@host?user=a@b&password=p%26w+d", &hashed] {
            assert!(connect(text).unwrap().credentials == expected, "{text}");
        }
        assert!(connect("tcp://ann@host?token=t").unwrap().credentials == Credentials::Token("t".into()));
    }

    #[test]
    fn errors_say_what_to_do_and_keep_secrets() {
        for (text, advice) in [
            ("tcp://a@host?pasword=s3cret", "`password`"),
            ("tcp://a@host?password=x&s3cret", "%26"),
            ("tcp://a:s3cret", "port"),
            ("http://a:s3cret@host", "starts with"),
            ("serial:/dev/x?parity=s3cret", "none, even, odd"),
            ("unix:", "needs a path"),
            ("rs485:/dev/x?latency=s3cret", "from 0ms to 1000ms"),
            ("rs485:/dev/x", "`listen` alone"),
        ] {
            let message = connect(text).err().unwrap().to_string();
            assert!(message.contains(advice) && !message.contains("s3cret"), "{message}");
        }
    }
}
