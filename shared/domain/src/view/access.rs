//! All that a customer has access to.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::Serialize;

use super::{FeatureUsageView, OverrideView};
use crate::customers::Customer;
use crate::features::{DefaultProduct, Offering};
use crate::ids::{CustomerId, EntitlementId, FeatureId, ProductId};
use crate::time::Timestamp;
use crate::usage::Reason;

#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "AccessOut")]
pub struct AccessView {
    pub subject_ref: CustomerId,
    /// Whether they have bought anything. The default product does not count.
    pub allowed: bool,
    pub products: Vec<HeldProductView>,
    /// The default product, while it applies.
    pub default_product: Option<ProductId>,
    /// The flags.
    pub features: Vec<FeatureId>,
    pub entitlements: Vec<EntitlementId>,
    /// In packs that top up no feature.
    pub usage_remaining: u64,
    pub usage: Vec<FeatureUsageView>,
    pub overrides: Vec<OverrideView>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct HeldProductView {
    pub product_code: ProductId,
    /// Set if access is already certain to end then.
    pub expires_at: Option<String>,
    pub usage_remaining: Option<u64>,
}

impl AccessView {
    /// `offerings` are those of [`Customer::metered_features`].
    pub fn with_catalog(
        id: CustomerId,
        mut customer: Customer,
        (default, offerings): (&DefaultProduct, &[Offering]),
        now: Timestamp,
    ) -> Self {
        let usage = offerings.iter().filter_map(|offering| {
            let verdict = customer.check_feature(offering, 1, now);
            let balance =
                verdict.balance.filter(|it| verdict.reason != Reason::NotInPlan || it.used > 0)?;
            Some(FeatureUsageView {
                feature_id: offering.feature.clone(),
                kind: offering.kind?,
                reason: verdict.reason,
                balance: (&balance).into(),
            })
        });
        Self {
            usage: usage.collect(),
            default_product: default.id().filter(|_| !customer.has_plan(now)).cloned(),
            features: customer.flags(default, now).into_iter().collect(),
            ..Self::new(id, Some(customer), now)
        }
    }

    /// Without what needs the catalog. `customer` is `None` for an id that has never had anything.
    pub fn new(id: CustomerId, customer: Option<Customer>, now: Timestamp) -> Self {
        let customer = customer.unwrap_or_else(|| Customer::of(&id));
        let view =
            |product: &ProductId, until: Option<Timestamp>, usage_remaining| HeldProductView {
                product_code: product.clone(),
                expires_at: until.map(Timestamp::to_rfc3339_seconds),
                usage_remaining,
            };
        let products = customer.products.held(now).map(|(id, until)| view(id, until, None));
        let pack_products: BTreeSet<_> =
            customer.live_packs(now).map(|pack| &pack.product).collect();
        let packs = pack_products.into_iter().filter_map(|product| {
            let packs = customer.packs.iter().filter(|pack| pack.product == *product);
            let stored =
                customer.usage.stored_packs.iter().filter(|it| it.first.product == *product);
            let ends = packs.map(|pack| pack.rank().0).chain(stored.map(|it| it.last_expiry));
            // The product has an end only if each of its packs has one.
            let until = ends.max().filter(|&end| end < Timestamp::MAX);
            let units = customer.usage_remaining(Some(product), now);
            (units > 0).then(|| view(product, until, Some(units)))
        });
        Self {
            subject_ref: id,
            allowed: customer.allows(None, None, now),
            products: products.chain(packs).collect(),
            default_product: None,
            features: customer.flags(&DefaultProduct::default(), now).into_iter().collect(),
            entitlements: customer.entitlements.held(now).map(|(id, _)| id.clone()).collect(),
            usage_remaining: customer.usage_remaining(None, now),
            usage: Vec::new(),
            overrides: customer.overrides(now).map(|(id, it)| OverrideView::new(id, it)).collect(),
        }
    }
}
