//! A router with a clock that tests move, and peers that speak CPON.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;
use shvhub_chainpack::Value;
use shvhub_protocol::framing::{Event, block, serial};

use crate::auth::Admission;
use crate::config::Config;
use crate::router::{Action, LinkId, Listener, Now, Origin, Router};
use crate::store::Change;

pub(super) const RESET: &str = "reset";

const CONFIG: &str = r#"
    name = "gw"
    user.root = { password = "pw", role = "root" }
    user.dev = { password = "pw", role = "device" }
    user.other = { password = "pw", role = "device" }
    user.viewer = { password = "pw", role = "viewer" }
    user.nobody = { password = "pw" }
    role.root = { access.su = "**:*", mountPoints = "*" }
    role.device = { mountPoints = "free/*" }
    role.viewer = { access.rd = "plant/**:get", access.wr = "plant/*/open:*", access.bws = ["**:ls", "**:dir"] }
    autosetup = [
        { role = "device", deviceId = "pump*", mountPoint = "pumps/p%i" },
        { role = "root", deviceId = "logger", subscriptions = "plant/**:*:chng" },
        { role = "device", deviceId = "?*", mountPoint = "plant/%d" },
    ]
"#;

pub(super) struct Bench {
    pub(super) router: Router,
    pub(super) now: Now,
    pub(super) closed: HashSet<LinkId>,
    /// The batch that waits for [`Bench::finish_saving`].
    pub(super) saving: Option<Vec<Change>>,
    /// Whether the router's tables are checked after every input.
    pub(super) checks_invariants: bool,
    /// Without this, the router's chores and actions are left undone.
    pub(super) does_chores: bool,
    /// Every change that has been saved.
    pub(super) disk: Vec<Change>,
    /// How many batches have been saved.
    pub(super) writes: usize,
    pub(super) is_disk_full: bool,
    pub(super) last_address: u32,
}

pub(super) fn config(more: &str) -> Config {
    Config::parse(&format!("{CONFIG}\n{more}"), Path::new("test.toml")).unwrap()
}

pub(super) fn payload(cpon: &str) -> Vec<u8> {
    if cpon == RESET { vec![0] } else { [vec![1], cpon.parse::<Value>().unwrap().to_chainpack()].concat() }
}

pub(super) fn frame(payload: &[u8], is_serial: bool) -> Vec<u8> {
    let mut buffer = payload.to_vec();
    buffer.resize(serial::max_frame_size(payload.len()), 0);
    let size =
        if is_serial { serial::frame_in_place } else { block::frame_in_place }(&mut buffer, payload.len()).unwrap();
    buffer.truncate(size);
    buffer
}

pub(super) fn request(id: i64, target: &str, param: &str) -> String {
    let (path, method) = target.rsplit_once(':').unwrap();
    format!(r#"<8:{id},9:"{path}",10:"{method}">i{{1:{param}}}"#)
}

pub(super) fn plain(user: &str, password: &str, options: &str) -> String {
    format!(r#"{{"login":{{"type":"PLAIN","user":"{user}","password":"{password}"}},"options":{{{options}}}}}"#)
}

pub(super) fn token_login(token: &str, options: &str) -> String {
    format!(r#"{{"login":{{"type":"TOKEN","token":"{token}"}},"options":{{{options}}}}}"#)
}

pub(super) fn device_id(id: &str) -> String {
    format!(r#""device":{{"deviceId":"{id}"}}"#)
}

/// A response's result, or `error CODE: MESSAGE`.
pub(super) fn outcome(response: &str) -> String {
    let body: Value = response.parse().unwrap();
    match body.int_field(3) {
        Some(error) => format!(
            "error {}: {}",
            error.int_field(1).unwrap(),
            error.int_field(2).and_then(Value::as_str).unwrap_or("")
        ),
        None => body.int_field(2).cloned().unwrap_or_default().to_string(),
    }
}

#[track_caller]
pub(super) fn assert_error(outcome: &str, code: u8, words: &str) {
    assert!(outcome.starts_with(&format!("error {code}:")) && outcome.contains(words), "{outcome}");
}

impl Bench {
    pub(super) fn new() -> Self {
        Self::with("")
    }

    pub(super) fn with(more_config: &str) -> Self {
        Self::with_descriptors(more_config, 100_000)
    }

    pub(super) fn with_descriptors(more_config: &str, descriptors: usize) -> Self {
        let config = config(more_config);
        let now = Now { monotonic: Instant::now(), wall_ms: 1_700_000_000_000 };
        let router = Router::new(Arc::new(config), Vec::new(), StdRng::seed_from_u64(1), descriptors, now);
        Self {
            router,
            now,
            closed: HashSet::new(),
            saving: None,
            checks_invariants: true,
            does_chores: true,
            disk: Vec::new(),
            writes: 0,
            is_disk_full: false,
            last_address: 0,
        }
    }

    pub(super) fn open(
        &mut self,
        admission: Admission,
        peer: Option<&str>,
        line_bytes_per_second: Option<usize>,
    ) -> LinkId {
        let name = if line_bytes_per_second.is_some() { "serial:/dev/test" } else { "tcp://test" }.into();
        let listener =
            Arc::new(line_bytes_per_second.into_iter().fold(Listener::new(name, admission), Listener::at_speed));
        let link = self.router.open(Origin::new(listener, peer.map(|peer| peer.parse().unwrap())), self.now);
        self.act();
        link
    }

    pub(super) fn connect(&mut self) -> LinkId {
        self.open(Admission::Credentials, Some("192.0.2.1:1"), None)
    }

    pub(super) fn connect_from_anywhere(&mut self) -> LinkId {
        self.last_address += 1;
        self.open(Admission::Credentials, Some(&format!("{}:1", std::net::Ipv4Addr::from(self.last_address))), None)
    }

    /// At 9600 baud, with the broker's opening reset already read.
    pub(super) fn line(&mut self) -> LinkId {
        let line = self.open(Admission::Credentials, None, Some(960));
        assert_eq!(self.read(line), [RESET]);
        line
    }

    pub(super) fn disconnect(&mut self, link: LinkId) {
        self.router.closed(link, "closed by the test", self.now);
        self.act();
    }

    pub(super) fn log_in(&mut self, link: LinkId, user: &str, options: &str) -> String {
        self.call(link, ":login", &plain(user, "pw", options))
    }

    pub(super) fn user(&mut self, user: &str, options: &str) -> LinkId {
        let link = self.connect();
        assert_eq!(self.log_in(link, user, options), "null");
        link
    }

    pub(super) fn root(&mut self) -> LinkId {
        self.user("root", "")
    }

    pub(super) fn device(&mut self, id: &str) -> LinkId {
        self.user("dev", &device_id(id))
    }

    pub(super) fn subscribe(&mut self, link: LinkId, param: &str) -> String {
        self.call(link, ".broker/currentClient:subscribe", param)
    }

    pub(super) fn mounts(&self) -> Vec<&str> {
        self.router.mount_points()
    }

    pub(super) fn feed(&mut self, link: LinkId, bytes: &[u8]) {
        self.router.receive_all(link, bytes, self.now);
        self.act();
    }

    pub(super) fn send(&mut self, link: LinkId, cpon: &str) {
        self.feed(link, &frame(&payload(cpon), self.is_line(link)));
    }

    /// Sends a message that the broker answers itself, at once.
    #[track_caller]
    pub(super) fn ask(&mut self, link: LinkId, cpon: &str) -> String {
        self.send(link, cpon);
        outcome(&self.only(link))
    }

    #[track_caller]
    pub(super) fn call(&mut self, link: LinkId, target: &str, param: &str) -> String {
        self.ask(link, &request(1, target, param))
    }

    #[track_caller]
    pub(super) fn only(&mut self, link: LinkId) -> String {
        let mut messages = self.read(link);
        assert_eq!(messages.len(), 1, "{messages:?}");
        messages.remove(0)
    }

    /// Everything that waits for the link, as CPON, but for the question whether it is a broker.
    pub(super) fn read(&mut self, link: LinkId) -> Vec<String> {
        self.read_all(link).into_iter().filter(|message| !message.contains(r#"8:2,9:".broker",10:"ls",11:0"#)).collect()
    }

    pub(super) fn read_all(&mut self, link: LinkId) -> Vec<String> {
        let (mut blocks, mut frames) = (block::Decoder::new(), serial::Decoder::new());
        let (mut payload, mut messages) = (Vec::new(), Vec::new());
        while let bytes @ [_, ..] = &self.router.first_output(link).to_vec()[..] {
            self.router.written(link, bytes.len(), self.now);
            for &byte in bytes {
                let event =
                    if self.is_line(link) { frames.push(byte, &mut payload) } else { blocks.push(byte, &mut payload) };
                let Some(event) = event else { continue };
                assert_eq!(event, Event::Frame);
                messages.push(if payload == [0] {
                    RESET.into()
                } else {
                    Value::from_chainpack(&payload[1..]).unwrap().to_string()
                });
                payload.clear();
            }
        }
        messages
    }

    /// Wakes the router only when it has asked to be woken.
    pub(super) fn pass(&mut self, seconds: f64) {
        let duration = Duration::from_secs_f64(seconds);
        let end = self.now.monotonic + duration;
        let start = self.now;
        let at =
            |monotonic| Now { monotonic, wall_ms: start.wall_ms + (monotonic - start.monotonic).as_millis() as i64 };
        while let Some(deadline) = self.router.next_deadline().filter(|&deadline| deadline <= end) {
            self.now = at(self.now.monotonic.max(deadline));
            self.router.tick(self.now.monotonic, self.now);
            self.act();
        }
        self.now = at(end);
    }

    pub(super) fn pass_days(&mut self, days: f64) {
        self.pass(days * 86_400.0);
        self.save_all();
    }

    pub(super) fn pass_until(&mut self, end: Instant) {
        self.pass(end.saturating_duration_since(self.now.monotonic).as_secs_f64());
    }

    /// A call with no parameter, from an administrator who then leaves.
    #[track_caller]
    pub(super) fn admin_call(&mut self, target: &str) -> String {
        let link = self.root();
        let result = self.call(link, target, "null");
        self.disconnect(link);
        result
    }

    pub(super) fn finish_saving(&mut self, outcome: Result<(), &str>) -> Vec<Change> {
        let changes = self.saving.take().expect("a batch is being saved");
        self.disk.extend(changes.iter().filter(|_| outcome.is_ok()).cloned());
        self.writes += usize::from(outcome.is_ok());
        self.router.saved(outcome.map_err(Into::into), self.now);
        self.act();
        changes
    }

    pub(super) fn save_all(&mut self) {
        while self.saving.is_some() {
            self.finish_saving(if self.is_disk_full { Err("the disk is full") } else { Ok(()) });
        }
    }

    /// A call that may have to wait for the disk.
    #[track_caller]
    pub(super) fn stored_call(&mut self, link: LinkId, target: &str, param: &str) -> String {
        self.send(link, &request(1, target, param));
        self.save_all();
        outcome(&self.only(link))
    }

    /// A call from an administrator who then leaves.
    #[track_caller]
    pub(super) fn admin(&mut self, target: &str, param: &str) -> String {
        let link = self.root();
        let result = self.stored_call(link, &format!(".broker/{target}"), param);
        self.disconnect(link);
        result
    }

    /// Both are the inside of a CPON Map. Returns the token, or the error.
    pub(super) fn create_token(&mut self, defaults: &str, fields: &str) -> String {
        let maps = [defaults, fields].map(|inside| format!("{{{inside}}}").parse::<Value>().unwrap());
        let entries =
            maps.into_iter().flat_map(|map| if let Value::Map(entries) = map { entries } else { Default::default() });
        self.admin("tokens:create", &Value::map(entries).to_string()).trim_matches('"').into()
    }

    /// Logs in on a new connection. Returns it, and the outcome without quotes.
    #[track_caller]
    pub(super) fn present(&mut self, token: &str, options: &str) -> (LinkId, String) {
        let link = self.connect();
        (link, self.stored_call(link, ":login", &token_login(token, options)).trim_matches('"').into())
    }

    /// Whether the token gets in.
    pub(super) fn accepts(&mut self, token: &str, options: &str) -> bool {
        let (link, outcome) = self.present(token, options);
        self.disconnect(link);
        assert!(outcome == "null" || outcome == "error 8: invalid credentials", "{outcome}");
        outcome == "null"
    }

    /// As after a power cut: only what was saved is left.
    pub(super) fn restart(&mut self) {
        self.restart_with(self.router.config().clone());
    }

    pub(super) fn restart_with(&mut self, config: Arc<Config>) {
        let random = StdRng::seed_from_u64(1 + self.disk.len() as u64);
        self.router = Router::new(config, self.disk.clone(), random, 100_000, self.now);
        (self.saving, self.closed) = (None, HashSet::new());
        self.act();
    }

    /// Steps the wall clock, and gives the router time to notice.
    pub(super) fn step_clock(&mut self, days: f64) {
        self.now.wall_ms += (days * 86_400_000.0) as i64;
        self.pass(10.0);
        self.save_all();
    }

    pub(super) fn counter(&self, name: &str) -> i64 {
        self.router.counter(name).unwrap() as i64
    }

    fn is_line(&self, link: LinkId) -> bool {
        self.router.is_line(link)
    }

    pub(super) fn act(&mut self) {
        if !self.does_chores {
            return;
        }
        self.router.finish_chores(self.now);
        while let Some(action) = self.router.next_action() {
            match action {
                Action::Close(link, _) => assert!(self.closed.insert(link)),
                Action::Save(changes) => assert!(self.saving.replace(changes).is_none()),
                Action::DiscardOutput(_) | Action::Reload | Action::Port(_) => {}
            }
        }
        self.router.take_with_new_output(&mut Vec::new());
        if self.checks_invariants {
            self.router.check_invariants();
        }
    }
}
