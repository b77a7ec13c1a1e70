//! Finding the holders of the subscriptions that a signal matches, within a bounded time.
//!
//! All plain patterns share one index. Of an intricate pattern, that index has only the outline. The
//! pattern itself is in an index of its holder's, which is searched within the holder's share of the effort.

use foldhash::HashMap;

use super::holder::HolderId;
use crate::pattern::{self, Effort, Index, Ri};

/// What one signal may cost in all intricate patterns together; about 10 ms.
const STEPS_FOR_INTRICATE: usize = 3_000_000;
/// Enough for a few patterns, however many holders there are.
const LEAST_SHARE: usize = 512;
/// Plain patterns cost little unless a path has more names than this, and those paths get so many steps.
const USUAL_DEPTH: usize = 32;
const STEPS_FOR_DEEP_PATHS: usize = 3_000_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Certainty {
    Pattern,
    Outline,
}

/// The intricate patterns of one holder.
#[derive(Default)]
struct Intricate {
    index: Index<()>,
    /// How many of the patterns have each outline.
    outlines: HashMap<String, usize>,
    length: usize,
}

#[derive(Default)]
pub(super) struct Matches {
    pub(super) holders: Vec<HolderId>,
    /// Their patterns took more than their share, so it is not known whether they match.
    pub(super) given_up: Vec<HolderId>,
}

#[derive(Default)]
pub(super) struct Matcher {
    shared: Index<(HolderId, Certainty)>,
    intricate: HashMap<HolderId, Intricate>,
}

fn length_of(ri: Ri<'_>) -> usize {
    ri.path.len() + ri.method.len() + ri.signal.map_or(0, str::len)
}

impl Matcher {
    pub(super) fn insert(&mut self, ri: Ri<'_>, holder: HolderId) {
        let Some(outline) = ri.outline() else { return self.shared.insert(ri, (holder, Certainty::Pattern)) };
        let own = self.intricate.entry(holder).or_default();
        own.index.insert(ri, ());
        own.length += length_of(ri);
        if !own.outlines.contains_key(&outline)
            && let Ok(outline) = Ri::parse(&outline)
        {
            self.shared.insert(outline, (holder, Certainty::Outline));
        }
        *own.outlines.entry(outline).or_default() += 1;
    }

    pub(super) fn remove(&mut self, ri: Ri<'_>, holder: HolderId) {
        let Some(outline) = ri.outline() else { return self.shared.remove(ri, &(holder, Certainty::Pattern)) };
        let Some(own) = self.intricate.get_mut(&holder) else { return };
        own.index.remove(ri, &());
        own.length -= length_of(ri);
        if let Some(count @ 2..) = own.outlines.get_mut(&outline) {
            *count -= 1;
            return;
        }

        own.outlines.remove(&outline);
        if own.outlines.is_empty() {
            self.intricate.remove(&holder);
        }
        if let Ok(outline) = Ri::parse(&outline) {
            self.shared.remove(outline, &(holder, Certainty::Outline));
        }
    }

    /// Only holders that are entitled to the signal are looked at. `None` if the path is so deep
    /// that even the plain patterns take too long.
    pub(super) fn find(
        &self,
        path: &str,
        names: &[&str],
        mut is_entitled: impl FnMut(HolderId) -> bool,
    ) -> Option<Matches> {
        let is_deep = pattern::segments(path).nth(USUAL_DEPTH).is_some();
        let mut effort = if is_deep { Effort::new(STEPS_FOR_DEEP_PATHS) } else { Effort::unlimited() };
        let mut found = Vec::new();
        self.shared.matches_within(path, names, &mut effort, |&value| found.push(value));
        if effort.is_used_up() {
            return None;
        }
        found.sort_unstable();
        found.dedup_by_key(|&mut (holder, _)| holder);

        let (mut matches, mut uncertain) = (Matches::default(), Vec::new());
        for (holder, certainty) in found.into_iter().filter(|&(holder, _)| is_entitled(holder)) {
            match certainty {
                Certainty::Pattern => matches.holders.push(holder),
                Certainty::Outline => uncertain.push((holder, &self.intricate[&holder])),
            }
        }
        search_each(uncertain, path, names, &mut matches);
        Some(matches)
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(super) fn is_empty(&self) -> bool {
        self.shared.size() == 0 && self.intricate.is_empty()
    }
}

/// The modest holders go first, and what they leave of their shares goes to the others.
fn search_each(mut holders: Vec<(HolderId, &Intricate)>, path: &str, names: &[&str], matches: &mut Matches) {
    holders.sort_unstable_by_key(|&(holder, own)| (own.length, holder));
    let mut steps_left = STEPS_FOR_INTRICATE;
    for (done, &(holder, own)) in holders.iter().enumerate() {
        let share = LEAST_SHARE.max(steps_left / (holders.len() - done));
        let (mut effort, mut is_found) = (Effort::new(share), false);
        own.index.matches_within(path, names, &mut effort, |()| is_found = true);
        steps_left = steps_left.saturating_sub(share - effort.left());

        if is_found {
            matches.holders.push(holder);
        } else if effort.is_used_up() {
            matches.given_up.push(holder);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use slotmap::SlotMap;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(3755), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn outlines_change_no_match_and_leave_nothing_behind(
            patterns in vec((vec(r"a|b|\*|\*\*|a\*|a\?|\*b|\[ab\]", 0..7), r"get|\*|g\*|x\?", 0..3usize), 1..10),
            path in vec(r"a|b|ab", 0..7),
        ) {
            let mut slots = SlotMap::<HolderId, ()>::with_key();
            let holders = [(); 3].map(|()| slots.insert(()));
            let texts: Vec<_> = patterns.iter().map(|(path, method, _)| format!("{}:{method}:*chng", path.join("/"))).collect();
            let all: Vec<_> = texts.iter().zip(&patterns).map(|(text, &(.., holder))| (Ri::parse(text).unwrap(), holders[holder])).collect();
            let (mut matcher, mut reference) = (Matcher::default(), Index::default());
            for &(ri, holder) in &all {
                matcher.insert(ri, holder);
                reference.insert(ri, holder);
            }
            for &(ri, holder) in &all {
                let mut expected = std::collections::BTreeSet::new();
                reference.matches(&path.join("/"), &["get", "chng"], |&holder| _ = expected.insert(holder));
                let mut found = matcher.find(&path.join("/"), &["get", "chng"], |_| true).unwrap().holders;
                found.sort_unstable();
                prop_assert_eq!(found, Vec::from_iter(expected));
                matcher.remove(ri, holder);
                reference.remove(ri, &holder);
            }
            prop_assert!(matcher.is_empty());
        }
    }
}
