//! What a service asks in order to show a caller no more than that may see. No other client can ask this.

use shvhub_chainpack::{Raw, Value};

use super::parts::typed;
use crate::pattern;
use crate::router::message::{ClientId, Refusal};
use crate::router::tables::{Links, Sessions};

pub(super) const METHOD: &str = "callerRights";

/// Takes a client ID and a List of paths with methods. Gives the client's root, whether it is a service,
/// and its level for each. Without a method, the level is 1 if it may have a right at or below the path.
pub(super) fn describe(sessions: &Sessions, links: &Links, param: Raw<'_>) -> Result<Value, Refusal> {
    let (client, targets): (ClientId, Raw<'_>) = typed(param, "a List of a client ID and a List")?;
    let caller = sessions.link_of(client).and_then(|link| Some((link, sessions.get(link)?)));
    let (link, session) = caller.ok_or(Refusal::failed("the caller has left"))?;
    let (root, rights) = (links[link].origin().export().unwrap_or_default(), &session.grant.rights);

    let level = |target: Raw<'_>| match target.decode::<(&str, &str)>() {
        Ok((path, _)) if pattern::below(root, path).is_none() => 0,
        Ok((path, "")) => rights.may_reach(path).into(),
        Ok((path, method)) => rights.level(path, method).map_or(0, |level| i64::from(level.level())),
        Err(_) => 0,
    };
    let levels = targets.items().into_iter().flatten().map(level).collect();
    Ok(Value::List(vec![root.into(), session.grant.is_service().into(), levels]))
}
