//! A scripted device, which can be busy, slow, silent or lying.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use shvhub_chainpack::{DateTime, Raw, Value, Writer};
use shvhub_protocol::{Access, Body, Envelope, ErrorCode, Header, Message, MethodInfo};

use super::firmware::{Firmware, KIND};
use super::peer::Peer;
use crate::router::{Now, Router};

const BOOT_TIME: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mood {
    Good,
    /// It answers everything with TryAgainLater.
    Busy,
    Slow(Duration),
    Silent,
    /// It answers with a Delay every second, and never with more.
    Delaying,
    /// It answers everything with MethodCallException.
    Failing,
    /// It answers everything with a List of so many small Maps.
    Lying(usize),
}

#[derive(Clone)]
pub(super) struct Property {
    pub(super) value: Value,
    pub(super) signals: bool,
    /// Those of its getter.
    pub(super) flags: u8,
}

impl Property {
    pub(super) fn new(value: impl Into<Value>, signals: bool) -> Self {
        Self { value: value.into(), signals, flags: MethodInfo::GETTER }
    }
}

/// A request as the board has got it.
pub(super) struct Asked {
    pub(super) at: Instant,
    /// `PATH:METHOD`.
    pub(super) target: String,
    pub(super) access: Access,
}

pub(super) struct Board {
    pub(super) mount_point: String,
    user: &'static str,
    is_on_bus: bool,
    pub(super) peer: Option<Peer>,
    /// When it logs in next. `None` while it is unplugged or logged in.
    pub(super) boots_at: Option<Instant>,
    pub(super) mood: Mood,
    /// For these, each as `PATH:METHOD`, it is in another mood.
    pub(super) moods: BTreeMap<String, Mood>,
    pub(super) properties: BTreeMap<String, Property>,
    pub(super) alert: Option<&'static str>,
    pub(super) firmware: Firmware,
    /// With this it is a broker, whose log has so many records.
    pub(super) log_length: Option<i64>,
    pub(super) asked: Vec<Asked>,
    /// Payloads that are due later, each with whether it is a Delay that repeats.
    later: Vec<(Instant, Vec<u8>, bool)>,
}

fn response(request: &Header<'_>, finish: impl FnOnce(Envelope<'_, Vec<u8>>)) -> Vec<u8> {
    let mut payload = Writer::new(Vec::new());
    finish(Envelope::reply(&mut payload, request));
    payload.into_sink()
}

impl Board {
    pub(super) fn new(mount_point: &str, user: &'static str, now: Instant) -> Self {
        let properties = [("level", Property::new(0, true)), ("quiet", Property::new(0, false))];
        Self {
            mount_point: mount_point.into(),
            user,
            is_on_bus: false,
            peer: None,
            boots_at: Some(now),
            mood: Mood::Good,
            moods: BTreeMap::new(),
            properties: properties.map(|(name, property)| (name.into(), property)).into(),
            alert: None,
            firmware: Firmware::default(),
            log_length: None,
            asked: Vec::new(),
            later: Vec::new(),
        }
    }

    pub(super) fn on_bus(self) -> Self {
        Self { is_on_bus: true, ..self }
    }

    pub(super) fn in_mood(self, mood: Mood) -> Self {
        Self { mood, ..self }
    }

    pub(super) fn count_asked(&self, target: &str) -> usize {
        self.asked.iter().filter(|asked| asked.target == target).count()
    }

    pub(super) fn signal(&mut self, path: &str, source: &str, name: &str, value: &Value) {
        let mut payload = Writer::new(Vec::new());
        Envelope::begin(&mut payload).path(path).method(name).source(source).param(value);
        if let Some(peer) = &mut self.peer {
            peer.send(payload.sink());
        }
    }

    pub(super) fn set(&mut self, name: &str, value: impl Into<Value>) {
        let Some(property) = self.properties.get_mut(name) else { return };
        property.value = value.into();
        if let Property { value, signals: true, .. } = property.clone() {
            self.signal(name, "get", "chng", &value);
        }
    }

    /// Adds the node, or removes it if it is there.
    pub(super) fn toggle_node(&mut self, name: &str, property: Property) {
        let is_added = self.properties.remove(name).is_none();
        self.properties.extend(is_added.then(|| (name.into(), property)));
        self.signal("", "ls", "lsmod", &Value::map([(name, is_added.into())]));
    }

    fn alerts(&self) -> Value {
        self.alert.iter().map(|&id| Value::IMap([(1, 50.into()), (2, id.into())].into())).collect()
    }

    pub(super) fn set_alert(&mut self, alert: Option<&'static str>) {
        self.alert = alert;
        self.signal(".device/alerts", "get", "chng", &self.alerts());
    }

    pub(super) fn unplug(&mut self, router: &mut Router, now: Now) {
        if let Some(peer) = &self.peer {
            router.closed(peer.link, "the cable was pulled", now);
        }
        self.on_link_lost(now.monotonic);
        self.boots_at = None;
    }

    pub(super) fn reboot(&mut self, router: &mut Router, now: Now) {
        self.unplug(router, now);
        self.firmware.boot(now.monotonic);
        self.boots_at = Some(now.monotonic + BOOT_TIME);
    }

    pub(super) fn on_link_lost(&mut self, now: Instant) {
        if self.peer.take().is_some() {
            self.boots_at = Some(now + BOOT_TIME);
        }
        self.later.clear();
    }

    /// Does what is due, and answers what has come. Returns whether anything has moved.
    pub(super) fn exchange(&mut self, router: &mut Router, now: Now) -> bool {
        if self.boots_at.take_if(|at| *at <= now.monotonic).is_some() {
            let options = format!(r#""device":{{"mountPoint":"{}"}}"#, self.mount_point);
            let unique_id = self.mount_point.replace('/', "-");
            self.peer = Some(Peer::log_in(router, self.user, &options, self.is_on_bus.then_some(&unique_id), now));
        }
        if self.firmware.has_failed_trial(now.monotonic) {
            self.reboot(router, now);
        }
        let Some(peer) = &mut self.peer else { return false };
        let keeps_delaying = self.mood == Mood::Delaying;
        self.later.retain_mut(|(due, payload, repeats)| {
            let is_due = *due <= now.monotonic;
            if is_due {
                peer.send(payload);
                *due = now.monotonic + Duration::from_secs(1);
            }
            !is_due || (*repeats && keeps_delaying)
        });

        let had_output = peer.has_output();
        let payloads = peer.exchange(router, now);
        for payload in &payloads {
            match Message::parse(payload).unwrap() {
                Message { header, body: Body::Request(param), .. } => self.on_request(&header, param, router, now),
                Message { body: Body::Abort(_), .. } => panic!("some devices take an Abort for a call"),
                _ => {}
            }
        }
        had_output || !payloads.is_empty()
    }

    fn on_request(&mut self, header: &Header<'_>, param: Raw<'_>, router: &mut Router, now: Now) {
        let (path, method) = (str::from_utf8(header.path).unwrap(), str::from_utf8(header.method.unwrap()).unwrap());
        let access = header.access.unwrap();
        self.asked.push(Asked { at: now.monotonic, target: format!("{path}:{method}"), access });

        // The router's own questions are no matter of the services.
        let mood = if path == ".broker" || method == "ping" { Mood::Good } else { self.mood };
        let mood = self.moods.get(&format!("{path}:{method}")).copied().unwrap_or(mood);
        let (delay, payload) = match mood {
            Mood::Silent => return,
            Mood::Delaying => return self.later.push((now.monotonic, response(header, |it| it.delay(0.5)), true)),
            Mood::Busy => (Duration::ZERO, response(header, |it| it.error(ErrorCode::TRY_AGAIN_LATER, "warming up"))),
            Mood::Failing => {
                (Duration::ZERO, response(header, |it| it.error(ErrorCode::METHOD_CALL_EXCEPTION, "fault")))
            }
            Mood::Lying(count) => {
                let junk = [&[0x88][..], &[0x8a, 0x41, 0x41, 0xff].repeat(count), &[0xff]].concat();
                (Duration::ZERO, response(header, |it| it.result(&Raw::new(&junk).unwrap())))
            }
            Mood::Good if (path, method) == (".device", "reset") && access >= Access::COMMAND => {
                return self.reboot(router, now);
            }
            Mood::Good => (Duration::ZERO, self.answer(header, path, method, param)),
            Mood::Slow(delay) => (delay, self.answer(header, path, method, param)),
        };
        match &mut self.peer {
            Some(peer) if delay.is_zero() => peer.send(&payload),
            _ => self.later.push((now.monotonic + delay, payload, false)),
        }
    }

    fn answer(&mut self, header: &Header<'_>, path: &str, method: &str, param: Raw<'_>) -> Vec<u8> {
        let may_update = path != "fwUpdate" || header.access >= Some(Access::SERVICE);
        let result = self
            .result(path, method, param)
            .or_else(|| may_update.then(|| self.firmware.answer(path, method, param))?);
        response(header, |response| match result.or_else(|| self.result_as_broker(path, method, param)) {
            Some(result) => response.result(&result),
            None => response.error(ErrorCode::METHOD_NOT_FOUND, "no such method"),
        })
    }

    fn result(&mut self, path: &str, method: &str, param: Raw<'_>) -> Option<Value> {
        Some(match (path, method, self.properties.get(path)) {
            (".app", "name", _) => KIND.into(),
            (".app", "version", _) => self.firmware.version().into(),
            (".app", "ping", _) => Value::Null,
            (".device/alerts", "get", _) => self.alerts(),
            ("", "ls", _) => self.properties.keys().map(String::as_str).collect(),
            ("", "dir", _) | (_, "ls", Some(_)) => Value::List(Vec::new()),
            (_, "dir", Some(Property { value, signals, flags })) => {
                let kind = if value.as_int().is_some() { "i" } else { "s" };
                let signals = if *signals { r#"{"chng":null}"# } else { "{}" };
                let methods =
                    format!(r#"[i{{1:"get",2:{flags},4:"{kind}",5:8,6:{signals}}},i{{1:"set",3:"{kind}",5:16}}]"#);
                methods.parse().unwrap()
            }
            (_, "get", Some(property)) => property.value.clone(),
            (_, "set", Some(_)) => {
                self.set(path, param.decode::<Value>().unwrap());
                Value::Null
            }
            _ => return None,
        })
    }

    /// The value of each record in its log is the record's ID.
    fn result_as_broker(&self, path: &str, method: &str, param: Raw<'_>) -> Option<Value> {
        let length = self.log_length?;
        Some(match (path, method) {
            (".broker", "ls") => Value::from_iter(["currentClient"]),
            (".broker/currentClient", _) => true.into(),
            (".history", "logs") => Value::List(vec![Value::from_iter(["", "theirs"])]),
            (".history/.records/theirs", "span") => Value::from_iter([0, length, 1]),
            (".history/.records/theirs", "fetch") => {
                let (offset, count) = param.decode::<(i64, i64)>().unwrap();
                let record = |id: i64| {
                    let time = DateTime::from_unix_millis(1_700_000_000_000 + id).into();
                    Value::IMap([(0, 1.into()), (1, time), (2, "copied".into()), (5, id.into())].into())
                };
                (offset..length.min(offset + count)).map(record).collect()
            }
            _ => return None,
        })
    }
}
