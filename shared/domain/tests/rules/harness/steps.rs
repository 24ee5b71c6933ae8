//! What can happen besides a provider's event. A command is about the oldest purchase, and that
//! purchase's first seat, unless it names another.

use bestow_domain::catalog::{Integration, Product};
use bestow_domain::events::Cause;
use bestow_domain::grants::Grant;
use bestow_domain::jobs::Resync;
use bestow_domain::licenses::{KeyEdit, LicenseTerms, SuppliedKey};
use bestow_domain::mail::{EmailAddress, MailError};
use bestow_domain::platforms::{Account, Remedy};
use bestow_domain::purchases::{Context, Purchase, PurchaseState};
use bestow_domain::refusal::Refusal;
use bestow_domain::secret::{Sealed, Secret};
use bestow_domain::settings::Settings;
use bestow_domain::time::Timestamp;
use bestow_domain::usage::Consume;
use rand::rngs::StdRng;

use super::shop::{SECOND, Shop};
use super::{Event, PROVIDER, catalog, day, id};

type Name = &'static str;
type Done = Result<(), Refusal>;

pub enum Step {
    Provider(Box<Event>),
    Clock(Timestamp),
    /// Changes the shop's surroundings, and wakes no purchase.
    SetUp(Box<dyn Fn(&mut Shop)>),
    Command(Box<dyn Fn(&mut Shop) -> Done>),
}

impl From<Event> for Step {
    fn from(event: Event) -> Self {
        Self::Provider(Box::new(event))
    }
}

fn set_up(change: impl Fn(&mut Shop) + 'static) -> Step {
    Step::SetUp(Box::new(change))
}

fn command(command: impl Fn(&mut Shop) -> Done + 'static) -> Step {
    Step::Command(Box::new(command))
}

fn by_merchant() -> Cause {
    Cause::merchant("key_1", "command")
}

fn on_purchase(
    index: usize,
    edit: impl Fn(&mut PurchaseState, Timestamp, &mut StdRng) -> Done + 'static,
) -> Step {
    command(move |shop| {
        edit(&mut shop.purchases[index], shop.now, &mut shop.rng)?;
        let (listed, logged) = (shop.purchases[index].customers(), shop.effects.events.len());
        shop.reconcile(index, &by_merchant());
        let mut told = shop.effects.events[logged..].iter().filter_map(|it| it.payload.customer());
        assert!(told.all(|it| listed.contains(it)), "an event is for a customer who was not read");
        Ok(())
    })
}

fn on_grant(edit: impl Fn(&mut PurchaseState, &Grant, Timestamp) -> Done + 'static) -> Step {
    on_purchase(0, move |state, now, _| edit(state, &state.seats[&0].grant.clone(), now))
}

// The clock and the provider.

pub fn on_day(number: u32) -> Step {
    Step::Clock(day(number))
}

pub fn just_before_day(number: u32) -> Step {
    Step::Clock(day(number).minus(SECOND))
}

/// An event about something else, which shows that the provider's webhook works.
pub fn unrelated_event() -> Step {
    set_up(|shop| shop.provider_heard_at = Some(shop.now))
}

pub fn first_event_again() -> Step {
    command(|shop| {
        shop.ingest(&shop.facts[0].clone());
        Ok(())
    })
}

/// The provider's API answers the open look-ups with this, or with nothing.
pub fn api_answers(answer: Option<Event>) -> Step {
    command(move |shop| {
        let lookups = &mut shop.purchases[0].purchase.inquiry;
        lookups.open.clone().iter().for_each(|lookup| lookups.answered(lookup, lookups.round));
        match &answer {
            Some(event) => shop.ingest(&event.fact(shop.now)),
            None => shop.reconcile(0, &Cause::timer()),
        }
        Ok(())
    })
}

/// The provider's API fails this many times in a row.
pub fn api_fails(times: u32) -> Step {
    on_purchase(0, move |state, now, _| {
        (0..times).for_each(|_| state.purchase.inquiry.failed(now));
        Ok(())
    })
}

// Settings and the catalog.

fn setting(change: impl Fn(&mut Settings) + 'static) -> Step {
    set_up(move |shop| change(&mut shop.settings))
}

pub fn grace_days(days: u32) -> Step {
    setting(move |settings| settings.grace_days = days)
}

pub fn lapse_days(days: u32) -> Step {
    setting(move |settings| settings.lapse_days = days)
}

pub fn subject_wait_seconds(seconds: u32) -> Step {
    setting(move |settings| settings.subject_wait_seconds = seconds)
}

pub fn api_key() -> Step {
    setting(|settings| settings.set_api_key(PROVIDER, Some(Sealed("key".into()))))
}

/// Creates or replaces a product that has no `kind`.
pub fn sell(product: Name, entitlements: &'static [Name]) -> Step {
    set_up(move |shop| catalog::save(&mut shop.catalog, &catalog::product(product, entitlements)))
}

pub fn edit_product(name: Name, edit: fn(&mut Product)) -> Step {
    set_up(move |shop| {
        let mut product = shop.catalog.product(&id(name)).unwrap().clone();
        edit(&mut product);
        catalog::save(&mut shop.catalog, &product);
    })
}

pub fn edit_entitlement(name: Name, edit: impl Fn(&mut Integration) + 'static) -> Step {
    set_up(move |shop| edit(&mut shop.catalog.entitlements.get_mut(&id(name)).unwrap().integration))
}

pub fn edit_terms(name: Name, edit: impl Fn(&mut LicenseTerms) + 'static) -> Step {
    edit_entitlement(name, move |integration| {
        let Integration::LicenseKey(terms) = integration else { panic!("{name} gives no key") };
        edit(terms);
    })
}

/// Sets `perpetual_fallback` on the entitlement `key`.
pub fn with_fallback() -> Step {
    edit_terms("key", |terms| terms.perpetual_fallback = true)
}

/// Moves the clock and wakes no purchase, as between two sweeps.
pub fn unswept_day(number: u32) -> Step {
    command(move |shop| {
        shop.now = day(number);
        shop.purchases.iter_mut().for_each(|state| state.purchase.due = None);
        Ok(())
    })
}

/// Leaves the keys as release 0.1 stored them.
pub fn keys_of_first_release() -> Step {
    set_up(|shop| {
        for seat in shop.purchases.iter_mut().flat_map(|state| state.seats.values_mut()) {
            let mut stored = serde_json::to_value(&seat.grant.license_key).unwrap();
            stored.as_object_mut().unwrap().remove("overrides").unwrap();
            seat.grant.license_key = serde_json::from_value(stored).unwrap();
        }
    })
}

pub fn delete_entitlement(name: Name) -> Step {
    set_up(move |shop| {
        shop.catalog.entitlements.get_mut(&id(name)).unwrap().deleted_at = Some(shop.now);
    })
}

/// Adds to a product's `provider_ids`, and has every purchase look again.
pub fn map(provider_id: Name, product: Name) -> Step {
    command(move |shop| {
        let old = shop.catalog.product(&id(product)).unwrap().clone();
        let new = Product { provider_ids: vec![id(provider_id)], ..old };
        catalog::save(&mut shop.catalog, &new);
        (0..shop.purchases.len()).for_each(|index| shop.reconcile(index, &by_merchant()));
        Ok(())
    })
}

pub fn resync(product: Name) -> Step {
    slow_resync(product, None)
}

/// A resync that was asked for on an earlier day, and reaches the purchases only now.
pub fn slow_resync(product: Name, asked_on: Option<u32>) -> Step {
    command(move |shop| {
        let plan = shop.catalog.plan(shop.catalog.product(&id(product)).unwrap());
        let asked_at = asked_on.map_or(shop.now, day);
        let resync = Resync { product: id(product), plan, cause: by_merchant(), asked_at };
        for index in 0..shop.purchases.len() {
            shop.purchases[index].purchase.resync(&resync);
            shop.reconcile(index, &resync.cause);
        }
        Ok(())
    })
}

/// Resyncs the oldest purchase in transactions that each have room for 90 items.
pub fn resync_in_transactions(product: Name) -> Step {
    command(move |shop| {
        let (now, cause) = (shop.now, by_merchant());
        let (settings, catalog, state) = (&shop.settings, &shop.catalog, &mut shop.purchases[0]);
        let context = Context { now, settings, catalog, cause: &cause, provider_heard_at: None };
        let plan = catalog.plan(catalog.product(&id(product)).unwrap());
        let resync = Resync { product: id(product), plan, cause: by_merchant(), asked_at: now };
        state.purchase.resync(&resync);
        loop {
            shop.effects.room = 90;
            state.reconcile(&mut shop.effects, &context, &mut shop.rng);
            assert!((1..=90).contains(&state.touched.len()));
            *state = PurchaseState::new(state.purchase.clone(), state.seats.clone().into_values());
            if !state.purchase.is_resyncing(&resync) {
                shop.effects.room = usize::MAX;
                return Ok(());
            }
        }
    })
}

/// The oldest purchase turns out to be the same sale as the second.
pub fn found_duplicate() -> Step {
    command(|shop| {
        let mut stored = serde_json::to_value(&shop.purchases[0].purchase).unwrap();
        stored["replaced_by"] = shop.purchases[1].purchase.id.as_str().into();
        shop.purchases[0].purchase = serde_json::from_value(stored).unwrap();
        shop.reconcile(0, &Cause::timer());
        Ok(())
    })
}

// The merchant's commands.

pub fn gift(product: Name) -> Step {
    command(move |shop| {
        let seed = shop.purchases.len().to_string();
        let gift = Purchase::gift(seed, id("ada"), &id(product), 1, Default::default(), shop.now);
        let index = shop.find_or_add(gift);
        shop.reconcile(index, &by_merchant());
        Ok(())
    })
}

pub fn revoke() -> Step {
    revoke_purchase(0)
}

/// Purchases count from 0, oldest first.
pub fn revoke_purchase(index: usize) -> Step {
    on_purchase(index, |state, now, _| {
        state.purchase.revoke(now);
        Ok(())
    })
}

pub fn regrant() -> Step {
    on_purchase(0, |state, _, _| state.purchase.regrant())
}

pub fn dismiss() -> Step {
    on_purchase(0, |state, now, _| state.purchase.dismiss_attention(now))
}

pub fn transfer(to: Name) -> Step {
    on_purchase(0, move |state, _, _| state.purchase.transfer(id(to)))
}

/// A worker makes the attempt that is due, which ends like this.
pub fn mail(outcome: Result<(), fn(String) -> MailError>) -> Step {
    on_purchase(0, move |state, now, _| {
        let attempt = state.purchase.begin_receipt(now);
        let attempt = attempt.ok_or(Refusal::WrongState("no receipt is due".into()))?;
        state.purchase.finish_receipt(attempt, &outcome.map_err(|it| it("no".into())), now);
        Ok(())
    })
}

/// An empty address keeps the purchase's own.
pub fn resend(to: Name) -> Step {
    on_purchase(0, move |state, now, _| {
        state.purchase.resend_receipt(EmailAddress::parse(to).ok().as_ref(), now)
    })
}

pub fn at_minute(minute: u32) -> Step {
    Step::Clock(day(0).plus(bestow_domain::time::MINUTE * minute))
}

pub fn revoke_grant() -> Step {
    on_grant(|state, grant, _| state.revoke_grant(&grant.id))
}

pub fn revoke_previous_grant() -> Step {
    on_grant(|state, grant, _| state.revoke_grant(grant.previous_grant_id.as_ref().unwrap()))
}

pub fn regrant_grant() -> Step {
    on_grant(|state, grant, now| state.regrant(&grant.id, now))
}

pub fn disable_key() -> Step {
    set_key_disabled(true)
}

pub fn enable_key() -> Step {
    set_key_disabled(false)
}

fn set_key_disabled(disabled: bool) -> Step {
    edit_key(KeyEdit { activations_limit: None, expires_at: None, disabled: Some(disabled) })
}

pub fn set_key_limit(limit: u32) -> Step {
    edit_key(KeyEdit { activations_limit: Some(Some(limit)), expires_at: None, disabled: None })
}

pub fn set_key_expiry(on: u32) -> Step {
    edit_key(KeyEdit { activations_limit: None, expires_at: Some(Some(day(on))), disabled: None })
}

pub fn reissue_key() -> Step {
    on_purchase(0, |state, now, rng| {
        state.reissue_key(&state.seats[&0].grant.license_key.clone().unwrap().id, now, rng)
    })
}

fn edit_key(edit: KeyEdit) -> Step {
    on_grant(move |state, grant, _| state.edit_key(&grant.license_key.as_ref().unwrap().id, &edit))
}

fn vendor_key() -> SuppliedKey {
    SuppliedKey {
        key: Secret::new("vendor-key"),
        activations_limit: None,
        expires_at: None,
        unlimited_activations: false,
        never_expires: false,
        status: None,
    }
}

pub fn supply_key() -> Step {
    on_purchase(0, |state, now, rng| {
        state.supply_key(&state.seats[&0].grant.id.clone(), &vendor_key(), now, rng)
    })
}

pub fn supply_key_with_limit(limit: u32) -> Step {
    let key = SuppliedKey { activations_limit: Some(limit), ..vendor_key() };
    on_purchase(0, move |state, now, rng| {
        state.supply_key(&state.seats[&0].grant.id.clone(), &key, now, rng)
    })
}

pub fn import_key_without_limits() -> Step {
    let key = SuppliedKey { unlimited_activations: true, never_expires: true, ..vendor_key() };
    on_purchase(0, move |state, now, rng| {
        state.import_key(&id("ada"), &id("basic"), &key, now, rng)
    })
}

/// Imports a key of `basic`.
pub fn import_key(customer: Name) -> Step {
    on_purchase(0, move |state, now, rng| {
        state.import_key(&id(customer), &id("basic"), &vendor_key(), now, rng)
    })
}

// What the buyer does.

pub fn activate_key() -> Step {
    on_purchase(0, |state, _, _| {
        state.seats.get_mut(&0).unwrap().grant.license_key.as_mut().unwrap().activate()
    })
}

pub fn spend(units: u64) -> Step {
    consume(units, None)
}

pub fn spend_from(product: Name, units: u64) -> Step {
    consume(units, Some(product))
}

fn consume(units: u64, product: Option<Name>) -> Step {
    let (customer, product) = (id("ada"), product.map(id));
    let request = Consume { customer, units, product, metadata: Default::default() };
    command(move |shop| {
        let customer = shop.effects.customers.get_mut(&request.customer).unwrap();
        let (_, payload) = customer.consume(&request, shop.now)?;
        shop.effects.events.push(customer.append(payload, &shop.settings, shop.now, &mut shop.rng));
        Ok(())
    })
}

/// Signs in to the platform as `account`, by every open link.
pub fn sign_in(account: Name) -> Step {
    command(move |shop| {
        let account = Account {
            id: account.into(),
            name: account.into(),
            tokens: None,
            asked_to_join: None,
            linked_at: shop.now,
            refreshed_at: None,
        };
        for index in 0..shop.purchases.len() {
            let state = &mut shop.purchases[index];
            for seat in state.seats.clone().into_values() {
                if let Some(link) = seat.grant.consent_until {
                    state.connect(&seat.grant.id, account.clone(), link)?;
                }
            }
            shop.reconcile(index, &Cause::timer());
        }
        Ok(())
    })
}

// The platform.

pub fn reconnect() -> Step {
    on_grant(|state, grant, now| state.reopen(&grant.id, now))
}

/// Someone other than Bestow sets the account's roles.
pub fn set_roles(account: Name, roles: &'static [Name]) -> Step {
    set_up(move |shop| {
        shop.platform.roles.insert(account.into(), roles.iter().map(|&it| it.into()).collect());
    })
}

pub fn platform_fails(remedy: Remedy) -> Step {
    set_up(move |shop| shop.platform.trouble = Some(remedy))
}

pub fn platform_recovers() -> Step {
    set_up(|shop| shop.platform.trouble = None)
}

pub fn dismiss_withdrawals() -> Step {
    set_up(|shop| shop.platform.memberships.values_mut().for_each(|it| it.dismiss_withdrawal()))
}
