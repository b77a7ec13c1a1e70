//! What a mount point may be, and the templates that autosetup makes them from.

use crate::pattern::glob::WILDCARDS;
use crate::text::is_unprintable;

/// Each name costs a folder, whose key is its whole path.
const MOST_NAMES: usize = 64;

/// Returns the path without slashes at its ends.
pub(crate) fn check_mount_point(path: &str) -> Result<&str, &'static str> {
    let path = path.trim_matches('/');
    for (depth, name) in path.split('/').enumerate() {
        match name {
            _ if depth == MOST_NAMES => return Err("a mount point has at most 64 names"),
            "" | "." | ".." => return Err("a mount point is made of names other than `.` and `..`"),
            ".app" | ".broker" => return Err("a mount point cannot shadow `.app` or `.broker`"),
            ".device" if depth == 0 => return Err("a mount point cannot shadow `.device`"),
            _ if name.contains(WILDCARDS) => return Err("a mount point cannot hold `*`, `?` or `[`"),
            _ if name.contains(is_unprintable) => return Err("a mount point cannot hold control characters"),
            _ => {}
        }
    }
    Ok(path)
}

/// A `mountPoint` of autosetup, with its `%` stand-ins.
#[derive(Clone, Debug)]
pub(crate) struct MountTemplate(String);

/// Where one device goes: a single place, or with a counter a series of them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MountRule {
    start: String,
    /// For each counter, whether it shows zero, and the text after it.
    counters: Vec<(bool, String)>,
}

impl MountTemplate {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let template = Self(text.trim_matches('/').into());
        template.fill("x", "x", "x").map(|_| template)
    }

    pub(crate) fn fill(&self, device_id: &str, user: &str, role: &str) -> Result<MountRule, &'static str> {
        let mut rule = MountRule::exactly("");
        let mut chars = self.0.chars();
        while let Some(c) = chars.next() {
            let text = rule.counters.last_mut().map_or(&mut rule.start, |(_, after)| after);
            match (c == '%').then(|| chars.next()).flatten() {
                Some('d') => text.push_str(one_name(device_id)?),
                Some('u') => text.push_str(one_name(user)?),
                Some('r') => text.push_str(one_name(role)?),
                Some(counter @ ('i' | 'I')) => rule.counters.push((counter == 'I', String::new())),
                None | Some('%') => text.push(c),
                Some(other) => text.extend([c, other]),
            }
        }
        let first = rule.place(0);
        if check_mount_point(&first)? != first {
            return Err("a mount point cannot start or end with an empty name");
        }
        Ok(rule)
    }
}

/// Keeps a device from reaching another level of the tree, or a reserved name, through its ID.
pub(crate) fn one_name(name: &str) -> Result<&str, &'static str> {
    if name.is_empty() || name.contains('/') || name.starts_with('.') {
        return Err("a device ID or name in a mount point cannot be empty, hold `/` or start with `.`");
    }
    Ok(name)
}

impl MountRule {
    pub(crate) fn exactly(path: &str) -> Self {
        Self { start: path.into(), counters: Vec::new() }
    }

    pub(crate) fn has_counter(&self) -> bool {
        !self.counters.is_empty()
    }

    pub(crate) fn place(&self, counter: usize) -> String {
        self.counters.iter().fold(self.start.clone(), |path, (shows_zero, after)| match counter {
            0 if !shows_zero => path + after,
            _ => format!("{path}{counter}{after}"),
        })
    }
}
