//! Plain patterns and intricate ones.
//!
//! Few plain patterns can match the same path, so any number of them can share one index. Every
//! other pattern is intricate. It has an outline, which is a plain pattern that matches all that it does.

use super::{Ri, glob, segments};

/// A plain path has wildcards worth this much at most. Each is worth more the more ways it has to
/// match a name, and `**` at the end is free.
const POINTS: usize = 5;
const POINTS_FOR_STAR: usize = 1;
const POINTS_FOR_ANY_DEPTH: usize = 2;
const POINTS_FOR_PREFIX: usize = 3;
/// The index tells globs apart by so many of their first bytes.
const LONGEST_PREFIX: usize = 63;

/// The text before the first wildcard, as far as the index looks at it. `None` if there is no wildcard.
pub(super) fn prefix_of(name: &str) -> Option<&str> {
    let wildcard = name.find(glob::WILDCARDS)?;
    Some(&name[..name.floor_char_boundary(wildcard.min(LONGEST_PREFIX))])
}

fn outline_of_path(path: &str) -> String {
    let (mut names, mut points) = (Vec::new(), POINTS);
    for name in segments(path) {
        let (plain_name, worth) = match prefix_of(name) {
            None => (name.into(), 0),
            Some("") if name == "**" => (name.into(), POINTS_FOR_ANY_DEPTH),
            Some(prefix) if !prefix.is_empty() && points >= POINTS_FOR_PREFIX => {
                (format!("{prefix}*"), POINTS_FOR_PREFIX)
            }
            Some(_) => (String::from("*"), POINTS_FOR_STAR),
        };
        let Some(left) = points.checked_sub(worth) else {
            names.push("**".into());
            break;
        };
        points = left;
        names.push(plain_name);
    }
    names.join("/")
}

fn outline_of_name(name: &str) -> &str {
    if name.contains(glob::WILDCARDS) { "*" } else { name }
}

impl<'a> Ri<'a> {
    /// For a subscription. `None` if it is plain itself.
    pub(crate) fn outline(&self) -> Option<String> {
        let signal = self.signal.unwrap_or("*");
        let plain_signal = if signal == "*chng" { signal } else { outline_of_name(signal) };
        let (path, method) = (outline_of_path(self.path), outline_of_name(self.method));
        let is_plain = (path.as_str(), method, plain_signal) == (self.path, self.method, signal);
        (!is_plain).then(|| format!("{path}:{method}:{plain_signal}"))
    }

    /// The names before the first that has a wildcard. All that the pattern matches is at or below them.
    pub(crate) fn anchor(&self) -> &'a str {
        match self.path.find(glob::WILDCARDS) {
            Some(wildcard) => self.path[..wildcard].rsplit_once('/').map_or("", |(anchor, _)| anchor),
            None => self.path,
        }
    }
}

#[test]
fn what_users_usually_bring_is_plain_and_the_rest_is_widened() {
    let outline = |pattern| Ri::parse_signal(pattern).unwrap().outline();
    for plain in ["**:*:*", "a/b:get:*chng", "**/pump7*:*", "*/*/*/a/*/**:get", "**/a/**/b/**:*:*", ":ls:lsmod"] {
        assert_eq!(outline(plain), None, "{plain}");
    }
    for (intricate, widened) in [
        ("**/*7:*:*", "**/*:*:*"),
        ("a/b[12]/c:get:chng", "a/b*/c:get:chng"),
        ("a*/b*/c:g?t:*mod", "a*/*/c:*:*"),
        ("**/a/**/b/**/c:*:*", "**/a/**/b/**:*:*"),
    ] {
        assert_eq!(outline(intricate).as_deref(), Some(widened));
        assert_eq!(outline(widened), None);
    }
    let anchors = ["a/b/c*/d:*", "a/b:*", "a*:*"].map(|pattern| Ri::parse(pattern).unwrap().anchor());
    assert_eq!(anchors, ["a/b", "a/b", ""]);
}
