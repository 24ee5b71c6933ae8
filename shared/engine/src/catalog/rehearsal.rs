//! What saving a whole catalog would do to the features and the default product.

use std::collections::BTreeMap;

use bestow_domain::catalog::{Entitlement, Product};
use bestow_domain::ids::{EntitlementId, ProductId};
use bestow_domain::refusal::Refusal;
use bestow_domain::registry::Registry;
use bestow_store::Key;
use bestow_store::records::ProductCopy;

use crate::{Engine, Result};

type Refusals<Id> = BTreeMap<Id, Refusal>;

/// Keeps what `save` does only if it is not refused.
fn attempt(
    registry: &mut Registry,
    save: impl FnOnce(&mut Registry) -> Result<(), Refusal>,
) -> Option<Refusal> {
    let mut changed = registry.clone();
    save(&mut changed).map(|()| *registry = changed).err()
}

impl Engine {
    /// Which of these the features and the default product would refuse. The entitlements are taken
    /// in their order, then the products, with the present default and then the next one last.
    pub async fn rehearse_catalog(
        &self,
        entitlements: &[Entitlement],
        products: &[Product],
    ) -> Result<(Refusals<EntitlementId>, Refusals<ProductId>)> {
        let given = products.iter().flat_map(|product| &product.entitlements);
        let ids: Vec<_> = entitlements.iter().map(|it| &it.id).chain(given).cloned().collect();
        let keys: Vec<_> = products.iter().map(|it| Key::product(&it.id.as_reference())).collect();
        let mut catalog = self.catalog_of(&ids).await?;
        let copies = self.store.get_many(keys).await?.all::<ProductCopy>()?;
        let stored: BTreeMap<_, _> =
            copies.iter().map(|it| (&it.product.id, &it.product)).collect();

        let integrations = entitlements.iter().chain(catalog.entitlements.values());
        let packs = products.iter().chain(stored.values().copied());
        let named = integrations.filter_map(|it| it.integration.feature_id());
        let named = named.chain(packs.filter_map(|it| it.feature.as_ref())).collect();
        let metered = entitlements.iter().filter_map(|it| it.integration.metered_feature());
        let metered: Vec<_> =
            metered.chain(products.iter().filter_map(|it| it.feature.as_ref())).collect();
        let mut registry = self.read_registry(named).await?.registry;
        self.add_unlisted_flags(&mut registry, &metered).await?;

        let (now, mut of_entitlements, mut of_products) =
            (self.now(), Refusals::new(), Refusals::new());
        for saved in entitlements {
            let before = catalog.entitlements.insert(saved.id.clone(), saved.clone());
            let refusal =
                attempt(&mut registry, |it| it.save_entitlement(before.as_ref(), saved, now));
            of_entitlements.extend(refusal.map(|refusal| (saved.id.clone(), refusal)));
        }
        let mut products: Vec<_> = products.iter().collect();
        let present = registry.default.id().cloned();
        // Of two that would be the default, the present one stays.
        products
            .sort_by_key(|it| (it.is_default, it.is_default != (present.as_ref() == Some(&it.id))));
        for saved in products {
            let before = stored.get(&saved.id).copied();
            let refusal =
                attempt(&mut registry, |it| it.save_product(before, saved, &catalog, now));
            of_products.extend(refusal.map(|refusal| (saved.id.clone(), refusal)));
        }
        Ok((of_entitlements, of_products))
    }
}
