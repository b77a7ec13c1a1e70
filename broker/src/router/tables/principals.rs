//! The callers for whom services are working.
//!
//! A rollout goes on after its caller has left, but only for as long as that caller's user or token
//! would be let in. So an entry lasts until the service lets go of it, and not until its session ends.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::sessions::Session;
use crate::auth::Grant;
use crate::router::message::ClientId;
use crate::router::origin::Origin;
use crate::router::service::Principal;

struct Entry {
    principal: Weak<Principal>,
    grant: Grant,
    origin: Origin,
}

#[derive(Default)]
pub(in crate::router) struct Principals {
    by_client: BTreeMap<ClientId, Entry>,
    /// Unused entries are removed when there are so many entries.
    prune_at: usize,
}

impl Principals {
    pub(in crate::router) fn of(&mut self, session: &Session, origin: &Origin) -> Arc<Principal> {
        if self.by_client.len() >= self.prune_at {
            self.by_client.retain(|_, entry| entry.principal.strong_count() > 0);
            self.prune_at = 2 * self.by_client.len() + 16;
        }
        let known = self.by_client.get(&session.client).and_then(|entry| entry.principal.upgrade());
        let principal = known.unwrap_or_else(|| {
            let may_fetch_logs = origin.service().is_some_and(|service| service.session.may_fetch_logs);
            let root = origin.export().unwrap_or_default();
            Arc::new(Principal::new(session.grant.user.clone(), session.owner(), root, may_fetch_logs))
        });
        principal.set_rights(Some(session.grant.rights.clone()));

        let grant = session.grant.outlasting_sign_out();
        self.by_client
            .insert(session.client, Entry { principal: Arc::downgrade(&principal), grant, origin: origin.clone() });
        principal
    }

    /// `renew` gives the grant as it is now, or `None` if it has ended.
    pub(in crate::router) fn review(&mut self, mut renew: impl FnMut(&Grant, &Origin) -> Option<Grant>) {
        self.by_client.retain(|_, entry| {
            let Some(principal) = entry.principal.upgrade() else { return false };
            let renewed = renew(&entry.grant, &entry.origin);
            principal.set_rights(renewed.as_ref().map(|grant| grant.rights.clone()));
            let Some(grant) = renewed else { return false };
            entry.grant = grant;
            true
        });
    }
}
