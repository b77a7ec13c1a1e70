//! A path or a method as it was typed, and what was meant if there is no such thing.

use anyhow::{Context, Result};
use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;

use super::broker::{Broker, CallFailed, tolerating};
use super::browse::{children, methods};
use crate::pattern::{self, glob};
use crate::text;

/// How many nodes are listed to find out whether a pattern matches any.
const MOST_LISTINGS: usize = 32;

/// A path can have colons, such as those of a MAC address, so the method is after the last.
pub(super) fn split_target(text: &str) -> Result<(&str, &str)> {
    let parts = text.rsplit_once(':').filter(|(_, method)| !method.is_empty() && !method.contains('/'));
    let (path, method) = parts.context("name the method as PATH:METHOD, for example .app:name")?;
    Ok((path.trim_matches('/'), method))
}

async fn method_names(broker: &mut Broker, path: &str) -> Result<Vec<String>> {
    let methods = methods(broker, path).await?;
    Ok(methods.iter().map(|method| method.name.clone()).collect())
}

/// The existing path that is most like this one, as far as the caller may list nodes.
async fn nearest_path(broker: &mut Broker, path: &str) -> Option<String> {
    let mut found = String::new();
    for typed in pattern::segments(path) {
        let names = children(broker, &found).await.ok()?;
        found = pattern::join(&found, text::similar(typed, names.iter().map(String::as_str))?);
    }
    Some(found)
}

async fn nearest_target(broker: &mut Broker, path: &str, method: &str) -> Option<String> {
    let nearest = nearest_path(broker, path).await?;
    if ["ls", "dir", "stat"].contains(&method) {
        return (nearest != path).then(|| format!("did you mean {nearest}?"));
    }
    let names = method_names(broker, &nearest).await.ok()?;
    match text::similar(method, names.iter().map(String::as_str)) {
        Some(similar) if (nearest.as_str(), similar) == (path, method) => {
            Some("it exists, so your access is too low; `shvhub why` names the rule".into())
        }
        Some(similar) => Some(format!("did you mean {nearest}:{similar}?")),
        None => Some(format!("{nearest} has the methods {}", names.join(", "))),
    }
}

/// Adds to an error of a missing path or method what was probably meant.
pub(super) async fn with_suggestion(broker: &mut Broker, mut error: anyhow::Error) -> anyhow::Error {
    let missing = error.downcast_mut::<CallFailed>().filter(|it| it.code() == Some(ErrorCode::METHOD_NOT_FOUND));
    if let Some(failed) = missing {
        let (path, method) = failed.target();
        if let Some(advice) = nearest_target(broker, path, method).await {
            failed.advise(advice);
        }
    }
    error
}

pub(super) async fn exists(broker: &mut Broker, path: &str) -> Result<bool> {
    Ok(tolerating(broker.call(path, "dir", Value::Null).await)?.is_ok())
}

/// Why the pattern matches nothing now. `None` if it does, or if that is too hard to tell.
pub(super) async fn why_unmatched(broker: &mut Broker, ri: pattern::Ri<'_>) -> Option<String> {
    let (mut paths, mut listings) = (vec![String::new()], 0);
    for part in pattern::segments(ri.path) {
        if part == "**" {
            return None;
        }
        let mut matching = Vec::new();
        for path in &paths {
            listings += 1;
            let names = children(broker, path).await.ok().filter(|_| listings <= MOST_LISTINGS)?;
            matching.extend(names.iter().filter(|it| glob::matches(part, it)).map(|it| pattern::join(path, it)));
        }
        if matching.is_empty() {
            let nearest = nearest_path(broker, ri.anchor()).await.filter(|nearest| nearest != ri.anchor());
            let advice = nearest.map(|nearest| format!("; did you mean {nearest}?")).unwrap_or_default();
            return Some(format!("no node matches it at the moment{advice}"));
        }
        paths = matching;
    }

    for path in paths.iter().take(MOST_LISTINGS) {
        if method_names(broker, path).await.ok()?.iter().any(|name| glob::matches(ri.method, name)) {
            return None;
        }
    }
    let problem = "its nodes have no such method; a property signals as PATH:get:chng";
    (paths.len() <= MOST_LISTINGS).then(|| problem.into())
}
