use shvhub_protocol::Envelope;

use super::Trail;
use crate::chainpack::SliceSink;
use crate::link::{Draft, Outbox};
use crate::{Access, SendError};

const PATH_KEY: u8 = 9;

/// One search of the branches for changes to signal.
///
/// Properties take turns, so that a restless one cannot crowd the others out. A search starts after
/// the one that was signalled last, and a second pass goes through those before it.
pub struct Signals<'s> {
    queue: &'s mut dyn Queue,
    now: u32,
    /// How many properties this pass has met.
    index: u16,
    /// So many are left out of this pass.
    skipped: u16,
    is_done: bool,
    outcome: Outcome,
}

/// What a search has done.
#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    /// Where the next search starts.
    pub(crate) cursor: u16,
    /// The milliseconds until a change that has to wait is due.
    pub(crate) sleep: u32,
    pub(crate) too_large: Option<&'static str>,
}

/// An [`Outbox`] of any framing.
pub(crate) trait Queue {
    /// Returns whether there may be room for another message. If `write` returns false, nothing is queued.
    fn queue(&mut self, write: &mut dyn FnMut(&mut Draft<'_>) -> bool) -> Result<bool, SendError>;
}

impl<F: crate::Framing> Queue for Outbox<'_, F> {
    fn queue(&mut self, write: &mut dyn FnMut(&mut Draft<'_>) -> bool) -> Result<bool, SendError> {
        let mut draft = self.draft();
        if !write(&mut draft) {
            return Ok(true);
        }
        let length = draft.sink().position();
        // On a line, input is looked at between two signals.
        self.commit(length).map(|()| !F::IS_LINE)
    }
}

impl<'s> Signals<'s> {
    pub(crate) fn new(queue: &'s mut dyn Queue, cursor: u16, now: u32) -> Self {
        let outcome = Outcome { cursor: 0, sleep: u32::MAX, too_large: None };
        Self { queue, now, index: 0, skipped: cursor, is_done: false, outcome }
    }

    /// Returns whether another pass is needed.
    pub(crate) fn end_pass(&mut self) -> bool {
        self.index = 0;
        core::mem::take(&mut self.skipped) > 0 && !self.is_done
    }

    pub(crate) fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// The device's clock.
    pub fn now(&self) -> u32 {
        self.now
    }

    /// Every property asks this in every pass, with the milliseconds until its change is due.
    pub fn is_its_turn(&mut self, due_in: Option<u32>) -> bool {
        self.index = self.index.saturating_add(1);
        if let Some(millis @ 1..) = due_in {
            self.outcome.sleep = self.outcome.sleep.min(millis);
        }
        due_in == Some(0) && self.index > self.skipped && !self.is_done
    }

    /// Queues `chng`, unless `value` says that there is none. Returns false if it has to be tried again.
    pub fn queue(
        &mut self,
        path: &Trail<'_>,
        name: &'static str,
        access: Access,
        value: &mut dyn FnMut(&mut Draft<'_>) -> bool,
    ) -> bool {
        let queued = self.queue.queue(&mut |out| {
            Envelope::begin(out).suspend();
            let length = path.write(&mut SliceSink::new(&mut []));
            path.write(out.small_int(PATH_KEY).str_header(length).sink());
            let has_value = value(Envelope::resume(out).method("chng").source("get").access_level(access).open_param());
            out.end();
            has_value
        });
        let is_dealt_with = queued != Err(SendError::Busy);
        self.is_done = queued != Ok(true);
        self.outcome.cursor = self.index - u16::from(!is_dealt_with);
        if queued == Err(SendError::TooLarge) {
            self.outcome.too_large = Some(name);
            self.outcome.sleep = 0;
        }
        is_dealt_with
    }
}
