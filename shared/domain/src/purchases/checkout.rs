//! What the page after checkout may show.

use super::{Purchase, Standing};
use crate::grants::RevocationReason;
use crate::ids::ProviderId;
use crate::providers::Origin;
use crate::time::{HOUR, MINUTE, Timestamp};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CheckoutState {
    /// Nothing is known yet, or the grants are still being made.
    Waiting,
    PaymentPending,
    Ready,
    Ended,
}

impl Purchase {
    /// The checkout whose id opens this purchase. An old one that a look-up found does not.
    pub fn session_id(&self) -> Option<&ProviderId> {
        let checkout = self.facts.checkout.as_ref();
        checkout.filter(|_| self.facts.is_new_sale && !self.is_replaced()).map(|it| &it.session_id)
    }

    pub fn is_from_checkout(&self, session: &ProviderId) -> bool {
        self.facts.checkout.as_ref().is_some_and(|checkout| checkout.session_id == *session)
    }

    /// Whether its id follows from its checkout's.
    pub fn is_named_after_session(&self) -> bool {
        matches!(&self.origin, Origin::Order(_, id) if self.session_id() == Some(id))
    }

    /// Whether this order was billed with `subscription`, and is still the same buyer's.
    pub fn is_bundled_with(&self, subscription: &Self) -> bool {
        self.facts.bundle.subscriptions.contains(&subscription.id)
            && self.transferred_to.is_none()
            && !self.is_replaced()
    }

    /// When the checkout's id stops opening it: an hour after Bestow learnt of the payment, and at
    /// once if it passes to someone else. `None` while it is unpaid.
    pub fn checkout_closes_at(&self) -> Option<Timestamp> {
        match self.standing {
            _ if self.transferred_to.is_some() || !self.facts.is_new_sale => Some(self.created_at),
            Standing::Unpaid => None,
            _ => Some(self.paid_at.unwrap_or(self.created_at).plus(HOUR)),
        }
    }

    /// Access has stopped for a payment that may still be made.
    pub fn is_overdue(&self) -> bool {
        self.standing == Standing::Withheld(RevocationReason::SubscriptionOnHold)
    }

    pub fn has_failed_to_pay(&self) -> bool {
        self.standing == Standing::Unpaid && self.facts.first_payment_failed
    }

    pub fn checkout_state(&self, now: Timestamp) -> CheckoutState {
        let is_over = !self.lines.is_empty() && self.live_lines(now).next().is_none();
        match self.standing {
            _ if self.has_failed_to_pay() => CheckoutState::Ended,
            Standing::Unpaid => CheckoutState::PaymentPending,
            standing if !standing.gives_access(now) => CheckoutState::Ended,
            _ if self.customer.is_none() || self.lines.is_empty() => CheckoutState::Waiting,
            _ if is_over => CheckoutState::Ended,
            _ if self.unfinished.is_some() => CheckoutState::Waiting,
            _ => CheckoutState::Ready,
        }
    }

    /// Notes a payment that came some time after its checkout.
    pub(super) fn note_payment(&mut self, before: Standing, now: Timestamp) {
        let is_first = before == Standing::Unpaid && self.standing != Standing::Unpaid;
        if is_first && self.finalized.is_empty() && now.since(self.created_at) > MINUTE {
            self.paid_at.get_or_insert(now);
        }
    }
}
