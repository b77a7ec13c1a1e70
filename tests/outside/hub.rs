//! A broker with a few users, and ways to look at it.

use std::io::Write;
use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use shvhub_chainpack::Value;
use shvhub_device::Login;
use shvhub_hil::{Broker, Endpoint, Peer, shvhub_program, wait_until};
use tempfile::TempDir;

pub(crate) fn config(more_listeners: &str, more: &str) -> String {
    format!(
        r#"
        listen = ["tcp://127.0.0.1:0", "unix:broker.sock", {more_listeners}]
        user.root = {{ password = "root-secret", role = "root" }}
        user.dev = {{ password = "dev-secret", role = "device" }}
        role.root = {{ access.su = "**:*" }}
        role.device = {{}}
        autosetup = [{{ role = "device", mountPoint = "plant/%d" }}]
        {more}
        "#
    )
}

pub(crate) const fn login(id: &'static str) -> Login<'static> {
    Login::sha1("dev", "dev-secret").device_id(id)
}

pub(crate) fn as_device(peer: Peer, id: &str) -> Result<Peer> {
    peer.logged_in("dev", "dev-secret", &format!(r#""device":{{"deviceId":"{id}"}}"#))
}

/// The program, kept away from the settings and the state of whoever runs the tests.
pub(crate) fn shvhub(home: &Path) -> Result<Command> {
    let mut command = Command::new(shvhub_program()?);
    command.env_clear().env("HOME", home).current_dir(home);
    Ok(command)
}

pub(crate) fn run(command: &mut Command, input: &[u8]) -> Result<Output> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    child.stdin.take().unwrap().write_all(input).ok();
    Ok(child.wait_with_output()?)
}

pub(crate) fn success(output: Output) -> Result<String> {
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// The one line that a failure prints.
pub(crate) fn failure(output: Output) -> Result<String> {
    let message = String::from_utf8(output.stderr)?;
    ensure!(output.status.code() == Some(1) && output.stdout.is_empty() && message.lines().count() == 1, "{message}");
    Ok(message)
}

pub(crate) struct Hub(pub(crate) Broker);

impl Hub {
    pub(crate) fn start(more_listeners: &str, more: &str) -> Result<Self> {
        Self::start_in(TempDir::new()?, more_listeners, more)
    }

    pub(crate) fn start_in(folder: TempDir, more_listeners: &str, more: &str) -> Result<Self> {
        let hub = Self(Broker::shvhub(folder, &config(more_listeners, more))?);
        hub.port().map(|_| hub)
    }

    /// No file mode or lock stops root, so under root this broker runs as nobody.
    pub(crate) fn start_unprivileged(folder: TempDir, more_listeners: &str) -> Result<Self> {
        if !rustix::process::geteuid().is_root() {
            return Self::start_in(folder, more_listeners, "");
        }
        std::fs::copy(shvhub_program()?, folder.path().join("shvhub"))?;
        std::os::unix::fs::chown(folder.path(), Some(65534), None)?;
        let arguments = ["--reuid=65534", "./shvhub", "--state-dir", "state", "serve"];
        Ok(Self(Broker::start(folder, &config(more_listeners, ""), "setpriv", &arguments)?))
    }

    /// A field of the first line in `.broker:lines`, as CPON.
    pub(crate) fn line_fact(&self, key: &str) -> Result<String> {
        let lines: Value = self.root()?.call(".broker:lines", "null")?.parse()?;
        let first = lines.as_list().unwrap().first();
        Ok(first.and_then(|line| line.field(key)).cloned().unwrap_or_default().to_string())
    }

    pub(crate) fn port(&self) -> Result<u16> {
        Ok(self.process.wait_for_line("listening on tcp://127.0.0.1:")?.parse()?)
    }

    pub(crate) fn tcp(&self) -> Result<Peer> {
        Ok(Peer::new(Endpoint::tcp(self.port()?)?))
    }

    pub(crate) fn root(&self) -> Result<Peer> {
        self.tcp()?.logged_in("root", "root-secret", "")
    }

    pub(crate) fn device(&self, id: &str) -> Result<Peer> {
        as_device(self.tcp()?, id)
    }

    /// A command that talks to this broker through its admin socket.
    pub(crate) fn command(&self, arguments: &[&str]) -> Result<Command> {
        let mut command = shvhub(&self.path(""))?;
        command.args(arguments).args(["--state-dir", "state"]);
        Ok(command)
    }

    pub(crate) fn succeeds(&self, arguments: &[&str]) -> Result<String> {
        success(self.command(arguments)?.output()?)
    }

    pub(crate) fn fails(&self, arguments: &[&str]) -> Result<String> {
        failure(self.command(arguments)?.output()?)
    }

    pub(crate) fn wait_for_mounts(&self, expected: &[&str]) -> Result<()> {
        let (mut root, expected) = (self.root()?, expected.iter().copied().collect::<Value>().to_string());
        wait_until(&format!("the mounts {expected}"), || root.call(".broker:mounts", "null").unwrap() == expected)
    }

    pub(crate) fn counter(&self, name: &str) -> Result<i64> {
        Ok(self
            .root()?
            .call(".broker:counters", "null")?
            .parse::<Value>()?
            .field(name)
            .and_then(Value::as_int)
            .unwrap())
    }

    pub(crate) fn proc_file(&self, name: &str) -> std::path::PathBuf {
        format!("/proc/{}/{name}", self.process.pid().as_raw_pid()).into()
    }

    /// Watches for a second: a loop that spins takes a good part of it even on a busy machine.
    pub(crate) fn assert_idle(&self) -> Result<()> {
        let ticks = || -> Result<u64> {
            let stat = std::fs::read_to_string(self.proc_file("stat"))?;
            Ok(stat
                .rsplit(") ")
                .next()
                .unwrap()
                .split(' ')
                .skip(11)
                .take(2)
                .map(|field| field.parse::<u64>().unwrap())
                .sum())
        };
        let before = ticks()?;
        std::thread::sleep(Duration::from_secs(1));
        ensure!(ticks()? - before < 10, "the broker is busy with nothing to do");
        Ok(())
    }
}

impl Deref for Hub {
    type Target = Broker;

    fn deref(&self) -> &Broker {
        &self.0
    }
}

impl DerefMut for Hub {
    fn deref_mut(&mut self) -> &mut Broker {
        &mut self.0
    }
}
