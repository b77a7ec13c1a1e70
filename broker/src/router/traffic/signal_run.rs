//! Signals that follow one another to the same subscribers. They are framed once, and queued for
//! each subscriber in one step, so that a further subscriber costs next to nothing for each signal.
//!
//! A run has to be [finished](SignalRun::finish) before anything else is queued for anybody.

use std::sync::Arc;

use bytes::Bytes;

use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::LinkId;
use crate::router::tables::{Budgets, Links, Resource, SignalRoute};
use crate::url::Framing;

/// Below this, copying for each subscriber costs less than sharing.
pub(super) const WORTH_SHARING: usize = 1024;
/// A subscriber that is slow keeps a whole run in memory, also when it needs only the end of it.
const LONGEST_RUN: usize = 32 * 1024;

#[derive(Default)]
pub(in crate::router) struct SignalRun {
    recipients: Option<Arc<[LinkId]>>,
    frames: Vec<u8>,
    count: u64,
    /// Up to this size the run keeps every recipient, and all buffers together, within their limits.
    room: usize,
}

impl SignalRun {
    #[inline]
    pub(in crate::router) fn is_open(&self) -> bool {
        self.recipients.is_some()
    }

    #[inline]
    pub(super) fn is_for(&self, route: &SignalRoute) -> bool {
        self.recipients.as_ref().is_some_and(|own| Arc::ptr_eq(own, &route.recipients) || *own == route.recipients)
    }

    /// Returns false if the signal has to be delivered by itself. The run is then finished.
    #[inline]
    pub(super) fn add(
        &mut self,
        context: Context<'_>,
        links: &mut Links,
        budgets: &mut Budgets,
        route: &SignalRoute,
        body: &[u8],
    ) -> bool {
        let size = route.head.len() + body.len();
        let continues = self.is_for(route) && self.frames.len() + size <= self.room;
        if !continues {
            self.finish(context, links, budgets);
            self.room = room_for(context, links, budgets, &route.recipients);
            if size > self.room {
                return false;
            }
            self.recipients = Some(route.recipients.clone());
        }
        Framing::Block.append(&mut self.frames, &route.head, body);
        self.count += 1;
        true
    }

    pub(in crate::router) fn finish(&mut self, context: Context<'_>, links: &mut Links, budgets: &mut Budgets) {
        let Some(recipients) = self.recipients.take() else { return };
        let count = std::mem::take(&mut self.count);
        context.counters.add(Counter::SignalsDelivered, count * recipients.len() as u64);
        if recipients.len() > 1 && self.frames.len() >= WORTH_SHARING {
            let frames = Bytes::copy_from_slice(&self.frames);
            recipients.iter().for_each(|&to| links.enqueue_shared_frames(budgets, to, &frames, count));
        } else {
            recipients.iter().for_each(|&to| links.enqueue_frames(budgets, to, &self.frames, count));
        }
        self.frames.clear();
    }
}

/// Near any limit there is no room, so that each signal is then judged by itself.
fn room_for(context: Context<'_>, links: &Links, budgets: &Budgets, recipients: &[LinkId]) -> usize {
    let ample = (context.limits().total_queue_size / 2).saturating_sub(budgets.total(Resource::Bytes));
    let mut room = LONGEST_RUN.min(ample / recipients.len().max(1));
    for link in recipients.iter().map(|&id| &links[id]) {
        room = if link.takes_shared_frames() { room.min(link.room() / 2) } else { 0 };
    }
    room
}
