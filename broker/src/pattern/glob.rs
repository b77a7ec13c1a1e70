//! Shell wildcards within one name: `*`, `?` and `[...]`.

use super::Effort;

pub(crate) const WILDCARDS: [char; 3] = ['*', '?', '['];

pub(crate) fn matches(pattern: &str, text: &str) -> bool {
    matches_within(pattern, text, &mut Effort::unlimited())
}

/// False also when the effort is used up. Only the latest `*` is ever retried.
pub(super) fn matches_within(mut pattern: &str, mut text: &str, effort: &mut Effort) -> bool {
    let mut retry = None;
    while !effort.is_used_up() {
        effort.spend(1);
        if let Some(after_star) = pattern.strip_prefix('*') {
            if after_star.is_empty() {
                return true;
            }
            pattern = after_star;
            retry = Some((pattern, text));
            continue;
        }
        let mut rest = text.chars();
        let Some(next) = rest.next() else { return pattern.is_empty() };
        if let Some(after) = step(pattern, next, effort) {
            (pattern, text) = (after, rest.as_str());
        } else if let Some((after_star, from)) = retry {
            let mut swallowed = from.chars();
            swallowed.next();
            (pattern, text) = (after_star, swallowed.as_str());
            retry = Some((pattern, text));
        } else {
            return false;
        }
    }
    false
}

/// The rest of the pattern, if its first element matches `c`.
fn step<'p>(pattern: &'p str, c: char, effort: &mut Effort) -> Option<&'p str> {
    let mut rest = pattern.chars();
    let first = rest.next()?;
    if first == '[' {
        let class = class(rest.as_str(), c);
        effort.spend(pattern.len() - class.map_or(0, |(_, after)| after.len()));
        if let Some((listed, after)) = class {
            return listed.then_some(after);
        }
    }
    (first == '?' || first == c).then_some(rest.as_str())
}

/// Whether the class that starts here takes `c`, and what follows it. `None` if it is never closed,
/// which makes the bracket an ordinary character.
fn class(pattern: &str, c: char) -> Option<(bool, &str)> {
    let (negated, pattern) = pattern.strip_prefix('!').map_or((false, pattern), |rest| (true, rest));
    let close = pattern.char_indices().skip(1).find(|&(_, c)| c == ']')?.0;
    let (mut members, mut listed) = (pattern[..close].chars(), false);
    while let Some(low) = members.next() {
        let mut ahead = members.clone();
        listed |= match (ahead.next(), ahead.next()) {
            (Some('-'), Some(high)) => {
                members = ahead;
                (low..=high).contains(&c)
            }
            _ => low == c,
        };
    }
    Some((listed != negated, &pattern[close + 1..]))
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn posix_rules() {
        for (pattern, yes, no) in [
            ("?*", "é", ""),
            ("*chng", "fchng", "chngs"),
            ("a*b*c", "abxbc", "abxb"),
            ("[a-c1]x", "bx", "dx"),
            ("[!a-c]", "d", "a"),
            ("[]-]", "]", "a"),
            ("a[", "a[", "a"),
        ] {
            assert!(matches(pattern, yes) && !matches(pattern, no), "{pattern}");
        }
    }

    #[test]
    fn many_stars_do_not_multiply_the_work() {
        assert!(!matches(&format!("{}b", "*a".repeat(200)), &"a".repeat(1000)));
    }
}
