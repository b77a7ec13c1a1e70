//! `call --all`.

use anyhow::{Result, ensure};
use futures_util::{StreamExt, stream};
use shvhub_chainpack::Value;

use super::broker::Broker;
use super::output::{self, Output};
use crate::client::{Call, Caller, Failure, Matches, Methods, Search, Timeout, result_of};
use crate::pattern::{self, Paths};

/// Few enough for the queue of one slow bus.
const CALLED_AT_ONCE: usize = 8;

/// Whether the call has failed only because the pattern has led to a node without that method.
async fn lacks_method(link: &Caller, path: &str, method: &str, failure: &Failure) -> bool {
    if !failure.is_not_found() {
        return false;
    }
    let response = link.call_within(Call::new(path, "dir", &Value::Null), Timeout::USUAL.total).await;
    match response.and_then(|response| result_of(&response).map(Methods::read)) {
        Ok(methods) => methods.named(method).is_none(),
        Err(failure) => failure.is_not_found(),
    }
}

/// The devices that the pattern would reach if they were here.
async fn missing_devices(link: &Caller, pattern: &str) -> Vec<String> {
    let devices = match link.call(".broker/fleet", "own", Value::Null).await {
        Ok(Value::Map(devices)) => devices,
        Err(failure) if !failure.is_not_found() => {
            output::note(&format!("warning: it is not known whether devices are missing: {failure}"));
            return Vec::new();
        }
        _ => return Vec::new(),
    };
    let paths = Paths::new([pattern]);
    devices.into_iter().filter(|(path, online)| *online == false.into() && paths.reaches(path)).map(|it| it.0).collect()
}

pub(super) async fn run(broker: &mut Broker, pattern: &str, method: &str, param: &Value, output: Output) -> Result<()> {
    let call_all = async |link: &Caller| {
        let Matches { paths, failed, is_cut_short } = Search::new(pattern).run(link).await;
        if is_cut_short {
            output::note("warning: the pattern leads through too many nodes, so some are left out");
        }
        let call = async |path: String| match link.call(&path, method, param.clone()).await {
            Err(failure) if lacks_method(link, &path, method, &failure).await => None,
            outcome => Some((path, outcome.map_err(|failure| failure.to_string()))),
        };
        let outcomes: Vec<_> = stream::iter(paths).map(call).buffered(CALLED_AT_ONCE).collect().await;
        let mut outcomes: Vec<_> = outcomes.into_iter().flatten().collect();
        outcomes.extend(failed.into_iter().map(|(path, failure)| (path, Err(format!("ls: {failure}")))));
        for device in missing_devices(link, pattern).await {
            if !outcomes.iter().any(|(path, _)| pattern::below(&device, path).is_some()) {
                output::note(&format!("warning: {device} is missing, and was not called"));
            }
        }
        Ok(outcomes)
    };
    let outcomes = broker.with_caller(call_all).await?;
    ensure!(!outcomes.is_empty(), "no node that matches {pattern} has the method {method}");

    let (total, failures) = (outcomes.len(), outcomes.iter().filter(|(_, outcome)| outcome.is_err()).count());
    let row = |(path, outcome): (String, Result<Value, String>)| {
        let outcome = match outcome {
            Ok(result) if output.json => ("result", result),
            Ok(result) => ("result", result.to_string().into()),
            Err(problem) if output.json => ("error", problem.into()),
            Err(problem) => ("result", format!("error: {problem}").into()),
        };
        Value::map([("path", path.into()), outcome])
    };
    output.table(outcomes.into_iter().map(row).collect(), &[("PATH", "path"), ("RESULT", "result")])?;
    ensure!(failures == 0, "{failures} of {total} calls have failed");
    Ok(())
}
