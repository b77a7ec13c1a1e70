//! Pieces of the advice that commands print on what to try next.

use std::fmt;
use std::path::Path;

use rand::distr::{Alphanumeric, SampleString};

use crate::url::Address;

/// How to run this program again from a shell, so that it finds the same broker.
pub(super) struct Program(String);

impl Program {
    pub(super) fn new(state_dir: Option<&Path>) -> Self {
        let mut words = quoted(&std::env::args().next().unwrap_or("shvhub".into()));
        if let Some(folder) = state_dir {
            words += &format!(" --state-dir {}", quoted(&folder.to_string_lossy()));
        }
        Self(words)
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// As one word for a shell.
pub(super) fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_alphanumeric() || "/._-:".contains(c));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// The URL of the web console, if it is among `addresses`.
pub(super) fn console(addresses: &[Address]) -> Option<String> {
    addresses.iter().map(Address::to_string).find(|address| address.starts_with("http"))
}

pub(super) fn random_password() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), 20)
}
