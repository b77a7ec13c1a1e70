//! Which tables each part of the router is lent.

use super::Router;
use crate::router::chain::children::ChildBrokers;
use crate::router::context::Context;
use crate::router::nodes::Nodes;
use crate::router::session::admission::Admissions;
use crate::router::session::dial::Dialler;
use crate::router::session::ending::Ending;
use crate::router::session::installation::Installer;
use crate::router::session::login::LoginMethods;
use crate::router::session::opening::Opening;
use crate::router::session::review::Review;
use crate::router::session::services::Services;
use crate::router::traffic::requests::Requests;
use crate::router::traffic::responses::Responses;
use crate::router::traffic::signals::Signals;

/// A method would borrow the whole router, and so keep the tables from being lent beside it.
macro_rules! context {
    ($router:ident) => {
        $crate::router::context::Context {
            config: &$router.config,
            clocks: &$router.clocks,
            counters: &$router.counters,
        }
    };
}
pub(super) use context;

/// Whether a part may change a table, or only read it, is said in the part's own struct.
macro_rules! parts {
    ($($method:ident: $part:ident { $($table:ident),* },)*) => {
        impl Router {
            $(
                #[inline(always)]
                pub(super) fn $method(&mut self) -> $part<'_> {
                    $part { context: context!(self), $($table: &mut self.$table),* }
                }
            )*
        }
    };
}

parts! {
    opening: Opening { logins, links, budgets, lines, agenda },
    login_methods: LoginMethods { sessions, auth, logins, links, budgets, lines, health, waiting, agenda },
    admissions: Admissions { auth, logins, sessions, mounts, links, budgets, lines, health, timers, waiting, agenda },
    dialler: Dialler { auth, logins, sessions, mounts, links, budgets, lines, health, agenda },
    installer: Installer { links, sessions, mounts, subscriptions, budgets, agenda },
    services: Services { auth, logins, sessions, mounts, children, links, budgets, agenda },
    review: Review { logins, auth, sessions, principals, links, budgets, timers },
    ending: Ending { logins, sessions, mounts, calls, subscriptions, children, accounts, links, budgets, lines, health, timers, agenda },
    requests: Requests { sessions, mounts, children, principals, request_routes, links, calls, budgets },
    responses: Responses { links, calls, budgets },
    signals: Signals { subscriptions, children, sessions, signal_routes, signal_run, links, budgets },
    child_brokers: ChildBrokers { subscriptions, sessions, children, links, budgets, agenda },
    nodes: Nodes { accounts, health, auth, sessions, mounts, subscriptions, links, budgets, lines, waiting, agenda },
}

impl Router {
    #[inline]
    pub(super) fn context(&self) -> Context<'_> {
        context!(self)
    }
}
