//! Giving back units of a spend, to where they came from.

use super::amount::{add, sum};
use super::balance::Place;
use super::{Balance, BaseTerms, Pack, Spend};
use crate::customers::Customer;
use crate::ids::{FeatureId, PurchaseId};
use crate::refusal::Refusal;
use crate::time::Timestamp;

/// For one spend.
pub const MAX_REFUNDS: usize = 20;

impl Spend {
    pub fn refunded(&self) -> u64 {
        sum(self.refunds.values().copied())
    }

    /// The purchases whose packs it drew on, each with its line.
    pub fn packs(&self) -> impl Iterator<Item = (&PurchaseId, u16)> {
        self.parts.iter().filter_map(|(place, _)| place.pack())
    }

    /// Records a refund of `units`, or of all that is left. Returns them, and whether it is new. A
    /// repeat has the same `key`, or without one the same `units`.
    fn note_refund(
        &mut self,
        key: Option<&str>,
        units: Option<u64>,
    ) -> Result<(u64, bool), Refusal> {
        let name = match (key, units) {
            (Some(key), _) => format!("key {key}"),
            (None, Some(units)) => format!("{units} units"),
            (None, None) => "the rest".to_owned(),
        };
        if let Some(&earlier) = self.refunds.get(&name) {
            let is_same = units.is_none_or(|units| units == earlier);
            return if is_same { Ok((earlier, false)) } else { Err(Refusal::IdempotencyMismatch) };
        }
        let left = self.units.saturating_sub(self.refunded());
        let units = units.unwrap_or(left);
        if units > left {
            let problem = format!("units: {units} to refund, and {left} of the spend are left");
            return Err(Refusal::WrongState(problem));
        }
        if self.refunds.len() >= MAX_REFUNDS {
            return Err(Refusal::WrongState(format!(
                "a spend takes at most {MAX_REFUNDS} refunds"
            )));
        }
        self.refunds.insert(name, units);
        Ok((units, true))
    }
}

impl Customer {
    /// The last units taken go back first. Those of a window that has closed, or of a pack that has
    /// ended or been refilled, are lost. `packs` are the spend's that still stand, in case it emptied
    /// them. Returns the units refunded, and the balance.
    pub fn refund(
        &mut self,
        spend: &mut Spend,
        (key, units): (Option<&str>, Option<u64>),
        (base, packs): (&BaseTerms, &[Pack]),
        now: Timestamp,
    ) -> Result<(u64, Balance), Refusal> {
        self.set_base(base, now);
        let (units, is_new) = spend.note_refund(key, units)?;
        let (mut owed, mut elsewhere) = (if is_new { units } else { 0 }, 0);
        for (place, taken) in spend.parts.iter_mut().rev() {
            let back = owed.min(*taken);
            (*taken, owed) = (*taken - back, owed - back);
            if back > 0 && self.give_back((&spend.feature, spend.at), place, back, packs) {
                elsewhere += back;
            }
        }
        spend.parts.retain(|(_, taken)| *taken > 0);
        if let Some((source, start)) = &spend.counted_in
            && let Some(allowance) = self.allowance_mut(&spend.feature, source)
            && allowance.window.start == *start
        {
            let window = &mut allowance.window;
            window.used_elsewhere = window.used_elsewhere.saturating_sub(elsewhere);
        }
        Ok((units, self.balance(&spend.feature, now)))
    }

    /// Returns whether they went back to rollover or to a pack.
    fn give_back(
        &mut self,
        (feature, spent_at): (&FeatureId, Timestamp),
        place: &Place,
        units: u64,
        packs: &[Pack],
    ) -> bool {
        let left = match place {
            Place::Window(..) | Place::Overage(..) => {
                if let Some(counter) = self.counter_mut(feature, place) {
                    *counter = counter.saturating_sub(units);
                }
                None
            }
            Place::Rolled(source, from) => {
                let all = self.allowance_mut(feature, source).into_iter();
                let rolled = all.flat_map(|it| &mut it.rolled).find(|it| it.from == *from);
                rolled.map(|rolled| &mut rolled.left)
            }
            Place::Pack(purchase, line) | Place::StoredPacks(purchase, line) => {
                let is_it =
                    |pack: &Pack| pack.is((purchase, *line)) && pack.refilled_at <= Some(spent_at);
                if !self.packs.iter().any(|pack| pack.is((purchase, *line))) {
                    let emptied = packs.iter().find(|pack| is_it(pack));
                    self.packs.extend(emptied.map(|pack| Pack { remaining: 0, ..pack.clone() }));
                }
                self.packs.iter_mut().find(|pack| is_it(pack)).map(|pack| &mut pack.remaining)
            }
            Place::AnyPack => None,
        };
        left.map(|left| *left = add(*left, units)).is_some()
    }
}
