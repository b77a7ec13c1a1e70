//! The router's state. Each table keeps its own invariants and counts behind private fields, and
//! knows nothing of the router or of the folders beside this one.

mod accounts;
mod agenda;
mod budgets;
mod calls;
mod children;
mod health;
mod lines;
mod links;
mod logins;
mod mounts;
mod principals;
mod request_routes;
mod sessions;
mod signal_routes;
mod subscriptions;
mod timers;
mod waiting;

pub(super) use self::accounts::Accounts;
pub(super) use self::agenda::{Agenda, FollowUp, Installation};
pub(super) use self::budgets::{Budgets, Resource};
pub(super) use self::calls::{Calls, Cause, NewCall, WayBack};
pub(super) use self::children::Children;
pub(super) use self::health::Health;
pub(crate) use self::health::PartKind;
pub(crate) use self::lines::PortStatus;
pub(super) use self::lines::{Line, Lines};
pub(super) use self::links::{DEFAULT_WINDOW, Incoming, Link, Links};
pub(super) use self::logins::{Candidate, Claim, Logins, Stage};
pub(super) use self::mounts::Mounts;
pub(super) use self::principals::Principals;
pub(super) use self::request_routes::{RequestRoute, RequestRoutes};
pub(super) use self::sessions::{Session, Sessions};
pub(super) use self::signal_routes::{SignalRoute, SignalRoutes};
pub(super) use self::subscriptions::{Demand, NewSubscription, Position, Subscriber, Subscriptions};
pub(super) use self::timers::Timers;
pub(super) use self::waiting::{Purpose, Waiting};

/// Link IDs for the tests of a table that needs no links.
#[cfg(test)]
fn some_links<const N: usize>() -> [super::message::LinkId; N] {
    let mut slots = slotmap::SlotMap::with_key();
    std::array::from_fn(|_| slots.insert(()))
}
