//! Sending what the application has put into its `Outgoing`.

use shvhub_protocol::Envelope;

use super::Device;
use crate::outgoing::Record;
use crate::{Application, CallError, CallId, ErrorCode, Event, Framing, SendError};

impl<A: Application, F: Framing, const C: usize, const L: usize, const S: usize> Device<'_, A, F, C, L, S> {
    /// Sends the oldest message if it can. Returns whether another may follow at once.
    pub(super) fn send_queued(&mut self) -> bool {
        let core = &mut self.core;
        if !core.is_online() || self.inbox.is_complete() {
            return false;
        }
        let Some(outgoing) = core.app.outgoing().filter(|outgoing| !outgoing.is_empty()) else { return false };
        let (mut call, mut ticket) = (None, None);
        let sent = match outgoing.first() {
            Some(Record::Call { id, timeout_millis, path, method, param }) => {
                call = Some(CallId(id));
                self.calls.open(id, timeout_millis, || {
                    core.outbox
                        .push(|out| Envelope::begin(out).request_id(id.into()).method(method).path(path).param(&param))
                })
            }
            Some(Record::Signal { path, source, name, value }) => {
                core.outbox.push(|out| Envelope::begin(out).path(path).method(name).source(source).param(&value))
            }
            Some(Record::Reply(owed, result)) => {
                ticket = Some(owed);
                self.later.answer(owed, &mut core.outbox, |reply| reply.result(&result))
            }
            Some(Record::Failure(owed, code, message)) => {
                ticket = Some(owed);
                self.later.answer(owed, &mut core.outbox, |reply| reply.error(ErrorCode(code), message))
            }
            None => Ok(()),
        };
        if sent == Err(SendError::Busy) || (sent == Err(SendError::NoSlot) && C > 0) {
            return false;
        }
        outgoing.drop_first();

        match (core.note(sent), call, ticket) {
            (outcome, _, Some(ticket)) => self.close_late_reply(ticket, outcome),
            (Err(error), Some(call), _) => core.app.event(Event::Response(call, Err(CallError::NotSent(error)))),
            (Err(_), None, None) => core.app.event(Event::SignalTooLarge("")),
            (Ok(()), ..) => {}
        }
        true
    }
}
