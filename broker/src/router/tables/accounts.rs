//! Traffic by the owner and application of sealed tokens, since the broker started.

use std::collections::BTreeMap;

use super::links::Traffic;

/// Past this many, the rest are counted together under empty names.
const MOST_ACCOUNTS: usize = 10_000;

/// An owner and an application.
type Account = (String, String);
/// Bytes in, bytes out, messages in and messages out.
type Totals = [u64; 4];

#[derive(Clone, Default)]
pub(in crate::router) struct Accounts(BTreeMap<Account, Totals>);

impl Accounts {
    /// Adds what a link has carried between two moments.
    pub(in crate::router) fn charge(&mut self, account: &Account, before: &Traffic, after: &Traffic) {
        let has_room = self.0.len() < MOST_ACCOUNTS || self.0.contains_key(account);
        let totals = self.0.entry(if has_room { account.clone() } else { Account::default() }).or_default();
        let columns = |traffic: &Traffic| [traffic.bytes_in, traffic.bytes_out, traffic.frames_in, traffic.frames_out];
        for ((total, before), after) in totals.iter_mut().zip(columns(before)).zip(columns(after)) {
            *total += after - before;
        }
    }

    pub(in crate::router) fn into_entries(self) -> impl Iterator<Item = (Account, Totals)> {
        self.0.into_iter()
    }
}

#[test]
fn accounts_past_the_limit_are_counted_together() {
    let mut accounts = Accounts::default();
    let (before, after) =
        (Traffic { bytes_in: 1, ..Traffic::default() }, Traffic { bytes_in: 3, ..Traffic::default() });
    for number in 0..MOST_ACCOUNTS + 5 {
        accounts.charge(&(number.to_string(), "app".into()), &before, &after);
    }
    assert_eq!(accounts.into_entries().next(), Some((Account::default(), [10, 0, 0, 0])));
}
