//! Listing and looking up entitlements and products.

use bestow_domain::catalog::{Entitlement, IntegrationType, Product};
use bestow_domain::ids::{EntitlementId, FeatureId, ProductId};
use bestow_store::records::ProductCopy;
use bestow_store::{Key, List};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{Engine, Listed, Page, Result};

#[derive(Default, Deserialize, JsonSchema)]
pub struct EntitlementFilter {
    pub integration_type: Option<IntegrationType>,
    #[serde(default)]
    pub include_deleted: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct ProductFilter {
    pub recurring: Option<bool>,
    /// No product is ever archived.
    #[serde(default)]
    pub archived: bool,
    /// Every product has the `brand_id` of the settings.
    pub brand_id: Option<String>,
}

impl Engine {
    pub async fn list_entitlements(
        &self,
        filter: &EntitlementFilter,
        page: &Page,
    ) -> Result<Listed<Entitlement>> {
        let keep = |it: &Entitlement| {
            (filter.include_deleted || it.deleted_at.is_none())
                && filter
                    .integration_type
                    .as_ref()
                    .is_none_or(|kind| it.integration.kind() == *kind)
        };
        Ok(self.store.list(&[List::Entitlements], page, keep).await?.map(|stored| stored.value))
    }

    /// Those that exist, deleted ones included, in order of id.
    pub async fn find_entitlements(&self, ids: &[EntitlementId]) -> Result<Vec<Entitlement>> {
        let keys: Vec<_> = ids.iter().map(Key::entitlement).collect();
        let found = self.store.get_many(keys).await?.all::<Entitlement>()?;
        Ok(found.into_iter().map(|stored| stored.value).collect())
    }

    /// It reads the index alone, so that the features themselves can come from the cache.
    pub async fn list_feature_ids(&self, page: &Page) -> Result<Listed<FeatureId>> {
        let Listed { items, next_cursor } = self.store.list_keys(&[List::Features], page).await?;
        Ok(Listed { items: items.iter().filter_map(Key::feature_id).collect(), next_cursor })
    }

    pub async fn list_products(&self, page: &Page) -> Result<Listed<Product>> {
        self.list_matching_products(&ProductFilter::default(), page).await
    }

    pub async fn list_matching_products(
        &self,
        filter: &ProductFilter,
        page: &Page,
    ) -> Result<Listed<Product>> {
        let is_other_brand = match &filter.brand_id {
            Some(brand) => *brand != self.business().await?.brand_id,
            None => false,
        };
        if filter.archived || is_other_brand {
            return Ok(Listed { items: Vec::new(), next_cursor: None });
        }
        let keep = |copy: &ProductCopy| {
            filter.recurring.is_none_or(|wanted| copy.product.is_recurring() == wanted)
        };
        let copies = self.store.list(&[List::Products], page, keep).await?;
        Ok(copies.map(|copy| copy.value.product))
    }

    /// The id of the product that has `id` among its provider ids, or else `id` itself.
    pub async fn resolve_product_id(&self, id: ProductId) -> Result<ProductId> {
        let copy = self.store.get::<ProductCopy>(&Key::product(&id.as_reference())).await?;
        Ok(copy.map_or(id, |copy| copy.value.product.id))
    }

    pub(crate) async fn resolve_product_filter(
        &self,
        id: Option<&ProductId>,
    ) -> Result<Option<ProductId>> {
        let Some(id) = id else { return Ok(None) };
        self.resolve_product_id(id.clone()).await.map(Some)
    }
}
