//! Registering the flags that were stored before features were.

use bestow_domain::catalog::Entitlement;
use bestow_domain::ids::FeatureId;
use bestow_domain::migrations::Migration;
use bestow_domain::registry::Registry;
use bestow_store::{List, Order, Page, Record, Transaction};

use crate::{Engine, Result};

fn live_flag(entitlement: &Entitlement) -> Option<&FeatureId> {
    entitlement.integration.feature().filter(|_| entitlement.deleted_at.is_none())
}

impl Engine {
    pub(super) async fn list_features(&self, page: &Page) -> Result<Option<String>> {
        let is_flag = |it: &Entitlement| live_flag(it).is_some();
        let flags = self.store.list(&[List::Entitlements], page, is_flag).await?;
        let named = flags.items.iter().filter_map(|flag| live_flag(flag)).collect();
        let mut stored = self.read_registry(named).await?;
        let mut transaction = Transaction::new(self.now());
        for flag in &flags.items {
            // A flag that is edited or deleted meanwhile must not be registered as it was.
            transaction.check(flag.key(), flag.guard());
            self.register_flag(&mut stored.registry, flag);
        }
        stored.write_features(&mut transaction)?;
        self.store.commit(transaction).await?;
        Ok(flags.next_cursor)
    }

    /// Adds the flags of these features that the migration has yet to reach, so that a limit or an
    /// allowance cannot take the id of one.
    pub(crate) async fn add_unlisted_flags(
        &self,
        registry: &mut Registry,
        features: &[&FeatureId],
    ) -> Result<()> {
        if features.is_empty() || !self.is_migrating(Migration::ListFeatures).await? {
            return Ok(());
        }
        let is_named = |it: &Entitlement| live_flag(it).is_some_and(|id| features.contains(&id));
        let first = Page::new(Order::OldestFirst, 100);
        let mut page = first.clone();
        loop {
            let flags = self.store.list(&[List::Entitlements], &page, is_named).await?;
            flags.items.iter().for_each(|flag| self.register_flag(registry, flag));
            match flags.next_cursor.and_then(|cursor| first.clone().resume(Some(&cursor))) {
                Some(next) => page = next,
                None => return Ok(()),
            }
        }
    }

    fn register_flag(&self, registry: &mut Registry, flag: &Entitlement) {
        if let Err(refusal) = registry.save_entitlement(None, flag, self.now()) {
            tracing::error!(%refusal, entitlement = %flag.id, "cannot register a flag");
        }
    }
}
