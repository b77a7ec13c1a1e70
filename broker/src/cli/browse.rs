//! `call`, `ls`, and `dir`.

use std::io::Read;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::Access;

use super::advice::quoted;
use super::broker::Broker;
use super::output::{self, Output};
use super::target::split_target;
use crate::client::{Method, Methods, walk};
use crate::text;

#[derive(Args)]
pub(super) struct Call {
    #[arg(value_name = "PATH:METHOD")]
    target: String,
    /// The parameter, such as 42 or '"text"'; `-` reads it from standard input
    #[arg(value_name = "CPON", allow_negative_numbers = true)]
    param: Option<String>,
    /// Take the path as a pattern, and call the method on every node that matches
    #[arg(long)]
    all: bool,
    /// Taken only to say what is wrong with them.
    #[arg(hide = true, allow_negative_numbers = true)]
    surplus: Vec<String>,
}

/// A word that is no CPON, and could be the name of a method.
fn is_bare_word(text: &str) -> bool {
    text.starts_with(char::is_alphabetic) && text.chars().all(char::is_alphanumeric) && text.parse::<Value>().is_err()
}

fn parse_param(cpon: &str) -> Result<Value> {
    if is_bare_word(cpon) {
        bail!("the parameter is not CPON; a string needs its quotes, as in '\"{cpon}\"'");
    }
    cpon.trim_start_matches('\u{feff}').parse().with_context(|| match text::find_lookalike(cpon) {
        Some(found) => format!("the parameter is not CPON, and has {found}"),
        None => "the parameter is not CPON".into(),
    })
}

impl Call {
    /// For `call PATH METHOD`, with a space in place of the colon.
    fn corrected(&self) -> Option<String> {
        let method = self.param.as_deref().filter(|word| is_bare_word(word))?;
        let is_usual = ["get", "set", "ls", "dir"].contains(&method) || !self.surplus.is_empty();
        let has_colons_in_name = self.target.rsplit('/').next().is_some_and(|name| name.matches(':').count() > 1);
        if split_target(&self.target).is_ok() && !(is_usual && has_colons_in_name) {
            return None;
        }
        let words = [format!("{}:{method}", self.target.trim_end_matches(':'))].into_iter().chain(self.surplus.clone());
        Some(words.map(|word| quoted(&word)).collect::<Vec<_>>().join(" "))
    }

    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        if let Some(arguments) = self.corrected() {
            bail!("a colon goes between the path and the method; run: shvhub call {arguments}");
        }
        let (path, method) = split_target(&self.target)?;
        ensure!(self.surplus.is_empty(), "a method takes one parameter; put several into a List, as in '[1,2]'");
        let param = match self.param.as_deref() {
            None => Value::Null,
            Some("-") => {
                let mut bytes = Vec::new();
                std::io::stdin().read_to_end(&mut bytes)?;
                parse_param(&text::decode(&bytes)?)?
            }
            Some(cpon) => parse_param(cpon)?,
        };
        if self.all {
            return super::call_all::run(broker, path, method, &param, output).await;
        }
        output.value(&broker.call(path, method, param).await?)
    }
}

#[derive(Args)]
pub(super) struct Node {
    /// The root if left out
    #[arg(default_value = "", hide_default_value = true)]
    path: String,
}

pub(super) async fn children(broker: &mut Broker, path: &str) -> Result<Vec<String>> {
    let listing = broker.call(path, "ls", Value::Null).await?.to_chainpack();
    Ok(walk::names(Raw::new(&listing)?).map(String::from).collect())
}

pub(super) async fn methods(broker: &mut Broker, path: &str) -> Result<Methods> {
    let listing = broker.call(path, "dir", Value::Null).await?.to_chainpack();
    Ok(Methods::read(Raw::new(&listing)?))
}

/// Its name, or the number of a level that has none.
pub(super) fn name_of_level(access: Access) -> Value {
    let named = Access::named().find(|&(level, _)| level == access);
    named.map_or(Value::Int(access.level().into()), |(_, name)| name.into())
}

fn row_of(method: &Method) -> Value {
    let mut signals = method.signals.clone();
    signals.sort();
    Value::map([
        ("name", method.name.as_str().into()),
        ("flags", Value::Int(method.flags().into())),
        ("param", method.param.as_deref().into()),
        ("result", method.result.as_deref().into()),
        ("access", method.access.map(name_of_level).into()),
        ("signals", (!signals.is_empty()).then(|| signals.join(",")).into()),
    ])
}

impl Node {
    pub(super) fn path(&self) -> &str {
        self.path.trim_matches('/')
    }

    pub(super) async fn ls(self, broker: &mut Broker, output: Output) -> Result<()> {
        let names = children(broker, self.path()).await?;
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
        output.table(methods(broker, self.path()).await?.iter().map(row_of).collect(), &columns)
    }
}
