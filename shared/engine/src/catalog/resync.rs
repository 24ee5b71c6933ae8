//! Applying a product's edits to its existing purchases.

use std::collections::BTreeSet;

use bestow_domain::catalog::Plan;
use bestow_domain::events::Cause;
use bestow_domain::ids::{EntitlementId, ProductId};
use bestow_domain::jobs::{Job, Resync, Task};
use bestow_domain::purchases::{Purchase, PurchaseState};
use bestow_store::{Guard, List, Listed, Order, Page, Stored};

use super::products::INLINE_PURCHASES;
use crate::retry::FAST_RETRY;
use crate::{Engine, Result};

/// How many purchases a resync counts before it answers.
const COUNTED_PURCHASES: usize = 2_000;

#[derive(Debug, Default)]
pub struct ResyncReport {
    pub purchases: usize,
    pub added: BTreeSet<EntitlementId>,
    pub removed: BTreeSet<EntitlementId>,
    /// Those that stay, with another configuration.
    pub changed: BTreeSet<EntitlementId>,
    /// The product's own fields that change.
    pub fields: BTreeSet<&'static str>,
    /// False if there were more purchases than are counted.
    pub is_counted: bool,
    /// False if some are left to the background.
    pub is_finished: bool,
}

fn only_in<'a>(plan: &'a Plan, other: &'a Plan) -> impl Iterator<Item = EntitlementId> {
    plan.entitlements.keys().filter(|id| !other.entitlements.contains_key(id)).cloned()
}

fn edited<'a>(old: &'a Plan, new: &'a Plan) -> impl Iterator<Item = EntitlementId> {
    let differs = |id: &&EntitlementId| {
        new.entitlements.get(id).is_some_and(|new| old.entitlements.get(id) != Some(new))
    };
    old.entitlements.keys().filter(differs).cloned()
}

impl Engine {
    async fn out_of_date(&self, resync: &Resync, page: &Page) -> Result<Listed<Stored<Purchase>>> {
        let lists = [Some(resync.product.clone()), None].map(List::ProductPurchases);
        let differs = |purchase: &Purchase| {
            purchase.outdated_line(resync).is_some() || purchase.is_resyncing(resync)
        };
        Ok(self.store.list(&lists, page, differs).await?)
    }

    /// Gives a product's purchases its present plan, or with `dry_run` only says what would change.
    pub async fn resync(
        &self,
        id: &ProductId,
        dry_run: bool,
        cause: Cause,
    ) -> Result<ResyncReport> {
        let product = self.product(id).await?;
        let plan = self.catalog_of(&product.entitlements).await?.plan(&product);
        let resync = Resync { product: product.id, plan, cause, asked_at: self.now() };
        let newest = |limit| Page::new(Order::NewestFirst, limit);
        let behind = self.out_of_date(&resync, &newest(COUNTED_PURCHASES)).await?;
        let mut report = ResyncReport {
            purchases: behind.items.len(),
            is_counted: behind.next_cursor.is_none(),
            ..ResyncReport::default()
        };
        for line in behind.items.iter().filter_map(|purchase| purchase.outdated_line(&resync)) {
            report.added.extend(only_in(&resync.plan, &line.plan));
            report.removed.extend(only_in(&line.plan, &resync.plan));
            report.changed.extend(edited(&line.plan, &resync.plan));
            report.fields.extend(line.plan.fields_changed(&resync.plan));
        }
        if !dry_run {
            let job = Job::new(Task::Resync(resync.clone()), self.now(), &mut rand::rng());
            FAST_RETRY
                .retry(|| async { Ok(self.store.put(&job, Guard::None, self.now()).await?) })
                .await?;
            let first = self.out_of_date(&resync, &newest(INLINE_PURCHASES)).await?;
            report.is_finished =
                self.resync_purchases(&resync, &first.items).await? && first.next_cursor.is_none();
        }
        Ok(report)
    }

    pub(crate) async fn resync_page(&self, resync: &Resync, page: &Page) -> Result<Option<String>> {
        let behind = self.out_of_date(resync, page).await?;
        self.resync_purchases(resync, &behind.items).await?;
        Ok(behind.next_cursor)
    }

    /// Returns false if any has seats left for a worker to update.
    async fn resync_purchases(
        &self,
        resync: &Resync,
        purchases: &[Stored<Purchase>],
    ) -> Result<bool> {
        let apply = |state: &mut PurchaseState| {
            state.purchase.resync(resync);
            Ok(())
        };
        let mut is_finished = true;
        for purchase in purchases {
            is_finished &= if purchase.outdated_line(resync).is_some() {
                let state = self.change_purchase(&purchase.id, &resync.cause, apply).await?;
                state.is_none_or(|state| state.purchase.unfinished.is_none())
            } else {
                purchase.unfinished.is_none()
            };
        }
        Ok(is_finished)
    }
}
