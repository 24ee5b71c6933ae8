//! A feature's figures, in replies and events.

use schemars::JsonSchema;
use serde::Serialize;

use crate::features::FeatureKind;
use crate::ids::{ApiKeyId, CustomerId, FeatureId, SpendId};
use crate::metadata::Metadata;
use crate::time::Timestamp;
use crate::usage::{Adjustment, Amount, Balance, Override, Reason, UsageEvent, UsageEventKind};

/// The numbers are null for a flag.
#[derive(Debug, Default, Serialize, JsonSchema)]
pub struct BalanceView {
    /// All that this window has to give, with rollover and packs. Null if it is unlimited.
    pub limit: Option<u64>,
    pub unlimited: bool,
    pub used: Option<u64>,
    pub reserved: Option<u64>,
    /// Null if it is unlimited. It does not include overage.
    pub remaining: Option<u64>,
    /// The part of `used` that no allowance or pack covered.
    pub overage: Option<u64>,
    /// When the next window begins.
    pub resets_at: Option<String>,
}

impl From<&Balance> for BalanceView {
    fn from(balance: &Balance) -> Self {
        Self {
            limit: balance.limit.units(),
            unlimited: balance.limit == Amount::Unlimited,
            used: Some(balance.used),
            reserved: Some(balance.reserved),
            remaining: balance.remaining.units(),
            overage: Some(balance.overage),
            resets_at: balance.resets_at.map(Timestamp::to_rfc3339_seconds),
        }
    }
}

/// One of a customer's limits or allowances.
#[derive(Debug, Serialize, JsonSchema)]
pub struct FeatureUsageView {
    pub feature_id: FeatureId,
    pub kind: FeatureKind,
    /// What a check of one unit would say.
    pub reason: Reason,
    #[serde(flatten)]
    pub balance: BalanceView,
}

/// What an override sets: a flag, or the value of a limit or an allowance.
#[derive(Debug, Clone, Copy, Serialize, JsonSchema)]
#[serde(untagged)]
pub enum OverrideValue {
    Flag(bool),
    Amount(Amount),
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct OverrideView {
    pub feature_id: FeatureId,
    pub set: Option<OverrideValue>,
    pub add: Option<u64>,
    pub expires_at: Option<String>,
    pub note: Option<String>,
    /// The API key that made it.
    pub actor: ApiKeyId,
    pub created_at: String,
}

impl OverrideView {
    pub fn new(feature: &FeatureId, it: &Override) -> Self {
        let (set, add) = match it.adjustment {
            Adjustment::Flag(is_on) => (Some(OverrideValue::Flag(is_on)), None),
            Adjustment::Set(value) => (Some(OverrideValue::Amount(value)), None),
            Adjustment::Add(units) => (None, Some(units)),
        };
        Self {
            feature_id: feature.clone(),
            set,
            add,
            expires_at: it.expires_at.map(Timestamp::to_rfc3339_seconds),
            note: it.note.clone(),
            actor: it.actor.clone(),
            created_at: it.created_at.to_rfc3339_seconds(),
        }
    }
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct UsageEventView {
    subject_ref: CustomerId,
    feature_id: FeatureId,
    spend_id: SpendId,
    /// Those of the spend that caused it.
    units: u64,
    /// The percentage, in `usage.threshold_reached`.
    threshold: Option<u32>,
    #[serde(flatten)]
    balance: BalanceView,
    metadata: Metadata,
}

impl From<&UsageEvent> for UsageEventView {
    fn from(event: &UsageEvent) -> Self {
        Self {
            subject_ref: event.customer.clone(),
            feature_id: event.feature.clone(),
            spend_id: event.spend.clone(),
            units: event.units,
            threshold: match event.kind {
                UsageEventKind::ThresholdReached(percent) => Some(percent),
                UsageEventKind::Consumed | UsageEventKind::Exhausted => None,
            },
            balance: (&event.balance).into(),
            metadata: event.metadata.clone(),
        }
    }
}
