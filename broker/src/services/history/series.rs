//! The signals that a log has records of. Each has a number, so that a record need not name it.

use std::sync::Arc;

use foldhash::HashMap;
use shvhub_protocol::Access;

use super::block::Record;

/// A larger value is not repeated in keep records, as it would have to stay in memory.
const LARGEST_KEPT: usize = 128;

/// A signal, as it has arrived.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Topic<'a> {
    pub(super) path: &'a str,
    pub(super) source: &'a str,
    pub(super) signal: &'a str,
    pub(super) access: Access,
}

impl<'a> Topic<'a> {
    /// Its value says whether the device has come or gone.
    pub(super) const fn of_mount(path: &'a str) -> Self {
        Self { path, source: "ls", signal: "mntchng", access: Access::BROWSE }
    }

    /// Its value says how many signals were lost, and in how many milliseconds before it.
    pub(super) const GAP: Topic<'static> = Topic { path: "", source: "getLog", signal: "gap", access: Access::BROWSE };

    /// About how much memory its series takes.
    pub(super) fn weight(self) -> usize {
        2 * (self.path.len() + self.source.len() + self.signal.len()) + LARGEST_KEPT + 256
    }
}

pub(super) struct Name {
    pub(super) path: String,
    pub(super) source: String,
    pub(super) signal: String,
    pub(super) access: Access,
    /// No record of it is older than this one.
    pub(super) first_id: i64,
}

impl Name {
    pub(super) fn topic(&self) -> Topic<'_> {
        Topic { path: &self.path, source: &self.source, signal: &self.signal, access: self.access }
    }
}

/// The newest record of a series.
#[derive(Clone, Default)]
pub(super) struct Latest {
    pub(super) id: i64,
    /// Empty if it is too large.
    pub(super) value: Vec<u8>,
}

/// By number. Queries share it, and it is copied if it changes meanwhile.
pub(super) type Names = Arc<Vec<Option<Arc<Name>>>>;

#[derive(Default)]
pub(super) struct Catalogue {
    names: Names,
    latest: Vec<Latest>,
    numbers: HashMap<Box<[u8]>, usize>,
    /// No number below this is free.
    first_free: usize,
    weight: usize,
    /// Reused, so that finding a series allocates nothing.
    key: Vec<u8>,
}

impl Catalogue {
    fn make_key(&mut self, topic: Topic<'_>) {
        self.key.clear();
        self.key.push(topic.access.level());
        for text in [topic.path, topic.source, topic.signal] {
            self.key.extend_from_slice(text.as_bytes());
            // No text in UTF-8 has this byte.
            self.key.push(0xff);
        }
    }

    pub(super) fn find(&mut self, topic: Topic<'_>) -> Option<usize> {
        self.make_key(topic);
        self.numbers.get(&self.key[..]).copied()
    }

    pub(super) fn free_number(&mut self) -> usize {
        self.first_free += self.names[self.first_free..].iter().take_while(|name| name.is_some()).count();
        self.first_free
    }

    pub(super) fn insert(&mut self, number: usize, name: Arc<Name>, latest: Latest) {
        self.make_key(name.topic());
        self.numbers.insert(self.key[..].into(), number);
        self.weight += name.topic().weight();
        let (names, length) = (Arc::make_mut(&mut self.names), self.latest.len().max(number + 1));
        names.resize(length, None);
        self.latest.resize(length, Latest::default());
        (names[number], self.latest[number]) = (Some(name), latest);
    }

    pub(super) fn remove(&mut self, number: usize) {
        let Some(name) = Arc::make_mut(&mut self.names)[number].take() else { return };
        self.make_key(name.topic());
        self.numbers.remove(&self.key[..]);
        self.weight -= name.topic().weight();
        self.first_free = self.first_free.min(number);
    }

    pub(super) fn note(&mut self, record: &Record<'_>) {
        if let Some(latest) = self.latest.get_mut(record.series).filter(|_| record.kind.has_series()) {
            latest.id = record.id;
            latest.value.clear();
            latest.value.extend_from_slice(if record.value.len() <= LARGEST_KEPT { record.value } else { &[] });
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, &Arc<Name>, &Latest)> {
        let all = self.names.iter().zip(&self.latest).enumerate();
        all.filter_map(|(number, (name, latest))| Some((number, name.as_ref()?, latest)))
    }

    pub(super) fn latest(&self, number: usize) -> &Latest {
        &self.latest[number]
    }

    pub(super) fn names(&self) -> Names {
        self.names.clone()
    }

    pub(super) fn len(&self) -> usize {
        self.numbers.len()
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }
}
