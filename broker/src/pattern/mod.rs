//! Resource identifiers (SHV "RPC RI"): patterns over `PATH:METHOD` and `PATH:METHOD:SIGNAL`.

mod effort;
pub(crate) mod glob;
mod index;
mod outline;
mod relative;

use std::ops::Range;

pub(crate) use self::effort::Effort;
pub(crate) use self::index::Index;

/// Each costs the index a node, and no real tree is this deep.
const MAX_SEGMENTS: usize = 32;

/// The names along a path; none for the root.
#[inline]
pub(crate) fn segments(mut path: &str) -> impl Iterator<Item = &str> {
    // Names are short, and a plain loop finds their ends sooner than `split` gets going.
    std::iter::from_fn(move || {
        let (name, rest) = path.split_at(path.bytes().position(|byte| byte == b'/').unwrap_or(path.len()));
        (!std::mem::replace(&mut path, rest.get(1..).unwrap_or_default()).is_empty()).then_some(name)
    })
}

/// The path of `rest` below `base`. Either may be empty.
pub(crate) fn join(base: &str, rest: &str) -> String {
    if base.is_empty() || rest.is_empty() { [base, rest].concat() } else { [base, rest].join("/") }
}

/// The part of `path` below `base`, if it is there or below.
pub(crate) fn below<'a>(base: &str, path: &'a str) -> Option<&'a str> {
    let rest = path.strip_prefix(base)?;
    if rest.is_empty() || base.is_empty() { Some(rest) } else { rest.strip_prefix('/') }
}

/// The pattern that matches nothing but this path.
pub(crate) fn literally(path: &str) -> String {
    path.chars()
        .map(|letter| if glob::WILDCARDS.contains(&letter) { format!("[{letter}]") } else { letter.into() })
        .collect()
}

/// Whether one path is at or below the other.
pub(crate) fn are_related(one: &str, other: &str) -> bool {
    below(one, other).is_some() || below(other, one).is_some()
}

/// Patterns of paths alone, such as `plant/**`.
#[derive(Default)]
pub(crate) struct Paths(Index<()>);

impl Paths {
    pub(crate) fn new<'a>(patterns: impl IntoIterator<Item = &'a str>) -> Self {
        let mut index = Index::default();
        for path in patterns {
            index.insert(Ri { path: path.trim_matches('/'), method: "*", signal: None }, ());
        }
        Self(index)
    }

    pub(crate) fn contains(&self, path: &str) -> bool {
        let mut is_found = false;
        self.0.matches(path, &["get"], |()| is_found = true);
        is_found
    }

    /// False if it is certain that no path at or below this one matches.
    pub(crate) fn reaches(&self, path: &str) -> bool {
        self.0.reaches(path)
    }
}

/// The paths from the first name of `path` down to `path` itself.
pub(crate) fn prefixes(path: &str) -> impl Iterator<Item = &str> {
    let ends = path.match_indices('/').map(|(slash, _)| slash).chain([path.len()]);
    ends.map(|end| &path[..end])
}

/// The paths above, at and below `path`, as ranges of a sorted table, in order.
pub(crate) fn lineage(path: &str) -> impl Iterator<Item = Range<String>> {
    let at_or_above = [""].into_iter().chain(prefixes(path)).map(|prefix| prefix.into()..format!("{prefix}\0"));
    // `0` is the character after `/`, and the root has everything below it.
    let below = if path.is_empty() { "\0".into()..char::MAX.into() } else { format!("{path}/")..format!("{path}0") };
    at_or_above.skip(path.is_empty().into()).chain([below])
}

/// A pattern, split into its fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ri<'a> {
    pub(crate) path: &'a str,
    pub(crate) method: &'a str,
    pub(crate) signal: Option<&'a str>,
}

impl<'a> Ri<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self, &'static str> {
        let (front, last) = text.rsplit_once(':').ok_or("expected PATH:METHOD or PATH:METHOD:SIGNAL")?;
        // A name in a path can have colons, as a MAC address does, but no method has a slash.
        match front.rsplit_once(':').filter(|(_, method)| !method.contains('/')) {
            Some((path, method)) => Self::new(path, method, Some(last)),
            None => Self::new(front, last, None),
        }
    }

    /// As an access rule, which has no signal field. So a name with several colons can be last in its path.
    pub(crate) fn parse_rule(text: &'a str) -> Result<Self, &'static str> {
        let ri = Self::parse(text)?;
        let ends_with_colons = segments(ri.path).last().is_some_and(|name| name.contains(':'));
        match text.rsplit_once(':') {
            Some((path, method)) if ends_with_colons && !ri.method.contains('*') => Self::new(path, method, None),
            _ => Ok(ri),
        }
    }

    fn new(path: &'a str, method: &'a str, signal: Option<&'a str>) -> Result<Self, &'static str> {
        // libshv subscribes to the root as `/**`.
        let path = path.trim_matches('/');
        if method.is_empty() || signal == Some("") {
            Err("an empty name matches nothing; `*` matches every name")
        } else if segments(path).count() > MAX_SEGMENTS {
            Err("a pattern has at most 32 path segments")
        } else {
            Ok(Self { path, method, signal })
        }
    }

    /// As a subscription, where no signal field means every signal.
    pub(crate) fn parse_signal(text: &'a str) -> Result<Self, &'static str> {
        Self::parse(text).map(|ri| Self { signal: ri.signal.or(Some("*")), ..ri })
    }
}
