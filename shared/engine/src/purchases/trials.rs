//! Starting and ending trials without a card.

use bestow_domain::events::Cause;
use bestow_domain::ids::{CustomerId, ProductId, PurchaseId};
use bestow_domain::purchases::Purchase;
use bestow_domain::refusal::Refusal;

use super::change::{Draft, FollowUp};
use crate::retry::FAST_RETRY;
use crate::{Engine, Result};

impl Engine {
    /// Each customer gets one trial of each product, ever.
    pub async fn start_trial(
        &self,
        customer: &CustomerId,
        product: &ProductId,
    ) -> Result<Purchase> {
        let (customer, product) =
            (self.resolve_customer_id(customer).await?, self.product(product).await?);
        let cause = Cause::runtime("trial_started");
        let attempt = || async {
            let trial = Purchase::trial(&customer, &product, self.now())?;
            let (id, refuse) =
                (trial.id.clone(), |why: &str| Err(Refusal::WrongState(why.to_owned()).into()));
            if self.draft(&id).await?.is_some() {
                return refuse("product_code: the customer has had a trial of this product");
            }
            let (holder, now) = (self.customer(&customer).await?, self.now());
            if holder.as_ref().is_some_and(|it| it.allows(Some(&product.id), None, now)) {
                return refuse("product_code: the customer has this product already");
            }
            if holder
                .is_some_and(|it| it.overdue_products.held(now).any(|(id, _)| *id == product.id))
            {
                return refuse("product_code: the customer's payment for this product is overdue");
            }
            let state = self.commit_one(Draft::new(trial), &cause, FollowUp::Worker).await?;
            Ok(state.ok_or_else(|| Refusal::not_found("purchase", id))?.purchase)
        };
        FAST_RETRY.retry(attempt).await
    }

    /// Each finds on its customer that it is over.
    pub(crate) async fn end_trials(&self, ids: &[PurchaseId]) -> Result<()> {
        for id in ids {
            self.change_purchase(id, &Cause::runtime("trial_converted"), |_| Ok(())).await?;
        }
        Ok(())
    }
}
