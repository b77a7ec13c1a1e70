//! The nodes below `.broker` that administer tokens, devices and users.

use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::{Access, MethodInfo};
use tracing::info;

use super::parts::{Node, OPERATOR, typed};
use crate::auth::{AUDIT, Fields, RecordId};
use crate::router::message::{Refusal, tidy_path};
use crate::router::tables::{Accounts, Links, Sessions};

/// Whoever can make credentials can give themselves any role.
const OWNER: Access = Access::ADMIN;

pub(super) const TOKENS: Node = Node {
    methods: &[
        (MethodInfo::getter("list", "[{?}]", OPERATOR), |nodes, _, _| {
            nodes.read_clock();
            Ok(nodes.auth.list_tokens())
        }),
        (MethodInfo::new("inspect", "s", "{?}", OPERATOR), |nodes, _, param| {
            nodes.read_clock();
            Ok(nodes.auth.inspect_token(&named_token(nodes.sessions, param)?))
        }),
        (MethodInfo::getter("traffic", "[{?}]", OPERATOR), |nodes, _, _| {
            Ok(describe_accounts(nodes.accounts, nodes.sessions, nodes.links))
        }),
    ],
    stored: &[
        (MethodInfo::new("create", "{?}", "s", OWNER), |nodes, from, param| {
            let (id, token) = nodes.auth.create_token(fields(param)?).map_err(invalid)?;
            info!(target: AUDIT, token = id, by = &*nodes.sessions.user_of(from), "a token was created");
            Ok(token.into())
        }),
        (MethodInfo::new("revoke", "s", "b", OPERATOR), |nodes, from, param| {
            let revoked = nodes.auth.revoke(&named_token(nodes.sessions, param)?, true);
            let id = revoked.map_err(|denial| Refusal::failed(denial.to_string()))?;
            if let Some(id) = &id {
                info!(target: AUDIT, token = id, by = &*nodes.sessions.user_of(from), "a token was revoked");
            }
            Ok(id.is_some().into())
        }),
    ],
};

pub(super) const DEVICES: Node = Node {
    methods: &[(MethodInfo::getter("list", "[{?}]", OPERATOR), |nodes, _, _| {
        nodes.read_clock();
        Ok(nodes.auth.list_devices())
    })],
    stored: &[(MethodInfo::new("forget", "s", "b", OPERATOR), |nodes, from, param| {
        let device = typed(param, "a device ID")?;
        let was_known = nodes.auth.forget_device(device);
        if was_known {
            info!(target: AUDIT, device, by = &*nodes.sessions.user_of(from), "a device was forgotten");
        }
        Ok(was_known.into())
    })],
};

pub(super) const USERS: Node = Node {
    methods: &[
        (MethodInfo::getter("list", "[{?}]", OPERATOR), |nodes, _, _| Ok(nodes.auth.list_users())),
        (MethodInfo::new("explainAccess", "[s:user,s:path,s:method]", "{?}", OPERATOR), |nodes, _, param| {
            let (user, path, method): (&str, &str, &str) = typed(param, "a List of a user, a path and a method")?;
            let of_session = || {
                let mut grants = nodes.sessions.iter().map(|(_, session)| &session.grant);
                grants.find(|grant| *grant.user == *user).map(|grant| grant.rights.clone())
            };
            let rights = nodes.auth.rights_of_user(user).or_else(of_session);
            let rights = rights.ok_or(Refusal::failed("there is no such user; see `shvhub user list`"))?;
            Ok(nodes.auth.explain(&rights, tidy_path(path)?, method))
        }),
    ],
    stored: &[
        (MethodInfo::new("add", "{?}", "", OWNER), |nodes, from, param| {
            let user = nodes.auth.add_user(fields(param)?).map_err(invalid)?;
            info!(target: AUDIT, user, by = &*nodes.sessions.user_of(from), "a user was added");
            Ok(Value::Null)
        }),
        (MethodInfo::new("setPassword", "{?}", "", OWNER), |nodes, from, param| {
            let user = nodes.auth.set_password(fields(param)?).map_err(invalid)?;
            info!(target: AUDIT, user, by = &*nodes.sessions.user_of(from), "a password was changed");
            Ok(Value::Null)
        }),
        (MethodInfo::new("remove", "s", "", OWNER), |nodes, from, param| {
            let user = typed(param, "a user's name")?;
            nodes.auth.remove_user(user).map_err(invalid)?;
            info!(target: AUDIT, user, by = &*nodes.sessions.user_of(from), "a user was removed");
            Ok(Value::Null)
        }),
    ],
};

fn invalid(error: anyhow::Error) -> Refusal {
    Refusal::invalid(format!("{error:#}"))
}

fn fields(param: Raw<'_>) -> Result<Fields, Refusal> {
    Fields::new(typed(param, "a Map")?).map_err(invalid)
}

/// An ID may be that of a token which the broker knows only from a live session.
fn named_token(sessions: &Sessions, param: Raw<'_>) -> Result<String, Refusal> {
    let text: &str = typed(param, "a token or its ID")?;
    let mut grants = sessions.resting_on(RecordId::of_token(text)).filter_map(|link| Some(&sessions.get(link)?.grant));
    let in_use = grants.find_map(|grant| grant.signed_token().filter(|_| grant.token_id().as_deref() == Some(text)));
    Ok(in_use.unwrap_or(text).into())
}

/// The sessions that have ended, and what the live ones have carried so far.
fn describe_accounts(accounts: &Accounts, sessions: &Sessions, links: &Links) -> Value {
    let mut accounts = accounts.clone();
    for (link, session) in sessions.iter() {
        if let Some((account, before)) = session.account() {
            accounts.charge(account, before, links[link].traffic());
        }
    }
    let describe = |((owner, application), totals): ((String, String), [u64; 4])| {
        let names = ["bytesIn", "bytesOut", "messagesIn", "messagesOut"];
        let totals = names.into_iter().zip(totals.map(|total| Value::Int(total as i64)));
        Value::map(totals.chain([("owner", owner.into()), ("application", application.into())]))
    };
    accounts.into_entries().map(describe).collect()
}
