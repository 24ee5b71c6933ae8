//! The merchant's exception for one customer and feature. It outlasts changes of plan.

use serde::{Deserialize, Serialize};

use super::Amount;
use crate::catalog::MAX_UNITS;
use crate::customers::Customer;
use crate::features::{FeatureKind, Offering};
use crate::ids::{ApiKeyId, FeatureId};
use crate::is_default;
use crate::refusal::{Refusal, check_length, check_range};
use crate::time::Timestamp;

/// For one customer.
pub const MAX_OVERRIDES: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Adjustment {
    /// Gives or denies a flag.
    Flag(bool),
    /// Takes the place of a limit, or of what an allowance gives in each window.
    Set(Amount),
    Add(u64),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Override {
    pub adjustment: Adjustment,
    #[serde(default, skip_serializing_if = "is_default")]
    pub expires_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub note: Option<String>,
    pub actor: ApiKeyId,
    pub created_at: Timestamp,
}

impl Override {
    fn check(&self, kind: FeatureKind) -> Result<(), Refusal> {
        check_length("note", self.note.as_deref().unwrap_or(""), 256)?;
        if self.expires_at.is_some_and(|at| at <= self.created_at) {
            return Err(Refusal::invalid("expires_at", "must be in the future"));
        }
        match (self.adjustment, kind) {
            (Adjustment::Flag(_), FeatureKind::Flag) => Ok(()),
            (Adjustment::Flag(_), _) => {
                Err(Refusal::invalid("set", "must be a number or \"unlimited\""))
            }
            (Adjustment::Set(_), FeatureKind::Flag) => {
                Err(Refusal::invalid("set", "a flag takes only true or false"))
            }
            (Adjustment::Add(_), FeatureKind::Flag) => {
                Err(Refusal::invalid("add", "a flag takes only `set`, with true or false"))
            }
            (Adjustment::Set(value), _) => value.check("set"),
            (Adjustment::Add(units), _) => check_range("add", units, 1, MAX_UNITS).map(drop),
        }
    }
}

impl Customer {
    /// The overrides that have not ended.
    pub fn overrides(&self, now: Timestamp) -> impl Iterator<Item = (&FeatureId, &Override)> {
        self.usage.overrides.iter().filter(move |(_, it)| it.expires_at.is_none_or(|at| at > now))
    }

    pub(crate) fn adjustment(&self, feature: &FeatureId, now: Timestamp) -> Option<Adjustment> {
        self.overrides(now).find(|(id, _)| *id == feature).map(|(_, it)| it.adjustment)
    }

    pub fn set_override(&mut self, offering: &Offering, new: Override) -> Result<(), Refusal> {
        let (kind, now) = (offering.known_kind()?, new.created_at);
        new.check(kind)?;
        self.remove_override(&offering.feature, now);
        if self.usage.overrides.len() >= MAX_OVERRIDES {
            let problem = format!("a customer can have at most {MAX_OVERRIDES} overrides");
            return Err(Refusal::WrongState(problem));
        }
        if kind == FeatureKind::Allowance {
            self.set_base(&offering.base, now);
        }
        self.usage.overrides.insert(offering.feature.clone(), new);
        self.advance(now);
        Ok(())
    }

    pub fn remove_override(&mut self, feature: &FeatureId, now: Timestamp) {
        self.advance(now);
        self.usage.overrides.remove(feature);
        self.advance(now);
    }
}
