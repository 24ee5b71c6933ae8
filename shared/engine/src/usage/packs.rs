//! Moving packs between a customer's item and items of their own.

use std::collections::BTreeMap;

use bestow_domain::customers::Customer;
use bestow_domain::ids::LogId;
use bestow_domain::usage::{Pack, StoredPack};
use bestow_store::{Guard, Key, Order, Record, StoreError, Transaction};

use super::queue::replay;
use crate::retry::FAST_RETRY;
use crate::{Engine, Result};

/// The most that one transaction loads.
const PAGE: u16 = 80;

/// The stored packs that a change has loaded.
pub(crate) struct PackItems {
    log: LogId,
    loaded: BTreeMap<Key, Pack>,
}

impl PackItems {
    pub fn new(log: &LogId) -> Self {
        Self { log: log.clone(), loaded: BTreeMap::new() }
    }

    pub fn count(&self) -> usize {
        self.loaded.len()
    }

    /// Deletes their items, and stores up to `room` of the packs that the customer has too many of.
    pub fn write(
        mut self,
        customer: &mut Customer,
        room: usize,
        transaction: &mut Transaction,
    ) -> Result<()> {
        for pack in customer.unload_packs(room) {
            let item = StoredPack { log: self.log.clone(), pack };
            if self.loaded.remove(&item.key()).is_none_or(|read| read != item.pack) {
                transaction.put(&item, Guard::None)?;
            }
        }
        self.loaded.into_keys().for_each(|key| transaction.delete(key, Guard::None));
        Ok(())
    }
}

impl Engine {
    /// Puts those of `packs` that are stored back on the customer, who must have been read before.
    /// If their stored packs are out of date, it mends that and has the caller start again.
    pub(crate) async fn load_own_packs(
        &self,
        customer: &mut Customer,
        packs: &[Pack],
    ) -> Result<PackItems> {
        let mut items = PackItems::new(&customer.log);
        if packs.is_empty() || customer.usage.stored_packs.is_empty() {
            return Ok(items);
        }
        if customer.outdated_packs(self.now()).is_some() {
            self.load_packs(&customer.log).await?;
            return Err(StoreError::Conflict.into());
        }
        let keys: Vec<_> = packs.iter().map(|pack| Key::stored_pack(&customer.log, pack)).collect();
        for stored in self.store.get_many(keys).await?.all::<StoredPack>()? {
            items.loaded.insert(stored.key(), stored.pack.clone());
            customer.load_pack(stored.value.pack);
        }
        Ok(items)
    }

    /// Takes what has been spent off the stored packs, and tops up those that the customer has at hand.
    pub(crate) async fn load_packs(&self, log: &LogId) -> Result<()> {
        while FAST_RETRY.retry(|| self.load_page(log)).await? {}
        Ok(())
    }

    /// Returns whether there is more to load.
    async fn load_page(&self, log: &LogId) -> Result<bool> {
        let Some((stored, queue)) = self.read_queue(log).await? else { return Ok(false) };
        let (mut current, now) = (stored.value.clone(), self.now());
        queue.map(|queue| replay(&mut current, &queue)).transpose()?;
        // Another caller has often loaded them by now, and closing the queue would hold up spenders.
        if stored.packs_to_load(now).or(current.packs_to_load(now)).is_none() {
            return Ok(false);
        }
        let mut exclusive = self.exclusive(log, Some(stored)).await?;
        let group = exclusive.customer.as_ref().and_then(|it| it.packs_to_load(now));
        let Some((like, customer)) =
            group.map(|it| it.first.clone()).zip(exclusive.customer.as_mut())
        else {
            return self.abandon(exclusive).await.map(|()| false);
        };
        let key = Key::stored_pack(log, &like);
        let items =
            self.store.items_in_order::<StoredPack>(&key, Order::OldestFirst, None, PAGE).await?;
        let packs: Vec<_> = items.into_iter().map(|item| item.value.pack).collect();
        let taken = customer.load_packs(&like, &packs, packs.len() < PAGE.into(), now);
        let has_more = customer.packs_to_load(now).is_some();
        let loaded = packs.into_iter().take(taken).map(|pack| (Key::stored_pack(log, &pack), pack));
        exclusive.packs.loaded.extend(loaded);
        self.commit_exclusive(exclusive, Transaction::new(now), Vec::new()).await?;
        Ok(has_more)
    }
}
