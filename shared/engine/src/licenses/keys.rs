//! Reading, editing and reissuing licence keys.

use bestow_domain::events::Cause;
use bestow_domain::grants::Seat;
use bestow_domain::ids::{ApiKeyId, InstanceId, LicenseKeyId};
use bestow_domain::licenses::{Instance, KeyEdit, LicenseRequest};
use bestow_domain::purchases::PurchaseState;
use bestow_domain::refusal::Refusal;
use bestow_domain::secret::Secret;
use bestow_store::{Key, List, Order, Page, Stored};

use crate::{Engine, Result};

/// As many as a request has time for. The oldest go first, as the likeliest to be the owner's.
const DELETED_ACTIVATIONS: usize = 1_000;

fn unknown(id: &LicenseKeyId) -> Refusal {
    Refusal::not_found("licence key", id)
}

impl Engine {
    pub async fn seat_of_key(&self, id: &LicenseKeyId) -> Result<Seat> {
        let seat =
            self.store.get::<Seat>(&Key::seat(&id.seat().ok_or_else(|| unknown(id))?)).await?;
        let holds_it =
            |seat: &Stored<Seat>| seat.grant.license_key.as_ref().is_some_and(|key| key.id == *id);
        Ok(seat.filter(holds_it).ok_or_else(|| unknown(id))?.value)
    }

    pub async fn find_key(&self, key: &Secret) -> Result<Option<Seat>> {
        Ok(self.license(&LicenseRequest::new(key, None)).await?.map(|license| license.seat.value))
    }

    async fn change_key(
        &self,
        id: &LicenseKeyId,
        cause: Cause,
        edit: impl Fn(&mut PurchaseState) -> Result<(), Refusal>,
    ) -> Result<Seat> {
        let seat = id.seat().ok_or_else(|| unknown(id))?;
        let state = self.change_purchase(&seat.purchase, &cause, edit).await?;
        Ok(state
            .and_then(|mut state| state.seats.remove(&seat.number))
            .ok_or_else(|| unknown(id))?)
    }

    pub async fn edit_key(
        &self,
        id: &LicenseKeyId,
        edit: &KeyEdit,
        actor: &ApiKeyId,
    ) -> Result<Seat> {
        self.change_key(id, Cause::merchant(actor, "license_key_updated"), |state| {
            state.edit_key(id, edit)
        })
        .await
    }

    pub async fn reissue_key(&self, id: &LicenseKeyId, actor: &ApiKeyId) -> Result<Seat> {
        let reissue =
            |state: &mut PurchaseState| state.reissue_key(id, self.now(), &mut rand::rng());
        let seat =
            self.change_key(id, Cause::merchant(actor, "license_key_reissued"), reissue).await?;
        // A failure here must not fail the request, since the reply holds the new key.
        if let Err(error) = self.delete_activations(id).await {
            tracing::warn!(%error, license_key_id = %id, "a replaced key's activations stay listed");
        }
        Ok(seat)
    }

    /// A replaced key's activations cannot be found from the customer, so an erasure would miss
    /// them.
    async fn delete_activations(&self, id: &LicenseKeyId) -> Result<()> {
        let page = Page::new(Order::OldestFirst, DELETED_ACTIVATIONS);
        let listed = self.store.list_keys(&[List::KeyInstances(id.clone())], &page).await?;
        Ok(self.store.delete_all(&listed.items, self.now()).await?)
    }

    pub async fn instance(&self, id: &InstanceId) -> Result<Stored<Instance>> {
        Ok(self
            .store
            .get(&Key::instance(id))
            .await?
            .ok_or_else(|| Refusal::not_found("activation", id))?)
    }
}
