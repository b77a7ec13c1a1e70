//! What every board has to get through, emulated or real.
//!
//! A board needs a settable Bool property `led` that is off at start, `.device:reset`, and an idle
//! time-out under half a minute. A file node `firmware` is tested if there is one.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use shvhub_chainpack::Value;
use tempfile::TempDir;

use crate::{Broker, Cable, Endpoint, Peer, VirtualPort, shvhub_program, wait_until};

const FILE_SIZE: u32 = 64 * 1024;

/// A scenario's name, and the scenario. It returns a remark on what it did.
pub type Scenario = (&'static str, fn(&mut Rig) -> Result<&'static str>);

/// Those that reset the board come last.
pub const SCENARIOS: [Scenario; 8] = [
    ("login", |rig| rig.wait_for_board().map(|()| "")),
    ("calls", Rig::calls),
    ("calls at once", Rig::calls_at_once),
    ("signals", Rig::signals),
    ("file", Rig::file),
    ("broker restart", Rig::broker_restart),
    ("watchdog", Rig::watchdog),
    ("reset in mid-call", Rig::reset_in_mid_call),
];

/// A board, a cable, a broker and a client.
#[derive(Debug)]
pub struct Rig {
    client: Peer,
    cable: Cable,
    broker: Broker,
    _port: VirtualPort,
    is_shvhub: bool,
}

fn operator(broker: &Broker) -> Result<Peer> {
    broker.connect()?.logged_in("operator", "operator", "")
}

impl Rig {
    /// Starts shvhub, or the given pyshvbroker, with the user that the firmware logs in as.
    pub fn new(board: Endpoint, user: &str, password: &str, pyshvbroker: Option<&Path>) -> Result<Self> {
        let folder = TempDir::new()?;
        let port = VirtualPort::plug(&folder.path().join("port"))?;
        let (user, password) = (serde_json::to_string(user)?, serde_json::to_string(password)?);
        let config = format!(
            r#"
            listen = ["serial:port", "unix:broker.sock"]
            user.operator = {{ password = "operator", role = "operator" }}
            user.{user} = {{ password = {password}, role = "board" }}
            role.operator.access.su = "**:*"
            role.board.access.bws = "**:ls"
            autosetup = [{{ role = "board", deviceId = "*", mountPoint = "board" }}]
            "#
        );
        let broker = match pyshvbroker {
            Some(program) => Broker::start(folder, &config, program, &[])?,
            None => Broker::shvhub(folder, &config)?,
        };
        let cable = Cable::join([board, port.device_end()?]);
        Ok(Self { client: operator(&broker)?, cable, broker, _port: port, is_shvhub: pyshvbroker.is_none() })
    }

    /// The broker's log so far.
    pub fn log(&self) -> String {
        self.broker.process.lines_with("").join("\n")
    }

    fn expect(&mut self, target: &str, param: &str, start: &str) -> Result<()> {
        let outcome = self.client.call(target, param).with_context(|| target.to_owned())?;
        ensure!(outcome.starts_with(start), "{target} gave {outcome}, not {start}");
        Ok(())
    }

    fn wait_for_board(&mut self) -> Result<()> {
        wait_until("the board to answer", || {
            let call = self.client.request("board/.app:ping", "null");
            call.and_then(|id| self.client.response_within(id, Duration::from_secs(1)))
                .is_ok_and(|result| result == "null")
        })
    }

    fn calls(&mut self) -> Result<&'static str> {
        self.expect("board/.app:shvVersionMajor", "null", "3")?;
        self.expect("board:ls", "null", r#"[".app",".device""#)?;
        for node in ["board", "board/.app", "board/.device", "board/led"] {
            self.expect(&format!("{node}:dir"), "null", r#"[i{1:"dir""#)?;
        }
        self.expect("board/.device:name", "null", "\"")?;
        self.expect("board/led:get", "null", "false")?;
        self.expect("board/led:set", r#""on""#, "error 3")?;
        self.expect("board/led:set", &format!("\"{}\"", "x".repeat(1500)), "error 3")?;
        self.expect("board/nothing:get", "null", "error 2").map(|()| "")
    }

    fn calls_at_once(&mut self) -> Result<&'static str> {
        if !self.is_shvhub {
            return Ok("not tested: pyshvbroker does not pace a line");
        }
        let answered = self.client.burst("board", 100, crate::PATIENCE)?;
        ensure!(answered == 100, "only {answered} of 100 calls were answered");
        Ok("")
    }

    fn signals(&mut self) -> Result<&'static str> {
        self.client.subscribe("board/**:get:chng")?;
        for state in [true, false] {
            self.expect("board/led:set", &state.to_string(), "null")?;
            let signal = self.client.receive_where(|message| Peer::meta(message, 9) == Some(&"board/led".into()))?;
            ensure!(signal.int_field(1) == Some(&Value::Bool(state)), "the signal was {signal}");
        }
        Ok("")
    }

    fn file(&mut self) -> Result<&'static str> {
        if self.client.call("board:ls", r#""firmware""#)? != "true" {
            return Ok("not tested: the board has no node `firmware`");
        }
        let content: Vec<_> = (0..FILE_SIZE).map(|at| (at.wrapping_mul(0x9e37_79b1) >> 24) as u8).collect();
        std::fs::write(self.broker.path("image"), &content)?;
        let mut put = Command::new(shvhub_program()?);
        put.args(["--url", "unix:broker.sock?user=operator&password=operator", "put", "image", "board/firmware"]);
        let put = put.current_dir(self.broker.path("")).output()?;
        ensure!(put.status.success(), "{}", String::from_utf8_lossy(&put.stderr));
        let mut stored = Vec::<u8>::new();
        while stored.len() < content.len() {
            let range = format!("[{},{}]", stored.len(), content.len() - stored.len());
            let piece: Value = self.client.call("board/firmware:read", &range)?.parse()?;
            stored.extend(piece.as_blob().filter(|piece| !piece.is_empty()).context("`read` gave no data")?);
        }
        ensure!(stored == content, "what was read back differs");
        Ok("64 KiB sent, checked and read back")
    }

    fn broker_restart(&mut self) -> Result<&'static str> {
        self.broker.stop(Signal::KILL)?;
        self.broker.start_again()?;
        self.client = operator(&self.broker)?;
        self.wait_for_board().map(|()| "")
    }

    fn watchdog(&mut self) -> Result<&'static str> {
        self.cable.set_cut(true);
        wait_until("the watchdog", || self.client.call(":ls", r#""board""#).is_ok_and(|mounted| mounted == "false"))?;
        self.cable.set_cut(false);
        self.wait_for_board().map(|()| "")
    }

    fn reset_in_mid_call(&mut self) -> Result<&'static str> {
        self.expect("board/led:set", "true", "null")?;
        // In one write, so that the second call is on its way when the first takes effect.
        let reset = self.client.frame(r#"<1:1,8:-1,9:"board/.device",10:"reset">i{}"#)?;
        let call = self.client.frame(r#"<1:1,8:-2,9:"board/led",10:"get">i{}"#)?;
        self.client.endpoint.write_all(&[reset, call].concat())?;
        ensure!(self.client.response(-1)? == "null", "the board did not take the reset");
        // pyshvbroker keeps no account of open calls, and leaves this one unanswered.
        if self.is_shvhub {
            let outcome = self.client.response(-2)?;
            ensure!(outcome != "true", "the board answered before its reset");
        }
        self.wait_for_board()?;
        self.expect("board/led:get", "null", "false").map(|()| "")
    }
}
