//! Reading the results of `ls` and `dir`, and finding the nodes that a pattern matches.

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream};
use shvhub_chainpack::Value;
use shvhub_protocol::{Access, ErrorCode};

use super::{Caller, Failure};
use crate::pattern::{self, glob};
use crate::types::Type;

const LISTED_AT_ONCE: usize = 8;
/// A device can claim to have nodes without end.
const MOST_NODES: usize = 100_000;
const DEEPEST: usize = 32;

/// The names in a result of `ls`.
pub(crate) fn names(listing: &Value) -> Vec<String> {
    // SHV 2 can give each name first in a List.
    let name = |child: &Value| Some(child.as_list().map_or(Some(child), <[_]>::first)?.as_str()?.to_owned());
    listing.as_list().unwrap_or_default().iter().filter_map(name).collect()
}

/// Whether a path with this name in it leads to the node that has listed it.
pub(crate) fn is_usable_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains('/')
}

/// The result of `dir` with named fields, whichever version of SHV the device speaks.
pub(crate) fn methods(listing: &Value) -> Vec<Value> {
    let describe = |method: &Value| {
        let field = |number, name| method.int_field(number).or(method.field(name)).cloned().unwrap_or_default();
        let access = match method.field("accessGrant").cloned().unwrap_or_else(|| field(5, "access")) {
            Value::Int(level) => Access::named()
                .find(|(named, _)| i64::from(named.level()) == level)
                .map_or(level.into(), |(_, name)| name.into()),
            other => other,
        };
        let signals =
            if let Value::Map(signals) = field(6, "signals") { signals.into_keys().collect() } else { Vec::new() };
        Value::map([
            ("name", method.as_str().map_or_else(|| field(1, "name"), Into::into)),
            ("flags", field(2, "flags").as_int().unwrap_or(0).into()),
            ("param", field(3, "param")),
            ("result", field(4, "result")),
            ("access", access),
            ("signals", (!signals.is_empty()).then(|| signals.join(",")).into()),
        ])
    };
    listing.as_list().unwrap_or_default().iter().map(describe).collect()
}

pub(crate) fn named<'a>(methods: &'a [Value], name: &str) -> Option<&'a Value> {
    methods.iter().find(|method| method.field("name").and_then(Value::as_str) == Some(name))
}

/// `part` is `param` or `result`, of one of the [`methods`].
pub(crate) fn type_of(method: &Value, part: &str) -> Type {
    method.field(part).and_then(Value::as_str).map(Type::of).unwrap_or_default()
}

/// What a pattern of paths has led to.
#[derive(Default)]
pub(crate) struct Matches {
    pub(crate) paths: BTreeSet<String>,
    /// The nodes that could not be listed, and that may hide more.
    pub(crate) failed: Vec<(String, Failure)>,
}

impl Matches {
    /// A wildcard passes over names that start with a dot, as in a shell. Other names are not checked to exist.
    pub(crate) async fn of(caller: &Caller, pattern: &str) -> Self {
        let mut matches = Self { paths: [String::new()].into(), failed: Vec::new() };
        for part in pattern::segments(pattern.trim_matches('/')) {
            let parents = std::mem::take(&mut matches.paths);
            matches.paths = match part {
                "**" => matches.descendants(caller, parents).await,
                _ if part.contains(glob::WILDCARDS) => matches.children(caller, &parents, part).await,
                _ => parents.iter().map(|parent| pattern::join(parent, part)).collect(),
            };
        }
        matches
    }

    async fn descendants(&mut self, caller: &Caller, mut level: BTreeSet<String>) -> BTreeSet<String> {
        let mut all = BTreeSet::new();
        for _ in 0..DEEPEST {
            let below = self.children(caller, &level, "*").await;
            all.append(&mut std::mem::replace(&mut level, below));
            level.retain(|path| all.len() < MOST_NODES && !all.contains(path));
        }
        all
    }

    async fn children(&mut self, caller: &Caller, parents: &BTreeSet<String>, wanted: &str) -> BTreeSet<String> {
        let is_wanted = |name: &String| {
            is_usable_name(name) && glob::matches(wanted, name) && (!name.starts_with('.') || wanted.starts_with('.'))
        };
        let list = |parent| async move { (parent, caller.call(parent, "ls", Value::Null).await) };
        let mut listings = stream::iter(parents.iter().map(String::as_str)).map(list).buffer_unordered(LISTED_AT_ONCE);
        let mut found = BTreeSet::new();
        while let Some((parent, listing)) = listings.next().await {
            match listing {
                Ok(listing) => {
                    let children = names(&listing).into_iter().filter(is_wanted);
                    found.extend(children.take(MOST_NODES - found.len()).map(|name| pattern::join(parent, &name)));
                }
                Err(Failure::Refused { code: ErrorCode::METHOD_NOT_FOUND, .. }) => {}
                Err(failure) => self.failed.push((parent.into(), failure)),
            }
        }
        found
    }
}
