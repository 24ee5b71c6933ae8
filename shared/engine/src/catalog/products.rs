//! Saving products, and granting the purchases that were waiting for them.

use std::collections::BTreeSet;

use bestow_domain::catalog::Product;
use bestow_domain::events::Cause;
use bestow_domain::ids::{ProductId, ProviderId};
use bestow_domain::jobs::{Job, Task};
use bestow_domain::purchases::{Attention, Purchase};
use bestow_domain::refusal::Refusal;
use bestow_store::records::ProductCopy;
use bestow_store::{Guard, Key, List, Order, Page, Transaction};

use super::check::SavedTogether;
use crate::retry::FAST_RETRY;
use crate::{Engine, Result};

/// How many purchases a request changes itself, before it leaves the rest to its job.
pub(crate) const INLINE_PURCHASES: usize = 25;

/// What a write does about a product that already has its id.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Existing {
    Edit,
    Refuse,
}

impl Engine {
    /// Finds a product by its id or by any of its provider ids.
    pub async fn product(&self, id: &ProductId) -> Result<Product> {
        let copy = self.store.get::<ProductCopy>(&Key::product(&id.as_reference())).await?;
        Ok(copy.ok_or_else(|| Refusal::not_found("product", id))?.value.product)
    }

    /// Creates or edits a product, and grants the purchases that were waiting for it.
    pub async fn save_product(
        &self,
        id: &ProductId,
        edit: impl Fn(&mut Product),
    ) -> Result<Product> {
        self.write_product(id, &edit, Existing::Edit).await
    }

    /// As [`Self::save_product`], but refuses an id that is in use.
    pub async fn create_product(
        &self,
        id: &ProductId,
        fill: impl Fn(&mut Product),
    ) -> Result<Product> {
        self.write_product(id, &fill, Existing::Refuse).await
    }

    async fn write_product(
        &self,
        id: &ProductId,
        edit: &impl Fn(&mut Product),
        existing: Existing,
    ) -> Result<Product> {
        let (product, references) =
            FAST_RETRY.retry(|| self.try_save_product(id, edit, existing)).await?;
        self.product_ids.clear();
        self.offerings.clear();
        if !references.is_empty()
            && let Err(error) = self
                .release_held(&references, &Page::new(Order::NewestFirst, INLINE_PURCHASES))
                .await
        {
            tracing::warn!(%error, "left held purchases to their job");
        }
        Ok(product)
    }

    /// Also returns the references that are new.
    async fn try_save_product(
        &self,
        id: &ProductId,
        edit: &impl Fn(&mut Product),
        existing: Existing,
    ) -> Result<(Product, BTreeSet<ProviderId>)> {
        let now = self.now();
        let original = self.store.get::<ProductCopy>(&Key::product(&id.as_reference())).await?;
        let before =
            original.as_ref().map(|copy| &copy.product).filter(|product| product.id == *id);
        if before.is_some() && existing == Existing::Refuse {
            let problem =
                format!("id: the product {id} exists already; edit it, or use another id");
            return Err(Refusal::WrongState(problem).into());
        }
        let mut product = before.cloned().unwrap_or_else(|| Product::new(id.clone(), now));
        edit(&mut product);
        product.updated_at = now;
        self.check_product(&product, before, &SavedTogether::default()).await?;

        let (old, new) =
            (before.map(Product::references).unwrap_or_default(), product.references());
        let mut transaction = Transaction::new(now);
        self.register_product(&mut transaction, before, &product).await?;
        for reference in &new {
            // The revision of the copy under the product's own id guards all its existing copies.
            let guard = match old.contains(reference) {
                true if *reference == id.as_reference() => Guard::as_read(original.as_ref()),
                true => Guard::None,
                false => Guard::Absent,
            };
            transaction.put(
                &ProductCopy { reference: reference.clone(), product: product.clone() },
                guard,
            )?;
        }
        old.difference(&new).for_each(|gone| transaction.delete(Key::product(gone), Guard::None));
        let references: BTreeSet<_> = new.difference(&old).cloned().collect();
        if !references.is_empty() {
            let task = Task::ReleaseHeld { references: references.clone() };
            transaction.put(&Job::new(task, now, &mut rand::rng()), Guard::Absent)?;
        }
        self.store.commit(transaction).await?;
        Ok((product, references))
    }

    /// Looks again at one page of held purchases, and returns the next page's cursor.
    pub(crate) async fn release_held(
        &self,
        references: &BTreeSet<ProviderId>,
        page: &Page,
    ) -> Result<Option<String>> {
        let is_waiting = |purchase: &Purchase| match &purchase.attention {
            _ if references.is_empty() => !purchase.inquiry.open.is_empty(),
            Some(Attention::UnknownProduct(unknown)) => !unknown.is_disjoint(references),
            _ => false,
        };
        let held =
            self.store.list(&[List::Purchases { need_attention: true }], page, is_waiting).await?;
        for purchase in &held.items {
            let cause = purchase.origin.provider().map_or_else(Cause::timer, Cause::provider);
            self.change_purchase(&purchase.id, &cause, |_| Ok(())).await?;
            if references.is_empty() {
                self.fresh_settings().await?;
                self.run_lookups(vec![purchase.id.clone()], &cause).await?;
            }
        }
        Ok(held.next_cursor)
    }
}
