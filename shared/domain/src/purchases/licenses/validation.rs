//! Whether a seat's key works. This reads the purchase's decision and the clock, not the grant, so it
//! is right before the grants have caught up.

use crate::catalog::Integration;
use crate::grants::{RevocationReason as Reason, Seat};
use crate::ids::{FeatureId, ProductId};
use crate::licenses::{Validation, ValidationCode};
use crate::providers::Loss;
use crate::purchases::{Line, Purchase, Standing};
use crate::time::{Timestamp, earliest};

impl Purchase {
    pub fn validate_key(&self, seat: &Seat, now: Timestamp) -> Validation {
        let Some(key) = self.current_key(seat) else { return Validation::default() };
        let line = self.line_of_seat(seat, now);
        let end = line.map_or(Some(Reason::PlanChanged), |line| self.reason_line_ended(line, now));
        let updates_until = self.fallback_until(seat, now);
        let code = match self.block_on(seat).or(end.filter(|_| updates_until.is_none())) {
            Some(reason) => reason.into(),
            None if key.is_expired(now) => ValidationCode::Expired,
            None => ValidationCode::Valid,
        };
        let scheduled_end = earliest(self.standing.until(), line.and_then(Line::expires_at));
        let scheduled_end = scheduled_end.filter(|_| self.earned_fallback(seat, now).is_none());
        let given = line.filter(|_| code == ValidationCode::Valid && end.is_none());
        Validation {
            code,
            product: Some(self.key_product(seat, now).clone()),
            entitlement: Some(seat.grant.entitlement_id.clone()),
            features: given.map(|line| self.features_of(line)).unwrap_or_default(),
            expires_at: earliest(key.expires_at, scheduled_end),
            activations_used: Some(key.activations_in_use(now)),
            activations_limit: key.activations_limit.and(key.effective_limit()),
            updates_until,
            lease_expires_at: None,
        }
    }

    /// The product that the seat's key is for, which changes with the plan.
    pub fn key_product<'a>(&'a self, seat: &'a Seat, now: Timestamp) -> &'a ProductId {
        self.line_of_seat(seat, now).map_or(&seat.grant.product_id, |line| &line.product)
    }

    /// When an offline token for a valid key must end, if not sooner for other reasons.
    pub fn offline_until(&self, seat: &Seat, now: Timestamp) -> Option<Timestamp> {
        self.paid_until(seat).filter(|_| self.earned_fallback(seat, now).is_none())
    }

    /// The line that has this seat, whether or not it still gives anything.
    pub(super) fn line_of_seat(&self, seat: &Seat, now: Timestamp) -> Option<&Line> {
        let find = |lines: &mut dyn Iterator<Item = _>| {
            let (offers, _) = self.offers_from(lines);
            let product = offers.get(&seat.grant.entitlement_id)?.product_at(seat.index)?;
            self.lines.iter().find(|line| line.product == *product)
        };
        find(&mut self.live_lines(now)).or_else(|| find(&mut self.lines.iter()))
    }

    /// Why a line gives nothing at `now`.
    pub(super) fn reason_line_ended(&self, line: &Line, now: Timestamp) -> Option<Reason> {
        let reason = match self.standing {
            Standing::Withheld(reason) => reason,
            Standing::Unpaid => Reason::SubscriptionOnHold,
            Standing::Granted(Some(until)) if until <= now => self.reason_for_scheduled_end(now),
            Standing::Granted(_) => line.end_reason(now)?,
        };
        if !matches!(reason, Reason::SubscriptionCancelled | Reason::SubscriptionExpired) {
            return Some(reason);
        }
        // The standing of a subscription that has ended says only that, whatever else has happened.
        Some(match self.facts.period_loss() {
            Some(Loss::Disputed | Loss::ChargedBack) => Reason::Dispute,
            Some(Loss::Refunded) => Reason::Refund,
            None if self.revoked_at.is_some() => Reason::Manual,
            None => reason,
        })
    }

    /// What the next reconcile will find, now that the standing has run out.
    fn reason_for_scheduled_end(&self, now: Timestamp) -> Reason {
        let subscription = &self.facts.subscription;
        let cancel_at = subscription.state().and_then(|state| state.cancel_at);
        if subscription.is_late() {
            Reason::SubscriptionOnHold
        } else if cancel_at.is_some_and(|at| at <= now) {
            Reason::SubscriptionCancelled
        } else {
            Reason::SubscriptionPaused
        }
    }

    /// Without those whose grants the merchant has revoked.
    fn features_of(&self, line: &Line) -> Vec<FeatureId> {
        let listed: Vec<_> =
            line.plan.entitlements.values().filter_map(Integration::feature).collect();
        self.rights.features.keys().filter(|feature| listed.contains(feature)).cloned().collect()
    }
}
