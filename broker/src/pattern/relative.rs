//! What a subscription means for a broker that is mounted somewhere.

use super::{Effort, Ri, glob, segments};

/// Far more than any usual pattern takes for any usual mount point.
const STEPS: usize = 4096;

impl Ri<'_> {
    /// The path patterns that match `rest` exactly when this one matches `mount_point/rest`. If it
    /// takes too long to find those, this gives the pattern that matches everything.
    pub(crate) fn paths_below(&self, mount_point: &str) -> Vec<String> {
        let mut effort = Effort::new(STEPS);
        let mut parts: Vec<_> = segments(self.path).collect();
        parts.dedup_by(|a, b| *a == "**" && *b == "**");
        let is_any_depth = |at: usize| parts.get(at) == Some(&"**");
        // How many parts can have been used up. Being at `**` stands for being just after it too.
        let mut reached = vec![0];
        for name in segments(mount_point) {
            let mut next = Vec::new();
            for at in reached {
                next.extend(is_any_depth(at).then_some(at));
                let at = at + usize::from(is_any_depth(at));
                let is_match = parts.get(at).is_some_and(|part| glob::matches_within(part, name, &mut effort));
                next.extend(is_match.then_some(at + 1));
            }
            if effort.is_used_up() {
                return vec!["**".into()];
            }
            next.sort_unstable();
            next.dedup();
            reached = next;
        }
        reached.into_iter().map(|at| parts[at..].join("/")).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::{Index, Ri, join};

    fn matches(pattern: &str, path: &str) -> bool {
        let (mut index, mut found) = (Index::default(), false);
        index.insert(Ri { path: pattern, method: "*", signal: None }, ());
        index.matches(path, &["get"], |()| found = true);
        found
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(3755), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn derived_patterns_match_the_same_signals(
            pattern in vec(r"a|b|\*|\*\*", 0..5),
            mount_point in vec("a|b", 1..3),
            rest in vec("a|b", 0..3),
        ) {
            let [pattern, mount_point, rest] = [pattern, mount_point, rest].map(|names| names.join("/"));
            let derived = Ri { path: &pattern, method: "*", signal: None }.paths_below(&mount_point);
            prop_assert_eq!(derived.iter().any(|path| matches(path, &rest)), matches(&pattern, &join(&mount_point, &rest)));
        }
    }
}
