//! Keeping the items that lead to a purchase, from its address or its checkout, in step with it.

use std::collections::BTreeMap;

use bestow_domain::purchases::Purchase;
use bestow_store::records::{AddressEntry, CheckoutLookup};
use bestow_store::{Guard, Key, Record, Transaction};

use crate::Result;

#[derive(Default)]
pub(super) struct LookupWrites {
    removed: Vec<Key>,
    entries: Vec<AddressEntry>,
    /// By key, since a transaction may not write one item twice.
    checkouts: BTreeMap<Key, CheckoutLookup>,
}

impl LookupWrites {
    /// Takes each purchase as it was read, and as it is now.
    pub fn new<'a>(changes: impl Iterator<Item = (Option<&'a Purchase>, &'a Purchase)>) -> Self {
        let mut writes = Self::default();
        for (before, after) in changes {
            let (old, new) = (before.and_then(AddressEntry::of), AddressEntry::of(after));
            if old != new {
                writes.removed.extend(old.map(|entry| entry.key()));
                writes.entries.extend(new);
            }
            // An old one is left: it opens nothing, and may by now lead to another purchase.
            let new = CheckoutLookup::of(after);
            if before.and_then(CheckoutLookup::of) != new {
                writes.checkouts.extend(new.map(|lookup| (lookup.key(), lookup)));
            }
        }
        writes
    }

    pub fn count(&self) -> usize {
        self.removed.len() + self.entries.len() + self.checkouts.len()
    }

    pub fn write(self, transaction: &mut Transaction) -> Result<()> {
        self.removed.into_iter().for_each(|key| transaction.delete(key, Guard::None));
        for entry in &self.entries {
            transaction.put(entry, Guard::None)?;
        }
        for lookup in self.checkouts.values() {
            transaction.put(lookup, Guard::None)?;
        }
        Ok(())
    }
}
