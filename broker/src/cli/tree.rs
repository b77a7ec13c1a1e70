//! `tree`.

use std::collections::HashSet;

use anyhow::Result;
use clap::Args;
use shvhub_chainpack::Value;
use shvhub_protocol::MethodInfo;

use super::broker::{Broker, CallFailed, tolerating};
use super::browse::{Node, children, methods};
use super::output::{self, Output};
use crate::client::discovery::{named, type_of};
use crate::pattern;
use crate::types::Type;

const LONGEST_VALUE: usize = 100;
/// A device that lists the same children on so many levels in a row pays no heed to the path.
const MOST_REPEATS: u8 = 3;

#[derive(Args)]
pub(super) struct Tree {
    #[command(flatten)]
    node: Node,
    /// How many levels to show
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u8).range(..=64))]
    depth: u8,
    /// Do not call `get` on properties
    #[arg(long)]
    no_values: bool,
}

/// Where the walk is.
struct Place<'a> {
    path: &'a str,
    name: &'a str,
    depth: u8,
    /// The names of this node and those beside it.
    siblings: &'a [String],
    /// How many levels in a row, up to this one, have had those names.
    repeats: u8,
    /// What goes before the node's own line, and before those below it. `None` if nothing is printed.
    margins: Option<[String; 2]>,
}

#[derive(Default)]
struct Findings {
    children: Vec<String>,
    value: Option<(Value, Type)>,
    problem: Option<String>,
}

fn in_short(failed: &CallFailed) -> String {
    failed.code().map_or_else(|| failed.failure().to_string(), |code| code.to_string())
}

/// With any other name, the path would lead back up the tree, or nowhere.
fn can_be_in_a_path(name: &str) -> bool {
    !name.contains('\0') && name.split('/').all(|part| !matches!(part, "" | "." | ".."))
}

impl Tree {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        let path = self.node.path();
        // Further down a failure is shown in its place; here it is the command's.
        children(broker, path).await?;
        let name = if path.is_empty() { "/" } else { path };
        let margins = (!output.json).then(Default::default);
        let tree = self.visit(broker, Place { path, name, depth: 0, siblings: &[], repeats: 0, margins }).await?;
        if output.json { output.value(&tree) } else { Ok(()) }
    }

    async fn examine(&self, broker: &mut Broker, place: &Place<'_>) -> Result<Findings> {
        let mut findings = Findings::default();
        if place.depth > 0 && !can_be_in_a_path(place.name) {
            return Ok(Findings { problem: Some("no path can have this name".into()), ..findings });
        }
        // Below `.broker/client` is every device once more, and this very client.
        let is_list_of_clients = place.path.ends_with(".broker/client");
        if place.depth < self.depth && (place.depth == 0 || !is_list_of_clients) {
            match tolerating(children(broker, place.path).await)? {
                Ok(names) => findings.children = names,
                Err(failed) => return Ok(Findings { problem: Some(in_short(&failed)), ..findings }),
            }
        }
        let mut seen = HashSet::new();
        findings.children.retain(|name| seen.insert(name.clone()));
        if findings.children == place.siblings && place.repeats >= MOST_REPEATS {
            return Ok(Findings { problem: Some("it repeats the nodes above it".into()), ..Findings::default() });
        }

        if !self.no_values && !is_list_of_clients {
            match tolerating(property_value(broker, place.path).await)? {
                Ok(value) => findings.value = value,
                Err(failed) => findings.problem = Some(in_short(&failed)),
            }
        }
        Ok(findings)
    }

    /// One call at a time, since a small device has room for no more. A node is printed as it is found.
    async fn visit(&self, broker: &mut Broker, place: Place<'_>) -> Result<Value> {
        let Findings { children, value, problem } = self.examine(broker, &place).await?;
        if let Some([margin, _]) = &place.margins {
            let name = if place.name.is_empty() { "\"\"" } else { place.name };
            let detail = match (&problem, &value) {
                (Some(problem), _) => format!(" ({problem})"),
                (None, Some((value, kind))) => format!(" = {}", shortened(&kind.show(value))),
                (None, None) => String::new(),
            };
            output::line(&format!("{margin}{name}{detail}"))?;
        }

        let repeats = if children == place.siblings { place.repeats + 1 } else { 1 };
        let mut nodes = Vec::new();
        for (index, name) in children.iter().enumerate() {
            let branch = if index + 1 < children.len() { ["├── ", "│   "] } else { ["└── ", "    "] };
            let margins = place.margins.as_ref().map(|[_, below]| branch.map(|part| format!("{below}{part}")));
            let path = &pattern::join(place.path, name);
            let child = Place { path, name, depth: place.depth + 1, siblings: &children, repeats, margins };
            nodes.push(Box::pin(self.visit(broker, child)).await?);
        }

        let fields = [("name", place.name.into()), ("path", place.path.into()), ("children", Value::List(nodes))];
        let details = [problem.map(|problem| ("error", problem.into())), value.map(|(value, _)| ("value", value))];
        Ok(Value::map(fields.into_iter().chain(details.into_iter().flatten())))
    }
}

/// Calls `get` only where `dir` says that this is quick and changes nothing.
async fn property_value(broker: &mut Broker, path: &str) -> Result<Option<(Value, Type)>> {
    let methods = methods(broker, path).await?;
    let Some(getter) = named(&methods, "get") else { return Ok(None) };
    let flags = getter.field("flags").and_then(Value::as_int).unwrap_or(0) as u8;
    if flags & (MethodInfo::GETTER | MethodInfo::LARGE_RESULT | MethodInfo::LONG_EXECUTION) != MethodInfo::GETTER {
        return Ok(None);
    }
    Ok(Some((broker.call(path, "get", Value::Null).await?, type_of(getter, "result"))))
}

fn shortened(text: &str) -> String {
    text.char_indices().nth(LONGEST_VALUE).map_or(text.into(), |(end, _)| format!("{}…", &text[..end]))
}
