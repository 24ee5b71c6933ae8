//! Reading and writing the features and the default product, along with what changes them.

use bestow_domain::catalog::{Catalog, Entitlement, Product};
use bestow_domain::features::{DefaultProduct, Feature};
use bestow_domain::ids::{EntitlementId, FeatureId};
use bestow_domain::registry::Registry;
use bestow_store::{Found, Guard, Key, Transaction};

use crate::{Engine, Result};

/// A registry, and the items that it was read from.
pub(crate) struct StoredRegistry {
    pub registry: Registry,
    found: Found,
}

impl StoredRegistry {
    /// Writes the features that have changed, and guards the others.
    pub fn write_features(&self, transaction: &mut Transaction) -> Result<()> {
        for (id, feature) in &self.registry.features {
            let stored = self.found.get::<Feature>(&Key::feature(id))?;
            let guard = Guard::as_read(stored.as_ref());
            if stored.is_some_and(|stored| stored.value == *feature) {
                transaction.check(Key::feature(id), guard);
            } else {
                transaction.put(feature, guard)?;
            }
        }
        Ok(())
    }

    fn write_default(&self, transaction: &mut Transaction) -> Result<()> {
        let stored = self.found.get::<DefaultProduct>(&Key::default_product())?;
        transaction.put(&self.registry.default, Guard::as_read(stored.as_ref()))?;
        Ok(())
    }
}

impl Engine {
    pub(crate) async fn read_registry(&self, features: Vec<&FeatureId>) -> Result<StoredRegistry> {
        let keys: Vec<_> =
            features.into_iter().map(Key::feature).chain([Key::default_product()]).collect();
        let found = self.store.get_many(keys).await?;
        let features = found.all::<Feature>()?.into_iter().map(|it| (it.id.clone(), it.value));
        let default = found.get::<DefaultProduct>(&Key::default_product())?;
        let default = default.map(|stored| stored.value).unwrap_or_default();
        Ok(StoredRegistry { registry: Registry { features: features.collect(), default }, found })
    }

    /// A catalog of these entitlements, deleted ones included.
    pub(super) async fn catalog_of(&self, ids: &[EntitlementId]) -> Result<Catalog> {
        let found = self.find_entitlements(ids).await?.into_iter().map(|it| (it.id.clone(), it));
        Ok(Catalog { entitlements: found.collect(), ..Catalog::default() })
    }

    /// Adds to `transaction` what saving an entitlement does to the registry.
    pub(super) async fn register_entitlement(
        &self,
        transaction: &mut Transaction,
        before: Option<&Entitlement>,
        saved: &Entitlement,
    ) -> Result<()> {
        let named = before.into_iter().chain([saved]).filter_map(|it| it.integration.feature_id());
        let named: Vec<_> = named.collect();
        if named.is_empty() && before.is_none_or(|old| old.deleted_at.is_none()) {
            return Ok(());
        }
        let mut stored = self.read_registry(named).await?;
        let metered = Vec::from_iter(saved.integration.metered_feature());
        self.add_unlisted_flags(&mut stored.registry, &metered).await?;
        stored.registry.save_entitlement(before, saved, transaction.now())?;
        stored.write_features(transaction)?;
        // Even if it is unchanged: a product that is becoming the default may have read `before`,
        // and must then lose its guard. No product can have read an entitlement that is new.
        if before.is_some() {
            stored.write_default(transaction)?;
        }
        Ok(())
    }

    /// Adds to `transaction` what saving a product does to the registry.
    pub(super) async fn register_product(
        &self,
        transaction: &mut Transaction,
        before: Option<&Product>,
        saved: &Product,
    ) -> Result<()> {
        let versions = || before.into_iter().chain([saved]);
        let named: Vec<_> = versions().filter_map(|it| it.feature.as_ref()).collect();
        let changes_default = versions().any(|it| it.is_default);
        if named.is_empty() && !changes_default && saved.values.is_empty() {
            return Ok(());
        }
        // In this order, so that an edit of an entitlement is either read or fails the guard.
        let mut stored = self.read_registry(named).await?;
        let catalog = self.catalog_of(&saved.entitlements).await?;
        self.add_unlisted_flags(&mut stored.registry, &Vec::from_iter(&saved.feature)).await?;
        stored.registry.save_product(before, saved, &catalog, transaction.now())?;
        stored.write_features(transaction)?;
        if changes_default {
            stored.write_default(transaction)?;
        }
        Ok(())
    }
}
