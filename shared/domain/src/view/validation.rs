//! Whether a licence key works. Anyone who has the key can read it, so it names no person.

use schemars::JsonSchema;
use serde::Serialize;

use crate::ids::{EntitlementId, FeatureId, ProductId};
use crate::licenses::{Validation, ValidationCode};
use crate::time::Timestamp;

#[derive(Debug, Serialize, JsonSchema)]
pub struct ValidationView {
    valid: bool,
    code: ValidationCode,
    product_id: Option<ProductId>,
    entitlement_id: Option<EntitlementId>,
    /// The feature flags of the key's product. Empty unless it is valid and not on fallback.
    features: Vec<FeatureId>,
    /// When the key stops working. Null if it never does, or follows a subscription that renews.
    expires_at: Option<String>,
    activations_used: Option<u32>,
    activations_limit: Option<u32>,
    /// Set while the key works on perpetual fallback: the end of the last paid period.
    updates_until: Option<String>,
    /// Set if the activation asked about has a lease.
    lease_expires_at: Option<String>,
    server_time: String,
}

impl ValidationView {
    pub fn new(validation: Validation, now: Timestamp) -> Self {
        Self {
            valid: validation.code == ValidationCode::Valid,
            code: validation.code,
            product_id: validation.product,
            entitlement_id: validation.entitlement,
            features: validation.features,
            expires_at: validation.expires_at.map(Timestamp::to_rfc3339_seconds),
            activations_used: validation.activations_used,
            activations_limit: validation.activations_limit,
            updates_until: validation.updates_until.map(Timestamp::to_rfc3339_seconds),
            lease_expires_at: validation.lease_expires_at.map(Timestamp::to_rfc3339_seconds),
            server_time: now.to_rfc3339_seconds(),
        }
    }
}
