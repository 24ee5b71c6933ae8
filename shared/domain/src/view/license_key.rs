//! A licence key.

use schemars::JsonSchema;
use serde::Serialize;

use super::{KeyStatus, ViewContext};
use crate::grants::Grant;
use crate::ids::{CustomerId, GrantId, LicenseKeyId, ProductId, ProviderId};
use crate::licenses::KeySource;
use crate::secret::Secret;
use crate::time::Timestamp;

#[derive(Debug, Serialize, JsonSchema)]
pub struct LicenseKeyView {
    id: LicenseKeyId,
    key: Secret,
    business_id: String,
    brand_id: String,
    customer_id: CustomerId,
    product_id: ProductId,
    grant_id: GrantId,
    status: KeyStatus,
    source: KeySource,
    instances_count: u32,
    activations_limit: Option<u32>,
    expires_at: Option<String>,
    /// Set if the key's seats float.
    lease_seconds: Option<u32>,
    /// Set while the key works on perpetual fallback: the end of the last paid period.
    updates_until: Option<String>,
    payment_id: Option<ProviderId>,
    subscription_id: Option<ProviderId>,
    created_at: String,
    /// Only in webhooks of the `dodo` format.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) payload_type: Option<&'static str>,
}

impl LicenseKeyView {
    /// `None` if the grant has no key.
    pub fn new(grant: &Grant, context: ViewContext<'_>) -> Option<Self> {
        let key = grant.license_key.as_ref()?;
        Some(Self {
            id: key.id.clone(),
            key: context.reveal(&key.key),
            business_id: context.business.id.clone(),
            brand_id: context.business.brand_id.clone(),
            customer_id: grant.customer_id.clone(),
            product_id: grant.product_id.clone(),
            grant_id: grant.id.clone(),
            status: KeyStatus::of(grant, key, context.now),
            source: key.source,
            instances_count: key.activations_in_use(context.now),
            activations_limit: key.activations_limit,
            expires_at: key.expires_at.map(Timestamp::to_rfc3339_seconds),
            lease_seconds: key.lease_seconds,
            updates_until: grant.fallback_until().map(Timestamp::to_rfc3339_seconds),
            payment_id: grant.payment_id.clone(),
            subscription_id: grant.subscription_id.clone(),
            created_at: key.created_at.to_rfc3339_seconds(),
            payload_type: None,
        })
    }
}
