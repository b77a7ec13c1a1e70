//! Logins, changes, reloads, restarts, failed writes and clock steps in any order, against a simple
//! reference of who should get in.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::bench::{Bench, config, plain};

const NAMES: [&str; 2] = ["ann", "bob"];
const PASSWORDS: [&str; 3] = ["one", "two", "three"];
const LIFETIME: &str = "login.sessionLifetime = '5h'";

#[derive(Clone)]
struct Token {
    user: &'static str,
    password: &'static str,
    expires_hour: u32,
}

#[derive(Clone, Default)]
struct State {
    users: BTreeMap<&'static str, &'static str>,
    tokens: BTreeMap<String, Token>,
}

struct World {
    bench: Bench,
    /// What the broker should go by, and what it should go by after a restart.
    memory: State,
    disk: State,
    /// The password of an `ann` in the configuration.
    configured: Option<&'static str>,
    all_tokens: Vec<String>,
    hour: u32,
}

impl World {
    fn password_of(&self, name: &str) -> Option<&'static str> {
        self.configured.filter(|_| name == "ann").or(self.memory.users.get(name).copied())
    }

    fn drop_orphans(&mut self) {
        let mut tokens = std::mem::take(&mut self.memory.tokens);
        tokens.retain(|_, token| self.password_of(token.user) == Some(token.password));
        self.memory.tokens = tokens;
    }

    /// Returns whether the broker has confirmed the change.
    fn change(&mut self, method: &str, param: &str) -> bool {
        !self.bench.admin(method, param).starts_with("error")
    }

    /// Returns whether the broker has promised that everything so far is on the disk.
    fn step(&mut self, random: &mut StdRng) -> bool {
        let (name, password) = (NAMES[random.random_range(0..2)], PASSWORDS[random.random_range(0..3)]);
        let user = format!(r#"{{"name":"{name}","password":"{password}"}}"#);
        let has_room = !self.bench.is_disk_full;
        let is_stored = self.memory.users.contains_key(name) && !(name == "ann" && self.configured.is_some());
        match random.random_range(0..12) {
            0 | 1 => {
                let is_added = has_room && self.password_of(name).is_none();
                assert_eq!(self.change("users:add", &user), is_added);
                self.memory.users.extend(is_added.then_some((name, password)));
                return is_added;
            }
            2 => {
                assert_eq!(self.change("users:setPassword", &user), is_stored && has_room);
                if is_stored {
                    // The tokens go even if the new password cannot be kept.
                    let before = self.memory.users.insert(name, password);
                    self.drop_orphans();
                    self.memory.users.extend(before.filter(|_| !has_room).map(|before| (name, before)));
                }
                return is_stored && has_room;
            }
            3 => {
                let is_confirmed = self.change("users:remove", &format!("{name:?}"));
                if is_stored {
                    assert_eq!(is_confirmed, has_room);
                    self.memory.users.remove(name);
                }
                return is_confirmed;
            }
            4 if !self.all_tokens.is_empty() => {
                let token = self.all_tokens[random.random_range(0..self.all_tokens.len())].clone();
                self.memory.tokens.remove(&token);
                return self.change("tokens:revoke", &format!("{token:?}"));
            }
            4..=6 => self.ask_for_token(name, self.password_of(name).unwrap_or(password)),
            7 => self.reload(Some(password).filter(|_| random.random())),
            8 => {
                self.bench.restart();
                self.memory = self.disk.clone();
            }
            9 => self.bench.is_disk_full = has_room,
            10 => [90.0, -90.0]
                .into_iter()
                .for_each(|days| self.bench.step_clock(if name == "ann" { days } else { -days })),
            _ => {
                self.bench.pass(2.0 * 3600.0);
                self.hour += 2;
            }
        }
        false
    }

    fn ask_for_token(&mut self, user: &'static str, password: &'static str) {
        let link = self.bench.connect_from_anywhere();
        let answer = self.bench.stored_call(link, ":login", &plain(user, password, r#""session":true"#));
        self.bench.disconnect(link);
        assert_eq!(answer.starts_with('"'), self.password_of(user).is_some() && !self.bench.is_disk_full, "{answer}");
        if let Some(token) = answer.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            self.memory.tokens.insert(token.into(), Token { user, password, expires_hour: self.hour + 5 });
            self.all_tokens.push(token.into());
        }
    }

    fn reload(&mut self, configured: Option<&'static str>) {
        self.configured = configured;
        let ann = configured.map(|password| format!("user.ann.password = '{password}'")).unwrap_or_default();
        self.bench.router.reloaded(Ok(Arc::new(config(&format!("{LIFETIME}\n{ann}")))), false, self.bench.now);
        self.bench.act();
    }

    fn check(&mut self, context: &str) {
        for token in self.all_tokens.clone() {
            let is_valid = self.memory.tokens.get(&token).is_some_and(|token| self.hour < token.expires_hour);
            assert_eq!(self.bench.accepts(&token, ""), is_valid, "a token, {context}");
        }
        for (name, password) in NAMES.into_iter().flat_map(|name| PASSWORDS.map(|password| (name, password))) {
            // From a new address each time, so that the misses do not add up to a delay.
            let link = self.bench.connect_from_anywhere();
            let gets_in = self.bench.call(link, ":login", &plain(name, password, "")) == "null";
            assert_eq!(gets_in, self.password_of(name) == Some(password), "{name} with {password}, {context}");
            self.bench.disconnect(link);
        }
    }
}

#[test]
fn exactly_those_get_in_who_should() {
    for seed in 0..std::env::var("SHVHUB_SEEDS").map_or(100, |count| count.parse().unwrap()) {
        let (bench, mut random) = (Bench::with(LIFETIME), StdRng::seed_from_u64(seed));
        let mut world = World {
            bench,
            memory: State::default(),
            disk: State::default(),
            configured: None,
            all_tokens: Vec::new(),
            hour: 0,
        };
        for step in 0..60 {
            let writes = world.bench.writes;
            let is_promised = world.step(&mut random);
            world.bench.save_all();
            world.drop_orphans();
            world.check(&format!("at step {step} of seed {seed}"));
            world.bench.save_all();
            if is_promised || world.bench.writes > writes {
                world.disk = world.memory.clone();
            }
        }
    }
}
