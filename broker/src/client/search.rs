//! Finding the nodes that a pattern of paths matches.

use std::collections::BTreeSet;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shvhub_chainpack::Value;

use super::walk::{self, Place, Walk};
use super::{Answer, Call, Caller, Failure, Timeout, result_of};
use crate::pattern::{self, glob};

const MAX_NODES: usize = 100_000;
const MAX_DEPTH: usize = 64;
const LISTED_AT_ONCE: usize = 8;

/// The positions in the pattern that the next name can match. One past its end means that the path matches.
type Positions = BTreeSet<usize>;

/// A node whose `ls` the search needs.
pub(crate) struct Listing(Place<Positions>);

impl Listing {
    pub(crate) fn call(&self) -> Call {
        Call::new(&self.0.path, "ls", &Value::Null)
    }
}

/// What a pattern has led to.
#[derive(Default)]
pub(crate) struct Matches {
    pub(crate) paths: BTreeSet<String>,
    /// The nodes that could not be listed, and that may hide more.
    pub(crate) failed: Vec<(String, Failure)>,
    /// The search has ended early, as there are too many nodes.
    pub(crate) is_cut_short: bool,
}

/// A wildcard passes over names that start with a dot, as in a shell. Other names are not checked to exist.
pub(crate) struct Search {
    parts: Vec<String>,
    walk: Walk<Positions>,
    open_listings: usize,
    matches: Matches,
}

fn is_wildcard(part: &str) -> bool {
    part.contains(glob::WILDCARDS)
}

/// Adds the positions behind each `**`, which can stand for no name at all.
fn with_skips(parts: &[String], mut positions: Positions) -> Positions {
    for (position, part) in parts.iter().enumerate() {
        if part == "**" && positions.contains(&position) {
            positions.insert(position + 1);
        }
    }
    positions
}

/// The positions after a name. Only a name that was listed can match a wildcard.
fn advance(parts: &[String], from: &Positions, name: &str, is_listed: bool) -> Positions {
    let after = |&position: &usize| {
        let part = parts.get(position)?;
        if !is_wildcard(part) {
            return (part == name).then_some(position + 1);
        }
        if !is_listed || (name.starts_with('.') && !part.starts_with('.')) {
            return None;
        }
        if part == "**" { Some(position) } else { glob::matches(part, name).then_some(position + 1) }
    };
    with_skips(parts, from.iter().filter_map(after).collect())
}

impl Search {
    pub(crate) fn new(pattern: &str) -> Self {
        let parts = Vec::from_iter(pattern::segments(pattern.trim_matches('/')).map(String::from));
        let walk = Walk::new("", with_skips(&parts, [0].into()), MAX_NODES);
        Self { parts, walk, open_listings: 0, matches: Matches::default() }
    }

    /// `None` while enough are open. Answer each with [`on_listing`](Self::on_listing).
    pub(crate) fn next_listing(&mut self) -> Option<Listing> {
        while self.open_listings < LISTED_AT_ONCE {
            let place = self.walk.next_place()?;
            if place.tag.contains(&self.parts.len()) {
                self.matches.paths.insert(place.path.clone());
            }
            let mut next_parts = place.tag.iter().filter_map(|&position| self.parts.get(position));
            if next_parts.any(|part| is_wildcard(part)) && place.depth < MAX_DEPTH {
                self.open_listings += 1;
                return Some(Listing(place));
            }
            self.assume_names(&place, |_| false);
        }
        None
    }

    /// Goes to the children that the pattern names in full.
    fn assume_names(&mut self, place: &Place<Positions>, is_listed: impl Fn(&str) -> bool) {
        let next_parts = place.tag.iter().filter_map(|&position| self.parts.get(position));
        let names = BTreeSet::from_iter(next_parts.filter(|part| !is_wildcard(part) && !is_listed(part)));
        for name in names {
            self.walk.assume(place, name, advance(&self.parts, &place.tag, name, false));
        }
    }

    pub(crate) fn on_listing(&mut self, Listing(place): Listing, answer: Answer<'_>) {
        self.open_listings -= 1;
        let listing = match answer {
            Ok(listing) => listing,
            Err(failure) => {
                self.assume_names(&place, |_| false);
                if !failure.is_not_found() {
                    self.matches.failed.push((place.path, failure));
                }
                return;
            }
        };
        let choose = |name: &str| {
            let positions = advance(&self.parts, &place.tag, name, true);
            (walk::is_usable_name(name) && !positions.is_empty()).then_some(positions)
        };
        // What a circle repeats has been found already.
        if self.walk.enter(&place, walk::names(listing), choose).is_ok() {
            self.assume_names(&place, |part| walk::names(listing).any(|name| name == part));
        }
    }

    /// It has ended when this is false and there is no next listing.
    pub(crate) fn has_open_listings(&self) -> bool {
        self.open_listings > 0
    }

    pub(crate) fn into_matches(self) -> Matches {
        Matches { is_cut_short: self.walk.is_cut_short(), ..self.matches }
    }

    /// The whole search, over a command's session.
    pub(crate) async fn run(mut self, caller: &Caller) -> Matches {
        let mut open = FuturesUnordered::new();
        loop {
            while let Some(listing) = self.next_listing() {
                open.push(async move { (caller.call_within(listing.call(), Timeout::USUAL.total).await, listing) });
            }
            match open.next().await {
                Some((Ok(response), listing)) => self.on_listing(listing, result_of(&response)),
                Some((Err(failure), listing)) => self.on_listing(listing, Err(failure)),
                None => return self.into_matches(),
            }
        }
    }
}

#[test]
fn wildcards_match_listed_names_and_other_parts_are_taken_on_trust() {
    let found = |pattern: &str| {
        let mut search = Search::new(pattern);
        while let Some(listing) = search.next_listing() {
            let names: &[&str] = match listing.0.path.as_str() {
                "" => &[".app", "plant"],
                "plant" => &["a", "b"],
                "plant/a" => &[".app", "x"],
                _ => &[],
            };
            let encoded = Value::from_iter(names.iter().copied()).to_chainpack();
            search.on_listing(listing, Ok(shvhub_chainpack::Raw::new(&encoded).unwrap()));
        }
        Vec::from_iter(search.into_matches().paths).join(" ")
    };
    assert_eq!(found("plant/*/x"), "plant/a/x plant/b/x");
    assert_eq!(found("plant/**"), "plant plant/a plant/a/x plant/b");
    assert_eq!(found("plant/**/.app"), "plant/.app plant/a/.app plant/a/x/.app plant/b/.app");
    assert_eq!(found("*/?/.*"), "plant/a/.app");
    assert_eq!(found("no/such/node"), "no/such/node");
}
