//! One entitlement given to one customer by one purchase.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::catalog::IntegrationType;
use crate::files::FileSet;
use crate::ids::{CustomerId, EntitlementId, FeatureId, GrantId, ProductId, ProviderId, SeatId};
use crate::is_default;
use crate::licenses::LicenseKey;
use crate::metadata::Metadata;
use crate::platforms::{Account, Claim, Flow, Target};
use crate::secret::Secret;
use crate::time::Timestamp;

/// A grant only moves down this list, so it emits each event type at most once.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum GrantStatus {
    #[serde(alias = "Pending")]
    Pending,
    #[serde(alias = "Delivered")]
    Delivered,
    #[serde(alias = "Failed")]
    Failed,
    #[serde(alias = "Revoked")]
    Revoked,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RevocationReason {
    SubscriptionCancelled,
    SubscriptionOnHold,
    SubscriptionPaused,
    SubscriptionExpired,
    PlanChanged,
    Refund,
    Dispute,
    Expired,
    Manual,
    LicenseKeyDisabled,
    PlatformExternal,
    Transferred,
    Duplicate,
}

impl RevocationReason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::SubscriptionCancelled => "subscription_cancelled",
            Self::SubscriptionOnHold => "subscription_on_hold",
            Self::SubscriptionPaused => "subscription_paused",
            Self::SubscriptionExpired => "subscription_expired",
            Self::PlanChanged => "plan_changed",
            Self::Refund => "refund",
            Self::Dispute => "dispute",
            Self::Expired => "expired",
            Self::Manual => "manual",
            Self::LicenseKeyDisabled => "license_key_disabled",
            Self::PlatformExternal => "platform_external",
            Self::Transferred => "transferred",
            Self::Duplicate => "duplicate",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub id: GrantId,
    pub entitlement_id: EntitlementId,
    pub customer_id: CustomerId,
    pub product_id: ProductId,
    pub integration_type: IntegrationType,
    pub status: GrantStatus,
    #[serde(default, skip_serializing_if = "is_default")]
    pub payment_id: Option<ProviderId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub subscription_id: Option<ProviderId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub previous_grant_id: Option<GrantId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub license_key: Option<LicenseKey>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub feature: Option<FeatureId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub files: Option<FileSet>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub flow: Option<Flow>,
    /// While set, the buyer can connect an account until this time.
    #[serde(default, skip_serializing_if = "is_default")]
    pub consent_until: Option<Timestamp>,
    /// The platform's own invitation.
    #[serde(default, skip_serializing_if = "is_default")]
    pub access_url: Option<Secret>,
    /// The code and message of what has failed it, or is keeping it waiting.
    #[serde(default, skip_serializing_if = "is_default")]
    pub error: Option<(String, String)>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub failed_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub metadata: Metadata,
    pub created_at: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub delivered_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub revoked: Option<(Timestamp, RevocationReason)>,
}

impl Grant {
    pub fn is_live(&self) -> bool {
        matches!(self.status, GrantStatus::Pending | GrantStatus::Delivered)
    }

    /// Whether it gives a flag, a limit or an allowance, and so nothing for the buyer to collect.
    pub fn is_feature(&self) -> bool {
        self.feature.is_some()
            || matches!(self.integration_type, IntegrationType::Limit | IntegrationType::Allowance)
    }

    /// Whether it was delivered, and its platform has reported a problem since.
    pub fn is_interrupted(&self) -> bool {
        self.status == GrantStatus::Delivered && self.error.is_some()
    }

    /// If the grant has ended and its key still works, on perpetual fallback: the end of its updates.
    pub fn fallback_until(&self) -> Option<Timestamp> {
        self.license_key.as_ref()?.fallback_until
    }

    pub(crate) fn set_fallback(&mut self, until: Option<Timestamp>) {
        if let Some(key) = &mut self.license_key {
            key.fallback_until = until;
        }
    }

    pub(crate) fn deliver(&mut self, now: Timestamp) {
        (self.status, self.delivered_at) = (GrantStatus::Delivered, Some(now));
    }

    pub(crate) fn fail(&mut self, now: Timestamp) {
        (self.status, self.failed_at, self.consent_until) = (GrantStatus::Failed, Some(now), None);
    }

    pub(crate) fn revoke(&mut self, reason: RevocationReason, now: Timestamp) {
        (self.status, self.revoked) = (GrantStatus::Revoked, Some((now, reason)));
        (self.consent_until, self.access_url, self.error) = (None, None, None);
    }

    pub fn updated_at(&self) -> Timestamp {
        self.revoked
            .map(|(at, _)| at)
            .or(self.delivered_at)
            .or(self.failed_at)
            .unwrap_or(self.created_at)
    }
}

/// A place in a purchase that one grant fills at a time. It outlives its grants, which is how a
/// restored grant gets the same key and activations.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    pub id: SeatId,
    /// Counts from 0 among the purchase's seats of the same entitlement.
    pub index: u32,
    /// How many changes of the purchase have written this seat. See `Purchase::seat_edits`.
    pub edits: u64,
    /// Set by the merchant's revoke or by drift, and lifted by a regrant.
    #[serde(default, skip_serializing_if = "is_default")]
    pub block: Option<RevocationReason>,
    /// The newest grant.
    pub grant: Grant,
    /// What its grant gives on a platform, whatever the entitlement has been edited to since.
    #[serde(default, skip_serializing_if = "is_default")]
    pub target: Option<Target>,
    /// Kept when a grant ends, so that the next needs no second consent.
    #[serde(default, skip_serializing_if = "is_default")]
    pub account: Option<Account>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub claims: Vec<Claim>,
    /// Its grant is revoked and the next is yet to be issued. Its claims are kept meanwhile.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_between_grants: bool,
    /// The buyer has reclaimed lost access, and their account is not back in yet. They cannot switch
    /// accounts meanwhile, since that would get them round a ban.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_reclaiming: bool,
    /// The expiry for which `license_key.expired` has been logged.
    #[serde(default, skip_serializing_if = "is_default")]
    pub logged_expiry: Option<Timestamp>,
    /// What the reconcile under way is to do with the grant.
    #[serde(skip)]
    pub verdict: Option<Verdict>,
}

impl Seat {
    /// Whether the merchant has something to do: supply a key, or mend what failed.
    pub fn needs_attention(&self) -> bool {
        let grant = &self.grant;
        let awaits_key = grant.status == GrantStatus::Pending
            && grant.integration_type == IntegrationType::LicenseKey;
        awaits_key || (grant.error.is_some() && self.block.is_none())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Delivered,
    Failed,
    Regrant,
}
