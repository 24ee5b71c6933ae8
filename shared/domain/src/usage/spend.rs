//! Spending, reserving and settling. Each is a pure step from one state of the customer to the next.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::amount::{add, sum};
use super::balance::{Part, Place, take_from};
use super::terms::MAX_THRESHOLDS;
use super::{Amount, Balance, BaseTerms, Consume, SourceId};
use crate::customers::Customer;
use crate::events::Payload;
use crate::ids::{CustomerId, FeatureId, LogId, ProductId, SpendId, derived_token};
use crate::is_default;
use crate::metadata::Metadata;
use crate::refusal::Refusal;
use crate::time::{Timestamp, days};

pub const DEFAULT_RESERVATION_SECONDS: u32 = 300;
pub const MAX_RESERVATION_SECONDS: u32 = 86_400;
/// Open at once, for one customer.
pub const MAX_RESERVATIONS: usize = 500;
/// For how long a spend can be refunded, a reservation settled, and an idempotency key repeated.
const KEPT_DAYS: u32 = 35;

/// A request as the customer's queue holds it. Writes there are billed by the size of the whole
/// queue, so its names are short.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpendRequest {
    /// Names the record of its outcome. A repeat has the same.
    #[serde(rename = "t")]
    pub token: String,
    /// Tells a repeat from another request with the same token.
    #[serde(rename = "r")]
    pub fingerprint: String,
    pub at: Timestamp,
    #[serde(rename = "n")]
    pub units: u64,
    #[serde(rename = "a")]
    pub action: Action,
    /// The catalog's terms, if the customer does not have them yet.
    #[serde(default, skip_serializing_if = "is_default")]
    pub base: Option<BaseTerms>,
    #[serde(rename = "m", default, skip_serializing_if = "is_default")]
    pub metadata: Metadata,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Spends packs that top up no feature, of one product or any.
    Packs(Option<ProductId>),
    Consume(FeatureId),
    /// For this many seconds.
    Reserve(FeatureId, u32),
    /// The reservation with this token.
    Settle(FeatureId, String),
}

impl Action {
    pub fn feature(&self) -> Option<&FeatureId> {
        match self {
            Self::Packs(_) => None,
            Self::Consume(id) | Self::Reserve(id, _) | Self::Settle(id, _) => Some(id),
        }
    }
}

/// Units that a reservation has set aside. They are not taken, so its expiry has nothing to undo.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Hold {
    token: String,
    pub feature: FeatureId,
    pub expires_at: Timestamp,
    pub parts: Vec<Part>,
}

impl Hold {
    pub fn units_at(&self, place: &Place) -> u64 {
        sum(self.parts.iter().filter(|(held, _)| held == place).map(|(_, units)| *units))
    }
}

/// The record of a consume, a reservation or a settlement of a feature.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spend {
    /// A settlement has its reservation's.
    pub id: SpendId,
    pub token: String,
    pub fingerprint: String,
    pub log: LogId,
    pub at: Timestamp,
    pub feature: FeatureId,
    pub units: u64,
    /// Just afterwards, which is what a repeat is told.
    pub balance: Balance,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reservation: Option<Reservation>,
    /// What has not been refunded, in the order that it was taken.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) parts: Vec<Part>,
    /// The window that counted its rollover and packs as used.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) counted_in: Option<(SourceId, Timestamp)>,
    /// The units of each refund, by what tells it from another.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) refunds: BTreeMap<String, u64>,
}

/// What settling needs of the request that reserved.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reservation {
    pub customer: CustomerId,
    pub expires_at: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub metadata: Metadata,
}

impl Spend {
    pub fn kept_until(&self) -> Timestamp {
        self.at.plus(days(KEPT_DAYS))
    }

    /// A reservation has one settlement. The time tells it from a later reservation with the same key.
    pub fn settlement_token(&self) -> String {
        derived_token(&["settlement", &self.token, &self.at.micros().to_string()])
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    /// Of [`Action::Packs`]: the units that are left.
    Left(u64),
    Spend(Box<Spend>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UsageEventKind {
    Consumed,
    /// This percentage.
    ThresholdReached(u32),
    Exhausted,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct UsageEvent {
    pub kind: UsageEventKind,
    pub customer: CustomerId,
    pub feature: FeatureId,
    pub spend: SpendId,
    pub units: u64,
    pub balance: Balance,
    #[serde(default, skip_serializing_if = "is_default")]
    pub metadata: Metadata,
}

impl Customer {
    /// Carries out a request, wholly or not at all. Also returns the events to log.
    ///
    /// During a deploy, one release may answer a queued request and the next store it. So a change
    /// here must keep the outcome of the requests that the last release writes.
    pub fn spend(
        &mut self,
        id: &CustomerId,
        request: &SpendRequest,
    ) -> Result<(Outcome, Vec<Payload>), Refusal> {
        let (now, units, metadata) = (request.at, request.units, request.metadata.clone());
        let feature = match &request.action {
            Action::Packs(product) => {
                let (customer, product) = (id.clone(), product.clone());
                let (left, event) =
                    self.consume(&Consume { customer, units, product, metadata }, now)?;
                return Ok((Outcome::Left(left), vec![event]));
            }
            Action::Consume(id) | Action::Reserve(id, _) | Action::Settle(id, _) => id,
        };
        match &request.base {
            Some(base) => self.set_base(base, now),
            None => self.advance(now),
        }
        let before = self.balance(feature, now);
        let (mut token, mut reservation) = (&request.token, None);
        let parts = match &request.action {
            Action::Reserve(_, seconds) => {
                let expires_at = now.plus(Duration::from_secs((*seconds).into()));
                self.hold(request, feature, expires_at)?;
                let metadata = metadata.clone();
                reservation = Some(Reservation { customer: id.clone(), expires_at, metadata });
                Vec::new()
            }
            Action::Settle(_, reserved) => {
                token = reserved;
                self.settle(feature, reserved, units, now)
            }
            _ => {
                let parts = self.find_units(feature, units, now)?;
                self.take(feature, &parts);
                parts
            }
        };
        let spend = Spend {
            id: SpendId::of(&self.log, token),
            token: request.token.clone(),
            fingerprint: request.fingerprint.clone(),
            log: self.log.clone(),
            at: now,
            feature: feature.clone(),
            units,
            balance: self.balance(feature, now),
            reservation,
            counted_in: self
                .first_allowance(feature)
                .map(|it| (it.source.clone(), it.window.start)),
            refunds: BTreeMap::new(),
            parts,
        };
        let is_taken = spend.reservation.is_none() && units > 0;
        let kinds = if is_taken { self.announce(&spend, &before) } else { Vec::new() };
        let event = |kind| {
            Payload::Usage(Box::new(UsageEvent {
                kind,
                customer: id.clone(),
                feature: feature.clone(),
                spend: spend.id.clone(),
                units,
                balance: spend.balance.clone(),
                metadata: metadata.clone(),
            }))
        };
        let events = kinds.into_iter().map(event).collect();
        Ok((Outcome::Spend(Box::new(spend)), events))
    }

    /// Where `units` would come from, if there are that many.
    pub(super) fn find_units(
        &self,
        feature: &FeatureId,
        units: u64,
        now: Timestamp,
    ) -> Result<Vec<Part>, Refusal> {
        let places = self.free_places(feature, now).into_iter().chain(self.free_overage(feature));
        match take_from(places, units) {
            (parts, 0) => Ok(parts),
            (_, short) => {
                Err(Refusal::InsufficientUsage { wanted: units, remaining: units - short })
            }
        }
    }

    fn hold(
        &mut self,
        request: &SpendRequest,
        feature: &FeatureId,
        expires_at: Timestamp,
    ) -> Result<(), Refusal> {
        if self.usage.holds.len() >= MAX_RESERVATIONS {
            return Err(Refusal::WrongState(format!(
                "the customer has {MAX_RESERVATIONS} open reservations; settle some first"
            )));
        }
        let mut parts = Vec::<Part>::new();
        for (place, units) in self.find_units(feature, request.units, request.at)? {
            let place = if place.pack().is_some() { Place::AnyPack } else { place };
            match parts.last_mut().filter(|(last, _)| *last == place) {
                Some((_, held)) => *held += units,
                None => parts.push((place, units)),
            }
        }
        let (token, feature) = (request.token.clone(), feature.clone());
        self.usage.holds.push(Hold { token, feature, expires_at, parts });
        Ok(())
    }

    /// The work has been done, so it is never refused. It takes what was held, then the balance,
    /// and counts the rest as overage. What was held of a window that has closed costs nothing more.
    fn settle(
        &mut self,
        feature: &FeatureId,
        token: &str,
        units: u64,
        now: Timestamp,
    ) -> Vec<Part> {
        let hold = self.usage.holds.extract_if(.., |hold| hold.token == token).next();
        let held = hold.into_iter().flat_map(|hold| hold.parts);
        let (held, mut rest) =
            take_from(held.map(|(place, units)| (place, Amount::Units(units))), units);
        let mut taken = Vec::new();
        for (place, units) in held {
            let parts = match place {
                Place::AnyPack => {
                    let places = self.free_places(feature, now).into_iter();
                    let packs = places.filter(|(place, _)| place.pack().is_some());
                    let (parts, short) = take_from(packs, units);
                    rest = add(rest, short);
                    parts
                }
                place => vec![(place, units)],
            };
            self.take(feature, &parts);
            taken.extend(parts);
        }
        let overage = self.free_overage(feature).map(|(place, _)| (place, Amount::Unlimited));
        let (parts, _) = take_from(self.free_places(feature, now).into_iter().chain(overage), rest);
        self.take(feature, &parts);
        taken.extend(parts);
        taken
    }

    fn take(&mut self, feature: &FeatureId, parts: &[Part]) {
        let mut elsewhere = 0;
        for (place, units) in parts {
            match place {
                Place::Window(..) | Place::Overage(..) => {
                    if let Some(counter) = self.counter_mut(feature, place) {
                        *counter = add(*counter, *units);
                    }
                }
                Place::Rolled(source, from) => {
                    let all = self.allowance_mut(feature, source).into_iter();
                    for rolled in all.flat_map(|it| &mut it.rolled).filter(|it| it.from == *from) {
                        elsewhere += rolled.left.min(*units);
                        rolled.left = rolled.left.saturating_sub(*units);
                    }
                }
                _ => {
                    self.take_from_pack(place, *units);
                    elsewhere += units;
                }
            }
        }
        let first = self.first_allowance(feature).map(|it| it.source.clone()).unwrap_or_default();
        if let Some(first) = self.allowance_mut(feature, &first) {
            first.window.used_elsewhere = add(first.window.used_elsewhere, elsewhere);
        }
    }

    /// The events of a spend. A threshold and exhaustion are each told once in a window, and again
    /// only if a top-up or an upgrade has raised the limit since.
    fn announce(&mut self, spend: &Spend, before: &Balance) -> Vec<UsageEventKind> {
        let (feature, after) = (&spend.feature, &spend.balance);
        let Some(first) = self.first_allowance(feature) else { return Vec::new() };
        let terms = || self.live_allowances(feature).chain([first]).map(|it| &it.terms);
        let thresholds: BTreeSet<_> =
            terms().flat_map(|it| it.thresholds.iter().copied()).collect();
        let mut kinds =
            Vec::from_iter(terms().any(|it| it.send_events).then_some(UsageEventKind::Consumed));
        let (source, is_exhausted) = (first.source.clone(), self.is_exhausted(feature, spend.at));
        let first = self.allowance_mut(feature, &source);
        let Some((first, limit)) = first.zip(after.limit.units()) else { return kinds };

        let reaches = |used: u64, percent: u32| {
            u128::from(used) * 100 >= u128::from(limit) * u128::from(percent)
        };
        let told = &mut first.window.announced;
        if limit > told.limit {
            told.thresholds.retain(|&percent| reaches(before.used, percent));
            told.is_exhausted = false;
        }
        // Several allowances can have more between them than one spend has room to log.
        let reached = thresholds.into_iter().rev().filter(|&percent| reaches(after.used, percent));
        for percent in reached.take(MAX_THRESHOLDS).collect::<BTreeSet<_>>() {
            if told.thresholds.insert(percent) {
                kinds.push(UsageEventKind::ThresholdReached(percent));
            }
        }
        if is_exhausted && !std::mem::replace(&mut told.is_exhausted, true) {
            kinds.push(UsageEventKind::Exhausted);
        }
        if told.is_exhausted || !told.thresholds.is_empty() {
            told.limit = told.limit.max(limit);
        }
        kinds
    }
}
