//! Each licence key follows the terms in its line, except where the merchant has set its own.

use std::collections::BTreeMap;

use super::{Purchase, PurchaseState};
use crate::grants::Seat;
use crate::ids::{EntitlementId, ProductId};
use crate::licenses::{LicenseKey, LicenseTerms};

pub(super) type TermsByLine = BTreeMap<ProductId, BTreeMap<EntitlementId, LicenseTerms>>;

impl Purchase {
    pub(super) fn key_terms(
        &self,
        product: &ProductId,
        entitlement: &EntitlementId,
    ) -> Option<&LicenseTerms> {
        let line = self.lines.iter().find(|line| line.product == *product)?;
        line.plan.entitlements.get(entitlement)?.license_terms()
    }

    /// The seat's key as the decision has it, whatever the seat has caught up to.
    pub fn current_key(&self, seat: &Seat) -> Option<LicenseKey> {
        let (product, entitlement) = (&seat.grant.product_id, &seat.grant.entitlement_id);
        let mut key = seat.grant.license_key.clone()?;
        let terms = self.key_terms(product, entitlement);
        let original = self.original_key_terms.get(product).and_then(|it| it.get(entitlement));
        if let Some(original) = original.or(terms) {
            key.infer_overrides(original, self.is_recurring());
        }
        if let Some(terms) = terms {
            key.follow(terms, self.is_recurring());
        }
        Some(self.without_outdated_end(key))
    }

    pub(super) fn has_outdated_key(&self, seat: &Seat) -> bool {
        let keys = seat.grant.license_key.as_ref().zip(self.current_key(seat));
        keys.is_some_and(|(stored, current)| {
            (stored.activations_limit, stored.expires_at, stored.lease_seconds)
                != (current.activations_limit, current.expires_at, current.lease_seconds)
        })
    }

    /// Call it before the lines change.
    pub(super) fn save_original_key_terms(&mut self) {
        for line in self.lines.iter().filter(|line| line.progress.started_at.is_some()) {
            for (id, integration) in &line.plan.entitlements {
                if let Some(terms) = integration.license_terms() {
                    let saved = self.original_key_terms.entry(line.product.clone()).or_default();
                    saved.entry(id.clone()).or_insert_with(|| terms.clone());
                }
            }
        }
    }
}

impl PurchaseState {
    /// Keeps the original terms for as long as a key needs them.
    pub(super) fn update_original_key_terms(&mut self) {
        let mut keys = self.seats.values().filter_map(|seat| seat.grant.license_key.as_ref());
        if keys.any(LicenseKey::has_unknown_overrides) {
            self.purchase.save_original_key_terms();
        } else {
            self.purchase.original_key_terms.clear();
        }
    }
}
