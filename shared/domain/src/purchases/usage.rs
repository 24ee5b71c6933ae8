//! A purchase's usage packs, whose balances are the customer's while it gives access.

use super::{Line, Purchase};
use crate::customers::Customer;
use crate::time::{DAY, Timestamp, earliest};
use crate::usage::{MAX_EXACT, Pack};

impl Line {
    fn unspent(&self) -> Option<u64> {
        let bought = self.plan.units?.saturating_mul(self.quantity.max(1).into()).min(MAX_EXACT);
        Some(bought.saturating_add(self.progress.returned).saturating_sub(self.progress.used))
    }
}

impl Purchase {
    /// The units left on a line, given the customer who may have been spending them.
    pub fn usage_remaining(
        &self,
        line: &Line,
        holder: Option<&Customer>,
        now: Timestamp,
    ) -> Option<u64> {
        line.plan.units?;
        let packs = holder.map_or(&[][..], |customer| &customer.packs);
        let pack = packs.iter().find(|pack| pack.purchase == self.id && pack.line == line.number);
        let live = self.standing.gives_access(now) && !line.is_over(now);
        Some(pack.filter(|_| live).map_or(0, |pack| pack.remaining))
    }

    /// Its packs as they were last given to the customer, who may have spent from them since.
    pub fn packs(&self) -> impl Iterator<Item = Pack> {
        self.lines.iter().filter(|line| line.plan.units.is_some()).filter_map(|line| {
            Some(Pack {
                purchase: self.id.clone(),
                line: line.number,
                product: line.product.clone(),
                feature: line.plan.feature.clone(),
                quantity: line.quantity,
                remaining: line.balance_given,
                started_at: line.progress.started_at?,
                expires_at: earliest(line.expires_at(), self.standing.until()),
                refilled_at: line.progress.refilled_at,
            })
        })
    }

    /// Those that can be spent at `now`, or could if they had units.
    pub fn live_packs(&self, now: Timestamp) -> impl Iterator<Item = Pack> {
        self.packs().filter(move |pack| self.live_lines(now).any(|line| line.number == pack.line))
    }

    /// Takes the packs back from the customer, noting what was spent. A refund of a spend can have
    /// left a pack with more than it was given.
    pub(super) fn take_back_packs(&mut self, customer: &mut Customer) {
        let packs: Vec<_> =
            customer.packs.extract_if(.., |pack| pack.purchase == self.id).collect();
        for line in &mut self.lines {
            let left =
                packs.iter().find(|pack| pack.line == line.number).map_or(0, |p| p.remaining);
            let progress = &mut line.progress;
            let taken = progress.used.saturating_add(std::mem::take(&mut line.balance_given));
            progress.used = taken.saturating_sub(left);
            progress.returned = progress.returned.saturating_add(left.saturating_sub(taken));
        }
    }

    pub(super) fn give_packs(&mut self, customer: &mut Customer, now: Timestamp) {
        self.refill_packs(now);
        for line in self.lines.iter_mut().filter(|line| !line.is_over(now)) {
            line.balance_given = line.unspent().unwrap_or(0);
        }
        customer.packs.extend(self.packs().filter(|pack| pack.remaining > 0));
    }

    /// A subscription's pack is full again once a later period than its last has been paid for.
    fn refill_packs(&mut self, now: Timestamp) {
        if !self.is_recurring() || self.lines.iter().all(|line| line.plan.units.is_none()) {
            return;
        }
        let facts = &self.facts;
        let paid = facts.last_paid_period_end().max(facts.renewed_until);
        let period_start = facts.subscription.state().and_then(|state| state.period_start);
        for line in self.lines.iter_mut().filter(|line| line.plan.units.is_some()) {
            let progress = &mut line.progress;
            // Release 0.1 never refilled a pack, so one that it stored may be a period behind.
            let is_behind = |start: &Timestamp| progress.started_at < Some(start.minus(DAY / 2));
            let present = period_start.filter(is_behind).or(facts.period_end().max(paid));
            let filled = progress.filled_until.or(present);
            // Two events can give one period's end some hours apart.
            let is_later = |paid: &Timestamp| filled.is_some_and(|at| *paid > at.plus(DAY / 2));
            progress.filled_until = paid.filter(is_later).or(filled);
            if progress.filled_until != filled {
                (progress.used, progress.returned, progress.refilled_at) = (0, 0, Some(now));
            }
        }
    }
}
