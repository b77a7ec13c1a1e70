//! The newest signal of each property, for a subscriber that is behind.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

/// What the tables cost for each property, besides its name and its signal.
const OVERHEAD: usize = 128;

#[derive(Default)]
pub(super) struct Collapsed {
    /// In the order in which they first had to wait.
    order: VecDeque<Arc<str>>,
    /// An empty payload stands for one that was out of date, and had no room for its successor.
    newest: HashMap<Arc<str>, Vec<u8>>,
    size: usize,
}

impl Collapsed {
    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn has(&self, property: &str) -> bool {
        self.newest.contains_key(property)
    }

    /// Keeps `payload` in place of any older one. Returns false if that would take more than `room`;
    /// the older one is then gone too, since it is out of date.
    pub(super) fn insert(&mut self, property: &str, payload: [&[u8]; 2], room: usize) -> bool {
        let older = self.newest.get_mut(property).map(std::mem::take);
        let key_size = if older.is_some() { 0 } else { property.len() + OVERHEAD };
        self.size -= older.as_ref().map_or(0, Vec::len);

        let size = key_size + payload[0].len() + payload[1].len();
        if self.size + size > room {
            return false;
        }
        self.size += size;
        let property = Arc::<str>::from(property);
        if older.is_none() {
            self.order.push_back(property.clone());
        }
        self.newest.insert(property, payload.concat());
        true
    }

    /// The payload that has waited for longest. It can be empty.
    pub(super) fn pop(&mut self) -> Option<Vec<u8>> {
        let property = self.order.pop_front()?;
        let payload = self.newest.remove(&property).unwrap_or_default();
        self.size -= property.len() + OVERHEAD + payload.len();
        Some(payload)
    }
}
