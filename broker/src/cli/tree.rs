//! `tree`.

use anyhow::Result;
use clap::Args;
use shvhub_chainpack::Value;

use super::broker::{Broker, CallFailed, tolerating};
use super::browse::{Node, children, methods};
use super::output::{self, Output};
use crate::client::walk::{Circular, Place, Walk};
use crate::types::Type;

const LONGEST_VALUE: usize = 100;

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

/// The tag is the node's name as it was listed.
type Named = Place<String>;

#[derive(Default)]
struct Findings {
    value: Option<(Value, Type)>,
    problem: Option<String>,
}

/// A node whose children are still being visited.
struct OpenNode {
    /// What goes before the lines of the nodes below it.
    margin: String,
    fields: Vec<(&'static str, Value)>,
    children: Vec<Value>,
}

/// Closes the nodes from this depth on, each into its parent. Returns the top one if that is closed too.
fn close_from(open: &mut Vec<OpenNode>, depth: usize) -> Option<Value> {
    while open.len() > depth {
        let OpenNode { fields, children, .. } = open.pop()?;
        let node = Value::map(fields.into_iter().chain([("children", Value::List(children))]));
        match open.last_mut() {
            Some(parent) => parent.children.push(node),
            None => return Some(node),
        }
    }
    None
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
        let mut walk = Walk::new(path, name.to_owned(), usize::MAX);
        let mut open = Vec::<OpenNode>::new();
        // One call at a time, since a small device has room for no more. A node is printed as it is found.
        while let Some(place) = walk.next_place() {
            close_from(&mut open, place.depth);
            let [branch, below] = match open.last() {
                None => ["", ""],
                Some(_) if walk.has_sibling_after(&place) => ["├── ", "│   "],
                Some(_) => ["└── ", "    "],
            };
            let margin = open.last().map(|parent| parent.margin.clone()).unwrap_or_default();
            let findings = self.examine(broker, &mut walk, &place).await?;
            if !output.json {
                output::line(&format!("{margin}{branch}{}", line_of(&place.tag, &findings)))?;
            }

            let mut fields = vec![("name", place.tag.into()), ("path", place.path.into())];
            fields.extend(findings.problem.map(|problem| ("error", problem.into())));
            fields.extend(findings.value.map(|(value, _)| ("value", value)));
            open.push(OpenNode { margin: margin + below, fields, children: Vec::new() });
        }
        let tree = close_from(&mut open, 0).unwrap_or_default();
        if output.json { output.value(&tree) } else { Ok(()) }
    }

    async fn examine(&self, broker: &mut Broker, walk: &mut Walk<String>, place: &Named) -> Result<Findings> {
        let with_problem = |problem: String| Ok(Findings { value: None, problem: Some(problem) });
        if place.depth > 0 && !can_be_in_a_path(&place.tag) {
            return with_problem("no path can have this name".into());
        }
        // Below `.broker/client` is every device once more, and this very client.
        let is_list_of_clients = place.path.ends_with(".broker/client");
        if place.depth < self.depth.into() && (place.depth == 0 || !is_list_of_clients) {
            let names = match tolerating(children(broker, &place.path).await)? {
                Ok(names) => names,
                Err(failed) => return with_problem(in_short(&failed)),
            };
            if let Err(Circular) = walk.enter(place, names.iter().map(String::as_str), |name| Some(name.into())) {
                return with_problem("it repeats the nodes above it".into());
            }
        }

        if self.no_values || is_list_of_clients {
            return Ok(Findings::default());
        }
        match tolerating(property_value(broker, &place.path).await)? {
            Ok(value) => Ok(Findings { value, problem: None }),
            Err(failed) => with_problem(in_short(&failed)),
        }
    }
}

fn line_of(name: &str, findings: &Findings) -> String {
    let name = if name.is_empty() { "\"\"" } else { name };
    match (&findings.problem, &findings.value) {
        (Some(problem), _) => format!("{name} ({problem})"),
        (None, Some((value, kind))) => format!("{name} = {}", shortened(&kind.show(value))),
        (None, None) => name.into(),
    }
}

async fn property_value(broker: &mut Broker, path: &str) -> Result<Option<(Value, Type)>> {
    let methods = methods(broker, path).await?;
    let Some(getter) = methods.safe_getter() else { return Ok(None) };
    Ok(Some((broker.call(path, "get", Value::Null).await?, getter.result_type())))
}

fn shortened(text: &str) -> String {
    text.char_indices().nth(LONGEST_VALUE).map_or(text.into(), |(end, _)| format!("{}…", &text[..end]))
}
