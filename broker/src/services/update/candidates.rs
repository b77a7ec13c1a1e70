//! Finding the paths that a pattern matches and that may be devices, each with its line.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use shvhub_chainpack::{Raw, Value};

use super::target::{Stage, Target};
use crate::client::{Answer, Call, Listing, Matches, Search};
use crate::pattern::{self, Paths};
use crate::services::mirror::shortened;

/// A device that has left within this time may be restarting into the firmware of an interrupted rollout.
const USUAL_RESTART: Duration = Duration::from_secs(15);
/// With the longest texts, so many rows are well within what a service takes in one answer.
const ROWS_OF_A_PAGE: i64 = 200;

/// Where a pattern reaches into devices, one of them can list nodes without end, and be slow about each.
const SEARCH_TIME: Duration = Duration::from_mins(1);
const MAX_FOUND: usize = 20_000;

/// What the fleet knows of a mount point.
struct Place {
    line: String,
    expected_until: Option<Instant>,
    is_online: bool,
}

pub(crate) enum Lookup {
    FleetPage,
    Listing(Listing),
}

enum Phase {
    Fleet { is_asked: bool },
    Searching(Search),
    Found(Matches),
    Failed(String),
}

pub(super) struct Candidates {
    pattern: String,
    places: BTreeMap<String, Place>,
    phase: Phase,
    search_ends_at: Option<Instant>,
}

fn read_row(row: Raw<'_>, now: Instant) -> Option<(String, Place)> {
    let mount_point = row.field("mountPoint")?.as_str()?;
    let line = row.field("line")?.as_str().unwrap_or(mount_point).to_owned();
    let since_last_change = Duration::from_secs(row.field("seconds")?.as_int()?.unsigned_abs());
    let expected_until = USUAL_RESTART.checked_sub(since_last_change).map(|left| now + left);
    Some((mount_point.into(), Place { line, expected_until, is_online: row.field("online")?.as_bool()? }))
}

impl Candidates {
    pub(super) fn new(pattern: &str) -> Self {
        Self {
            pattern: pattern.into(),
            places: BTreeMap::new(),
            phase: Phase::Fleet { is_asked: false },
            search_ends_at: None,
        }
    }

    pub(super) fn next_call(&mut self) -> Option<(Call, Lookup)> {
        match &mut self.phase {
            Phase::Fleet { is_asked: is_asked @ false } => {
                *is_asked = true;
                let page =
                    Value::map([("offset", Value::Int(self.places.len() as i64)), ("limit", ROWS_OF_A_PAGE.into())]);
                Some((Call::new(".broker/fleet", "list", &page), Lookup::FleetPage))
            }
            Phase::Searching(search) => {
                let listing = search.next_listing();
                if listing.is_none() && !search.has_open_listings() {
                    let ended = std::mem::replace(search, Search::new(""));
                    self.phase = Phase::Found(ended.into_matches());
                }
                listing.map(|listing| (listing.call(), Lookup::Listing(listing)))
            }
            _ => None,
        }
    }

    pub(super) fn on_answer(&mut self, lookup: Lookup, answer: Answer<'_>, now: Instant) {
        match (lookup, &mut self.phase, answer) {
            (Lookup::Listing(listing), Phase::Searching(search), answer) => {
                if now < *self.search_ends_at.get_or_insert(now + SEARCH_TIME) {
                    return search.on_listing(listing, answer);
                }
                let place = shortened(listing.call().path());
                self.phase =
                    Phase::Failed(format!("the search takes too long at {place}; use a pattern that leaves that out"));
            }
            (Lookup::FleetPage, _, Ok(page)) => {
                let before = self.places.len();
                let rows = page.field("rows").and_then(Raw::items).into_iter().flatten();
                self.places.extend(rows.filter_map(|row| read_row(row, now)));
                self.phase =
                    if self.places.len() > before { Phase::Fleet { is_asked: false } } else { self.after_fleet() };
            }
            // Without the list, missing devices would go unnoticed.
            (Lookup::FleetPage, _, Err(failure)) if failure.is_transient() => {
                self.phase = Phase::Failed(format!("the fleet cannot be listed: {failure}"));
            }
            // The caller may not see the fleet, or the broker has none.
            (Lookup::FleetPage, _, Err(_)) => self.phase = self.after_fleet(),
            (Lookup::Listing(_), ..) => {}
        }
    }

    fn after_fleet(&self) -> Phase {
        let paths = Paths::new([self.pattern.as_str()]);
        // `**` would lead through every node of every device.
        if self.pattern.contains("**") && self.places.keys().any(|mount_point| paths.contains(mount_point)) {
            return Phase::Found(Matches::default());
        }
        Phase::Searching(Search::new(&self.pattern))
    }

    /// How many paths the search has found beside the fleet's.
    fn count_unknown(&self, matches: &Matches) -> usize {
        matches.paths.iter().filter(|path| !self.places.contains_key(*path)).count() + matches.failed.len()
    }

    /// `None` until [`next_call`](Self::next_call) has nothing more and all is answered. Devices behind
    /// another broker count as being on one line.
    pub(super) fn targets(&self, is_visible: impl Fn(&str) -> bool) -> Option<Result<Vec<Target>, String>> {
        let matches = match &self.phase {
            Phase::Found(matches) if matches.is_cut_short || self.count_unknown(matches) > MAX_FOUND => {
                return Some(Err(format!("{} matches too many nodes; use a narrower pattern", self.pattern)));
            }
            Phase::Found(matches) => matches,
            Phase::Failed(problem) => return Some(Err(problem.clone())),
            _ => return None,
        };
        let paths = Paths::new([self.pattern.as_str()]);
        let mut found = BTreeMap::new();
        for (path, place) in self.places.iter().filter(|(mount_point, _)| paths.contains(mount_point)) {
            let mut target = Target::new(path.clone(), place.line.clone());
            (target.expected_until, target.was_online) = (place.expected_until, Some(place.is_online));
            found.insert(path, target);
        }
        let below_a_place = |path: &String| {
            let place = pattern::prefixes(path).find_map(|prefix| self.places.get(prefix));
            Target::new(path.clone(), place.map(|place| place.line.clone()).unwrap_or_default())
        };
        for path in matches.paths.iter().filter(|path| is_visible(path)) {
            found.entry(path).or_insert_with(|| below_a_place(path));
        }
        for (path, failure) in matches.failed.iter().filter(|(path, _)| is_visible(path)) {
            let mut target = below_a_place(path);
            target.set_stage(Stage::Unreachable(format!("it cannot be listed: {failure}")));
            found.entry(path).or_insert(target);
        }
        if found.is_empty() {
            return Some(Err(format!(
                "no device matches {} among those that you may list; see `shvhub fleet`",
                self.pattern
            )));
        }
        Some(Ok(found.into_values().collect()))
    }
}
