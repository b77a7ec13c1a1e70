//! Finding a device's properties and commands, one call at a time.

use shvhub_chainpack::Value;
use shvhub_protocol::MethodInfo;

use super::topics::DEEPEST;
use crate::client::discovery::{is_usable_name, methods, named, names, type_of};
use crate::client::{Caller, Failure};
use crate::pattern::{self, Paths};
use crate::services::pace;
use crate::types::Type;

/// A device can claim to have nodes without end.
const MOST_NODES: usize = 5000;
const MOST_BUTTONS: usize = 32;

pub(super) struct Property {
    pub(super) kind: Type,
    /// What `set` takes, if the bridge may call that.
    pub(super) setter: Option<Type>,
    pub(super) value: Value,
}

pub(super) enum Finding {
    /// What `.app` and `.device` say.
    Identity {
        model: Option<String>,
        version: Option<String>,
    },
    Property(String, Property),
    /// A method that takes nothing and gives nothing.
    Button(String, String),
}

pub(super) struct Survey<'a> {
    pub(super) link: &'a Caller,
    pub(super) export: &'a Paths,
    pub(super) mount_point: &'a str,
    pub(super) is_on_line: bool,
}

impl Survey<'_> {
    /// `None` for a refusal. A device that is busy or silent fails the survey, which is then repeated.
    async fn ask(&self, path: &str, method: &str) -> Result<Option<Value>, Failure> {
        match pace::ask(self.link, path, method, self.is_on_line).await {
            Err(failure @ (Failure::Link(_) | Failure::NoAnswer(_))) => Err(failure),
            Err(failure) if crate::client::file::may_pass(&failure) => Err(failure),
            outcome => Ok(outcome.ok()),
        }
    }

    async fn may_call(&self, path: &str, method: &Value) -> bool {
        let text = |key| method.field(key).and_then(Value::as_str).unwrap_or_default();
        let needed =
            shvhub_protocol::Access::named().find(|(_, name)| *name == text("access")).map_or(1, |it| it.0.level());
        let level =
            self.link.call(".broker/currentClient", "accessLevelForMethodCall", Value::from_iter([path, text("name")]));
        level.await.ok().and_then(|level| level.as_int()) >= Some(needed.into())
    }

    pub(super) async fn run(&self, report: impl AsyncFn(Finding)) -> Result<(), Failure> {
        let text = async |node, method| {
            let answer = self.ask(&pattern::join(self.mount_point, node), method).await?;
            Ok::<_, Failure>(answer.as_ref().and_then(Value::as_str).map(|text| text.chars().take(200).collect()))
        };
        report(Finding::Identity { model: text(".app", "name").await?, version: text(".app", "version").await? }).await;

        let mut waiting = vec![self.mount_point.to_owned()];
        for _ in 0..MOST_NODES {
            let Some(path) = waiting.pop() else { break };
            if self.export.contains(&path) {
                self.look_at(&path, &report).await?;
            }
            if pattern::segments(&path).count() < DEEPEST {
                let children = names(&self.ask(&path, "ls").await?.unwrap_or_default());
                let is_own = |name: &&String| is_usable_name(name) && !name.starts_with('.') && *name != "fwStable";
                let paths = children.iter().filter(is_own).map(|name| pattern::join(&path, name));
                waiting.extend(
                    paths.filter(|path| self.export.reaches(path)).take(MOST_NODES.saturating_sub(waiting.len())),
                );
            }
        }
        Ok(())
    }

    async fn look_at(&self, path: &str, report: &impl AsyncFn(Finding)) -> Result<(), Failure> {
        let methods = methods(&self.ask(path, "dir").await?.unwrap_or_default());
        let flags = |method: &Value| method.field("flags").and_then(Value::as_int).unwrap_or(0);
        if let Some(getter) = named(&methods, "get").filter(|it| flags(it) & i64::from(MethodInfo::LARGE_RESULT) == 0)
            && let Some(value) = self.ask(path, "get").await?
        {
            let mut property = Property { kind: type_of(getter, "result"), setter: None, value };
            if let Some(setter) = named(&methods, "set")
                && self.may_call(path, setter).await
            {
                property.setter = Some(type_of(setter, "param"));
            }
            report(Finding::Property(path.into(), property)).await;
        }

        let is_void =
            |method: &Value, part| matches!(method.field(part).and_then(Value::as_str), None | Some("" | "n"));
        let is_button = |it: &&Value| {
            is_void(it, "param") && is_void(it, "result") && flags(it) & i64::from(MethodInfo::GETTER) == 0
        };
        for method in methods.iter().filter(is_button).take(MOST_BUTTONS) {
            if let Some(name) = method.field("name").and_then(Value::as_str)
                && !["ls", "dir", "get", "set"].contains(&name)
                && self.may_call(path, method).await
            {
                report(Finding::Button(path.into(), name.into())).await;
            }
        }
        Ok(())
    }
}
