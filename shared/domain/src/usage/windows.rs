//! Bringing a customer's allowances up to the clock, and deciding what each gives.

use std::cmp::Reverse;

use super::allowance::OverrideUse;
use super::balance::Place;
use super::{Adjustment, Allowance, Amount, BaseTerms, Every, Override, Schedule, SourceId};
use crate::customers::Customer;
use crate::ids::FeatureId;
use crate::time::Timestamp;

impl Customer {
    /// Windows that have ended close under the terms that they had. Every change of terms calls this
    /// before, so that it rewrites no past window, and after.
    pub(crate) fn advance(&mut self, now: Timestamp) {
        self.note_override_use();
        let overrides = self.usage.overrides.values();
        let mut stops: Vec<_> = overrides.filter_map(|it| it.expires_at).collect();
        stops.retain(|&at| at <= now);
        stops.sort_unstable();
        for at in stops.into_iter().chain([now]) {
            for allowance in &mut self.usage.allowances {
                let window = &allowance.window;
                let place = Place::Window(allowance.source.clone(), window.start);
                let holds = self.usage.holds.iter().filter(|hold| hold.expires_at > window.end);
                let own = holds.filter(|hold| hold.feature == allowance.terms.feature);
                allowance.advance(at, super::amount::sum(own.map(|hold| hold.units_at(&place))));
            }
            self.usage.overrides.retain(|_, it| it.expires_at.is_none_or(|end| end > at));
            self.update_values(at);
        }
        self.usage.holds.retain(|hold| hold.expires_at > now);
    }

    /// While a purchase's allowance gives an override, the customer's own notes how much has gone.
    fn note_override_use(&mut self) {
        for (feature, Override { adjustment, .. }) in self.usage.overrides.clone() {
            let first = self.first_allowance(&feature).filter(|it| it.source.purchase.is_some());
            let Some(first) = first else { continue };
            let units = match adjustment {
                Adjustment::Add(added) => {
                    let used = first.window.used;
                    (used - first.terms.value.up_to(used)).min(added)
                }
                _ => first.window.used,
            };
            let used = (units > 0).then_some(OverrideUse { units, until: first.window.end });
            if let Some(own) = self.allowance_mut(&feature, &SourceId::default()) {
                own.override_use = used;
            }
        }
    }

    /// What the feature's override gave through a plan that the customer has lost in this window.
    pub(super) fn earlier_override_use(&self, feature: &FeatureId) -> u64 {
        self.first_allowance(feature).and_then(|it| it.override_use).map_or(0, |it| it.units)
    }

    fn update_values(&mut self, now: Timestamp) {
        let has_plan = !self.usage.allowances.is_empty() && self.has_plan(now);
        for allowance in &mut self.usage.allowances {
            let applies = match &allowance.source.purchase {
                Some(id) => self.trials.get(id).is_none_or(|trial| !trial.is_over),
                None => !has_plan,
            };
            let is_live = allowance.is_offered && allowance.until.is_none_or(|until| until > now);
            allowance.value = (applies && is_live).then_some(allowance.terms.value);
            let has_override = self.usage.overrides.contains_key(&allowance.terms.feature);
            allowance.override_use.take_if(|it| it.until <= now || !has_override);
        }
        // The first counts for the whole feature: a plan's before an add-on's, and then the longest
        // window that resets.
        self.usage.allowances.sort_by(|a, b| {
            let rank = |it: &Allowance| {
                let (every, is_own) = (it.terms.every, it.source.purchase.is_none());
                (every == Every::Never, it.is_add_on, is_own, Reverse(every), it.since)
            };
            (&a.terms.feature, rank(a), &a.source).cmp(&(&b.terms.feature, rank(b), &b.source))
        });
        for (feature, adjustment) in self.usage.overrides.clone() {
            let first = self.first_allowance(&feature).map(|it| it.source.clone());
            for allowance in
                self.usage.allowances.iter_mut().filter(|it| it.terms.feature == feature)
            {
                let is_first = Some(&allowance.source) == first.as_ref();
                if let Some(used) = allowance.override_use.as_mut().filter(|_| is_first) {
                    used.until = allowance.window.end;
                }
                allowance.value = match (adjustment.adjustment, allowance.value) {
                    (Adjustment::Set(value), _) if is_first => Some(value),
                    (Adjustment::Set(_), value) => value.map(|_| Amount::default()),
                    (Adjustment::Add(units), value) if is_first => {
                        Some(value.unwrap_or_default().plus(Amount::Units(units)))
                    }
                    (_, value) => value,
                };
            }
        }
    }

    pub(super) fn allowances(&self, feature: &FeatureId) -> impl Iterator<Item = &Allowance> {
        self.usage.allowances.iter().filter(move |it| it.terms.feature == *feature)
    }

    /// The one whose window counts the whole feature's overage and events: the first that gives
    /// anything, or else the customer's own.
    pub(super) fn first_allowance(&self, feature: &FeatureId) -> Option<&Allowance> {
        let own = || self.allowances(feature).find(|it| it.source.purchase.is_none());
        self.allowances(feature).find(|it| it.value.is_some()).or_else(own)
    }

    pub(super) fn allowance_mut(
        &mut self,
        feature: &FeatureId,
        source: &SourceId,
    ) -> Option<&mut Allowance> {
        let mut all = self.usage.allowances.iter_mut();
        all.find(|it| it.terms.feature == *feature && it.source == *source)
    }

    /// What counts the use of a window or of its overage, unless that window has closed.
    pub(super) fn counter_mut(&mut self, feature: &FeatureId, place: &Place) -> Option<&mut u64> {
        let (Place::Window(source, start) | Place::Overage(source, start)) = place else {
            return None;
        };
        let window = &mut self.allowance_mut(feature, source)?.window;
        let is_own = matches!(place, Place::Window(..));
        let counter = if is_own { &mut window.used } else { &mut window.overage };
        (window.start == *start).then_some(counter)
    }

    /// Whether the customer's own allowance already has these terms.
    pub fn has_base(&self, base: &BaseTerms) -> bool {
        self.allowances(&base.terms.feature).any(|it| {
            it.source.purchase.is_none()
                && it.terms == base.terms
                && it.is_offered == base.is_default
        })
    }

    /// Gives the customer's own allowance the catalog's present terms. Its windows are the
    /// calendar's, so leaving the default product and coming back refills nothing.
    pub(super) fn set_base(&mut self, base: &BaseTerms, now: Timestamp) {
        self.advance(now);
        let (terms, source) = (base.terms.clone(), SourceId::default());
        let schedule = Schedule::calendar(terms.every);
        if self.allowance_mut(&terms.feature, &source).is_none() {
            self.usage.allowances.push(Allowance::new(
                source.clone(),
                terms.clone(),
                schedule,
                now,
            ));
        }
        if let Some(own) = self.allowance_mut(&base.terms.feature, &source) {
            own.follow(terms, schedule, None, now);
            own.is_offered = base.is_default;
        }
        self.update_values(now);
    }
}
