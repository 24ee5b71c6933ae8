//! Limits, allowances and packs. What a customer may use follows from their purchases and the clock,
//! and only what they have spent is stored. No job resets anything.

mod allowance;
mod amount;
mod balance;
mod check;
mod limits;
mod overrides;
mod packs;
mod queue;
mod refund;
mod schedule;
mod spend;
mod stored_packs;
mod terms;
mod windows;

use std::collections::BTreeMap;

pub use allowance::Allowance;
pub(crate) use allowance::SourceId;
pub use amount::{Amount, MAX_EXACT};
pub use balance::Balance;
pub use check::{Question, Reason, Verdict};
pub use limits::{Limit, MAX_ITEM_ID_BYTES};
pub use overrides::{Adjustment, MAX_OVERRIDES, Override};
pub use packs::{Consume, Pack};
pub use queue::{Applied, QueuePosition};
pub use refund::MAX_REFUNDS;
pub use schedule::Schedule;
use serde::{Deserialize, Serialize};
pub use spend::{
    Action, DEFAULT_RESERVATION_SECONDS, MAX_RESERVATION_SECONDS, MAX_RESERVATIONS, Outcome,
    Reservation, Spend, SpendRequest, UsageEvent, UsageEventKind,
};
pub use stored_packs::{PackGroup, StoredPack};
pub use terms::{AllowanceTerms, BaseTerms, Every, LimitTerms, MAX_ROLLOVER_WINDOWS, Rollover};

use crate::ids::FeatureId;
use crate::is_default;

/// For one customer, from all their purchases. Packs are not among them, and have no limit.
pub const MAX_ALLOWANCES: usize = 200;

/// The part of a customer that meters features.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    /// Those of their purchases, which are here while they give access, and their own for each
    /// feature that they have spent.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) allowances: Vec<Allowance>,
    #[serde(skip_serializing_if = "is_default")]
    holds: Vec<spend::Hold>,
    /// With how many purchases give each.
    #[serde(skip_serializing_if = "is_default")]
    limits: Vec<(Limit, u32)>,
    /// How many items are counted against each limit.
    #[serde(skip_serializing_if = "is_default")]
    counts: BTreeMap<FeatureId, u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub overrides: BTreeMap<FeatureId, Override>,
    #[serde(skip_serializing_if = "is_default")]
    pub stored_packs: Vec<PackGroup>,
    /// Set while spends go through the customer's queue. Nothing else may then change what they
    /// can spend.
    #[serde(skip_serializing_if = "is_default")]
    pub queue: Option<QueuePosition>,
}

impl Usage {
    /// Leaves what purchases have given, which moves with them.
    pub fn erase(&mut self) {
        self.allowances.retain(|allowance| allowance.source.purchase.is_some());
        (self.holds, self.counts, self.overrides) = Default::default();
    }
}
