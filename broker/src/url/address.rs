//! The place that a URL names, and what is spoken there.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use shvhub_protocol::framing::{block, serial};

use super::options::{Options, unescape};
use super::{BusSettings, SerialSettings};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Framing {
    #[default]
    Block,
    /// Serial framing without a CRC.
    Escaped,
    /// With a CRC. Such a line stays open when its session ends.
    Line,
}

impl Framing {
    /// Appends the frame of the payload `head + body`.
    #[inline(always)]
    pub(crate) fn append(self, out: &mut Vec<u8>, head: &[u8], body: &[u8]) {
        let (at, length) = (out.len(), head.len() + body.len());
        out.reserve(length + block::MAX_PREFIX);
        if self == Self::Block {
            block::write_length(length, &mut *out);
        }
        out.extend_from_slice(head);
        out.extend_from_slice(body);
        if self != Self::Block {
            self.escape(out, at);
        }
    }

    fn escape(self, out: &mut Vec<u8>, at: usize) {
        let length = out.len() - at;
        out.resize(at + serial::max_frame_size(length), 0);
        let frame = if self == Self::Line { serial::frame_in_place } else { serial::frame_without_crc };
        let size = frame(&mut out[at..], length).unwrap_or(0);
        out.truncate(at + size);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    Net(Box<Net>),
    Unix(PathBuf, Framing),
    Serial(PathBuf, SerialSettings),
    Rs485(PathBuf, SerialSettings, BusSettings),
}

/// TCP, and the layers on top of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Net {
    scheme: &'static str,
    pub(crate) host: String,
    pub(crate) port: u16,
    /// A listener takes any free port if that one is in use.
    pub(crate) is_port_optional: bool,
    pub(crate) tls: Option<TlsFiles>,
    /// The path of the request.
    pub(crate) web_socket: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct TlsFiles {
    pub(crate) ca: Option<PathBuf>,
    /// The certificates and their key.
    pub(crate) identity: Option<(PathBuf, PathBuf)>,
    pub(crate) crl: Option<PathBuf>,
    pub(crate) verify: Option<bool>,
}

const PORTS: [(&str, u16); 6] =
    [("tcp", 3755), ("tcps", 3765), ("ssl", 3756), ("ssls", 3766), ("ws", 8755), ("wss", 8766)];

impl Address {
    pub(super) fn parse(place: &str, base: &Path, options: &mut Options) -> Result<Self> {
        let (scheme, rest) = place.split_once(':').unwrap_or(("unix", place));
        let scheme = scheme.to_ascii_lowercase();
        if let Some(&(scheme, port)) = PORTS.iter().find(|known| known.0 == scheme) {
            return Net::parse(scheme, port, rest, base, options).map(|net| Self::Net(Box::new(net)));
        }
        Ok(match scheme.as_str() {
            "unix" => Self::Unix(path(rest, base, options)?, Framing::Block),
            "unixs" => Self::Unix(path(rest, base, options)?, Framing::Escaped),
            "serial" | "tty" => Self::Serial(path(rest, base, options)?, SerialSettings::parse(options)?),
            "rs485" => {
                let line = SerialSettings::parse(options)?;
                Self::Rs485(path(rest, base, options)?, line, BusSettings::parse(options, line)?)
            }
            _ if rest.parse::<u16>().is_ok() => bail!("a URL starts with its scheme, as in tcp://HOST:PORT"),
            _ => bail!("a URL starts with tcp, tcps, ssl, ssls, ws, wss, unix, unixs, serial, tty or rs485"),
        })
    }

    /// `HOST:PORT`, or a URL with `http` or `https`.
    pub(crate) fn parse_http(text: &str, base: &Path) -> Result<Self> {
        let (place, query) = text.trim().split_once('?').unwrap_or((text.trim(), ""));
        let (scheme, port, rest) = match place.split_once("://").unwrap_or(("http", place)) {
            ("http", rest) => ("http", 8080, rest),
            ("https", rest) => ("https", 8443, rest),
            _ => bail!("expected HOST:PORT, or a URL that starts with http:// or https://"),
        };
        let mut options = Options::parse(query)?;
        let net = Net::parse(scheme, port, rest, base, &mut options)?;
        options.finish().map(|()| Self::Net(Box::new(net)))
    }

    pub(crate) fn framing(&self) -> Framing {
        match self {
            Self::Net(net) if matches!(net.scheme, "tcps" | "ssls") => Framing::Escaped,
            Self::Net(_) | Self::Rs485(..) => Framing::Block,
            Self::Unix(_, framing) => *framing,
            Self::Serial(..) => Framing::Line,
        }
    }

    /// For a listener that the user has not asked for, and that must not fail the start.
    pub(crate) fn make_port_optional(&mut self) {
        if let Self::Net(net) = self {
            net.is_port_optional = true;
        }
    }

    pub(crate) fn net(&self) -> Option<&Net> {
        if let Self::Net(net) = self { Some(net) } else { None }
    }

    /// Whether others on a network could read what is sent.
    pub(crate) fn is_exposed(&self) -> bool {
        let is_local =
            |host: &str| host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback());
        self.net().is_some_and(|net| net.tls.is_none() && !is_local(&net.host))
    }
}

impl Net {
    pub(super) fn parse(
        scheme: &'static str,
        default_port: u16,
        text: &str,
        base: &Path,
        options: &mut Options,
    ) -> Result<Self> {
        let (has_tls, is_web_socket) = (
            scheme.starts_with("ssl") || matches!(scheme, "wss" | "https" | "mqtts" | "tls"),
            scheme.starts_with("ws"),
        );
        ensure!(!has_tls || cfg!(feature = "tls"), "this shvhub was built without the feature `tls`");
        ensure!(!is_web_socket || cfg!(feature = "websocket"), "this shvhub was built without the feature `websocket`");
        let text = strip_user(text.trim_start_matches('/'), options)?;
        let (authority, path) = text.split_once('/').unwrap_or((text, ""));
        ensure!(path.is_empty() || is_web_socket, "a network URL has no path");
        let (host, port) = match authority.strip_prefix('[') {
            Some(bracketed) => bracketed.split_once(']').context("an IPv6 address ends with `]`")?,
            None => authority.split_at(authority.find(':').unwrap_or(authority.len())),
        };
        let port = if port.is_empty() {
            Some(default_port)
        } else {
            port.strip_prefix(':').and_then(|digits| digits.parse().ok())
        };
        Ok(Self {
            scheme,
            host: if host.is_empty() { "localhost" } else { host }.into(),
            port: port.context("the port is a number up to 65535; an IPv6 address goes in brackets")?,
            is_port_optional: false,
            tls: has_tls.then(|| TlsFiles::parse(base, options)).transpose()?,
            web_socket: is_web_socket.then(|| format!("/{path}")),
        })
    }

    pub(crate) fn authority(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

impl TlsFiles {
    fn parse(base: &Path, options: &mut Options) -> Result<Self> {
        // The longer names are pySHV's.
        let [ca, cert, key, crl] = [["ca", "cafile"], ["cert", "certfile"], ["key", "keyfile"], ["crl", "crlfile"]]
            .map(|[name, alias]| options.take(name).or(options.take(alias)).map(|path| base.join(path)));
        let verify =
            options.take("verify").map(|text| text.parse()).transpose().ok().context("`verify` is true or false")?;
        ensure!(cert.is_some() == key.is_some(), "`cert` and `key` go together");
        ensure!(crl.is_none() || ca.is_some(), "`crl` needs `ca`");
        Ok(Self { ca, identity: cert.zip(key), crl, verify })
    }
}

/// Moves `USER@` or `USER:PASSWORD@` into the options, unless they have their own.
fn strip_user<'a>(authority: &'a str, options: &mut Options) -> Result<&'a str> {
    let Some((user_info, rest)) = authority.rsplit_once('@') else { return Ok(authority) };
    for (name, value) in ["user", "password"].into_iter().zip(user_info.splitn(2, ':')) {
        if !options.given.iter().any(|(given, _)| given == name) {
            options.given.push((name.into(), unescape(value)?));
        }
    }
    Ok(rest)
}

fn path(text: &str, base: &Path, options: &mut Options) -> Result<PathBuf> {
    let path = match text.strip_prefix("//") {
        Some(rest) => {
            let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            format!("/{}", [strip_user(authority, options)?, path].concat().trim_start_matches('/'))
        }
        None => text.into(),
    };
    ensure!(!path.is_empty() && path != "/", "the URL needs a path");
    Ok(base.join(unescape(&path)?))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Net(net) => write!(f, "{}://{}", net.scheme, net.authority()),
            Self::Unix(path, Framing::Block) => write!(f, "unix:{}", path.display()),
            Self::Unix(path, _) => write!(f, "unixs:{}", path.display()),
            Self::Serial(path, _) => write!(f, "serial:{}", path.display()),
            Self::Rs485(path, ..) => write!(f, "rs485:{}", path.display()),
        }
    }
}
