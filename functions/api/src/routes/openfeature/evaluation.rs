//! A check's verdict as an OpenFeature flag.

use bestow_domain::features::{FeatureKind, Offering};
use bestow_domain::time::Timestamp;
use bestow_domain::usage::{Amount, Balance, MAX_EXACT, Reason, Verdict};
use schemars::JsonSchema;
use serde::Serialize;

/// After the id of a limit or an allowance, it makes the key of what is left. Some providers drop
/// metadata.
pub const REMAINDER: &str = ".remaining";

#[derive(Serialize, JsonSchema)]
pub struct Evaluation {
    pub key: String,
    /// A boolean for a flag or an allowance. An integer for a limit or a remainder, where unlimited
    /// is 2^53 - 1.
    value: FlagValue,
    /// Always `TARGETING_MATCH`.
    reason: &'static str,
    /// `on`, `off`, `unlimited` or the number.
    variant: String,
    metadata: FlagMetadata,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
enum FlagValue {
    Boolean(bool),
    Integer(u64),
}

/// The protocol allows no null and no nesting.
#[derive(Serialize, JsonSchema)]
struct FlagMetadata {
    /// What a check of one unit would say.
    reason: Reason,
    #[serde(flatten)]
    figures: Option<Figures>,
}

#[derive(Serialize, JsonSchema)]
struct Figures {
    limit: u64,
    unlimited: bool,
    used: u64,
    reserved: u64,
    remaining: u64,
    overage: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    resets_at: Option<String>,
}

impl From<&Balance> for Figures {
    fn from(balance: &Balance) -> Self {
        Self {
            limit: balance.limit.up_to(MAX_EXACT),
            unlimited: balance.limit == Amount::Unlimited,
            used: balance.used,
            reserved: balance.reserved,
            remaining: balance.remaining.up_to(MAX_EXACT),
            overage: balance.overage,
            resets_at: balance.resets_at.map(Timestamp::to_rfc3339_seconds),
        }
    }
}

impl Evaluation {
    /// `None` for an unknown feature.
    pub fn new(offering: &Offering, verdict: &Verdict) -> Option<Self> {
        let limit = verdict.balance.as_ref().map(|balance| balance.limit);
        let limit = limit.filter(|_| offering.kind == Some(FeatureKind::Limit));
        let is_known = verdict.reason != Reason::UnknownFeature;
        is_known.then(|| Self::of(offering.feature.to_string(), limit, verdict))
    }

    /// `None` unless it is a limit or an allowance.
    pub fn remainder(offering: &Offering, verdict: &Verdict) -> Option<Self> {
        let remaining = verdict.balance.as_ref()?.remaining;
        Some(Self::of(format!("{}{REMAINDER}", offering.feature), Some(remaining), verdict))
    }

    /// Without an amount, its value is whether the check allows.
    fn of(key: String, amount: Option<Amount>, verdict: &Verdict) -> Self {
        let (value, variant) = match amount {
            Some(amount) => (FlagValue::Integer(amount.up_to(MAX_EXACT)), amount.to_string()),
            None if verdict.is_allowed() => (FlagValue::Boolean(true), "on".to_owned()),
            None => (FlagValue::Boolean(false), "off".to_owned()),
        };
        let figures = verdict.balance.as_ref().map(Figures::from);
        let metadata = FlagMetadata { reason: verdict.reason, figures };
        Self { key, value, reason: "TARGETING_MATCH", variant, metadata }
    }
}
