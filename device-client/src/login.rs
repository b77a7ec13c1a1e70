use shvhub_protocol::login;

use crate::link::Draft;

/// Writes what is sent in place of the secret.
type Prove = fn(&Login<'_>, nonce: &[u8], out: &mut Draft<'_>);

/// Who the device is to the broker, and where it wants to be mounted.
///
/// Every method is `const`, so a `static` login costs no RAM.
#[derive(Clone, Copy)]
pub struct Login<'a> {
    /// The SHV login type; empty for no credentials.
    kind: &'static str,
    user: &'a str,
    secret: &'a [u8],
    /// A pointer, so that firmware with another login type does not link the hash.
    prove: Option<Prove>,
    device_id: &'a str,
    mount_point: &'a str,
    idle_seconds: u16,
    /// Zero leaves it to the broker.
    receive_window: u16,
    session: bool,
}

const TOKEN: &str = "TOKEN";

impl<'a> Login<'a> {
    /// Proves the password without sending it.
    pub const fn sha1(user: &'a str, password: &'a str) -> Self {
        let prove: Prove = |own, nonce, out| _ = out.utf8(&login::proof(nonce, &login::password_hash(own.secret)));
        Self::new("SHA1", user, password.as_bytes(), Some(prove))
    }

    /// Like [`sha1`](Self::sha1), from the password's SHA-1 in lower-case hexadecimal.
    pub const fn sha1_hashed(user: &'a str, password_hash: &'a [u8; 40]) -> Self {
        let prove: Prove =
            |own, nonce, out| _ = out.utf8(&login::proof(nonce, own.secret.first_chunk().unwrap_or(&[0; 40])));
        Self::new("SHA1", user, password_hash, Some(prove))
    }

    /// Sends the password as it is. Only for links that nobody else can read.
    pub const fn plain(user: &'a str, password: &'a str) -> Self {
        Self::new("PLAIN", user, password.as_bytes(), None)
    }

    /// Sends a token that the broker accepts.
    pub const fn token(token: &'a str) -> Self {
        Self::new(TOKEN, "", token.as_bytes(), None)
    }

    /// Enrols with a token that a fleet shares, without sending it. It needs a
    /// [`device_id`](Self::device_id), and asks for a credential of the device's own: store that in
    /// [`Application::keep_token`](crate::Application::keep_token).
    #[cfg(feature = "enrol")]
    pub const fn enrol(token: &'a str) -> Self {
        let prove: Prove = |own, _, out| _ = out.utf8(&login::enrolment_proof(own.secret, own.device_id));
        Self::new(TOKEN, "", token.as_bytes(), Some(prove)).session()
    }

    /// For a listener that needs no credentials, or a broker that quarantines unknown devices.
    pub const fn anonymous() -> Self {
        Self::new("", "", &[], None)
    }

    const fn new(kind: &'static str, user: &'a str, secret: &'a [u8], prove: Option<Prove>) -> Self {
        Self {
            kind,
            user,
            secret,
            prove,
            device_id: "",
            mount_point: "",
            idle_seconds: 30,
            receive_window: 0,
            session: false,
        }
    }

    /// The name by which the broker's rules choose a mount point.
    #[must_use]
    pub const fn device_id(mut self, id: &'a str) -> Self {
        self.device_id = id;
        self
    }

    /// Asks to be mounted at `path`.
    #[must_use]
    pub const fn mount_point(mut self, path: &'a str) -> Self {
        self.mount_point = path;
        self
    }

    /// After how many seconds of silence each side gives the other up: 30 unless set, at least 1.
    #[must_use]
    pub const fn idle_timeout(mut self, seconds: u16) -> Self {
        self.idle_seconds = if seconds == 0 { 1 } else { seconds };
        self
    }

    /// Tells the broker how many bytes a serial port keeps while the device is busy: the size of
    /// the UART's receive buffer. Without it, the broker sends one request at a time. Native USB
    /// loses nothing, and can give any size.
    #[must_use]
    pub const fn receive_window(mut self, bytes: u16) -> Self {
        self.receive_window = bytes;
        self
    }

    /// Asks for a session token, which goes to
    /// [`Application::keep_token`](crate::Application::keep_token).
    #[must_use]
    pub const fn session(mut self) -> Self {
        self.session = true;
        self
    }

    pub(crate) fn idle_millis(&self) -> u32 {
        u32::from(self.idle_seconds) * 1000
    }

    /// Differs between devices that run the same firmware.
    pub(crate) fn seed(&self) -> u32 {
        let name = if self.device_id.is_empty() { self.mount_point } else { self.device_id };
        name.bytes().fold(0, |seed, byte| seed.wrapping_mul(31).wrapping_add(byte.into()))
    }

    /// Writes the parameter of `login`. A kept token takes the place of the credentials.
    pub(crate) fn write(&self, out: &mut Draft<'_>, nonce: &[u8], kept_token: Option<&[u8]>) {
        let (kind, secret, prove) =
            kept_token.map_or((self.kind, self.secret, self.prove), |token| (TOKEN, token, None));
        out.map();
        if !kind.is_empty() {
            text_entry(out.str("login").map(), "type", kind);
            text_entry(out, "user", self.user);
            out.str(if kind == TOKEN { "token" } else { "password" });
            match prove {
                Some(prove) => prove(self, nonce, out),
                None => _ = out.utf8(secret),
            }
            out.end();
        }
        out.str("options").map().str("idleWatchDogTimeOut").int(self.idle_seconds.into());
        if self.receive_window > 0 {
            out.str("receiveWindow").int(self.receive_window.into());
        }
        if self.session {
            out.str("session").bool(true);
        }
        text_entry(out.str("device").map(), "deviceId", self.device_id);
        text_entry(out, "mountPoint", self.mount_point);
        out.end().end().end();
    }
}

fn text_entry(out: &mut Draft<'_>, key: &str, text: &str) {
    if !text.is_empty() {
        out.str(key).str(text);
    }
}

/// Leaves the secret out.
impl core::fmt::Debug for Login<'_> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Login").field("user", &self.user).field("device_id", &self.device_id).finish_non_exhaustive()
    }
}
