//! Sending a purchase's receipt.

use bestow_domain::events::Cause;
use bestow_domain::ids::{ApiKeyId, PurchaseId};
use bestow_domain::mail::EmailAddress;
use bestow_domain::purchases::{Purchase, PurchaseState, Receipt};
use bestow_domain::refusal::Refusal;
use bestow_domain::sessions::RECEIPT_LINK_VALID_FOR;
use bestow_mail::Message;
use bestow_store::Key;

use super::MAIL_OFF;
use crate::{Engine, Result};

impl Engine {
    /// Makes the attempt that is due, if one is. It is recorded before it is made, so a crash
    /// between the two can repeat a receipt but never lose one.
    pub async fn send_receipt(&self, id: &PurchaseId) -> Result<()> {
        let stored = self.store.get::<Purchase>(&Key::purchase(id)).await?;
        if !stored.is_some_and(|purchase| purchase.is_receipt_due(self.now())) {
            return Ok(());
        }
        let begin = |purchase: &mut Purchase| purchase.begin_receipt(self.now());
        let Some((state, Some(attempt))) = self.note_on_purchase(id, begin).await? else {
            return Ok(());
        };
        // The reconcile takes the receipt back if access has ended since it was queued.
        let is_queued = matches!(state.purchase.receipt(), Some(Receipt::Queued(_)));
        let Some(to) = state.purchase.address().filter(|_| is_queued) else { return Ok(()) };
        let outcome = self.send_mail(&self.receipt(&state, to).await?).await;
        let finish = |it: &mut Purchase| it.finish_receipt(attempt, &outcome, self.now());
        self.note_on_purchase(id, finish).await.map(drop)
    }

    async fn receipt(&self, state: &PurchaseState, to: EmailAddress) -> Result<Message> {
        let (now, settings) = (self.now(), self.settings().await?);
        let entitlements = Vec::from_iter(state.entitlements());
        let path = self.purchase_path(&state.purchase, now.plus(RECEIPT_LINK_VALID_FOR)).await?;
        let receipt = bestow_mail::Receipt {
            branding: &settings.branding,
            state,
            entitlements: &self.find_entitlements(&entitlements).await?,
            purchase_url: format!("{}{path}", self.config.public_url),
            portal_url: format!("{}/portal", self.config.public_url),
            now,
        };
        Ok(receipt.message(to))
    }

    /// Queues the receipt again. `to` becomes the purchase's address.
    pub async fn resend_receipt(
        &self,
        id: &PurchaseId,
        to: Option<&EmailAddress>,
        actor: &ApiKeyId,
    ) -> Result<Purchase> {
        if !self.sends_mail() {
            return Err(Refusal::WrongState(MAIL_OFF.to_owned()).into());
        }
        let cause = Cause::merchant(actor, "receipt_requested");
        self.command(id, cause, |purchase| purchase.resend_receipt(to, self.now())).await
    }
}
