//! Where a feature's units are, in which order they are spent, and what they add up to.

use serde::{Deserialize, Serialize};

use super::amount::{add, sum};
use super::{Adjustment, Allowance, Amount, SourceId};
use crate::customers::Customer;
use crate::ids::{FeatureId, PurchaseId};
use crate::is_default;
use crate::time::Timestamp;

/// Somewhere that units can be taken from. A window is named by its start.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Place {
    Window(SourceId, Timestamp),
    /// What that window left.
    Rolled(SourceId, Timestamp),
    /// A purchase's line.
    Pack(PurchaseId, u16),
    /// The group of stored packs that this one is the first of.
    StoredPacks(PurchaseId, u16),
    /// What a reservation holds of packs, which may come and go before it is settled.
    AnyPack,
    Overage(SourceId, Timestamp),
}

impl Place {
    pub fn pack(&self) -> Option<(&PurchaseId, u16)> {
        match self {
            Self::Pack(purchase, line) | Self::StoredPacks(purchase, line) => {
                Some((purchase, *line))
            }
            _ => None,
        }
    }
}

/// Some units, and where they are from.
pub(super) type Part = (Place, u64);

/// A feature's figures. For a limit, `used` counts items.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Balance {
    /// All that this window has to give, with rollover and packs.
    pub limit: Amount,
    pub used: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub reserved: u64,
    /// It does not include overage.
    pub remaining: Amount,
    /// The part of `used` that no source covered.
    #[serde(skip_serializing_if = "is_default")]
    pub overage: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub resets_at: Option<Timestamp>,
}

/// Takes up to `wanted` from the places in order. Also returns what they did not cover.
pub(super) fn take_from(
    places: impl IntoIterator<Item = (Place, Amount)>,
    mut wanted: u64,
) -> (Vec<Part>, u64) {
    let mut parts = Vec::new();
    for (place, free) in places {
        let units = free.up_to(wanted);
        wanted -= units;
        parts.extend((units > 0).then_some((place, units)));
    }
    (parts, wanted)
}

impl Customer {
    /// An override that sets the value is all that allowances give: no rollover, and no overage.
    fn is_set(&self, feature: &FeatureId) -> bool {
        self.usage
            .overrides
            .get(feature)
            .is_some_and(|it| matches!(it.adjustment, Adjustment::Set(_)))
    }

    pub(super) fn live_allowances(&self, feature: &FeatureId) -> impl Iterator<Item = &Allowance> {
        self.allowances(feature).filter(|allowance| allowance.value.is_some())
    }

    /// Each place with its unspent units. Those that would be lost soonest come first, then free
    /// ones before paid ones, then the oldest.
    fn places(&self, feature: &FeatureId, now: Timestamp) -> Vec<(Place, Amount)> {
        let mut places = Vec::new();
        // The first allowance gives the override, which other use has drawn on too.
        let others = self.live_allowances(feature).skip(1).filter(|_| self.is_set(feature));
        let mut used_by_others =
            sum(others.map(|it| it.window.used).chain([self.earlier_override_use(feature)]));
        for it in self.live_allowances(feature) {
            let (source, value) = (&it.source, it.value.unwrap_or_default());
            let (window, is_paid) =
                (Place::Window(source.clone(), it.window.start), source.purchase.is_some());
            if value == Amount::Unlimited {
                return vec![(window, value)];
            }
            let life = it.terms.rollover.map_or(1, |rollover| rollover.windows + 1);
            let rank = (it.end_after(life), is_paid, it.window.start);
            let used = add(it.window.used, std::mem::take(&mut used_by_others));
            places.push((rank, window, value.minus(used)));
            for rolled in it.rolled.iter().filter(|it| !it.is_void && !self.is_set(feature)) {
                let rank = (it.end_after(rolled.windows_left), is_paid, rolled.from);
                let place = Place::Rolled(source.clone(), rolled.from);
                places.push((rank, place, Amount::Units(rolled.left)));
            }
        }
        for (place, pack) in self.packs_in_order(Some(feature), None, now) {
            let (lost_at, since) = pack.rank();
            places.push(((lost_at, true, since), place, Amount::Units(pack.remaining)));
        }
        places.sort_by_key(|(rank, ..)| *rank);
        places.into_iter().map(|(_, place, units)| (place, units)).collect()
    }

    pub(super) fn held_at(&self, feature: &FeatureId, place: &Place) -> u64 {
        let holds = self.usage.holds.iter().filter(|hold| hold.feature == *feature);
        sum(holds.map(|hold| hold.units_at(place)))
    }

    /// [`Self::places`], less what reservations hold.
    pub(super) fn free_places(&self, feature: &FeatureId, now: Timestamp) -> Vec<(Place, Amount)> {
        let mut of_packs = self.held_at(feature, &Place::AnyPack);
        let mut places = self.places(feature, now);
        for (place, units) in &mut places {
            let held = match place.pack() {
                Some(_) => units.up_to(of_packs),
                None => self.held_at(feature, place),
            };
            of_packs -= place.pack().map_or(0, |_| held);
            *units = units.minus(held);
        }
        places
    }

    /// Where overage is counted, and how much more of it is allowed.
    pub(super) fn free_overage(&self, feature: &FeatureId) -> Option<(Place, Amount)> {
        let first = self.first_allowance(feature)?;
        let place = Place::Overage(first.source.clone(), first.window.start);
        let allowed = self.live_allowances(feature).map(|it| it.terms.overage).max();
        let allowed = allowed.filter(|_| !self.is_set(feature)).unwrap_or_default();
        let taken = add(first.window.overage, self.held_at(feature, &place));
        Some((place, allowed.minus(taken)))
    }

    /// As of the last [`Self::advance`].
    pub(super) fn balance(&self, feature: &FeatureId, now: Timestamp) -> Balance {
        let total = |places: &[(Place, Amount)]| {
            places.iter().fold(Amount::default(), |total, (_, units)| total.plus(*units))
        };
        let (places, free) = (self.places(feature, now), self.free_places(feature, now));
        let first = self.first_allowance(feature).map(|it| &it.window);
        let (elsewhere, overage) = first.map_or((0, 0), |it| (it.used_elsewhere, it.overage));
        let live = || self.live_allowances(feature);
        let others = places.iter().filter(|(place, _)| !matches!(place, Place::Window(..)));
        let given = live().filter_map(|it| it.value).chain(others.map(|(_, units)| *units));
        let held = self.usage.holds.iter().filter(|hold| hold.feature == *feature);
        // What is held of a window that has closed takes nothing from this one.
        let is_open = |place: &Place| match place {
            Place::AnyPack => true,
            Place::Overage(_, start) => first.is_some_and(|window| window.start == *start),
            _ => places.iter().any(|(open, _)| open == place),
        };
        let held = held.flat_map(|hold| &hold.parts).filter(|(place, _)| is_open(place));
        let earlier = self.earlier_override_use(feature);
        let resetting = live().filter(|it| it.window.end < Timestamp::MAX);
        Balance {
            limit: given.fold(Amount::Units(elsewhere), Amount::plus),
            used: sum(live().map(|it| it.window.used).chain([elsewhere, overage, earlier])),
            reserved: sum(held.map(|(_, units)| *units)),
            remaining: total(&free),
            overage,
            resets_at: resetting.map(|it| it.end_after(1)).min(),
        }
    }

    /// Whether nothing is left to spend, whatever becomes of the reservations.
    pub(super) fn is_exhausted(&self, feature: &FeatureId, now: Timestamp) -> bool {
        self.places(feature, now).iter().all(|(_, units)| *units == Amount::default())
    }
}
