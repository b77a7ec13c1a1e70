//! Where signals with a known header went last time. A device sends the same few headers again and
//! again, and this spares matching each against all subscriptions and rights.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::router::message::LinkId;

/// The table starts afresh when its entries take more than this.
const MOST_BYTES: usize = 1 << 20;
const ENTRY_OVERHEAD: usize = 128;

pub(in crate::router) struct SignalRoute {
    /// The header that the recipients get.
    pub(in crate::router) head: Box<[u8]>,
    pub(in crate::router) recipients: Arc<[LinkId]>,
}

struct Entry {
    from: LinkId,
    header: Box<[u8]>,
    route: SignalRoute,
}

#[derive(Default)]
pub(in crate::router) struct SignalRoutes {
    entries: HashTable<Entry>,
    hasher: RandomState,
    size: usize,
    /// The versions of the tables that the routes follow from.
    versions: [u64; 3],
}

impl SignalRoutes {
    /// Forgets all routes unless they follow from these versions.
    #[inline]
    pub(in crate::router) fn keep_only(&mut self, versions: [u64; 3]) {
        if self.versions != versions {
            self.versions = versions;
            self.clear();
        }
    }

    fn clear(&mut self) {
        self.entries = HashTable::new();
        self.size = 0;
    }

    #[inline]
    pub(in crate::router) fn get(&self, from: LinkId, header: &[u8]) -> Option<&SignalRoute> {
        let is_it = |entry: &Entry| entry.from == from && *entry.header == *header;
        self.entries.find(self.hasher.hash_one((from, header)), is_it).map(|entry| &entry.route)
    }

    /// For a header that is not in the table.
    pub(in crate::router) fn insert(&mut self, from: LinkId, header: &[u8], route: SignalRoute) {
        let size = ENTRY_OVERHEAD + header.len() + route.head.len() + size_of_val(&*route.recipients);
        if self.size + size > MOST_BYTES {
            self.clear();
        }
        if size > MOST_BYTES {
            return;
        }
        self.size += size;
        let hash = |entry: &Entry| self.hasher.hash_one((entry.from, &*entry.header));
        let entry = Entry { from, header: header.into(), route };
        self.entries.insert_unique(hash(&entry), entry, hash);
    }
}

#[test]
fn routes_are_kept_by_sender_and_only_within_their_versions_and_size() {
    let [first, second] = super::some_links();
    let route = || SignalRoute { head: [1].into(), recipients: [second].into() };
    let mut routes = SignalRoutes::default();
    routes.insert(first, b"header", route());
    assert!(routes.get(first, b"header").is_some() && routes.get(second, b"header").is_none());
    routes.keep_only([0, 0, 1]);
    assert!(routes.get(first, b"header").is_none());

    (0..100_000u32).for_each(|number| routes.insert(first, &number.to_be_bytes(), route()));
    assert!(routes.entries.len() * ENTRY_OVERHEAD < MOST_BYTES);
}
