//! Where requests for a known path and method went last time. A caller asks for the same few again
//! and again, and this spares checking each against its rights and the mounts.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use shvhub_protocol::{Access, Header};

use crate::router::message::LinkId;

/// Each route has one slot that it can be in, and pushes out what is there.
const SLOTS: usize = 1024;
/// A route whose names are longer than this together is not kept.
const LONGEST_NAMES: usize = 160;

#[derive(Clone, Default)]
pub(in crate::router) struct RequestRoute {
    pub(in crate::router) device: LinkId,
    /// The fields of the header that are the same each time: the method, the path and the access.
    pub(in crate::router) fields: Vec<u8>,
}

#[derive(Clone, Default)]
struct Slot {
    /// No link has the default ID, so an empty slot matches nothing.
    from: LinkId,
    /// That of the sessions, from whose rights and places the route follows.
    version: u64,
    access: Option<Access>,
    path_length: usize,
    path_and_method: Vec<u8>,
    route: RequestRoute,
}

pub(in crate::router) struct RequestRoutes {
    slots: Box<[Slot]>,
    hasher: RandomState,
}

impl Default for RequestRoutes {
    fn default() -> Self {
        Self { slots: vec![Slot::default(); SLOTS].into(), hasher: RandomState::default() }
    }
}

impl RequestRoutes {
    #[inline]
    fn place(&self, from: LinkId, path: &[u8], method: &[u8]) -> usize {
        self.hasher.hash_one((from, path, method)) as usize % SLOTS
    }

    #[inline]
    pub(in crate::router) fn get(&self, version: u64, from: LinkId, header: &Header<'_>) -> Option<&RequestRoute> {
        let method = header.method?;
        let slot = &self.slots[self.place(from, header.path, method)];
        let is_same_caller = slot.from == from && slot.version == version && slot.access == header.access;
        (is_same_caller && slot.path_and_method.split_at(slot.path_length) == (header.path, method))
            .then_some(&slot.route)
    }

    pub(in crate::router) fn insert(&mut self, version: u64, from: LinkId, header: &Header<'_>, route: RequestRoute) {
        let Some(method) = header.method.filter(|method| header.path.len() + method.len() <= LONGEST_NAMES) else {
            return;
        };
        let (access, path_length, path_and_method) = (header.access, header.path.len(), [header.path, method].concat());
        self.slots[self.place(from, header.path, method)] =
            Slot { from, version, access, path_length, path_and_method, route };
    }
}

#[test]
fn a_route_is_only_for_the_same_caller_names_access_and_version() {
    let [caller, device] = super::some_links();
    let header = |path: &'static str, method: &'static str, access| {
        let mut header = Header::default();
        (header.path, header.method, header.access) = (path.as_bytes(), Some(method.as_bytes()), access);
        header
    };
    let (mut routes, known) = (RequestRoutes::default(), header("ab", "c", None));
    routes.insert(1, caller, &known, RequestRoute { device, fields: Vec::new() });
    assert_eq!(routes.get(1, caller, &known).map(|route| route.device), Some(device));
    assert!(routes.get(2, caller, &known).is_none() && routes.get(1, device, &known).is_none());

    // In every slot, so that the comparison has to tell them apart and not the hash.
    let slot = routes.slots[routes.place(caller, b"ab", b"c")].clone();
    routes.slots.fill(slot);
    for other in [header("a", "bc", None), header("ab", "d", None), header("ab", "c", Some(Access::READ))] {
        assert!(routes.get(1, caller, &other).is_none());
    }
}
