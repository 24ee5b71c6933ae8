//! Finding the customer that an id names. An id is exact, except that a guest's address matches in
//! any letter case while no customer has that very spelling.

use bestow_domain::customers::{AddressOrigin, Customer};
use bestow_domain::ids::CustomerId;
use bestow_domain::purchases::Purchase;
use bestow_store::{Found, Key, List, Order, Page, Stored};

use crate::purchases::change::customer_key;
use crate::{Engine, Result};

/// How many of a customer's oldest purchases are read to tell whether they are a guest.
const EXAMINED_PURCHASES: usize = 100;

/// The keys that [`Engine::find_holder`] needs read.
pub(crate) fn holder_keys(id: &CustomerId) -> impl Iterator<Item = Key> + use<> {
    holder_ids(id).map(|id| customer_key(&id))
}

/// The ids under which the customer that `id` names may be stored.
pub(crate) fn holder_ids(id: &CustomerId) -> impl Iterator<Item = CustomerId> + use<> {
    [Some(id.clone()), id.guest_spelling()].into_iter().flatten()
}

impl Engine {
    /// The id under which the customer that `id` names is stored, or `id` if it names nobody. It
    /// reads nothing unless `id` is an address with capitals.
    pub async fn resolve_customer_id(&self, id: &CustomerId) -> Result<CustomerId> {
        let Some(guest) = id.guest_spelling() else { return Ok(id.clone()) };
        if self.is_known(id).await? {
            return Ok(id.clone());
        }
        let is_guest = match self.customer(&guest).await?.map(|it| it.address_origin) {
            Some(AddressOrigin::Guest) => true,
            Some(AddressOrigin::Merchant) => false,
            _ => self.bought_as_guest(&guest).await?,
        };
        Ok(if is_guest { guest } else { id.clone() })
    }

    pub(crate) async fn resolve_customer_filter(
        &self,
        id: Option<&CustomerId>,
    ) -> Result<Option<CustomerId>> {
        let Some(id) = id else { return Ok(None) };
        self.resolve_customer_id(id).await.map(Some)
    }

    /// A purchase that has given nothing yet may be all that there is of a customer.
    pub(super) async fn is_known(&self, id: &CustomerId) -> Result<bool> {
        Ok(self.customer(id).await?.is_some() || self.has_purchases(id).await?)
    }

    pub(super) async fn has_purchases(&self, id: &CustomerId) -> Result<bool> {
        Ok(!self.oldest_purchases(id, 1).await?.is_empty())
    }

    async fn bought_as_guest(&self, id: &CustomerId) -> Result<bool> {
        let purchases = self.oldest_purchases(id, EXAMINED_PURCHASES).await?;
        Ok(purchases.iter().map(Purchase::address_origin).max() == Some(AddressOrigin::Guest))
    }

    async fn oldest_purchases(&self, id: &CustomerId, count: usize) -> Result<Vec<Purchase>> {
        let (list, page) =
            (List::CustomerPurchases(id.clone()), Page::new(Order::OldestFirst, count));
        Ok(self.store.list(&[list], &page, |_| true).await?.map(|stored| stored.value).items)
    }

    /// Whose access `id` names, from one read of [`holder_keys`]. Only a customer that an earlier
    /// release stored, and that is named in another letter case, takes further reads.
    pub(crate) async fn find_holder(
        &self,
        id: &CustomerId,
        found: &Found,
    ) -> Result<(CustomerId, Option<Stored<Customer>>)> {
        let exact = found.get::<Customer>(&customer_key(id))?;
        if exact.is_none()
            && let Some(guest) = id.guest_spelling()
            && let Some(stored) = found.get::<Customer>(&customer_key(&guest))?
        {
            let is_guest = match stored.address_origin {
                AddressOrigin::Unrecorded => self.bought_as_guest(&guest).await?,
                origin => origin == AddressOrigin::Guest,
            };
            if is_guest {
                return Ok((guest, Some(stored)));
            }
        }
        Ok((id.clone(), exact))
    }
}
