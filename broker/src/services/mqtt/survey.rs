//! Finding a device's properties and commands, one call at a time.

use shvhub_chainpack::Value;
use shvhub_protocol::{Access, ErrorCode, MethodInfo};

use super::topics::DEEPEST;
use crate::client::discovery::{is_usable_name, methods, named, names, type_of};
use crate::client::file::may_pass;
use crate::client::{Caller, Failure};
use crate::pattern::{self, Paths};
use crate::services::pace;
use crate::types::Type;

/// A device can claim to have nodes without end.
const MOST_NODES: usize = 5000;
const MOST_BUTTONS: usize = 32;
/// Each takes seconds, in which no other device on the line is read.
const SILENCES_IN_A_TURN: usize = 3;

pub(super) struct Property {
    pub(super) kind: Type,
    /// What `set` takes, if the bridge may call that.
    pub(super) setter: Option<Type>,
    /// `None` if the device has none to give yet.
    pub(super) value: Option<Value>,
}

/// What `.app` says.
#[derive(Clone, Default)]
pub(super) struct Identity {
    pub(super) model: Option<String>,
    pub(super) version: Option<String>,
}

pub(super) enum Finding {
    Property(String, Property),
    /// A method that takes nothing and gives nothing.
    Button(String, String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    List,
    Describe,
    /// The node is known, but it was too busy to give its value.
    Read,
}

/// What is left of a survey. A step for which the device was busy or silent waits here for the next turn.
pub(super) struct Progress {
    identity: Option<Identity>,
    /// The last is taken first.
    steps: Vec<(Step, String)>,
    nodes_left: usize,
}

impl Progress {
    pub(super) fn new(mount_point: &str) -> Self {
        let steps = vec![(Step::List, mount_point.into()), (Step::Describe, mount_point.into())];
        Self { identity: None, steps, nodes_left: MOST_NODES }
    }

    pub(super) fn knows_every_node(&self) -> bool {
        self.steps.iter().all(|(step, _)| *step == Step::Read)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.steps.is_empty()
    }
}

pub(super) struct Survey<'a> {
    pub(super) link: &'a Caller,
    pub(super) export: &'a Paths,
    pub(super) mount_point: &'a str,
    pub(super) is_on_line: bool,
}

fn has_flag(method: &Value, flag: u8) -> bool {
    method.field("flags").and_then(Value::as_int).unwrap_or(0) & i64::from(flag) != 0
}

fn is_button(method: &Value) -> bool {
    let is_void = |part| matches!(method.field(part).and_then(Value::as_str), None | Some("" | "n"));
    is_void("param") && is_void("result") && !has_flag(method, MethodInfo::GETTER)
}

impl Survey<'_> {
    /// `None` for a refusal that would not change if it were asked again.
    async fn ask(&self, path: &str, method: &str) -> Result<Option<Value>, Failure> {
        match pace::ask(self.link, path, method, self.is_on_line).await {
            Err(failure) if may_pass(&failure) || matches!(failure, Failure::Link(_)) => Err(failure),
            outcome => Ok(outcome.ok()),
        }
    }

    /// For `ls` and `dir`. Any error but that there is no such node leaves open what the node has.
    async fn ask_for_list(&self, path: &str, method: &str) -> Result<Value, Failure> {
        match pace::ask(self.link, path, method, self.is_on_line).await {
            Err(Failure::Refused { code: ErrorCode::METHOD_NOT_FOUND, .. }) => Ok(Value::Null),
            outcome => outcome,
        }
    }

    async fn may_call(&self, path: &str, method: &Value) -> bool {
        let text = |key| method.field(key).and_then(Value::as_str).unwrap_or_default();
        let needed = Access::named().find(|(_, name)| *name == text("access")).map_or(1, |it| it.0.level());
        let level =
            self.link.call(".broker/currentClient", "accessLevelForMethodCall", Value::from_iter([path, text("name")]));
        level.await.ok().and_then(|level| level.as_int()) >= Some(needed.into())
    }

    async fn identify(&self) -> Result<Identity, Failure> {
        let text = async |method| {
            let answer = self.ask(&pattern::join(self.mount_point, ".app"), method).await?;
            Ok::<_, Failure>(answer.as_ref().and_then(Value::as_str).map(|text| text.chars().take(200).collect()))
        };
        Ok(Identity { model: text("name").await?, version: text("version").await? })
    }

    /// Tries each step once, and goes on past those that fail, for as long as the survey `is_wanted`.
    pub(super) async fn take_turn(
        &self,
        progress: &mut Progress,
        is_wanted: impl Fn() -> bool,
        report: impl AsyncFn(&Identity, Finding),
    ) {
        if progress.identity.is_none() {
            progress.identity = self.identify().await.ok();
        }
        let Some(identity) = progress.identity.clone() else { return };
        let report = async |finding| report(&identity, finding).await;

        let mut postponed = Vec::new();
        let mut silences = 0;
        while silences < SILENCES_IN_A_TURN
            && is_wanted()
            && let Some((step, path)) = progress.steps.pop()
        {
            let outcome = match step {
                Step::List => self.list(&path, progress).await.map_err(|failure| (step, failure)),
                Step::Describe | Step::Read => self.describe(&path, step, &report).await,
            };
            if let Err((step, failure)) = outcome {
                silences += usize::from(!matches!(failure, Failure::Refused { .. }));
                postponed.push((step, path));
            }
        }
        // The next turn begins with the steps that this one did not reach.
        postponed.reverse();
        postponed.append(&mut progress.steps);
        progress.steps = postponed;
    }

    async fn list(&self, path: &str, progress: &mut Progress) -> Result<(), Failure> {
        if pattern::segments(path).count() >= DEEPEST {
            return Ok(());
        }
        let children = names(&self.ask_for_list(path, "ls").await?);
        let is_own = |name: &&String| is_usable_name(name) && !name.starts_with('.') && *name != "fwStable";
        let paths = children.iter().filter(is_own).map(|name| pattern::join(path, name));
        for path in paths.filter(|path| self.export.reaches(path)).take(progress.nodes_left) {
            progress.nodes_left -= 1;
            progress.steps.extend([(Step::List, path.clone()), (Step::Describe, path)]);
        }
        Ok(())
    }

    /// A failure comes with the step that is left.
    async fn describe(&self, path: &str, step: Step, report: &impl AsyncFn(Finding)) -> Result<(), (Step, Failure)> {
        if !self.export.contains(path) {
            return Ok(());
        }
        let methods = methods(&self.ask_for_list(path, "dir").await.map_err(|failure| (step, failure))?);
        for method in methods.iter().filter(|method| is_button(method)).take(MOST_BUTTONS) {
            if let Some(name) = method.field("name").and_then(Value::as_str)
                && !["ls", "dir", "get", "set"].contains(&name)
                && self.may_call(path, method).await
            {
                report(Finding::Button(path.into(), name.into())).await;
            }
        }
        self.read(path, &methods, report).await
    }

    async fn read(&self, path: &str, methods: &[Value], report: &impl AsyncFn(Finding)) -> Result<(), (Step, Failure)> {
        let Some(getter) = named(methods, "get") else { return Ok(()) };
        if has_flag(getter, MethodInfo::LARGE_RESULT) || !self.may_call(path, getter).await {
            return Ok(());
        }
        let mut property = Property { kind: type_of(getter, "result"), setter: None, value: None };
        if let Some(setter) = named(methods, "set")
            && self.may_call(path, setter).await
        {
            property.setter = Some(type_of(setter, "param"));
        }
        let mut outcome = Ok(());
        match self.ask(path, "get").await {
            Ok(value) => property.value = value,
            // Without a type, only the value tells which kind of entity this is.
            Err(failure) if property.kind == Type::Any => return Err((Step::Describe, failure)),
            Err(failure) => outcome = Err((Step::Read, failure)),
        }
        report(Finding::Property(path.into(), property)).await;
        outcome
    }
}
