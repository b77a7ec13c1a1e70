//! What the broker's own methods are made of, and what they may touch.

use shvhub_chainpack::{Decode, Raw, Value};
use shvhub_protocol::{Access, MethodInfo};

use crate::auth::Authenticator;
use crate::router::context::Context;
use crate::router::message::{LinkId, Refusal};
use crate::router::tables::{
    Accounts, Agenda, Budgets, Health, Lines, Links, Mounts, Sessions, Subscriptions, Waiting,
};

pub(super) const ANYONE: Access = Access::BROWSE;
pub(super) const OPERATOR: Access = Access::SUPER_SERVICE;

/// A handler picks from these what it passes on to the function that does its work.
pub(in crate::router) struct Nodes<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) accounts: &'a Accounts,
    pub(in crate::router) health: &'a Health,
    pub(in crate::router) auth: &'a mut Authenticator,
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) mounts: &'a mut Mounts,
    pub(in crate::router) subscriptions: &'a mut Subscriptions,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) lines: &'a mut Lines,
    pub(in crate::router) waiting: &'a mut Waiting,
    pub(in crate::router) agenda: &'a mut Agenda,
}

impl Nodes<'_> {
    pub(super) fn read_clock(&mut self) {
        self.agenda.read_clock(self.auth, *self.context.clocks);
    }
}

/// It gets the caller's link and the parameter.
pub(super) type Handler = fn(&mut Nodes<'_>, LinkId, Raw<'_>) -> Result<Value, Refusal>;
pub(super) type Method = (MethodInfo, Handler);

pub(super) struct Node {
    pub(super) methods: &'static [Method],
    /// These change the state, and are answered when that is on disk.
    pub(super) stored: &'static [Method],
}

impl Node {
    pub(super) const fn plain(methods: &'static [Method]) -> Self {
        Self { methods, stored: &[] }
    }
}

pub(super) fn typed<'a, T: Decode<'a>>(param: Raw<'a>, expected: &str) -> Result<T, Refusal> {
    param.decode().map_err(|_| Refusal::invalid(format!("the parameter is {expected}")))
}
