//! What the catalog refuses of features and of the default product, and what it keeps of them.

use std::collections::{BTreeMap, BTreeSet};

use bestow_domain::catalog::{Catalog, Entitlement, Integration, MAX_UNITS, Product, ProductKind};
use bestow_domain::features::{FeatureKind, MAX_LISTED};
use bestow_domain::ids::ProductId;
use bestow_domain::licenses::LicenseTerms;
use bestow_domain::refusal::Refusal;
use bestow_domain::registry::Registry;
use bestow_domain::usage::{AllowanceTerms, Amount, Every, LimitTerms};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::{day, entitlement};

fn id<T: TryFrom<String, Error: std::fmt::Debug>>(text: &str) -> T {
    text.to_owned().try_into().unwrap()
}

fn flag(feature: &str) -> Integration {
    Integration::FeatureFlag(id(feature))
}

fn limit(feature: &str) -> Integration {
    Integration::Limit(LimitTerms { feature: id(feature), value: Amount::Units(3) })
}

fn allowance(feature: &str) -> Integration {
    Integration::Allowance(AllowanceTerms::new(id(feature), Amount::Units(100), Every::Month))
}

fn product(name: &str, gives: &[&str]) -> Product {
    let entitlements = gives.iter().map(|it| id(it)).collect();
    Product { entitlements, ..Product::new(id(name), day(0)) }
}

fn default(name: &str, gives: &[&str]) -> Product {
    Product { is_default: true, ..product(name, gives) }
}

fn pack(name: &str, feature: &str) -> Product {
    let (kind, feature) = (Some(ProductKind::UsagePack), Some(id(feature)));
    Product { kind, units: Some(5), feature, ..product(name, &[]) }
}

#[track_caller]
fn refused(outcome: Result<(), Refusal>, words: &str) {
    let message = outcome.unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}

/// Keeps a change only if it is accepted, as a transaction does.
#[derive(Default)]
struct Stack {
    registry: Registry,
    catalog: Catalog,
    products: BTreeMap<ProductId, Product>,
}

impl Stack {
    fn write(&mut self, saved: Entitlement) -> Result<(), Refusal> {
        let mut registry = self.registry.clone();
        registry.save_entitlement(self.catalog.entitlements.get(&saved.id), &saved, day(0))?;
        self.registry = registry;
        self.catalog.entitlements.insert(saved.id.clone(), saved);
        Ok(())
    }

    fn save(&mut self, name: &str, integration: Integration) -> Result<(), Refusal> {
        self.write(entitlement(name, integration))
    }

    fn delete(&mut self, name: &str) {
        if let Some(old) = self.catalog.entitlements.get(&id(name)).cloned() {
            self.write(Entitlement { deleted_at: Some(day(1)), ..old }).unwrap();
        }
    }

    fn sell(&mut self, saved: Product) -> Result<(), Refusal> {
        saved.check()?;
        let mut registry = self.registry.clone();
        registry.save_product(self.products.get(&saved.id), &saved, &self.catalog, day(0))?;
        self.registry = registry;
        self.products.insert(saved.id.clone(), saved);
        Ok(())
    }
}

#[test]
fn a_product_is_refused_by_the_field_that_does_not_fit() {
    let mut stack = Stack::default();
    stack.save("key", Integration::LicenseKey(LicenseTerms::default())).unwrap();
    stack.save("sso", flag("sso")).unwrap();
    stack.save("monthly", allowance("credits")).unwrap();
    stack.save("bonus", allowance("credits")).unwrap();
    stack.sell(default("free", &["sso", "monthly"])).unwrap();
    let valued = |name, units| Product {
        values: [(id(name), Amount::Units(units))].into(),
        ..product("a", &[name])
    };
    let trial = |days, of| Product { trial_days: Some(days), ..of };

    for (wrong, words) in [
        (valued("sso", 1), "entitlements.value: only a limit or an allowance"),
        (valued("monthly", MAX_UNITS + 1), "entitlements.value: must be from 0"),
        (Product { feature: Some(id("credits")), ..product("a", &[]) }, "feature_id: only a"),
        (pack("a", "sso"), "feature_id: sso is a flag, in the entitlement sso"),
        (trial(0, product("a", &[])), "trial_days: must be from 1 to 365"),
        (trial(366, product("a", &[])), "trial_days: must be from 1 to 365"),
        (trial(7, pack("a", "credits")), "trial_days: a usage_pack"),
        (trial(7, default("free", &[])), "trial_days: the default"),
        (Product { is_add_on: true, ..default("free", &[]) }, "is_default: an add-on"),
        (Product { is_default: true, ..pack("free", "credits") }, "is_default: a usage_pack"),
        (default("free", &["key"]), "key is of type license_key"),
        (default("free", &["monthly", "bonus"]), "only one allowance of credits"),
        (default("other", &[]), "is_default: free is the default"),
    ] {
        refused(stack.sell(wrong), words);
    }
    for right in [valued("monthly", 0), valued("monthly", MAX_UNITS), trial(365, product("a", &[]))]
    {
        stack.sell(right).unwrap();
    }
}

#[test]
fn an_edit_of_an_entitlement_cannot_break_the_default_product() {
    let mut stack = Stack::default();
    stack.save("a", allowance("credits")).unwrap();
    stack.save("b", allowance("minutes")).unwrap();
    stack.save("key", Integration::LicenseKey(LicenseTerms::default())).unwrap();
    stack.delete("key");
    stack.sell(default("free", &["a", "b", "key"])).unwrap();

    refused(stack.save("b", allowance("credits")), "only one allowance of credits");
    refused(stack.save("key", Integration::LicenseKey(LicenseTerms::default())), "only flags");
    stack.delete("a");
    stack.save("b", allowance("credits")).unwrap();
}

#[test]
fn a_feature_changes_its_kind_only_when_nothing_names_it() {
    let mut stack = Stack::default();
    stack.save("a", allowance("x")).unwrap();
    stack.sell(pack("more", "x")).unwrap();

    refused(stack.save("b", limit("x")), "x is an allowance, in the entitlement a");
    stack.delete("a");
    refused(stack.save("b", limit("x")), "in the pack more");
    stack.sell(pack("more", "y")).unwrap();
    assert_eq!(stack.registry.features[&id("x")].terms.as_ref(), allowance("x").allowance());
    stack.save("b", limit("x")).unwrap();
    let feature = &stack.registry.features[&id("x")];
    assert_eq!((feature.kind, &feature.terms), (FeatureKind::Limit, &None));
}

#[test]
fn any_number_of_flags_share_a_feature_whose_item_stays_small() {
    let mut stack = Stack::default();
    let names: Vec<_> = (0..MAX_LISTED + 5).map(|n| format!("flag_{n}")).collect();
    names.iter().for_each(|name| stack.save(name, flag("x")).unwrap());
    assert_eq!(stack.registry.features[&id("x")].entitlements.len(), MAX_LISTED);

    names[..MAX_LISTED].iter().for_each(|name| stack.delete(name));

    refused(stack.save("a", limit("x")), "x is a flag");
}

#[test]
fn after_any_edits_the_registry_says_what_the_catalog_does() {
    type Make = fn(&str) -> Integration;
    let kinds: [(&str, Make); 5] =
        [("f", flag), ("l", limit), ("m", limit), ("a", allowance), ("b", allowance)];
    for seed in 0..30 {
        let (mut rng, mut stack) = (StdRng::seed_from_u64(seed), Stack::default());
        for _ in 0..80 {
            let feature = *["x", "y", "z"].choose(&mut rng).unwrap();
            let sold = *["p", "q"].choose(&mut rng).unwrap();
            let (name, make) = *kinds.choose(&mut rng).unwrap();
            let mut plan = Product { is_default: rng.random(), ..product(sold, &[]) };
            for it in stack.catalog.entitlements.values().filter(|_| rng.random_bool(0.7)) {
                plan.entitlements.push(it.id.clone());
                plan.values
                    .extend(it.integration.limit().map(|_| (it.id.clone(), Amount::Unlimited)));
            }
            match rng.random_range(0..7) {
                0..3 => drop(stack.save(name, make(feature))),
                3 => stack.delete(name),
                4 => drop(stack.sell(pack(sold, feature))),
                _ => drop(stack.sell(plan)),
            }

            let defaults = stack.products.values().filter(|it| it.is_default);
            let defaults: Vec<_> =
                defaults.map(|it| (it.clone(), stack.catalog.plan(it))).collect();
            assert_eq!(defaults, Vec::from_iter(stack.registry.default.product.clone()), "{seed}");
            let live = stack.catalog.entitlements.values().filter(|it| it.deleted_at.is_none());
            let given = live.map(|it| {
                let (feature, kind) =
                    (it.integration.feature_id(), FeatureKind::of(&it.integration));
                (feature.unwrap(), kind.unwrap().describe(), it.id.as_str())
            });
            let packs = stack.products.values().filter_map(|it| {
                Some((it.feature.as_ref()?, FeatureKind::Allowance.describe(), it.id.as_str()))
            });
            let listed = stack.registry.features.values().flat_map(|it| {
                let names = it.entitlements.iter().map(|id| id.as_str());
                let names = names.chain(it.packs.iter().map(|id| id.as_str()));
                names.map(|name| (&it.id, it.kind.describe(), name))
            });
            assert_eq!(BTreeSet::from_iter(listed), given.chain(packs).collect(), "{seed}");
        }
    }
}
