//! What a row can expect. Lists are written as words with spaces between them.

use std::collections::BTreeSet;
use std::fmt::{Debug, Display};
use std::panic::Location;

use bestow_domain::customers::Customer;
use bestow_domain::events::{GrantEventKind, Payload};
use bestow_domain::grants::Grant;
use bestow_domain::ids::CustomerId;
use bestow_domain::licenses::Validation;
use bestow_domain::time::{DAY, Timestamp};
use bestow_domain::view::PurchaseView;

use super::shop::Shop;
use super::{day, id};

type Name = &'static str;
type Compare = dyn Fn(&View<'_>) -> Option<String>;

#[derive(PartialEq)]
pub(super) enum Kind {
    /// Access as it now stands, which the order of a provider's events must not affect.
    State,
    /// How it came about, which that order does affect.
    Past,
    Refusal,
}

pub struct Check {
    kind: Kind,
    customer: Name,
    written_at: &'static Location<'static>,
    compare: Box<Compare>,
}

impl Check {
    /// Asks about another customer than `ada`.
    pub fn of(self, customer: Name) -> Self {
        Self { customer, ..self }
    }

    pub(super) fn holds_in_any_order(&self) -> bool {
        self.kind == Kind::State
    }

    pub(super) fn expects_refusal(&self) -> bool {
        self.kind == Kind::Refusal
    }

    pub(super) fn failure(&self, shop: &Shop) -> Option<String> {
        let id = id(self.customer);
        let customer = shop.effects.customers.get(&id).cloned().unwrap_or(Customer::of(&id));
        let difference = (self.compare)(&View { shop, id, customer })?;
        Some(format!("{}: {difference}", self.written_at))
    }
}

#[track_caller]
pub(super) fn check<T: Debug + 'static, U: Debug + PartialEq<T>>(
    kind: Kind,
    expected: T,
    read: impl Fn(&View<'_>) -> U + 'static,
) -> Check {
    let compare = Box::new(move |view: &View<'_>| {
        let found = read(view);
        (found != expected).then(|| format!("expected {expected:?}, found {found:?}"))
    });
    Check { kind, customer: "ada", written_at: Location::caller(), compare }
}

fn words(items: impl IntoIterator<Item: Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}

fn lower_case(value: impl Debug) -> String {
    format!("{value:?}").to_lowercase()
}

fn day_or(time: Option<Timestamp>, otherwise: &str) -> String {
    time.map_or(otherwise.into(), |at| (at.since(day(0)).as_secs() / DAY.as_secs()).to_string())
}

/// The shop as it concerns one customer.
pub(super) struct View<'a> {
    pub shop: &'a Shop,
    id: CustomerId,
    pub customer: Customer,
}

impl View<'_> {
    /// The newest grant of each seat.
    fn grants(&self) -> impl Iterator<Item = &Grant> {
        let seats = self.shop.purchases.iter().flat_map(|state| state.seats.values());
        seats.map(|seat| &seat.grant).filter(|grant| grant.customer_id == self.id)
    }

    fn live_keys(&self) -> impl Iterator<Item = &str> {
        let live = self.grants().filter(|grant| grant.is_live());
        live.filter_map(|grant| Some(grant.license_key.as_ref()?.key.expose()))
    }

    /// What `validate` answers for each of their keys.
    fn validations(&self) -> impl Iterator<Item = Validation> {
        self.shop.purchases.iter().flat_map(move |state| {
            let seats = state.seats.values().filter(move |it| it.grant.customer_id == self.id);
            let keyed = seats.filter(|seat| seat.grant.license_key.is_some());
            keyed.map(move |seat| state.purchase.validate_key(seat, self.shop.now))
        })
    }

    pub(super) fn events(&self) -> impl Iterator<Item = &Payload> {
        let all = self.shop.effects.events.iter().map(|event| &event.payload);
        all.filter(|payload| payload.customer() == Some(&self.id))
    }

    fn grant_events(&self) -> impl Iterator<Item = (GrantEventKind, &Grant)> {
        self.events().filter_map(|payload| match payload {
            Payload::Grant(kind, grant) => Some((*kind, &**grant)),
            _ => None,
        })
    }

    /// Everyone's grants, as each was created.
    fn all_grants(&self) -> impl Iterator<Item = &Grant> {
        self.shop.effects.events.iter().filter_map(|event| match &event.payload {
            Payload::Grant(GrantEventKind::Created, grant) => Some(&**grant),
            _ => None,
        })
    }

    fn has_anything(&self) -> bool {
        let now = self.shop.now;
        self.customer.allows(None, None, now)
            || self.customer.features.held(now).next().is_some()
            || self.grants().any(Grant::is_live)
    }
}

// Access.

/// No product, feature, units or live grant.
#[track_caller]
pub fn nothing() -> Check {
    check(Kind::State, "nothing", |it| if it.has_anything() { "access" } else { "nothing" })
}

/// In alphabetical order. Packs show in [`units`].
#[track_caller]
pub fn products(names: Name) -> Check {
    check(Kind::State, names, |it| words(it.customer.products.held(it.shop.now).map(|it| it.0)))
}

#[track_caller]
pub fn features(names: Name) -> Check {
    check(Kind::State, names, |it| words(it.customer.features.held(it.shop.now).map(|it| it.0)))
}

#[track_caller]
pub fn keys(live: usize) -> Check {
    check(Kind::State, live, |it| it.live_keys().collect::<BTreeSet<_>>().len())
}

#[track_caller]
pub fn units(left: u64) -> Check {
    check(Kind::State, left, |it| it.customer.usage_remaining(None, it.shop.now))
}

/// What the access check answers for a product and a feature. An empty name is left out.
#[track_caller]
pub fn allowed(product: Name, feature: Name, answer: bool) -> Check {
    let product = (!product.is_empty()).then(|| id(product));
    let feature = (!feature.is_empty()).then(|| id(feature));
    check(Kind::State, answer, move |it| {
        it.customer.allows(product.as_ref(), feature.as_ref(), it.shop.now)
    })
}

#[track_caller]
pub fn roles(account: Name, names: Name) -> Check {
    check(Kind::State, names, move |it| {
        words(it.shop.platform.roles.get(account).into_iter().flatten())
    })
}

// Purchases, oldest first.

#[track_caller]
pub fn attention(reasons: Name) -> Check {
    check(Kind::State, reasons, |it| {
        let purchases = it.shop.purchases.iter().map(|state| &state.purchase);
        words(purchases.filter_map(|purchase| Some(purchase.attention.as_ref()?.code())))
    })
}

/// `none` for a purchase that gets none.
#[track_caller]
pub fn receipts(statuses: Name) -> Check {
    check(Kind::State, statuses, |it| {
        words(it.shop.purchases.iter().map(|state| {
            let receipt = PurchaseView::new(&state.purchase, None, it.shop.now).receipt;
            receipt.map_or("none".to_owned(), |receipt| lower_case(receipt.status))
        }))
    })
}

/// Who can sign in to each purchase.
#[track_caller]
pub fn addresses(addresses: Name) -> Check {
    check(Kind::State, addresses, |it| {
        let all = it.shop.purchases.iter().filter_map(|state| state.purchase.address());
        words(all.map(|address| address.as_str().to_owned()))
    })
}

/// What the page after checkout shows for the oldest purchase, or `closed`.
#[track_caller]
pub fn checkout_page(shown: Name) -> Check {
    check(Kind::Past, shown, |it| {
        let (purchase, now) = (&it.shop.purchases[0].purchase, it.shop.now);
        match purchase.checkout_closes_at().is_some_and(|at| at <= now) {
            true => "closed".to_owned(),
            false => lower_case(purchase.checkout_state(now)),
        }
    })
}

#[track_caller]
pub fn kinds(names: Name) -> Check {
    check(Kind::Past, names, |it| {
        let purchases = it.shop.purchases.iter().map(|state| &state.purchase);
        words(purchases.flat_map(|it| it.lines.iter().map(|line| lower_case(it.kind_of(line)))))
    })
}

#[track_caller]
pub fn units_by_pack(left: Name) -> Check {
    check(Kind::Past, left, |it| {
        let purchases = it.shop.purchases.iter().map(|state| &state.purchase);
        words(purchases.filter_map(|purchase| {
            purchase.usage_remaining(&purchase.lines[0], Some(&it.customer), it.shop.now)
        }))
    })
}

#[track_caller]
pub fn open_lookups(count: usize) -> Check {
    check(Kind::Past, count, |it| it.shop.purchases[0].purchase.inquiry.open.len())
}

// Grants and events.

/// The customer has [`nothing`], and the last revocation gave this reason.
#[track_caller]
pub fn revoked(reason: Name) -> Check {
    check(Kind::Past, reason, |it| {
        let last = it.grant_events().filter_map(|(_, grant)| grant.revoked).last();
        let reason = last.map_or("no revocation", |(_, reason)| reason.as_str());
        if it.has_anything() { "access" } else { reason }
    })
}

/// The status of each seat's newest grant, or its reason if it is revoked.
#[track_caller]
pub fn grants(statuses: Name) -> Check {
    check(Kind::Past, statuses, |it| {
        words(it.grants().map(|grant| match grant.revoked {
            Some((_, reason)) => reason.as_str().to_owned(),
            None => lower_case(grant.status),
        }))
    })
}

/// Every `entitlement_grant.*` event so far.
#[track_caller]
pub fn logged(events: Name) -> Check {
    check(Kind::Past, events, |it| {
        words(it.grant_events().map(|(kind, grant)| match grant.revoked {
            Some((_, reason)) => format!("revoked:{}", reason.as_str()),
            None => lower_case(kind),
        }))
    })
}

#[track_caller]
pub fn events(event_type: Name, count: usize) -> Check {
    check(Kind::Past, count, move |it| {
        it.events().filter(|payload| payload.event_type() == event_type).count()
    })
}

/// The only live key is the first that the shop gave to anyone.
#[track_caller]
pub fn same_key() -> Check {
    check(Kind::Past, true, |it| {
        let first = it.all_grants().find_map(|grant| grant.license_key.as_ref()).unwrap();
        it.live_keys().eq([first.key.expose()])
    })
}

/// Each live key as `product:number`, where the shop's keys count from 1 as they were first given.
#[track_caller]
pub fn keys_by_product(keys: Name) -> Check {
    check(Kind::Past, keys, |it| {
        let (mut seen, given) = (BTreeSet::new(), it.all_grants());
        let given = given.filter_map(|grant| Some(grant.license_key.as_ref()?.key.expose()));
        let given: Vec<_> = given.filter(|key| seen.insert(*key)).collect();
        let numbered = it.grants().filter(|grant| grant.is_live()).filter_map(|grant| {
            let key = grant.license_key.as_ref()?.key.expose();
            let number = given.iter().position(|other| *other == key)? + 1;
            Some(format!("{}:{number}", grant.product_id))
        });
        words(numbered.collect::<BTreeSet<_>>())
    })
}

/// The shop has made this many grants, and each points at the one before.
#[track_caller]
pub fn chain_of_grants(length: usize) -> Check {
    check(Kind::Past, (length, true), |it| {
        let all: Vec<_> = it.all_grants().collect();
        let follows = |pair: &[&Grant]| pair[1].previous_grant_id.as_ref() == Some(&pair[0].id);
        (all.len(), all.windows(2).all(follows))
    })
}

#[track_caller]
pub fn activations(count: u32) -> Check {
    check(Kind::Past, count, |it| {
        let keys = it.grants().filter_map(|grant| grant.license_key.as_ref());
        keys.map(|key| key.activations_used).sum::<u32>()
    })
}

/// Each key's activation limit, or `none`.
#[track_caller]
pub fn key_limits(limits: Name) -> Check {
    check(Kind::Past, limits, |it| {
        let keys = it.grants().filter_map(|grant| grant.license_key.as_ref());
        words(keys.map(|key| key.activations_limit.map_or("none".into(), |it| it.to_string())))
    })
}

/// The day on which each key expires, or `never`.
#[track_caller]
pub fn key_expiries(days: Name) -> Check {
    check(Kind::Past, days, |it| {
        let keys = it.grants().filter_map(|grant| grant.license_key.as_ref());
        words(keys.map(|key| day_or(key.expires_at, "never")))
    })
}

/// The `code` that each key validates with.
#[track_caller]
pub fn codes(codes: Name) -> Check {
    check(Kind::Past, codes, |it| {
        let codes = it.validations().map(|answer| serde_json::to_value(answer.code).unwrap());
        words(codes.map(|code| code.as_str().unwrap().to_owned()))
    })
}

/// Each key's product and features as it validates, as `product+feature`.
#[track_caller]
pub fn key_opens(names: Name) -> Check {
    check(Kind::Past, names, |it| {
        words(it.validations().map(|answer| {
            let features = answer.features.iter().map(|feature| format!("+{feature}"));
            format!("{}{}", answer.product.unwrap(), features.collect::<String>())
        }))
    })
}

/// The day of each key's `expires_at` as it validates, or `open`.
#[track_caller]
pub fn valid_until(days: Name) -> Check {
    check(Kind::Past, days, |it| words(it.validations().map(|it| day_or(it.expires_at, "open"))))
}

/// The day of `updates_until` for each key that works on fallback.
#[track_caller]
pub fn updates_until(days: Name) -> Check {
    check(Kind::State, days, |it| {
        words(it.validations().filter_map(|it| it.updates_until).map(|at| day_or(Some(at), "")))
    })
}

/// The features that the live grants show.
#[track_caller]
pub fn granted_features(names: Name) -> Check {
    check(Kind::State, names, |it| {
        words(it.grants().filter(|grant| grant.is_live()).filter_map(|it| it.feature.as_ref()))
    })
}

#[track_caller]
pub fn stuck_grants(count: usize) -> Check {
    check(Kind::Past, count, |it| {
        let seats = it.shop.purchases.iter().flat_map(|state| state.seats.values());
        seats.filter(|seat| seat.needs_attention()).count()
    })
}

#[track_caller]
pub fn failing_withdrawals(count: usize) -> Check {
    check(Kind::Past, count, |it| {
        it.shop.platform.memberships.values().filter(|it| it.has_failing_withdrawal()).count()
    })
}

/// The last step was turned down, in a message that has these words.
#[track_caller]
pub fn refused(part: Name) -> Check {
    check(Kind::Refusal, part, move |it| {
        let message = it.shop.refusal.as_ref().map_or("no refusal".into(), ToString::to_string);
        if message.contains(part) { part.to_owned() } else { message }
    })
}
