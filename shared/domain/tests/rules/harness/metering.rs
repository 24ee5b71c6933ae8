//! The steps and checks of limits and allowances. Day 0 is 15 January, so its months end on days 31,
//! 59 and 90, and the calendar's during days 16 and 44.

use bestow_domain::catalog::{Integration, Product, ProductKind};
use bestow_domain::customers::Customer;
use bestow_domain::events::{Cause, Payload};
use bestow_domain::features::{DefaultProduct, Feature, FeatureKind, Offering};
use bestow_domain::ids::SpendId;
use bestow_domain::purchases::Purchase;
use bestow_domain::refusal::Refusal;
use bestow_domain::time::DAY;
use bestow_domain::usage::Amount::{Units, Unlimited};
use bestow_domain::usage::{
    Action, Adjustment, AllowanceTerms, Amount, Every, LimitTerms, Outcome, Override, Question,
    SpendRequest, UsageEventKind, Verdict,
};

use super::checks::{Kind, check};
use super::{Check, Shop, Step, catalog, day, id};

type Name = &'static str;
type Done = Result<(), Refusal>;

/// | Product | `projects` | `credits` a month |
/// |---|---|---|
/// | `free`, the default | 3 | 100 |
/// | `pro`, with a trial of 14 days | 50 | 1,000 |
/// | `max` | unlimited | 2,000 |
/// | `extra`, an add-on | 10 | 200 |
/// | `top_up`, and `week_top_up` which expires | | 500 once |
pub fn price_list() -> Step {
    Step::SetUp(Box::new(|shop| {
        let projects = Integration::Limit(LimitTerms { feature: id("projects"), value: Units(3) });
        let credits = AllowanceTerms::new(id("credits"), Units(100), Every::Month);
        for (name, gives) in [("projects", projects), ("credits", Integration::Allowance(credits))]
        {
            shop.catalog.entitlements.insert(id(name), catalog::entitlement(name, gives));
        }
        let plan = |name, projects, credits| Product {
            values: [(id("projects"), projects), (id("credits"), Units(credits))].into(),
            ..catalog::product(name, &["projects", "credits"])
        };
        let top_up = |name| Product {
            kind: Some(ProductKind::UsagePack),
            units: Some(500),
            feature: Some(id("credits")),
            ..catalog::product(name, &[])
        };
        for product in [
            Product {
                is_default: true,
                ..catalog::product("free", &["projects", "credits", "reports"])
            },
            Product { trial_days: Some(14), ..plan("pro", Units(50), 1_000) },
            plan("max", Unlimited, 2_000),
            Product { is_add_on: true, ..plan("extra", Units(10), 200) },
            top_up("top_up"),
            Product { duration_days: Some(7), ..top_up("week_top_up") },
        ] {
            catalog::save(&mut shop.catalog, &product);
        }
    }))
}

pub fn credit_terms(edit: impl Fn(&mut AllowanceTerms) + 'static) -> Step {
    super::edit_entitlement("credits", move |integration| {
        let Integration::Allowance(terms) = integration else { panic!("no allowance") };
        edit(terms);
    })
}

impl Shop {
    fn default_product(&self) -> DefaultProduct {
        let product = self.catalog.product(&id("free")).cloned();
        DefaultProduct { product: product.map(|it| (it.clone(), self.catalog.plan(&it))) }
    }

    fn offering(&self, name: &str) -> Offering {
        let integration = self.catalog.entitlements.get(&id(name)).map(|it| &it.integration);
        let feature = integration.map(|it| Feature {
            id: id(name),
            kind: match it {
                Integration::Limit(_) => FeatureKind::Limit,
                Integration::Allowance(_) => FeatureKind::Allowance,
                _ => FeatureKind::Flag,
            },
            entitlements: [id(name)].into(),
            packs: [].into(),
            terms: it.allowance().cloned(),
            created_at: day(0),
        });
        Offering::new(&id(name), feature.as_ref(), &self.default_product())
    }

    pub fn ada(&mut self) -> &mut Customer {
        self.effects.customers.entry(id("ada")).or_insert_with(|| Customer::of(&id("ada")))
    }

    pub fn verdict(&self, feature: &str, units: Option<u64>) -> Verdict {
        let offering = self.offering(feature);
        let ada = self.effects.customers.get(&id("ada")).cloned();
        let question = Question { product: None, feature: Some(&offering), units };
        let mut ada = ada.unwrap_or_else(|| Customer::of(&id("ada")));
        ada.check(&question, &self.default_product(), self.now).unwrap()
    }

    pub fn request(&mut self, action: Action, units: u64) -> SpendRequest {
        SpendRequest {
            token: SpendId::token(None, &mut self.rng),
            fingerprint: String::new(),
            at: self.now,
            units,
            action,
            base: Some(self.offering("credits").base),
            metadata: Default::default(),
        }
    }

    pub fn spend_credits(&mut self, action: Action, units: u64) -> Done {
        let (request, mut ada) = (self.request(action, units), self.ada().clone());
        let (Outcome::Spend(spend), payloads) = ada.spend(&id("ada"), &request)? else { panic!() };
        for payload in payloads {
            self.effects.events.push(ada.append(payload, &self.settings, self.now, &mut self.rng));
        }
        *self.ada() = ada;
        self.spends.push(*spend);
        Ok(())
    }

    pub fn refund_credits(&mut self, index: usize, key: Option<&str>, units: Option<u64>) -> Done {
        let (now, base, mut spend) =
            (self.now, self.offering("credits").base, self.spends[index].clone());
        let packs: Vec<_> =
            self.purchases.iter().flat_map(|it| it.purchase.live_packs(now)).collect();
        self.ada().refund(&mut spend, (key, units), (&base, &packs), now)?;
        self.spends[index] = spend;
        Ok(())
    }
}

fn command(command: impl Fn(&mut Shop) -> Done + 'static) -> Step {
    Step::Command(Box::new(command))
}

pub fn use_credits(units: u64) -> Step {
    command(move |shop| shop.spend_credits(Action::Consume(id("credits")), units))
}

/// For a day.
pub fn reserve(units: u64) -> Step {
    command(move |shop| shop.spend_credits(Action::Reserve(id("credits"), 86_400), units))
}

/// The newest reservation.
pub fn settle(units: u64) -> Step {
    command(move |shop| {
        let reserved = shop.spends.iter().rfind(|spend| spend.reservation.is_some()).unwrap();
        shop.spend_credits(Action::Settle(id("credits"), reserved.token.clone()), units)
    })
}

/// Of the newest spend. An empty key is none.
pub fn give_back(units: u64, key: Name) -> Step {
    let key = Some(key).filter(|key| !key.is_empty());
    command(move |shop| shop.refund_credits(shop.spends.len() - 1, key, Some(units)))
}

pub fn acquire(count: u64) -> Step {
    command(move |shop| {
        let (offering, now) = (shop.offering("projects"), shop.now);
        (0..count).try_for_each(|_| shop.ada().acquire(&offering, now))
    })
}

pub fn release() -> Step {
    command(|shop| {
        shop.ada().release(&id("projects"));
        Ok(())
    })
}

pub fn adjust(feature: Name, adjustment: Adjustment, until: Option<u32>) -> Step {
    command(move |shop| {
        let (offering, created_at) = (shop.offering(feature), shop.now);
        let (expires_at, actor) = (until.map(day), id("key_1"));
        shop.ada().set_override(
            &offering,
            Override { adjustment, expires_at, note: None, actor, created_at },
        )
    })
}

pub fn trial(product: Name) -> Step {
    command(move |shop| {
        let trial =
            Purchase::trial(&id("ada"), shop.catalog.product(&id(product)).unwrap(), shop.now)?;
        let index = shop.find_or_add(trial);
        shop.reconcile(index, &Cause::timer());
        Ok(())
    })
}

/// What the job does that a payment leaves for a trial.
pub fn trial_hears() -> Step {
    command(|shop| {
        shop.reconcile(0, &Cause::timer());
        Ok(())
    })
}

fn figures(verdict: Verdict) -> String {
    let it = verdict.balance.unwrap();
    let reserved =
        if it.reserved > 0 { format!(" + {} reserved", it.reserved) } else { String::new() };
    format!("{}{reserved} of {}, {} left", it.used, it.limit, it.remaining)
}

/// Such as `700 + 20 reserved of 1000, 280 left`.
#[track_caller]
pub fn credits(expected: Name) -> Check {
    check(Kind::State, expected, |it| figures(it.shop.verdict("credits", None)))
}

#[track_caller]
pub fn projects(expected: Name) -> Check {
    check(Kind::State, expected, |it| figures(it.shop.verdict("projects", None)))
}

/// The day of the history during which the credits reset.
#[track_caller]
pub fn resets_on(expected: Option<u64>) -> Check {
    check(Kind::State, expected, |it| {
        let at = it.shop.verdict("credits", None).balance.unwrap().resets_at;
        at.map(|at| at.since(day(0)).as_secs() / DAY.as_secs())
    })
}

#[track_caller]
pub fn reason(feature: Name, units: u64, expected: Name) -> Check {
    check(Kind::State, expected, move |it| {
        let reason = serde_json::to_value(it.shop.verdict(feature, Some(units)).reason).unwrap();
        reason.as_str().unwrap().to_owned()
    })
}

/// Each threshold that has been announced, `out` for exhaustion, and `spent` for a spend.
#[track_caller]
pub fn announced(expected: Name) -> Check {
    check(Kind::Past, expected, |it| {
        let usage =
            it.events().filter_map(|it| if let Payload::Usage(it) = it { Some(it) } else { None });
        let words = usage.map(|event| match event.kind {
            UsageEventKind::ThresholdReached(percent) => percent.to_string(),
            UsageEventKind::Exhausted => "out".to_owned(),
            UsageEventKind::Consumed => "spent".to_owned(),
        });
        words.collect::<Vec<_>>().join(" ")
    })
}

pub fn set(units: u64) -> Adjustment {
    Adjustment::Set(Amount::Units(units))
}

/// Drops what release 0.1 did not store of the first purchase's pack.
pub fn packs_of_first_release() -> Step {
    Step::SetUp(Box::new(|shop| {
        let mut stored = serde_json::to_value(&shop.purchases[0].purchase).unwrap();
        stored["lines"][0]["progress"].as_object_mut().unwrap().remove("filled_until").unwrap();
        shop.purchases[0].purchase = serde_json::from_value(stored).unwrap();
    }))
}
