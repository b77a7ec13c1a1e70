//! A rule's path, filled in from a token's labels.

use std::sync::Arc;

use regex_lite::Regex;

use super::super::compile;
use super::content::Content;
use crate::auth::Denial;
use crate::auth::rights::Scope;
use crate::config::{PathPart, check_mount_point, one_name};
use crate::pattern::segments;

/// What one name in a path has to be.
#[derive(Default)]
struct Name {
    /// Empty for any.
    one_of: Vec<String>,
    matching: Option<Regex>,
}

impl Name {
    fn admits(&self, name: &str) -> bool {
        (self.one_of.is_empty() || self.one_of.iter().any(|allowed| allowed == name))
            && self.matching.as_ref().is_none_or(|regex| regex.is_match(name))
    }

    fn describe(&self) -> String {
        let any = self.matching.as_ref().map_or("*".into(), |regex| format!("~{regex}"));
        if self.one_of.is_empty() { any } else { self.one_of.join("|") }
    }
}

/// Warp 10 gives a token's application, owner and producer as labels with these names.
fn special<'a>(content: &'a Content, label: &str) -> Option<&'a Vec<String>> {
    match label {
        ".app" => Some(&content.applications),
        ".owner" => Some(&content.owners),
        ".producer" => Some(&content.producers),
        _ => None,
    }
}

fn scope(names: Vec<Name>) -> Option<Scope> {
    let description = format!("below {}", names.iter().map(Name::describe).collect::<Vec<_>>().join("/"));
    let is_everywhere = names.is_empty();
    let names = Arc::new(names);
    let may_reach = {
        let names = names.clone();
        move |path: &str| names.iter().zip(segments(path)).all(|(name, given)| name.admits(given))
    };
    let is_below = {
        let (may_reach, depth) = (may_reach.clone(), names.len());
        move |path: &str| segments(path).count() < depth && may_reach(path) && !path.contains(".broker")
    };
    let contains = move |path: &str| {
        let mut given = segments(path);
        names.iter().all(|name| given.next().is_some_and(|given| name.admits(given) && !given.starts_with(".broker")))
    };
    (!is_everywhere).then(|| Scope {
        description,
        contains: Arc::new(contains),
        may_reach: Arc::new(may_reach),
        is_below: Arc::new(is_below),
    })
}

/// A write token's one place, and the scope of that.
pub(super) fn place(path: &[PathPart], content: &Content) -> Result<Option<(String, Scope)>, Denial> {
    let fill = |part: &PathPart| match part {
        PathPart::Name(name) => Ok(name.clone()),
        PathPart::Label(label) => {
            let value = special(content, label).map_or(content.labels.get(label), |values| values.first());
            let name = value.and_then(|value| one_name(value).and_then(check_mount_point).ok());
            name.map(Into::into)
                .ok_or(format!("the token needs the label `{label}`, with a value that can be a name in a path"))
        }
    };
    let names = path.iter().map(fill).collect::<Result<Vec<_>, _>>()?;
    let mount_point = names.join("/");
    Ok(scope(names.into_iter().map(|name| Name { one_of: vec![name], matching: None }).collect())
        .map(|scope| (mount_point, scope)))
}

/// What a read token sees. Its labels are selectors: `text`, `=text` or `~regex`.
pub(super) fn view(path: &[PathPart], content: &Content) -> Result<Option<Scope>, Denial> {
    let has_place = |label: &String| path.iter().any(|part| matches!(part, PathPart::Label(named) if named == label));
    // Leaving it out would show more than the token's maker meant to.
    if let Some(label) = content.labels.keys().find(|label| !has_place(label)) {
        return Err(format!("the token's label `{label}` has no place in the rule's `path`").into());
    }
    let narrow = |part: &PathPart| {
        let label = match part {
            PathPart::Name(name) => return Ok(Name { one_of: vec![name.clone()], matching: None }),
            PathPart::Label(label) => label,
        };
        let pattern = content.labels.get(label).map(|selector| match selector.strip_prefix('~') {
            // Alone first, so that it cannot close the group around it.
            Some(pattern) => compile(pattern).map(|_| pattern.to_owned()),
            None => Ok(regex_lite::escape(selector.strip_prefix('=').unwrap_or(selector))),
        });
        let matching = pattern.map(|pattern| compile(&format!("^(?:{})$", pattern?))).transpose()?;
        Ok(Name { one_of: special(content, label).cloned().unwrap_or_default(), matching })
    };
    path.iter().map(narrow).collect::<Result<_, Denial>>().map(scope)
}
