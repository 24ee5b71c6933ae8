//! A trial without a card: a gift that ends by the clock, or when its customer pays.

use super::Purchase;
use crate::catalog::Product;
use crate::customers::{Customer, Trial};
use crate::ids::{CustomerId, fingerprint};
use crate::metadata::Metadata;
use crate::refusal::Refusal;
use crate::time::{Timestamp, days};

impl Purchase {
    /// Its id follows from the customer and the product, so there can be only one.
    pub fn trial(id: &CustomerId, product: &Product, now: Timestamp) -> Result<Self, Refusal> {
        let problem = || format!("the product {} has no trial_days", product.id);
        let length =
            product.trial_days.ok_or_else(|| Refusal::invalid("product_code", problem()))?;
        let seed = fingerprint(&["trial", id.as_str(), product.id.as_str()]);
        let gift = Self::gift(seed, id.clone(), &product.id, 1, Metadata::default(), now);
        Ok(Self { trial_ends_at: Some(now.plus(days(length))), ..gift })
    }

    pub(super) fn take_back_trial(&mut self, customer: &mut Customer, now: Timestamp) {
        if customer.trials.remove(&self.id).is_some_and(|trial| trial.is_over) {
            self.trial_ends_at = self.trial_ends_at.min(Some(now));
        }
    }

    /// A trial notes itself on its customer. Any other purchase that has just begun ends the trial
    /// of its own product, and a subscription to a plan ends that of every plan.
    pub(super) fn update_trials(
        &self,
        customer: &mut Customer,
        is_new_holder: bool,
        now: Timestamp,
    ) {
        for line in self.live_lines(now) {
            let (product, is_plan) = (line.product.clone(), line.plan.is_plan());
            if self.trial_ends_at.is_some() {
                customer.trials.insert(self.id.clone(), Trial { product, is_plan, is_over: false });
            } else if is_new_holder || line.progress.started_at == Some(now) {
                for trial in customer.trials.values_mut() {
                    let replaces = is_plan && trial.is_plan && self.is_recurring();
                    trial.is_over |= replaces || trial.product == product;
                }
            }
        }
    }
}
