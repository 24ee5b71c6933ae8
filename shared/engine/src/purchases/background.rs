//! A purchase's due work: timers, seats still to fill, and look-ups still to make.

use crate::purchases::change::FollowUp;
use crate::retry::FAST_RETRY;
use crate::{Engine, Result};
use bestow_domain::events::Cause;
use bestow_domain::ids::PurchaseId;
use bestow_domain::purchases::{Purchase, PurchaseState};
use std::time::Instant;

impl Engine {
    /// Reconciles a purchase until it is finished or `stop_by` passes; its due time covers the rest.
    pub async fn process_purchase(&self, id: &PurchaseId, stop_by: Instant) -> Result<()> {
        let step = || async {
            let Some(draft) = self.draft(id).await? else { return Ok(None) };
            let cause = draft.state.purchase.unfinished.clone().unwrap_or_else(Cause::timer);
            self.commit_one(draft, &cause, FollowUp::Caller).await
        };
        while Instant::now() < stop_by {
            let Some(state) = FAST_RETRY.retry(step).await? else { break };
            let purchase = state.purchase;
            if purchase.unfinished.is_some() {
                continue;
            }
            if let Some(provider) =
                purchase.origin.provider().filter(|_| purchase.inquiry.is_ready(self.now()))
            {
                self.run_lookups(vec![purchase.id], &Cause::provider(provider)).await?;
            }
            break;
        }
        Ok(())
    }

    /// Records what a worker has done. An unfinished change carries on under its own cause.
    pub(crate) async fn note_on_purchase<T>(
        &self,
        id: &PurchaseId,
        note: impl Fn(&mut Purchase) -> T,
    ) -> Result<Option<(PurchaseState, T)>> {
        let attempt = || async {
            let Some(mut draft) = self.draft(id).await? else { return Ok(None) };
            let output = note(&mut draft.state.purchase);
            let cause = draft.state.purchase.unfinished.clone().unwrap_or_else(Cause::timer);
            let state = self.commit_one(draft, &cause, FollowUp::Worker).await?;
            Ok(state.map(|state| (state, output)))
        };
        FAST_RETRY.retry(attempt).await
    }
}
