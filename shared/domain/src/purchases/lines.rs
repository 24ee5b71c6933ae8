//! The products in a purchase, and what they add up to.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::matching::{Matched, match_items};
use super::{Attention, Purchase};
use crate::catalog::{Catalog, Plan, ProductKind};
use crate::grants::RevocationReason;
use crate::ids::{ProductId, ProviderId};
use crate::is_default;
use crate::providers::{BasketSource, Item, Origin};
use crate::time::{HOUR, Timestamp, days, earliest};

/// A purchase keeps a copy of each product's entitlements, and must fit an item of 400 KB with
/// room for the facts still to come.
pub const MAX_PLAN_BYTES: usize = 360_000;

/// What restoring access must not reset.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// When the line first gave access. Its plan is fixed from then on.
    pub started_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) used: u64,
    /// Units beyond a pack's own that refunds of spends have put in it.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) returned: u64,
    /// The end of the billing period that a subscription's pack was last filled for.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) filled_until: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) refilled_at: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    /// A new plan takes the number of the one it replaces.
    pub number: u16,
    pub product: ProductId,
    /// The provider's names for it, so that remapping them later does not move this purchase.
    references: BTreeSet<ProviderId>,
    pub quantity: u32,
    pub plan: Plan,
    /// When the resync that last changed `plan` was asked for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) resynced_at: Option<Timestamp>,
    pub progress: Progress,
    /// The balance last handed to the customer's item, where it is spent.
    #[serde(rename = "lent", default, skip_serializing_if = "is_default")]
    pub(super) balance_given: u64,
    /// All its instalments are paid, so it no longer depends on the subscription.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_paid_off: bool,
    /// When and why the subscription stops giving it, while a paid-off line keeps the purchase open.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ends: Option<(Timestamp, RevocationReason)>,
}

impl Line {
    pub fn expires_at(&self) -> Option<Timestamp> {
        let duration = self.progress.started_at.zip(self.plan.duration_days);
        earliest(
            duration.map(|(start, count)| start.plus(days(count))),
            self.ends.map(|(at, _)| at),
        )
    }

    /// Why it gives nothing at `now`, if its purchase still gives access.
    pub fn end_reason(&self, now: Timestamp) -> Option<RevocationReason> {
        let with_subscription = self.ends.filter(|&(at, _)| at <= now).map(|(_, reason)| reason);
        with_subscription.or(self.is_over(now).then_some(RevocationReason::Expired))
    }

    pub fn is_over(&self, now: Timestamp) -> bool {
        self.expires_at().is_some_and(|at| at <= now)
    }
}

/// Drops the lines that there is no room for, though never one that has given access.
fn cut_to_fit(lines: &mut BTreeMap<ProductId, Line>) -> bool {
    let size = |line: &Line| serde_json::to_vec(&line.plan).map_or(0, |json| json.len());
    let is_fixed = |line: &Line| line.progress.started_at.is_some();
    let mut used: usize = lines.values().filter(|line| is_fixed(line)).map(size).sum();
    let count = lines.len();
    lines.retain(|_, line| {
        let more = if is_fixed(line) { 0 } else { size(line) };
        let fits = more == 0 || used + more <= MAX_PLAN_BYTES;
        used += if fits { more } else { 0 };
        fits
    });
    lines.len() < count
}

impl Purchase {
    pub fn kind_of(&self, line: &Line) -> ProductKind {
        let sold =
            if self.is_recurring() { ProductKind::Subscription } else { ProductKind::OneTime };
        line.plan.kind.unwrap_or(sold)
    }

    /// The references that only the catalog can resolve.
    pub fn open_references(&self) -> BTreeSet<ProviderId> {
        let history = self.facts.subscription.item_history();
        let earlier = history.iter().flat_map(|seen| seen.items.iter().chain(&seen.code));
        let items = self.facts.item_lists().flatten().chain(earlier);
        let open = items.filter(|item| self.fixed_line(item).is_none());
        // A bundled order compares its products with those of its subscription.
        open.flat_map(|item| &item.references)
            .chain(&self.facts.bundle.references)
            .cloned()
            .collect()
    }

    fn fixed_line(&self, item: &Item) -> Option<&Line> {
        let price = item.price()?;
        let mut fixed = self.lines.iter().filter(|line| line.progress.started_at.is_some());
        fixed.find(|line| line.references.contains(price))
    }

    fn product_of(&self, item: &Item, catalog: &Catalog) -> Option<ProductId> {
        let mapped = || item.references.iter().find_map(|name| catalog.product(name));
        self.fixed_line(item).map(|line| &line.product).or_else(|| Some(&mapped()?.id)).cloned()
    }

    fn line_of(&self, item: &Item, catalog: &Catalog) -> Option<Line> {
        if let Some(line) = self.fixed_line(item) {
            return Some(self.line_for(line.product.clone(), line.plan.clone()));
        }
        let product = item.references.iter().find_map(|name| catalog.product(name))?;
        Some(self.line_for(product.id.clone(), catalog.plan(product)))
    }

    /// One line for each product. Metered items add no seat to it.
    fn lines_of(&self, items: &[Item], catalog: &Catalog) -> BTreeMap<ProductId, Line> {
        let (mut lines, mut metered) = (BTreeMap::<ProductId, Line>::new(), BTreeSet::new());
        for (item, line) in items.iter().filter_map(|it| Some((it, self.line_of(it, catalog)?))) {
            metered.extend(item.is_metered.then(|| line.product.clone()));
            let line = lines.entry(line.product.clone()).or_insert(line);
            line.quantity = line.quantity.saturating_add(item.quantity);
            line.references.extend(item.price().cloned());
        }
        for line in lines.values_mut().filter(|line| metered.contains(&line.product)) {
            line.quantity = line.quantity.max(1);
        }
        lines
    }

    /// Rebuilds the lines from the facts, and says what about them needs attention.
    pub(super) fn resolve_lines(&mut self, catalog: &Catalog) -> Vec<Attention> {
        let history = match_items(&self.facts, &|item| self.product_of(item, catalog));
        let (mut items, mut unknown) = history
            .last()
            .map(|last| (last.known.clone(), last.unknown.clone()))
            .unwrap_or_default();
        // Imported keys stand for the purchase until a provider's item names a known product.
        if let Some(imported) = self.facts.basket(BasketSource::Import).filter(|_| items.is_empty())
        {
            items = imported.to_vec();
            if let ([only], Some([counted])) = (&mut items[..], self.facts.item_lists().next()) {
                only.quantity = counted.quantity;
            }
            let is_unmapped = |item: &&Item| self.product_of(item, catalog).is_none();
            unknown =
                items.iter().filter(is_unmapped).flat_map(|it| it.references.clone()).collect();
        }
        let mut lines = self.lines_of(&items, catalog);
        if self.is_recurring() {
            self.add_paid_off_lines(&mut lines, &history, catalog);
        }

        let count = lines.len();
        if self.facts.bundle.awaits_subscription() {
            // Any other may turn out to be the subscription's own product.
            lines.retain(|_, Line { plan, .. }| {
                plan.kind.is_some_and(|it| it != ProductKind::Subscription)
                    && plan.instalments.is_none()
            });
        }
        let awaits_subscription = lines.len() < count;
        let is_cut = cut_to_fit(&mut lines);
        self.replace_lines(lines);

        let mismatched = self.subscription_products_sold_once(catalog);
        let problems = [
            (!unknown.is_empty()).then_some(Attention::UnknownProduct(unknown)),
            is_cut.then_some(Attention::TooLarge),
            awaits_subscription.then_some(Attention::AwaitingSubscription),
            (!mismatched.is_empty()).then_some(Attention::KindMismatch(mismatched)),
        ];
        problems.into_iter().flatten().collect()
    }

    /// Marks the lines whose instalments are all paid, and keeps those that have left the
    /// subscription since. A period counts for the items that the subscription had when it began.
    fn add_paid_off_lines(
        &self,
        lines: &mut BTreeMap<ProductId, Line>,
        history: &[Matched],
        catalog: &Catalog,
    ) {
        let (mut periods, mut paid) = (self.facts.standing_periods(), BTreeMap::<_, usize>::new());
        let mut lists = history.iter().peekable();
        while let Some(list) = lists.next() {
            let end = list.seen.period_end.unwrap_or(list.seen.at).plus(HOUR);
            let is_last = lists.peek().is_none();
            let count = periods.extract_if(.., |&until| is_last || until <= end).count();
            for (product, line) in self.lines_of(&list.known, catalog) {
                let Some(instalments) = line.plan.instalments else { continue };
                let paid = paid.entry(product.clone()).or_default();
                *paid += count;
                if *paid >= instalments as usize {
                    lines.entry(product).or_insert(line).is_paid_off = true;
                }
            }
        }
    }

    /// A product of no kind counts if this order's own subscription sells it.
    fn subscription_products_sold_once(&self, catalog: &Catalog) -> BTreeSet<ProductId> {
        let is_subscribed = |product: &ProductId| {
            let mut sold = self.facts.bundle.references.iter().filter_map(|it| catalog.product(it));
            sold.any(|sold| sold.id == *product)
        };
        let is_mismatch = |line: &&Line| match line.plan.kind {
            Some(kind) => kind == ProductKind::Subscription,
            None => is_subscribed(&line.product),
        };
        let ordered = self.lines.iter().filter(|_| matches!(self.origin, Origin::Order(..)));
        ordered.filter(is_mismatch).map(|line| line.product.clone()).collect()
    }

    /// An empty line that carries on whatever this product has had in the purchase.
    fn line_for(&self, product: ProductId, plan: Plan) -> Line {
        let old = self.lines.iter().find(|line| line.product == product);
        let fixed = old.filter(|line| line.progress.started_at.is_some());
        let removed_lines = self.removed_lines.get(&product).copied();
        Line {
            number: old.map_or(u16::MAX, |line| line.number),
            references: BTreeSet::new(),
            quantity: 0,
            plan: fixed.map_or(plan, |line| line.plan.clone()),
            resynced_at: fixed.and_then(|line| line.resynced_at),
            progress: old.map(|line| line.progress).or(removed_lines).unwrap_or_default(),
            balance_given: 0,
            is_paid_off: false,
            ends: old.and_then(|line| line.ends),
            product,
        }
    }

    fn replace_lines(&mut self, lines: BTreeMap<ProductId, Line>) {
        for old in &self.lines {
            if old.plan.units.is_some() || old.plan.duration_days.is_some() {
                self.removed_lines.insert(old.product.clone(), old.progress);
            }
        }
        self.removed_lines.retain(|product, _| !lines.contains_key(product));

        let taken: BTreeSet<_> = lines.values().map(|line| line.number).collect();
        let mut free = (0..u16::MAX).filter(|number| !taken.contains(number));
        self.lines = lines.into_values().collect();
        for line in self.lines.iter_mut().filter(|line| line.number == u16::MAX) {
            line.number = free.next().unwrap_or_default();
        }
    }

    pub(super) fn live_lines(&self, now: Timestamp) -> impl Iterator<Item = &Line> {
        let live = self.customer.is_some() && self.standing.gives_access(now);
        self.lines.iter().filter(move |line| live && !line.is_over(now))
    }
}
