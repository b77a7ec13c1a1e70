//! A device with one of everything, and the broker's end of its line.

use shvhub_device::chainpack::{Blob, MetaKey, Value};
use shvhub_device::*;
use shvhub_protocol::framing::{self, serial};

use crate::files::StrictFlash;

pub(crate) struct Rig {
    pub(crate) level: i32,
    pub(crate) limit: u8,
    pub(crate) alerts: Vec<Alert>,
    pub(crate) tickets: Vec<Ticket>,
    pub(crate) token: Option<Vec<u8>>,
    pub(crate) events: Vec<String>,
    pub(crate) notes: heapless::Vec<u8, 64>,
    pub(crate) flash: NorFile<StrictFlash>,
}

impl Default for Rig {
    fn default() -> Self {
        let flash = NorFile::new(StrictFlash::default(), 256..1024).unwrap();
        Self {
            level: 0,
            limit: 9,
            alerts: vec![],
            tickets: vec![],
            token: None,
            events: vec![],
            notes: [].into(),
            flash,
        }
    }
}

impl Application for Rig {
    const NAME: &str = "rig";
    const VERSION: &str = "1.2.3";
    const TREE: Tree<Self> = &[
        &DeviceInfo::new("Rig", "B").serial_number(|_: &Self| "0042"),
        &Alerts::new(|rig: &Self| &rig.alerts),
        &Property::new("tank/level", |rig: &Self| rig.level),
        &Property::new("tank/limit", |rig: &Self| rig.limit).settable(|rig, limit| {
            rig.limit = Error::unless_within(limit, 1..=100)?;
            Ok(())
        }),
        &Method::new("tank", "fill", Access::COMMAND, |rig: &mut Self, (amount, times): (i16, Option<u8>)| {
            rig.level += i32::from(amount) * i32::from(times.unwrap_or(1));
            Ok(rig.level)
        })
        .changes(&["tank/level"]),
        &Method::later("tank", "drain", Access::COMMAND, |rig: &mut Self, (): (), ticket| {
            rig.tickets.push(ticket);
            Ok(())
        }),
        &Method::with_call("", "zeros", Access::READ, |_: &mut Self, call| {
            call.reply(&Blob(&vec![0; call.param::<u16>()?.into()]))
        }),
        &Method::with_call("", "whoami", Access::READ, |_: &mut Self, call| call.reply(&call.user_id()))
            .flags(MethodInfo::USER_ID_REQUIRED),
        &File::new("notes", |rig: &mut Self| &mut rig.notes),
        &File::new("firmware", |rig: &mut Self| &mut rig.flash),
    ];

    fn event(&mut self, event: Event<'_>) {
        let cpon = |raw: chainpack::Raw<'_>| raw.decode::<Value>().unwrap_or_default();
        self.events.push(match event {
            Event::LoginRefused(error) => format!("refused {}", error.code()),
            Event::Response(_, Ok(result)) => format!("result {}", cpon(result)),
            Event::Response(_, Err(CallError::Remote(error))) => format!("failed {}", error.code()),
            Event::Response(_, Err(error)) => format!("failed {error:?}"),
            Event::Signal { path, source, name, value } => format!("{path}:{source}:{name} {}", cpon(value)),
            Event::Aborted(_) => "Aborted".into(),
            other => format!("{other:?}"),
        });
    }

    fn token(&self) -> Option<&[u8]> {
        self.token.as_deref()
    }

    fn keep_token(&mut self, token: &[u8]) {
        self.events.push("token kept".into());
        self.token = Some(token.into());
    }
}

pub(crate) const LOGIN: Login = Login::sha1("ann", "abc").device_id("rig-1").idle_timeout(20);
pub(crate) const RESET: &str = "reset";

pub(crate) fn payload(cpon: &str) -> Vec<u8> {
    if cpon == RESET { vec![0] } else { [vec![1], cpon.parse::<Value>().unwrap().to_chainpack()].concat() }
}

pub(crate) fn framed(payload: &[u8]) -> Vec<u8> {
    let mut buffer = payload.to_vec();
    buffer.resize(serial::max_frame_size(payload.len()), 0);
    let size = serial::frame_in_place(&mut buffer, payload.len()).unwrap();
    buffer[..size].to_vec()
}

/// The messages in a serial stream, as CPON.
pub(crate) fn messages(stream: &[u8]) -> Vec<String> {
    let (mut decoder, mut payload, mut found) = (serial::Decoder::new(), Vec::new(), Vec::new());
    for &byte in stream {
        let Some(event) = decoder.push(byte, &mut payload) else { continue };
        assert_eq!(event, framing::Event::Frame);
        found.push(if payload == [0] {
            RESET.into()
        } else {
            Value::from_chainpack(&payload[1..]).unwrap().to_string()
        });
        payload.clear();
    }
    found
}

pub(crate) fn request_id(message: &str) -> i64 {
    message.parse::<Value>().unwrap().meta().unwrap()[&MetaKey::Int(8)].as_int().unwrap()
}

pub(crate) struct Bench<A = Rig> {
    pub(crate) device: Device<'static, A, Serial, 2, 1, 2>,
    pub(crate) now: u32,
}

impl Bench {
    pub(crate) fn new(login: Login<'static>) -> Self {
        Self::of(Rig::default(), login)
    }

    pub(crate) fn online() -> Self {
        let mut bench = Self::online_with(Rig::default());
        bench.events();
        bench
    }

    pub(crate) fn events(&mut self) -> Vec<String> {
        std::mem::take(&mut self.device.app_mut().events)
    }
}

impl<A: Application> Bench<A> {
    /// The clock starts just before it wraps, so every test crosses that.
    pub(crate) fn of(app: A, login: Login<'static>) -> Self {
        let device = Device::serial(app, Box::leak(Box::new(login)), vec![0; 256].leak(), vec![0; 512].leak());
        Self { device: device.with_calls().with_late_replies().with_subscriptions(), now: u32::MAX - 700 }
    }

    pub(crate) fn online_with(app: A) -> Self {
        let mut bench = Self::of(app, LOGIN);
        let greeting = bench.run();
        bench.accept_login(&greeting);
        bench
    }

    /// Answers the `hello` that ends `greeting`, and returns the `login` that follows.
    pub(crate) fn give_nonce(&mut self, greeting: &[String]) -> String {
        let hello = greeting.last().unwrap();
        assert!(hello.contains(r#"10:"hello""#), "{hello}");
        self.answer(hello, r#"2:{"nonce":"vOLJaIZOVevrDdDq"}"#).remove(0)
    }

    pub(crate) fn accept_login(&mut self, greeting: &[String]) -> Vec<String> {
        let login = self.give_nonce(greeting);
        let sent = self.answer(&login, "");
        assert!(self.device.is_online());
        sent
    }

    pub(crate) fn answer(&mut self, request: &str, body: &str) -> Vec<String> {
        self.tell(&format!("<8:{}>i{{{body}}}", request_id(request)))
    }

    pub(crate) fn tell(&mut self, cpon: &str) -> Vec<String> {
        self.feed(&framed(&payload(cpon)))
    }

    pub(crate) fn run(&mut self) -> Vec<String> {
        self.feed(&[])
    }

    /// Returns what the device sends, which is taken from it a few bytes at a time.
    pub(crate) fn feed(&mut self, mut input: &[u8]) -> Vec<String> {
        let mut stream = Vec::new();
        loop {
            input = &input[self.device.receive(input, self.now)..];
            self.device.poll(self.now);
            if self.device.output().is_empty() && input.is_empty() {
                return messages(&stream);
            }
            stream.extend(self.device.output().iter().take(7));
            self.device.sent(7);
        }
    }

    /// Sleeps for as long as the device allows, until it sends something. Returns how long that took.
    pub(crate) fn wait_for_output(&mut self) -> (u32, Vec<String>) {
        let start = self.now;
        for _ in 0..100 {
            self.now = self.now.wrapping_add(self.device.poll(self.now));
            let sent = self.run();
            if !sent.is_empty() {
                return (self.now.wrapping_sub(start), sent);
            }
        }
        panic!("the device stays silent");
    }

    pub(crate) fn pass(&mut self, millis: u32) -> Vec<String> {
        self.now = self.now.wrapping_add(millis);
        self.run()
    }

    /// Calls `PATH:METHOD` as an administrator; gives the result or `error CODE`.
    pub(crate) fn call(&mut self, target: &str, param: &str) -> String {
        self.call_with("", target, param)
    }

    pub(crate) fn call_with(&mut self, meta: &str, target: &str, param: &str) -> String {
        let (path, method) = target.split_once(':').unwrap();
        let sent = self.tell(&format!(r#"<8:5,11:3,9:"{path}",10:"{method}",{meta}>i{{1:{param}}}"#));
        assert!(sent[0].starts_with("<1:1,8:5,11:3>"), "{sent:?}");
        let body: Value = sent[0].parse().unwrap();
        match body.int_field(3) {
            Some(error) => format!("error {}", error.int_field(1).unwrap()),
            None => body.int_field(2).unwrap().to_string(),
        }
    }

    /// The message of the error that a call gets.
    pub(crate) fn refusal(&mut self, target: &str, param: &str) -> String {
        let (path, method) = target.split_once(':').unwrap();
        let sent = self.tell(&format!(r#"<8:5,9:"{path}",10:"{method}">i{{1:{param}}}"#));
        let response: Value = sent[0].parse().unwrap();
        response.int_field(3).and_then(|error| error.int_field(2)?.as_str()).expect(&sent[0]).into()
    }
}

/// Each signal as `PATH VALUE`.
pub(crate) fn signals(sent: &[String]) -> Vec<String> {
    let describe = |message: &String| {
        let message: Value = message.parse().unwrap();
        let path = message.meta()?.get(&MetaKey::Int(9))?.as_str()?;
        Some(format!("{path} {}", message.int_field(1)?))
    };
    sent.iter().filter_map(describe).collect()
}
