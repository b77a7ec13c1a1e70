//! The broker as a state machine: bytes and the time go in, bytes and the next deadline come out.
//!
//! The server drives it in this order:
//!
//! 1. Report what happened: [`Router::open`], [`Router::receive`], [`Router::closed`],
//!    [`Router::saved`], [`Router::tick`].
//! 2. Carry out each [`Router::next_action`].
//! 3. For each link in [`Router::take_with_new_output`], write [`Router::output`] and report that
//!    with [`Router::written`].
//! 4. While it [has chores](Router::has_chores), let it do some. Otherwise wait for input, room to
//!    write, or [`Router::next_deadline`].
//!
//! All state is in `tables`. The work is done in `session`, `traffic`, `chain` and `nodes`, by
//! functions that are lent the tables that they need. These four never call one another, and only
//! `wiring` knows them all.

mod action;
mod chain;
mod context;
mod counters;
#[cfg(feature = "fuzzing")]
mod fuzz;
mod message;
mod nodes;
mod origin;
mod service;
mod session;
mod tables;
#[cfg(test)]
mod tests;
mod traffic;
mod wiring;

pub(crate) use self::action::{Action, PortRequest};
#[cfg(feature = "fuzzing")]
pub use self::fuzz::fuzz_router;
pub(crate) use self::message::LinkId;
pub(crate) use self::origin::{Listener, Origin};
pub(crate) use self::service::{
    LeaveReason, Mailbox, MissedSignals, Mount, NEWS_MARKER, News, Principal, ServiceLink, ServiceSession, SharedLine,
};
pub(crate) use self::tables::{PartKind, PortStatus};
pub(crate) use self::traffic::interruption::Interruption;
pub(crate) use self::wiring::Router;
pub(crate) use crate::auth::Now;
