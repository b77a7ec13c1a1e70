//! When a total that all peers share runs out, its largest holder loses its session.

use super::Links;
use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::LinkId;
use crate::router::tables::budgets::{Budgets, Resource};

impl Links {
    /// Makes room for the first of `parties`, which wants `amount` more, at the cost of none of them.
    /// Returns how much that frees, which is nothing if it is among the largest holders itself.
    #[cold]
    pub(in crate::router) fn evict_for(
        &mut self,
        context: Context<'_>,
        budgets: &mut Budgets,
        parties: &[LinkId],
        resource: Resource,
        amount: usize,
    ) -> usize {
        // A service has calls and subscriptions only for the devices that are here, and would make them again.
        let is_exempt =
            |link: LinkId| !matches!(resource, Resource::Bytes) && self.slots[link].origin.service().is_some();
        let can_pay = |link| !parties.contains(&link) && !self.slots[link].is_closing && !is_exempt(link);
        let Some(payer) = budgets.payer_for(parties[0], resource, amount, can_pay) else { return 0 };
        let held = budgets.of_link(payer, resource);
        self.evict(context, budgets, payer, resource);
        held
    }

    pub(in crate::router) fn evict(
        &mut self,
        context: Context<'_>,
        budgets: &mut Budgets,
        payer: LinkId,
        resource: Resource,
    ) {
        let (what, key) = match resource {
            Resource::Bytes => ("buffers", "totalQueueSize"),
            Resource::OpenCalls => ("open calls", "totalOpenCalls"),
            Resource::Subscriptions | Resource::PatternWeight => ("subscriptions", "totalSubscriptions"),
            Resource::Sessions => ("sessions", "clients"),
            Resource::Quarantined => ("places in quarantine", "quarantine"),
        };
        context.count(Counter::Evictions);
        self.abandon_frame(budgets, payer);
        self.close_soon(
            payer,
            format!("the broker has run out of {what}, and it or its user holds the most (limits.{key})"),
        );
    }
}
