//! A peer that sends exactly what it is told to, in CPON, whether or not that is polite.

use std::collections::VecDeque;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use shvhub_chainpack::{MetaKey, Value};
use shvhub_protocol::RESET_SESSION;
use shvhub_protocol::framing::{Event, block, serial};

use crate::{Endpoint, PATIENCE};

/// One end of an SHV link. ResetSession is Null to it, in both directions.
#[derive(Debug)]
pub struct Peer {
    /// For bytes that are no message.
    pub endpoint: Endpoint,
    serial: Option<serial::Decoder>,
    block: block::Decoder,
    payload: Vec<u8>,
    received: VecDeque<Value>,
    last_id: i64,
}

impl Peer {
    /// With block framing.
    pub fn new(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            serial: None,
            block: block::Decoder::new(),
            payload: Vec::new(),
            received: VecDeque::new(),
            last_id: 0,
        }
    }

    /// With serial framing.
    pub fn on_line(endpoint: Endpoint) -> Self {
        Self { serial: Some(serial::Decoder::new()), ..Self::new(endpoint) }
    }

    /// A field of a message's header.
    pub fn meta(message: &Value, key: i64) -> Option<&Value> {
        message.meta()?.get(&MetaKey::Int(key))
    }

    /// A response's result in CPON, or `error CODE: MESSAGE`.
    pub fn outcome(response: &Value) -> String {
        let Some(error) = response.int_field(3) else {
            return response.int_field(2).cloned().unwrap_or_default().to_string();
        };
        format!(
            "error {}: {}",
            error.int_field(1).cloned().unwrap_or_default(),
            error.int_field(2).and_then(Value::as_str).unwrap_or("")
        )
    }

    /// The bytes that [`send`](Self::send) would write.
    pub fn frame(&self, cpon: &str) -> Result<Vec<u8>> {
        let mut frame = match cpon.parse()? {
            Value::Null => RESET_SESSION.into(),
            message => [vec![1], Value::to_chainpack(&message)].concat(),
        };
        let length = frame.len();
        frame.resize(serial::max_frame_size(length), 0);
        let size =
            if self.serial.is_some() { serial::frame_in_place } else { block::frame_in_place }(&mut frame, length)?;
        frame.truncate(size);
        Ok(frame)
    }

    /// Sends a message.
    pub fn send(&mut self, cpon: &str) -> Result<()> {
        let frame = self.frame(cpon)?;
        Ok(self.endpoint.write_all(&frame)?)
    }

    /// Calls `PATH:METHOD` without waiting, and returns the request's ID.
    pub fn request(&mut self, target: &str, param: &str) -> Result<i64> {
        let Some((path, method)) = target.rsplit_once(':') else { bail!("{target} is not PATH:METHOD") };
        self.last_id += 1;
        self.send(&format!(
            "<1:1,8:{},9:{},10:{}>i{{1:{param}}}",
            self.last_id,
            Value::from(path),
            Value::from(method)
        ))?;
        Ok(self.last_id)
    }

    /// Waits for the [outcome](Self::outcome) of a request.
    pub fn response(&mut self, id: i64) -> Result<String> {
        self.response_within(id, PATIENCE)
    }

    /// Like [`response`](Self::response), with a time limit.
    pub fn response_within(&mut self, id: i64, patience: Duration) -> Result<String> {
        let is_it = |message: &Value| {
            Self::meta(message, 8) == Some(&Value::Int(id))
                && Self::meta(message, 10).is_none()
                && message.int_field(4).is_none()
        };
        Ok(Self::outcome(&self.take(is_it, patience)?))
    }

    /// Calls `PATH:METHOD` and returns the [outcome](Self::outcome).
    pub fn call(&mut self, target: &str, param: &str) -> Result<String> {
        let id = self.request(target, param)?;
        self.response(id)
    }

    /// Makes `count` calls to the board at `mount_point` at once, `dir` and `get` in turn. Returns
    /// how many had got a result when no more came for `patience`.
    pub fn burst(&mut self, mount_point: &str, count: usize, patience: Duration) -> Result<usize> {
        let first_id = self.last_id + 1;
        for target in [".device:dir", "led:get"].iter().cycle().take(count) {
            self.request(&format!("{mount_point}/{target}"), "null")?;
        }
        let is_answer = |message: &Value| Self::meta(message, 8).and_then(Value::as_int) >= Some(first_id);
        let answers = (0..count).map_while(|_| self.take(is_answer, patience).ok());
        Ok(answers.filter(|answer| answer.int_field(2).is_some()).count())
    }

    /// Tries a PLAIN login. `options` is the inside of a CPON Map.
    pub fn try_login(&mut self, user: &str, password: &str, options: &str) -> Result<String> {
        let (user, password) = (Value::from(user), Value::from(password));
        self.call(
            ":login",
            &format!(r#"{{"login":{{"type":"PLAIN","user":{user},"password":{password}}},"options":{{{options}}}}}"#),
        )
    }

    /// A login that has to succeed.
    pub fn logged_in(mut self, user: &str, password: &str, options: &str) -> Result<Self> {
        let outcome = self.try_login(user, password, options)?;
        ensure!(!outcome.starts_with("error"), "the login failed: {outcome}");
        Ok(self)
    }

    /// Subscribes to `PATH:METHOD:SIGNAL`.
    pub fn subscribe(&mut self, pattern: &str) -> Result<()> {
        let outcome = self.call(".broker/currentClient:subscribe", &Value::from(pattern).to_string())?;
        ensure!(outcome == "true", "subscribing gave {outcome}");
        Ok(())
    }

    /// Answers a request that was received.
    pub fn answer(&mut self, request: &Value, result: &str) -> Result<()> {
        let field = |key| Self::meta(request, key).cloned().unwrap_or_default();
        self.send(&format!("<1:1,8:{},11:{}>i{{2:{result}}}", field(8), field(11)))
    }

    /// The next message.
    pub fn receive(&mut self) -> Result<Value> {
        self.receive_where(|_| true)
    }

    /// The first message that passes the test. Those before it are kept for later.
    pub fn receive_where(&mut self, test: impl Fn(&Value) -> bool) -> Result<Value> {
        self.take(test, PATIENCE)
    }

    /// Reads until the other side closes the connection.
    pub fn wait_for_close(&mut self) -> Result<()> {
        loop {
            match self.endpoint.read_within(&mut [0; 16 * 1024], PATIENCE) {
                Err(error) if error.kind() != ErrorKind::ConnectionReset => return Err(error.into()),
                Ok(0) | Err(_) => return Ok(()),
                Ok(_) => {}
            }
        }
    }

    fn take(&mut self, test: impl Fn(&Value) -> bool, patience: Duration) -> Result<Value> {
        let (mut examined, mut buffer) = (0, [0; 16 * 1024]);
        let deadline = std::time::Instant::now() + patience;
        loop {
            if let Some(found) =
                self.received.range(examined..).position(&test).and_then(|at| self.received.remove(examined + at))
            {
                return Ok(found);
            }
            examined = self.received.len();
            ensure!(std::time::Instant::now() < deadline, "the message did not come");
            let count = self.endpoint.read_within(&mut buffer, patience)?;
            ensure!(count > 0, "the other side closed the link");
            buffer[..count].iter().try_for_each(|&byte| self.decode(byte))?;
        }
    }

    fn decode(&mut self, byte: u8) -> Result<()> {
        let event = match &mut self.serial {
            Some(decoder) => decoder.push(byte, &mut self.payload),
            None => self.block.push(byte, &mut self.payload),
        };
        match (event, &self.payload[..]) {
            (None, _) => return Ok(()),
            (Some(Event::Frame), RESET_SESSION) => self.received.push_back(Value::Null),
            (Some(Event::Frame), [_, message @ ..]) => {
                let message = Value::from_chainpack(message)?;
                // A broker asks every device whether it is a broker too. Silence does for no.
                let is_probe = Self::meta(&message, 9) == Some(&".broker".into())
                    && Self::meta(&message, 11) == Some(&Value::Int(0));
                // It also asks for names and versions, for its list of the fleet.
                let is_inquiry =
                    Self::meta(&message, 16).and_then(Value::as_str).is_some_and(|it| it.starts_with("fleet"));
                self.received.extend((!is_probe && !is_inquiry).then_some(message));
            }
            _ => {}
        }
        self.payload.clear();
        Ok(())
    }
}
