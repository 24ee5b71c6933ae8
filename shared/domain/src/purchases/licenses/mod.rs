//! What a merchant can do to licence keys. As with other commands, the reconcile that follows is
//! what changes the grants.

mod fallback;
mod validation;

use rand::Rng;

use super::{Purchase, PurchaseState};
use crate::catalog::IntegrationType;
use crate::grants::{GrantStatus, Seat, Verdict};
use crate::ids::{CustomerId, GrantId, LicenseKeyId, ProductId};
use crate::licenses::{KeyEdit, KeySource, LicenseKey, SuppliedKey};
use crate::providers::{BasketSource, Item, Subject, SubjectSource};
use crate::refusal::Refusal;
use crate::time::{Timestamp, earliest};

/// Imported keys wait in their purchase's item while it gives no access.
const MAX_WAITING_KEYS: usize = 100;

impl Purchase {
    /// Whether an import gave it to someone else, whose keys a row for `customer` would take.
    pub fn is_imported_for_another(&self, customer: &CustomerId) -> bool {
        let subject = self.facts.subject.as_ref();
        subject.is_some_and(|it| it.source == SubjectSource::Import && it.id != *customer)
    }

    /// How long a key can be trusted without asking again.
    pub fn paid_until(&self, seat: &Seat) -> Option<Timestamp> {
        let line = self.lines.iter().find(|line| line.product == seat.grant.product_id);
        let key = self.current_key(seat).and_then(|key| key.expires_at);
        let period_end = self.facts.period_end().filter(|_| !line.is_some_and(|it| it.is_paid_off));
        [self.standing.until(), period_end, line.and_then(super::Line::expires_at)]
            .into_iter()
            .fold(key, earliest)
    }
}

impl PurchaseState {
    fn seat_with_key(&self, id: &LicenseKeyId) -> Result<(u16, LicenseKey), Refusal> {
        let seat = id.seat().and_then(|seat| self.seats.get(&seat.number));
        let key = seat.and_then(|seat| self.purchase.current_key(seat)).filter(|key| key.id == *id);
        seat.map(|seat| seat.id.number)
            .zip(key)
            .ok_or_else(|| Refusal::not_found("licence key", id))
    }

    /// A pending grant is delivered by it.
    fn install_key(&mut self, number: u16, key: LicenseKey) {
        self.edit_seat(number, |seat| {
            seat.grant.license_key = Some(key);
            seat.verdict =
                (seat.grant.status == GrantStatus::Pending).then_some(Verdict::Delivered);
        });
        self.new_keys.insert(number);
    }

    /// The key that an automatic grant of this seat would get.
    fn fresh_key(&self, seat: &Seat, now: Timestamp, rng: &mut dyn Rng) -> Option<LicenseKey> {
        let others = self.purchase.lines.iter().map(|line| &line.product);
        let mut products = [&seat.grant.product_id].into_iter().chain(others);
        let terms =
            products.find_map(|it| self.purchase.key_terms(it, &seat.grant.entitlement_id))?;
        Some(LicenseKey::generate(&seat.id, terms, self.purchase.is_recurring(), now, rng))
    }

    pub fn supply_key(
        &mut self,
        grant: &GrantId,
        supplied: &SuppliedKey,
        now: Timestamp,
        rng: &mut dyn Rng,
    ) -> Result<(), Refusal> {
        supplied.check()?;
        if supplied.expires_at.is_some_and(|at| at <= now) {
            return Err(Refusal::invalid("expires_at", "must be in the future"));
        }
        let seat = self.seat_of(grant).ok_or(Refusal::NotAwaitingKey)?;
        if seat.grant.integration_type != IntegrationType::LicenseKey {
            return Err(Refusal::NotALicenseGrant);
        }
        let is_awaiting =
            seat.grant.status == GrantStatus::Pending && self.purchase.covers(seat, now);
        let key = self
            .fresh_key(seat, now, rng)
            .filter(|_| is_awaiting)
            .ok_or(Refusal::NotAwaitingKey)?;
        self.install_key(seat.id.number, key.replaced_by(supplied, KeySource::Manual));
        Ok(())
    }

    pub fn edit_key(&mut self, id: &LicenseKeyId, edit: &KeyEdit) -> Result<(), Refusal> {
        let (number, mut key) = self.seat_with_key(id)?;
        key.edit(edit, self.purchase.is_recurring())?;
        self.edit_seat(number, |seat| seat.grant.license_key = Some(key));
        Ok(())
    }

    /// Replaces a leaked key. Its activations go with it, since some are the thief's.
    pub fn reissue_key(
        &mut self,
        id: &LicenseKeyId,
        now: Timestamp,
        rng: &mut dyn Rng,
    ) -> Result<(), Refusal> {
        let (number, old) = self.seat_with_key(id)?;
        let seat = self.seats.get(&number);
        // The former holder would see the new key in their grant.
        if seat.is_some_and(|seat| !self.purchase.is_held_by(&seat.grant.customer_id)) {
            let why = "the key's last grant is a former holder's; reissue it once the present holder has it";
            return Err(Refusal::WrongState(why.into()));
        }
        let new = seat.and_then(|seat| self.fresh_key(seat, now, rng));
        let new = new.ok_or_else(|| {
            Refusal::WrongState("the purchase no longer includes this key".into())
        })?;
        self.install_key(number, new.succeeding(&old));
        Ok(())
    }

    /// Has the purchase take a key from another vendor: in place of one that Bestow made, or else in
    /// the next seat it fills. If no provider has told of the purchase yet, the import stands for it.
    pub fn import_key(
        &mut self,
        customer: &CustomerId,
        product: &ProductId,
        supplied: &SuppliedKey,
        now: Timestamp,
        rng: &mut dyn Rng,
    ) -> Result<(), Refusal> {
        supplied.check()?;
        let supplied = &SuppliedKey { status: supplied.status_at(now), ..supplied.clone() };
        let facts = &mut self.purchase.facts;
        let subject = Subject {
            source: SubjectSource::Import,
            at: Timestamp::default(),
            id: customer.clone(),
        };
        facts.subject = facts.subject.take().max(Some(subject));
        let is_only_imported = facts.item_lists().next().is_none();
        facts.paid |= is_only_imported;
        let (_, items) = facts.baskets.entry(BasketSource::Import).or_default();
        match items.iter_mut().find(|item| item.references == [product.as_reference()]) {
            Some(item) => item.quantity = item.quantity.saturating_add(1),
            None => items.push(Item::new(vec![product.as_reference()], 1)),
        }

        let is_open = |seat: &&Seat| {
            let grant = &seat.grant;
            grant.product_id == *product
                && grant.license_key.as_ref().is_none_or(|key| key.source == KeySource::Auto)
        };
        let open = self.seats.values().filter(is_open).find_map(|seat| {
            Some((
                seat.id.number,
                self.purchase.current_key(seat).or_else(|| self.fresh_key(seat, now, rng))?,
            ))
        });
        match open {
            Some((number, key)) => {
                self.install_key(number, key.replaced_by(supplied, KeySource::Import))
            }
            None if self.purchase.waiting_keys.len() < MAX_WAITING_KEYS => {
                self.purchase.waiting_keys.push((product.clone(), supplied.clone()))
            }
            None => {
                return Err(Refusal::WrongState(format!(
                    "the purchase already has {MAX_WAITING_KEYS} keys with no seat"
                )));
            }
        }
        Ok(())
    }
}
