//! Who holds how much of something that devices share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

#[derive(Default)]
struct Owner {
    total: usize,
    devices: BTreeSet<(usize, Arc<str>)>,
}

/// A share belongs to a user first, and within that to a device, since a whole fleet may have one user.
#[derive(Default)]
pub(in crate::services) struct Shares {
    /// By mount point: the owner and the amount.
    devices: BTreeMap<Arc<str>, (Arc<str>, usize)>,
    owners: BTreeMap<Arc<str>, Owner>,
    owners_by_total: BTreeSet<(usize, Arc<str>)>,
    total: usize,
}

impl Shares {
    pub(in crate::services) fn total(&self) -> usize {
        self.total
    }

    pub(in crate::services) fn of(&self, device: &str) -> usize {
        self.devices.get(device).map_or(0, |&(_, amount)| amount)
    }

    pub(in crate::services) fn set(&mut self, owner: &Arc<str>, device: &Arc<str>, amount: usize) {
        if self.devices.get(device).is_some_and(|held| (&held.0, held.1) == (owner, amount)) {
            return;
        }
        self.remove(device);
        if amount > 0 {
            self.devices.insert(device.clone(), (owner.clone(), amount));
            self.change_owner(owner, |owner| {
                owner.total += amount;
                owner.devices.insert((amount, device.clone()));
            });
        }
    }

    pub(in crate::services) fn remove(&mut self, device: &str) {
        let Some((device, (owner, amount))) = self.devices.remove_entry(device) else { return };
        self.change_owner(&owner, |owner| {
            owner.total -= amount;
            owner.devices.remove(&(amount, device));
        });
    }

    fn change_owner(&mut self, name: &Arc<str>, change: impl FnOnce(&mut Owner)) {
        let owner = self.owners.entry(name.clone()).or_default();
        self.owners_by_total.remove(&(owner.total, name.clone()));
        self.total -= owner.total;
        change(owner);
        self.total += owner.total;
        if owner.total > 0 {
            self.owners_by_total.insert((owner.total, name.clone()));
        } else {
            self.owners.remove(name);
        }
    }

    /// The largest device of the user that holds the most.
    pub(in crate::services) fn largest(&self) -> Option<&Arc<str>> {
        let (_, owner) = self.owners_by_total.last()?;
        self.owners[owner].devices.last().map(|(_, device)| device)
    }

    /// The device that has to give way so that this one can have `amount` more: the largest of the user that
    /// holds the most. `None` unless that holds clearly more, or two would take from each other in turn.
    pub(in crate::services) fn payer_for(&self, owner: &str, device: &str, amount: usize) -> Option<&Arc<str>> {
        let is_clearly_more = |theirs: usize, own: usize| 4 * theirs > 5 * (own + amount);
        let own_total = self.owners.get(owner).map_or(0, |owner| owner.total);
        let (largest_total, _) = self.owners_by_total.last()?;
        if is_clearly_more(*largest_total, own_total) {
            return self.largest();
        }
        let (largest_amount, payer) = self.owners.get(owner)?.devices.last()?;
        is_clearly_more(*largest_amount, self.of(device)).then_some(payer)
    }
}

#[test]
fn the_largest_device_of_the_largest_user_pays() {
    let mut shares = Shares::default();
    for (owner, device, amount) in [("eve", "e1", 30), ("eve", "e2", 40), ("ann", "a1", 50), ("bob", "b1", 1)] {
        shares.set(&owner.into(), &device.into(), amount);
    }
    let payer = |shares: &Shares, owner, device| shares.payer_for(owner, device, 5).map(|payer| payer.to_string());
    assert_eq!(payer(&shares, "bob", "b1").as_deref(), Some("e2"));
    assert_eq!(payer(&shares, "eve", "e3").as_deref(), Some("e2"));
    assert_eq!(payer(&shares, "eve", "e2"), None);

    shares.set(&"bob".into(), &"e2".into(), 40);
    assert_eq!(payer(&shares, "eve", "e1").as_deref(), Some("a1"));
    ["e1", "e2", "a1", "b1"].into_iter().for_each(|device| shares.remove(device));
    assert_eq!((shares.total(), shares.owners.len(), shares.owners_by_total.len()), (0, 0, 0));
}
