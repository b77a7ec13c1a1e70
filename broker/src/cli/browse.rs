//! `call`, `ls`, `dir` and `tree`.

use std::io::Read;

use anyhow::{Context, Result};
use clap::Args;
use shvhub_chainpack::Value;
use shvhub_protocol::{Access, MethodInfo};

use super::broker::{Broker, tolerating};
use super::output::{self, Output};
use crate::{pattern, text};

#[derive(Args)]
pub(super) struct Call {
    #[arg(value_name = "PATH:METHOD")]
    target: String,
    /// The parameter, such as 42 or '"text"'; `-` reads it from standard input
    #[arg(value_name = "CPON", allow_negative_numbers = true)]
    param: Option<String>,
}

impl Call {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        let target = self.target.rsplit_once(':').filter(|(_, method)| !method.is_empty());
        let (path, method) = target.context("name the method as PATH:METHOD, for example .app:name")?;
        let param: Value = match self.param.as_deref() {
            None => Ok(Value::Null),
            Some("-") => {
                let mut bytes = Vec::new();
                std::io::stdin().read_to_end(&mut bytes)?;
                text::decode(&bytes)?.parse()
            }
            Some(cpon) => cpon.trim_start_matches('\u{feff}').parse(),
        }
        .context("the parameter is not CPON")?;
        output.value(&broker.call(path.trim_matches('/'), method, param).await?)
    }
}

#[derive(Args)]
pub(super) struct Node {
    /// The root if left out
    #[arg(default_value = "", hide_default_value = true)]
    path: String,
}

async fn children(broker: &mut Broker, path: &str) -> Result<Vec<String>> {
    let result = broker.call(path, "ls", Value::Null).await?;
    Ok(result.as_list().unwrap_or_default().iter().filter_map(Value::as_str).map(Into::into).collect())
}

/// The result of `dir` with named fields, whichever version of SHV the device speaks.
pub(super) async fn methods(broker: &mut Broker, path: &str) -> Result<Vec<Value>> {
    let describe = |method: &Value| {
        let field = |number, name| method.int_field(number).or(method.field(name)).cloned().unwrap_or_default();
        let access = match method.field("accessGrant").cloned().unwrap_or_else(|| field(5, "access")) {
            Value::Int(level) => Access::named()
                .find(|(named, _)| i64::from(named.level()) == level)
                .map_or(level.into(), |(_, name)| name.into()),
            other => other,
        };
        let signals =
            if let Value::Map(signals) = field(6, "signals") { signals.into_keys().collect() } else { Vec::new() };
        Value::map([
            ("name", method.as_str().map_or_else(|| field(1, "name"), Into::into)),
            ("flags", field(2, "flags").as_int().unwrap_or(0).into()),
            ("param", field(3, "param")),
            ("result", field(4, "result")),
            ("access", access),
            ("signals", (!signals.is_empty()).then(|| signals.join(",")).into()),
        ])
    };
    Ok(broker.call(path, "dir", Value::Null).await?.as_list().unwrap_or_default().iter().map(describe).collect())
}

pub(super) fn named<'a>(methods: &'a [Value], name: &str) -> Option<&'a Value> {
    methods.iter().find(|method| method.field("name").and_then(Value::as_str) == Some(name))
}

impl Node {
    pub(super) async fn ls(self, broker: &mut Broker, output: Output) -> Result<()> {
        let names = children(broker, self.path.trim_matches('/')).await?;
        if output.json {
            output.value(&names.into_iter().collect())
        } else {
            names.iter().try_for_each(|name| output::line(name))
        }
    }

    pub(super) async fn dir(self, broker: &mut Broker, output: Output) -> Result<()> {
        let columns = [
            ("METHOD", "name"),
            ("PARAM", "param"),
            ("RESULT", "result"),
            ("ACCESS", "access"),
            ("SIGNALS", "signals"),
        ];
        output.table(methods(broker, self.path.trim_matches('/')).await?, &columns)
    }
}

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

const LONGEST_VALUE: usize = 100;

impl Tree {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        let path = self.node.path.trim_matches('/');
        // Further down a failure is shown in its place; here it is the command's.
        children(broker, path).await?;
        let tree = self
            .visit(broker, path, if path.is_empty() { "/" } else { path }, 0, (!output.json).then_some(["", ""]))
            .await?;
        if output.json { output.value(&tree) } else { Ok(()) }
    }

    /// One call at a time, since a small device has room for no more. With `margins`, the node is
    /// printed as it is found: they are what goes before its own line and before those below it.
    async fn visit(
        &self,
        broker: &mut Broker,
        path: &str,
        name: &str,
        depth: u8,
        margins: Option<[&str; 2]>,
    ) -> Result<Value> {
        // Below `.broker/client` is every device once more, and this very client.
        let descend = depth < self.depth && (depth == 0 || !path.ends_with(".broker/client"));
        let (names, value) = match tolerating(if descend { children(broker, path).await } else { Ok(Vec::new()) })? {
            Ok(names) if self.no_values || path.ends_with(".broker/client") => (names, Ok(None)),
            Ok(names) => (names, tolerating(property_value(broker, path).await)?),
            Err(failed) => (Vec::new(), Err(failed)),
        };
        let value = value.map_err(|failed| failed.code().map_or("no answer".into(), |code| code.to_string()));
        if let Some([margin, _]) = margins {
            let detail = match &value {
                Ok(Some(value)) => format!(" = {}", shortened(&value.to_string())),
                Ok(None) => String::new(),
                Err(problem) => format!(" ({problem})"),
            };
            output::line(&format!("{margin}{name}{detail}"))?;
        }
        let mut nodes = Vec::new();
        for (index, child) in names.iter().enumerate() {
            let branch = if index + 1 < names.len() { ["├── ", "│   "] } else { ["└── ", "    "] };
            let inner = margins.map(|[_, below]| branch.map(|part| format!("{below}{part}")));
            let inner = inner.as_ref().map(|parts| parts.each_ref().map(String::as_str));
            nodes.push(Box::pin(self.visit(broker, &pattern::join(path, child), child, depth + 1, inner)).await?);
        }
        let detail = value.map_or_else(|problem| Some(("error", problem.into())), |value| Some(("value", value?)));
        Ok(Value::map(
            [("name", name.into()), ("path", path.into()), ("children", Value::List(nodes))].into_iter().chain(detail),
        ))
    }
}

/// Calls `get` only where `dir` says that this is quick and changes nothing.
async fn property_value(broker: &mut Broker, path: &str) -> Result<Option<Value>> {
    let methods = methods(broker, path).await?;
    let flags = named(&methods, "get").and_then(|get| get.field("flags")?.as_int()).unwrap_or(0) as u8;
    if flags & (MethodInfo::GETTER | MethodInfo::LARGE_RESULT | MethodInfo::LONG_EXECUTION) != MethodInfo::GETTER {
        return Ok(None);
    }
    broker.call(path, "get", Value::Null).await.map(Some)
}

fn shortened(text: &str) -> String {
    text.char_indices().nth(LONGEST_VALUE).map_or(text.into(), |(end, _)| format!("{}…", &text[..end]))
}
