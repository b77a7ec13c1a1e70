//! Putting messages into queues, and keeping the queues within their limits.

use shvhub_chainpack::Writer;
use shvhub_protocol::{Envelope, Header};

use super::message::Refusal;
use super::{LinkId, Router};

/// Before its login a peer is owed only a few short answers.
const STRANGER_QUEUE: usize = 64 * 1024;
const LARGE_MESSAGE: usize = 64 * 1024;

pub(super) type Draft = Writer<Vec<u8>>;

impl Router {
    /// Writes a payload, or its head, into the scratch buffer. Give that back with `recycle`.
    #[inline]
    pub(super) fn draft(&mut self, write: impl FnOnce(&mut Draft)) -> Vec<u8> {
        let mut writer = Writer::new(std::mem::take(&mut self.scratch.head));
        write(&mut writer);
        writer.into_sink()
    }

    #[inline]
    pub(super) fn recycle(&mut self, mut head: Vec<u8>) {
        if head.capacity() < LARGE_MESSAGE {
            head.clear();
            self.scratch.head = head;
        }
    }

    /// Queues what `write` produces, followed by `body`.
    #[inline]
    pub(super) fn send(&mut self, to: LinkId, body: &[u8], write: impl FnOnce(&mut Draft)) {
        let head = self.draft(write);
        self.enqueue(to, &head, body);
        self.recycle(head);
    }

    pub(super) fn refuse(&mut self, to: LinkId, request: &Header<'_>, refusal: &Refusal) {
        self.send(to, &[], |out| Envelope::reply(out, request).error(refusal.code, &refusal.message));
    }

    /// Queues a message even past the budget, as a response must be. A peer that lets those pile up
    /// loses its session, which it cannot fail to notice.
    #[inline(always)]
    pub(super) fn enqueue(&mut self, to: LinkId, head: &[u8], body: &[u8]) {
        let Some(link) = self.links.get_mut(to).filter(|link| !link.doomed) else { return };
        link.outbox.borrow_buffer(&mut self.spare_buffers);
        link.outbox.push(head, body);
        link.traffic.frames_out += 1;
        link.reckon(&mut self.buffered_bytes);
        if !std::mem::replace(&mut link.dirty, true) {
            self.dirty.push(to);
        }
        let most =
            link.session().map_or(STRANGER_QUEUE, |_| link.outbox.budget() + 2 * self.config.limits.message_size);
        if link.outbox.pending().len() > most {
            self.counters.queue_drops += 1;
            self.doom(to, "it does not read its responses (limits.queueSize)");
        } else if link.pacer.is_some() {
            self.pace(to);
        }
    }

    /// Whether all queues together have room for a message that could be refused. Large ones give
    /// way early, so that one broadcast cannot push the broker into dropping peers.
    #[inline]
    pub(super) fn memory_allows(&self, length: usize) -> bool {
        let total = self.config.limits.total_queue_size;
        self.buffered_bytes + length <= if length < LARGE_MESSAGE { total } else { total / 8 * 5 }
    }

    /// Near the total limit, drops the peer that holds the most, so that those who hold little never
    /// meet the limit. Returns whether it did.
    #[inline]
    pub(super) fn relieve_memory(&mut self) -> bool {
        let total = self.config.limits.total_queue_size;
        if self.buffered_bytes <= total / 4 * 3 {
            return false;
        }
        // Peers that have not logged in go first, however small their limits keep them.
        let heaviest = self
            .links
            .iter_mut()
            .max_by_key(|(_, link)| (link.session().is_none() && link.reckoned > 1024, link.reckoned));
        let Some((id, link)) = heaviest else { return false };
        link.inbox.abandon_frame();
        self.counters.queue_drops += 1;
        self.expel(id, &format!("it holds the most of the broker's buffers (limits.totalQueueSize is {total})"));
        true
    }
}
