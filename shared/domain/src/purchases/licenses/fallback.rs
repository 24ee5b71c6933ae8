//! Perpetual fallback: a subscription's key goes on working after its grant has ended, with updates
//! until the end of the last paid period.

use std::collections::BTreeMap;

use rand::Rng;

use crate::catalog::ProductKind;
use crate::events::{GrantEventKind, Payload};
use crate::grants::{RevocationReason as Reason, Seat};
use crate::ids::EntitlementId;
use crate::licenses::Fulfillment;
use crate::providers::Loss;
use crate::purchases::seats::{ISSUE_ITEMS, KEY_ITEMS};
use crate::purchases::{Context, Effects, Line, Purchase, PurchaseState};
use crate::time::Timestamp;

impl Purchase {
    /// The end of the key's updates, if it works only on fallback at `now`. Its grant has the same
    /// in [`crate::grants::Grant::fallback_until`] once the seat has caught up.
    pub fn fallback_until(&self, seat: &Seat, now: Timestamp) -> Option<Timestamp> {
        let until = self.earned_fallback(seat, now)?;
        self.reason_to_fall_back(self.line_of_seat(seat, now)?, now).map(|_| until)
    }

    /// What the key would fall back on if the subscription ended now.
    pub(super) fn earned_fallback(&self, seat: &Seat, now: Timestamp) -> Option<Timestamp> {
        let entitlement = &seat.grant.entitlement_id;
        if !self.lines.iter().any(|line| self.offers_fallback(line, entitlement)) {
            return None;
        }
        let key = self.current_key(seat)?;
        let is_eligible = key.expires_at.is_none()
            && self.block_on(seat).is_none()
            && self.offers_fallback(self.line_of_seat(seat, now)?, entitlement);
        self.fallback_period_end().filter(|_| is_eligible)
    }

    /// Instalments and passes that are billed as a subscription have none.
    fn offers_fallback(&self, line: &Line, entitlement: &EntitlementId) -> bool {
        let terms = self.key_terms(&line.product, entitlement);
        terms.is_some_and(|terms| terms.perpetual_fallback)
            && self.is_recurring()
            && self.kind_of(line) == ProductKind::Subscription
    }

    /// A refund takes back its own period. A dispute or the merchant's revoke takes back them all.
    fn fallback_period_end(&self) -> Option<Timestamp> {
        let is_disputed =
            matches!(self.facts.period_loss(), Some(Loss::Disputed | Loss::ChargedBack));
        self.facts.last_paid_period_end().filter(|_| !is_disputed && self.revoked_at.is_none())
    }

    /// Why the line has ended, if that is a reason that leads to fallback.
    fn reason_to_fall_back(&self, line: &Line, now: Timestamp) -> Option<Reason> {
        let state = self.facts.subscription.state();
        let is_cancelled = state.is_some_and(|it| it.status.has_ended() || it.cancel_at.is_some());
        self.reason_line_ended(line, now).filter(|reason| match reason {
            Reason::SubscriptionCancelled
            | Reason::SubscriptionExpired
            | Reason::SubscriptionOnHold
            | Reason::SubscriptionPaused => true,
            Reason::Refund => is_cancelled,
            _ => false,
        })
    }
}

impl PurchaseState {
    /// Gives a revoked grant to each key on fallback that has none for its present holder and
    /// product: after a transfer, or when the subscription's end was the first thing heard of it.
    /// Returns whether they all fitted.
    pub(in crate::purchases) fn seat_fallback_keys(
        &mut self,
        decided: &Purchase,
        effects: &mut Effects,
        context: &Context<'_>,
        rng: &mut dyn Rng,
    ) -> bool {
        let now = context.now;
        let has_ended = |line| decided.reason_to_fall_back(line, now).is_some();
        if decided.customer.is_none()
            || !decided.lines.iter().any(has_ended)
            || decided.fallback_period_end().is_none()
        {
            return true;
        }
        let (offers, _) = decided.offers_from(decided.lines.iter());
        for (&id, offer) in offers.iter().filter(|(_, offer)| offer.is_license()) {
            let own = self.seats.values().filter(|seat| seat.grant.entitlement_id == *id);
            let numbers: BTreeMap<_, _> = own.map(|seat| (seat.index, seat.id.number)).collect();
            for index in offer.indices() {
                let product = offer.product_at(index);
                let line = offer.lines.iter().find(|line| Some(&line.product) == product);
                let Some(line) = line.filter(|line| decided.offers_fallback(line, id)) else {
                    continue;
                };
                let number = numbers.get(&index).copied();
                let needs_grant = match number.and_then(|number| self.seats.get(&number)) {
                    Some(Seat { grant, .. }) => {
                        grant.fallback_until().is_some()
                            && !(decided.is_held_by(&grant.customer_id)
                                && grant.product_id == line.product)
                    }
                    None => decided
                        .key_terms(&line.product, id)
                        .is_some_and(|terms| terms.fulfillment == Fulfillment::Auto),
                };
                let reason = decided.reason_to_fall_back(line, now);
                let Some(reason) = reason.filter(|_| needs_grant) else { continue };
                if !effects.reserve(ISSUE_ITEMS + KEY_ITEMS) {
                    return false;
                }
                let issued = self.issue(number, (id, index), offer, context, rng);
                let Some(seat) = issued.and_then(|grant| grant.id.seat()) else { continue };
                self.edit_seat(seat.number, |seat| {
                    seat.grant.revoke(reason, now);
                    seat.grant.set_fallback(decided.fallback_until(seat, now));
                    // A quiet change logs no event, which is what would otherwise store the customer.
                    effects.customer(&seat.grant.customer_id);
                    let grant = Box::new(seat.grant.clone());
                    effects.log(Payload::Grant(GrantEventKind::Revoked, grant), context, rng);
                });
            }
        }
        true
    }
}
