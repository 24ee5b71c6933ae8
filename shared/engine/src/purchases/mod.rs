//! What a merchant can do to a purchase.

mod background;
mod buyer;
pub(crate) mod change;
mod list;
mod lookup_items;

use bestow_domain::customers::Customer;
use bestow_domain::events::Cause;
use bestow_domain::ids::{ApiKeyId, CustomerId, ProductId, PurchaseId};
use bestow_domain::metadata::Metadata;
use bestow_domain::purchases::{MAX_SEATS, Purchase};
use bestow_domain::refusal::{Refusal, check_range};
use bestow_domain::view::PurchaseView;
use bestow_store::Key;
pub use buyer::CheckoutPage;
pub use list::PurchaseFilter;

use crate::purchases::change::{Draft, FollowUp, customer_key};
use crate::retry::FAST_RETRY;
use crate::{Engine, Result};

impl Engine {
    pub async fn purchase(&self, id: &PurchaseId) -> Result<Purchase> {
        let stored = self.store.get::<Purchase>(&Key::purchase(id)).await?;
        Ok(stored.ok_or_else(|| Refusal::not_found("purchase", id))?.value)
    }

    /// Reads the holders of any packs, who have their balances.
    pub async fn view_purchases(&self, purchases: &[Purchase]) -> Result<Vec<PurchaseView>> {
        let has_pack =
            |purchase: &&Purchase| purchase.lines.iter().any(|line| line.plan.units.is_some());
        let holders: Vec<_> = purchases
            .iter()
            .filter(has_pack)
            .flat_map(|purchase| &purchase.customer)
            .map(customer_key)
            .collect();
        let found = self.store.get_many(holders).await?;
        let view = |purchase: &Purchase| {
            let holder = purchase
                .customer
                .as_ref()
                .map(|id| found.get::<Customer>(&customer_key(id)))
                .transpose()?;
            Ok(PurchaseView::new(purchase, holder.flatten().as_deref(), self.now()))
        };
        purchases.iter().map(view).collect()
    }

    /// The same `seed` always names the same gift, so a repeated request gives nothing twice.
    pub async fn gift(
        &self,
        seed: &str,
        customer: &CustomerId,
        (product, quantity): (&ProductId, u32),
        metadata: &Metadata,
        actor: &ApiKeyId,
    ) -> Result<Purchase> {
        check_range("quantity", quantity, 1, MAX_SEATS)?;
        metadata.check()?;
        let (product, cause) =
            (self.product(product).await?, Cause::merchant(actor, "manual_grant"));
        let attempt = || async {
            let gift = Purchase::gift(
                seed.to_owned(),
                customer.clone(),
                &product.id,
                quantity,
                metadata.clone(),
                self.now(),
            );
            let id = gift.id.clone();
            let draft = self.draft(&id).await?.unwrap_or_else(|| Draft::new(gift));
            let state = self.commit_one(draft, &cause, FollowUp::Worker).await?;
            Ok(state.ok_or_else(|| Refusal::not_found("purchase", id))?.purchase)
        };
        FAST_RETRY.retry(attempt).await
    }

    pub(crate) async fn command(
        &self,
        id: &PurchaseId,
        cause: Cause,
        edit: impl Fn(&mut Purchase) -> Result<(), Refusal>,
    ) -> Result<Purchase> {
        let state = self.change_purchase(id, &cause, |state| edit(&mut state.purchase)).await?;
        Ok(state.ok_or_else(|| Refusal::not_found("purchase", id))?.purchase)
    }

    pub async fn revoke_purchase(&self, id: &PurchaseId, actor: &ApiKeyId) -> Result<Purchase> {
        self.command(id, Cause::merchant(actor, "manual_revoke"), |purchase| {
            purchase.check_not_replaced()?;
            purchase.revoke(self.now());
            Ok(())
        })
        .await
    }

    pub async fn regrant_purchase(&self, id: &PurchaseId, actor: &ApiKeyId) -> Result<Purchase> {
        self.command(id, Cause::merchant(actor, "manual_grant"), Purchase::regrant).await
    }

    pub async fn dismiss_attention(&self, id: &PurchaseId, actor: &ApiKeyId) -> Result<Purchase> {
        let cause = Cause::merchant(actor, "attention_dismissed");
        self.command(id, cause, |purchase| purchase.dismiss_attention(self.now())).await
    }

    pub async fn transfer_purchase(
        &self,
        id: &PurchaseId,
        to: &CustomerId,
        actor: &ApiKeyId,
    ) -> Result<Purchase> {
        self.command(id, Cause::merchant(actor, "transferred"), |purchase| {
            purchase.transfer(to.clone())
        })
        .await
    }
}
