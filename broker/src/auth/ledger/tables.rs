//! The stored records, in memory, with the indexes that logins need.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;

use shvhub_protocol::login::HexDigest;

use crate::store::{
    Change, DeviceRecord, EnrolmentRecord, Mark, SessionRecord, Sha256, TokenRecord, TokenState, UserRecord,
};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Key {
    Session(Sha256),
    Token(String),
    Enrolment(String),
    Device(String),
    User(String),
    DefaultAdmin,
    Mark(Mark),
}

impl Key {
    pub(super) fn of(change: &Change) -> Self {
        match change {
            Change::Session(hash, _) => Self::Session(*hash),
            Change::Token(id, _) => Self::Token(id.clone()),
            Change::Enrolment(id, _) => Self::Enrolment(id.clone()),
            Change::Device(id, _) => Self::Device(id.clone()),
            Change::User(name, _) => Self::User(name.clone()),
            Change::DefaultAdmin(_) => Self::DefaultAdmin,
            Change::Mark(mark, _) => Self::Mark(*mark),
        }
    }
}

#[derive(Default)]
pub(crate) struct Tables {
    /// Hashes are kept in order, so that one can be found by its start, which is its token's ID.
    pub(crate) sessions: BTreeMap<Sha256, SessionRecord>,
    pub(crate) tokens: HashMap<String, TokenRecord>,
    pub(crate) enrolments: HashMap<String, EnrolmentRecord>,
    pub(crate) devices: HashMap<String, DeviceRecord>,
    pub(crate) users: HashMap<String, UserRecord>,
    pub(crate) default_admin: Option<HexDigest>,
    marks: [i64; 2],

    pub(crate) sessions_by_user: HashMap<String, BTreeSet<(i64, Sha256)>>,
    /// By the hash of a proof or a credential.
    pub(crate) devices_by_secret: BTreeMap<Sha256, String>,
    /// What ends with a token, by the token's ID: session tokens that were given for it, and managed devices.
    offspring: BTreeSet<(String, Key)>,
    /// How many records of tokens each user has.
    tokens_by_user: HashMap<String, usize>,
    /// What is valid now, by when it stops being so.
    pub(crate) expiring: BTreeSet<(i64, Key)>,
    /// Revoked and expired tokens, by when they expire.
    pub(crate) refused: BTreeSet<(i64, String)>,
}

fn set<K: Hash + Eq, V>(table: &mut HashMap<K, V>, key: K, record: Option<V>) {
    match record {
        Some(record) => table.insert(key, record),
        None => table.remove(&key),
    };
}

fn list<T: Ord>(index: &mut BTreeSet<T>, entry: T, is_listed: bool) {
    if is_listed {
        index.insert(entry)
    } else {
        index.remove(&entry)
    };
}

impl Tables {
    pub(crate) fn mark(&self, mark: Mark) -> i64 {
        self.marks[mark as usize]
    }

    pub(crate) fn offspring_of(&self, token_id: &str) -> Vec<Key> {
        let from_first = self.offspring.range((token_id.to_owned(), Key::Session(Sha256::default()))..);
        from_first.take_while(|(id, _)| id == token_id).map(|(_, key)| key.clone()).collect()
    }

    pub(crate) fn count_tokens_of(&self, user: &str) -> usize {
        self.tokens_by_user.get(user).copied().unwrap_or(0)
    }

    /// The change that would give `key` the content that it has.
    pub(super) fn get(&self, key: &Key) -> Change {
        match key {
            Key::Session(hash) => Change::Session(*hash, self.sessions.get(hash).cloned()),
            Key::Token(id) => Change::Token(id.clone(), self.tokens.get(id).cloned()),
            Key::Enrolment(id) => Change::Enrolment(id.clone(), self.enrolments.get(id).cloned()),
            Key::Device(id) => Change::Device(id.clone(), self.devices.get(id).cloned()),
            Key::User(name) => Change::User(name.clone(), self.users.get(name).cloned()),
            Key::DefaultAdmin => Change::DefaultAdmin(self.default_admin),
            Key::Mark(mark) => Change::Mark(*mark, self.mark(*mark)),
        }
    }

    /// Returns the change that takes it back.
    pub(super) fn apply(&mut self, change: Change) -> Change {
        let previous = self.get(&Key::of(&change));
        self.index(&previous, false);
        self.index(&change, true);
        match change {
            Change::Session(hash, Some(record)) => drop(self.sessions.insert(hash, record)),
            Change::Session(hash, None) => drop(self.sessions.remove(&hash)),
            Change::Token(id, record) => set(&mut self.tokens, id, record),
            Change::Enrolment(id, record) => set(&mut self.enrolments, id, record),
            Change::Device(id, record) => set(&mut self.devices, id, record),
            Change::User(name, record) => set(&mut self.users, name, record),
            Change::DefaultAdmin(hash) => self.default_admin = hash,
            Change::Mark(mark, at_ms) => self.marks[mark as usize] = at_ms,
        }
        previous
    }

    fn count_token(&mut self, user: &str, is_listed: bool) {
        let count = if is_listed { self.count_tokens_of(user) + 1 } else { self.count_tokens_of(user) - 1 };
        set(&mut self.tokens_by_user, user.into(), Some(count).filter(|&count| count > 0));
    }

    fn index(&mut self, change: &Change, is_listed: bool) {
        let parent = match change {
            Change::Session(_, Some(record)) => record.parent.as_ref(),
            Change::Device(_, Some(record)) if record.managed => record.token_id.as_ref(),
            _ => None,
        };
        if let Some(parent) = parent {
            list(&mut self.offspring, (parent.clone(), Key::of(change)), is_listed);
        }
        if let Change::Token(_, Some(record)) = change {
            self.count_token(&record.user, is_listed);
        }

        let expires_ms = match change {
            Change::Session(hash, Some(record)) => {
                list(
                    self.sessions_by_user.entry(record.user.clone()).or_default(),
                    (record.expires_ms, *hash),
                    is_listed,
                );
                record.expires_ms
            }
            Change::Token(_, Some(record)) if record.state == TokenState::Valid => record.expires_ms,
            Change::Token(id, Some(record)) => {
                return list(&mut self.refused, (record.expires_ms, id.clone()), is_listed);
            }
            Change::Enrolment(_, Some(record)) => record.expires_ms,
            Change::Device(id, Some(record)) => {
                for &secret in record.proof.iter().chain(&record.credential) {
                    if is_listed {
                        self.devices_by_secret.insert(secret, id.clone())
                    } else {
                        self.devices_by_secret.remove(&secret)
                    };
                }
                return;
            }
            _ => return,
        };
        list(&mut self.expiring, (expires_ms, Key::of(change)), is_listed);
    }
}
