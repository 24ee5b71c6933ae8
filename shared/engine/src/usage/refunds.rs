//! Giving back units of a spend.

use std::collections::BTreeSet;

use bestow_domain::catalog::MAX_UNITS;
use bestow_domain::customers::Customer;
use bestow_domain::ids::{FeatureId, LogId, PurchaseId, SpendId, derived_token};
use bestow_domain::purchases::Purchase;
use bestow_domain::refusal::{Refusal, check_range};
use bestow_domain::usage::{Balance, Outcome, Pack, Spend};
use bestow_store::{Key, Record, StoreError, Transaction};

use crate::retry::FAST_RETRY;
use crate::{Engine, Result};

pub struct Refunded {
    pub feature: FeatureId,
    pub units: u64,
    /// With the spend's earlier refunds.
    pub total: u64,
    pub balance: Balance,
}

impl Engine {
    /// Gives back `units`, or all that is left. A repeat has the same `idempotency_key`, or without one
    /// the same `units`, and gives nothing more. A whole refund of an open reservation releases it.
    pub async fn refund_spend(
        &self,
        id: &SpendId,
        units: Option<u64>,
        idempotency_key: Option<&str>,
    ) -> Result<Refunded> {
        units.map(|units| check_range("units", units, 1, MAX_UNITS)).transpose()?;
        let spend = self.find_spend(id).await?;
        let settlement = spend.reservation.is_some().then(|| spend.settlement_token());
        let Spend { log, mut token, units: reserved, .. } = spend;
        if let Some(settlement) = settlement {
            token = settlement;
            let is_settled = self
                .queued_outcome(&log, &token)
                .await?
                .is_some_and(|it| matches!(it, Outcome::Spend(it) if it.units > 0))
                || self
                    .store
                    .get::<Spend>(&Key::spend(&token))
                    .await?
                    .is_some_and(|it| it.units > 0);
            if !is_settled && units.is_some_and(|units| units != reserved) {
                let problem = "units: nothing of the reservation has been taken; settle it with what was used";
                return Err(Refusal::WrongState(problem.to_owned()).into());
            }
            if !is_settled {
                let Spend { feature, balance, .. } = self.settle(id, Some(0)).await?;
                return Ok(Refunded { feature, units: reserved, total: reserved, balance });
            }
        }
        let key = idempotency_key.map(|key| derived_token(&["refund", key]));
        FAST_RETRY.retry(|| self.try_refund(&log, &token, (key.as_deref(), units))).await
    }

    async fn try_refund(
        &self,
        log: &LogId,
        token: &str,
        request: (Option<&str>, Option<u64>),
    ) -> Result<Refunded> {
        let mut exclusive = self.read_exclusive(log).await?;
        let stored = self.store.get::<Spend>(&Key::spend(token)).await?;
        let (mut stored, customer) =
            stored.zip(exclusive.customer.as_mut()).ok_or(StoreError::Conflict)?;
        let base = self.offering(&stored.feature).await?.base;
        let mut transaction = Transaction::new(self.now());
        let packs = self.standing_packs(&stored, customer, &mut transaction).await?;
        exclusive.packs = self.load_own_packs(customer, &packs).await?;

        let (units, balance) =
            match customer.refund(&mut stored.value, request, (&base, &packs), transaction.now()) {
                Ok(refunded) => refunded,
                Err(refusal) => return self.abandon(exclusive).await.and(Err(refusal.into())),
            };
        transaction.put(&stored.value, stored.guard())?;
        self.commit_exclusive(exclusive, transaction, Vec::new()).await?;
        Ok(Refunded { units, total: stored.refunded(), feature: stored.value.feature, balance })
    }

    /// The spend's packs that the customer no longer has at hand, and that their purchases still give.
    /// The transaction fails if one of those changes meanwhile.
    async fn standing_packs(
        &self,
        spend: &Spend,
        customer: &Customer,
        transaction: &mut Transaction,
    ) -> Result<Vec<Pack>> {
        let is_at_hand = |id: &PurchaseId, line| {
            customer.packs.iter().any(|it| it.purchase == *id && it.line == line)
        };
        let gone = spend.packs().filter(|&(id, line)| !is_at_hand(id, line));
        let keys: BTreeSet<_> = gone.map(|(id, _)| Key::purchase(id)).collect();
        let mut packs = Vec::new();
        for purchase in self.store.get_many(keys).await?.all::<Purchase>()? {
            if purchase.customer.as_ref().is_some_and(|id| LogId::of_customer(id) == customer.log) {
                transaction.check(purchase.key(), purchase.guard());
                packs.extend(purchase.live_packs(transaction.now()));
            }
        }
        Ok(packs)
    }
}
