//! The answer to an app that asks whether a key works.

use schemars::JsonSchema;
use serde::Serialize;

use super::Instance;
use crate::grants::RevocationReason;
use crate::ids::{EntitlementId, FeatureId, ProductId};
use crate::refusal::Refusal;
use crate::time::Timestamp;

/// Of several that apply, the first listed after `valid` is given.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ValidationCode {
    Valid,
    #[default]
    NotFound,
    WrongProduct,
    Revoked,
    PaymentOverdue,
    Expired,
    NotActivated,
    LeaseEnded,
}

impl From<RevocationReason> for ValidationCode {
    fn from(reason: RevocationReason) -> Self {
        use RevocationReason as R;
        match reason {
            R::SubscriptionOnHold => Self::PaymentOverdue,
            R::SubscriptionCancelled
            | R::SubscriptionExpired
            | R::SubscriptionPaused
            | R::Expired => Self::Expired,
            R::PlanChanged
            | R::Refund
            | R::Dispute
            | R::Manual
            | R::LicenseKeyDisabled
            | R::PlatformExternal
            | R::Transferred
            | R::Duplicate => Self::Revoked,
        }
    }
}

impl ValidationCode {
    /// For a request that is refused unless the key is valid.
    pub fn require_valid(self) -> Result<(), Refusal> {
        let forbidden = |code, message: &str| Refusal::Forbidden { code, message: message.into() };
        Err(match self {
            Self::Valid => return Ok(()),
            Self::NotFound => Refusal::UnknownKey,
            Self::WrongProduct => {
                forbidden("WRONG_PRODUCT", "product_id: the key is for another product")
            }
            Self::Revoked | Self::PaymentOverdue | Self::Expired => Refusal::InactiveKey,
            Self::NotActivated => Refusal::UnknownInstance,
            Self::LeaseEnded => forbidden(
                "LEASE_ENDED",
                "license_key_instance_id: its lease has ended; send a heartbeat first",
            ),
        })
    }
}

/// The default is the answer for a key that does not exist.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Validation {
    pub code: ValidationCode,
    pub product: Option<ProductId>,
    pub entitlement: Option<EntitlementId>,
    /// Empty unless it is valid.
    pub features: Vec<FeatureId>,
    /// When the key stops working, if that is already certain.
    pub expires_at: Option<Timestamp>,
    pub activations_used: Option<u32>,
    pub activations_limit: Option<u32>,
    /// Set while the key works on perpetual fallback.
    pub updates_until: Option<Timestamp>,
    pub lease_expires_at: Option<Timestamp>,
}

impl Validation {
    /// Also requires that the key is for this product.
    pub fn for_product(self, product: Option<&ProductId>) -> Self {
        if product.zip(self.product.as_ref()).is_some_and(|(wanted, own)| wanted != own) {
            return self.failed(ValidationCode::WrongProduct);
        }
        self
    }

    /// Also requires that the machine holds a place. `None` is one that has no activation.
    pub fn for_machine(mut self, instance: Option<&Instance>, now: Timestamp) -> Self {
        self.lease_expires_at = instance.and_then(|instance| instance.lease_expires_at);
        match instance {
            _ if self.code != ValidationCode::Valid => self,
            None => self.failed(ValidationCode::NotActivated),
            Some(instance) if instance.has_lease_ended(now) => {
                self.failed(ValidationCode::LeaseEnded)
            }
            Some(_) => self,
        }
    }

    fn failed(self, code: ValidationCode) -> Self {
        Self { code, features: Vec::new(), ..self }
    }
}
