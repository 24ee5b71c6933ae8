//! The units of usage packs, and spending those that top up no feature.

use serde::{Deserialize, Serialize};

use super::Amount;
use super::amount::sum;
use super::balance::{Place, take_from};
use crate::catalog::ProductKind;
use crate::customers::Customer;
use crate::events::{Cause, LineReport, LineStatus, Payload, PurchaseEvent, PurchaseEventKind};
use crate::ids::{CustomerId, FeatureId, ProductId, PurchaseId};
use crate::is_default;
use crate::metadata::Metadata;
use crate::refusal::Refusal;
use crate::time::Timestamp;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pack {
    pub purchase: PurchaseId,
    pub line: u16,
    pub product: ProductId,
    /// The allowance that it tops up.
    #[serde(default, skip_serializing_if = "is_default")]
    pub feature: Option<FeatureId>,
    pub quantity: u32,
    pub remaining: u64,
    pub started_at: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub expires_at: Option<Timestamp>,
    /// When a subscription's renewal last made it full again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub refilled_at: Option<Timestamp>,
}

impl Pack {
    pub(super) fn serves(&self, product: Option<&ProductId>, now: Timestamp) -> bool {
        product.is_none_or(|product| *product == self.product)
            && self.expires_at.is_none_or(|at| at > now)
    }

    /// The pack that expires first is spent first, and then the oldest.
    pub fn rank(&self) -> (Timestamp, Timestamp) {
        (self.expires_at.unwrap_or(Timestamp::MAX), self.started_at)
    }

    pub(super) fn is(&self, (purchase, line): (&PurchaseId, u16)) -> bool {
        self.purchase == *purchase && self.line == line
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Consume {
    pub customer: CustomerId,
    pub units: u64,
    pub product: Option<ProductId>,
    pub metadata: Metadata,
}

impl Customer {
    /// The live packs. A group of stored ones stands as its first, with the units of all.
    pub fn live_packs(&self, now: Timestamp) -> impl Iterator<Item = &Pack> {
        self.placed_packs().map(|(_, pack)| pack).filter(move |pack| pack.serves(None, now))
    }

    fn placed_packs(&self) -> impl Iterator<Item = (bool, &Pack)> {
        let stored = self.usage.stored_packs.iter().map(|group| (true, &group.first));
        self.packs.iter().map(|pack| (false, pack)).chain(stored)
    }

    pub(super) fn packs_in_order(
        &self,
        feature: Option<&FeatureId>,
        product: Option<&ProductId>,
        now: Timestamp,
    ) -> Vec<(Place, &Pack)> {
        let serves = |pack: &Pack| pack.feature.as_ref() == feature && pack.serves(product, now);
        let mut packs: Vec<_> = self.placed_packs().filter(|(_, pack)| serves(pack)).collect();
        packs.sort_by_key(|(_, pack)| pack.rank());
        let place = |is_stored, pack: &Pack| match is_stored {
            true => Place::StoredPacks(pack.purchase.clone(), pack.line),
            false => Place::Pack(pack.purchase.clone(), pack.line),
        };
        packs.into_iter().map(|(is_stored, pack)| (place(is_stored, pack), pack)).collect()
    }

    /// Of one product's packs, or with `None` of all those that top up no feature.
    pub fn usage_remaining(&self, product: Option<&ProductId>, now: Timestamp) -> u64 {
        let counts =
            |pack: &&Pack| product.map_or(pack.feature.is_none(), |id| pack.product == *id);
        sum(self.live_packs(now).filter(counts).map(|pack| pack.remaining))
    }

    pub(super) fn take_from_pack(&mut self, place: &Place, units: u64) {
        let Some(id) = place.pack() else { return };
        if let Place::StoredPacks(..) = place {
            let mut groups = self.usage.stored_packs.iter_mut();
            groups.find(|group| group.first.is(id)).into_iter().for_each(|it| it.take(units));
        } else if let Some(pack) = self.packs.iter_mut().find(|pack| pack.is(id)) {
            pack.remaining = pack.remaining.saturating_sub(units);
            self.packs.retain(|pack| pack.remaining > 0);
        }
    }

    /// Takes all the units or none. Returns what is left and the event to log, which names the last
    /// pack drawn on.
    pub fn consume(
        &mut self,
        request: &Consume,
        now: Timestamp,
    ) -> Result<(u64, Payload), Refusal> {
        let packs = self.packs_in_order(None, request.product.as_ref(), now);
        let available = sum(packs.iter().map(|(_, pack)| pack.remaining));
        let short = Refusal::InsufficientUsage { wanted: request.units, remaining: available };
        let left = available.checked_sub(request.units).ok_or(short.clone())?;
        let places =
            packs.iter().map(|(place, pack)| (place.clone(), Amount::Units(pack.remaining)));
        let (parts, _) = take_from(places, request.units);
        let last = packs.iter().find(|(place, _)| Some(place) == parts.last().map(|part| &part.0));
        let pack = last.ok_or(short)?.1.clone();
        parts.iter().for_each(|(place, units)| self.take_from_pack(place, *units));

        let report = LineReport {
            customer: request.customer.clone(),
            product: pack.product,
            kind: ProductKind::UsagePack,
            status: LineStatus::Active,
            has_access: true,
            quantity: pack.quantity,
            period_end: None,
            expires_at: pack.expires_at,
            canceled_at: None,
        };
        let cause = Cause::runtime("usage_consumed");
        let event = PurchaseEvent {
            units: Some(request.units),
            usage_remaining: Some(left),
            metadata: request.metadata.clone(),
            ..PurchaseEvent::new(
                PurchaseEventKind::UsageConsumed,
                pack.purchase,
                pack.line,
                report,
                &cause,
            )
        };
        Ok((left, Payload::Purchase(Box::new(event))))
    }
}
