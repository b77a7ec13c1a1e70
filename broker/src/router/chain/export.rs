//! A `[[connect]]` entry with `export`: the other broker sees one subtree as our root.

use std::collections::BTreeSet;

use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::MethodInfo;

use crate::config::Config;
use crate::pattern;
use crate::router::message::Request;
use crate::router::tables::{Budgets, Links, Mounts};

/// What a parent needs to see that this is a broker, and to subscribe.
const OWN_NODES: [&str; 2] = [".app", ".broker"];
const HISTORY: &str = ".history";

pub(in crate::router) enum Exported {
    Answered,
    /// It is for one of the broker's own nodes that everybody may browse.
    ForBroker,
    /// It goes to this path of the whole tree.
    At(String),
}

/// Deals with a request from a peer that sees `root` as the root.
pub(in crate::router) fn translate(
    mounts: &Mounts,
    links: &mut Links,
    budgets: &mut Budgets,
    request: &Request<'_>,
    root: &str,
) -> Exported {
    let name = request.param.and_then(Raw::as_str);
    let is_folder = mounts.resolve(root).is_none();
    let names = match (request.path, request.method) {
        (".app" | ".broker/currentClient" | ".broker/app", _) => return Exported::ForBroker,
        // The history shows such a peer only the subtree, and with paths that start at its root.
        (path, _) if pattern::below(HISTORY, path).is_some() && mounts.service_at(path).is_some() => {
            return Exported::At(path.into());
        }
        (".broker", "ls") => vec!["currentClient"],
        ("", "ls") if is_folder || name.is_some_and(|name| OWN_NODES.contains(&name)) => {
            let below_root = mounts.children(root).into_iter().flatten().map(|name| &**name);
            OWN_NODES.into_iter().chain(mounts.services_below("")).chain(below_root).collect()
        }
        (".broker" | "", "dir") if is_folder || !request.path.is_empty() => {
            links.reply(budgets, request, |response| match name {
                Some(name) => response.result(&matches!(name, "dir" | "ls")),
                None => response.result(&[MethodInfo::DIR, MethodInfo::LS][..]),
            });
            return Exported::Answered;
        }
        _ => return Exported::At(pattern::join(root, request.path)),
    };
    let result: Value = match name {
        Some(name) => names.contains(&name).into(),
        None => names.into_iter().collect(),
    };
    links.reply(budgets, request, |response| response.result(&result));
    Exported::Answered
}

/// When a subtree comes or goes as a whole, its `lsmod` is sent from `parent`, which can lie above an
/// export's root. Returns each such root, with its child that has come or gone.
pub(in crate::router) fn roots_below<'a>(
    config: &'a Config,
    parent: &str,
    mount_point: &'a str,
) -> Vec<(&'a str, &'a str)> {
    let roots = BTreeSet::from_iter(config.connect.iter().filter_map(|connect| connect.export.as_deref()));
    let deeper = roots.into_iter().filter(|root| root.len() > parent.len());
    deeper.filter_map(|root| Some((root, pattern::segments(pattern::below(root, mount_point)?).next()?))).collect()
}
