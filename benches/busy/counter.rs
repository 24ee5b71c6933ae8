//! The `api` function with one kind of spend on sale, and the calls that make and count those spends.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bestow::client::text;
use bestow_domain::events::Event;
use bestow_domain::ids::{CustomerId, LogId};
use bestow_store::Key;
use serde_json::{Value, json};

use crate::cloud::Cloud;
use crate::fleet::Fleet;
use crate::shop::{api_event, ask};

pub const CALLERS: usize = 16;
/// What each spend takes.
pub const UNITS: u64 = 3;
/// What a reservation holds until it is settled for [`UNITS`].
pub const RESERVED: u64 = 5;
/// The balances on sale. The small one is no multiple of [`UNITS`].
pub const PLENTY: u64 = 1_000_000;
pub const LITTLE: u64 = 500;
const FEATURE: &str = "credits";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Load {
    /// The call of release 0.1, which names no feature and logs an event for each spend.
    Packs,
    Allowance,
    ReserveAndSettle,
}

impl Load {
    pub const ALL: [Self; 3] = [Self::Packs, Self::Allowance, Self::ReserveAndSettle];

    pub fn name(self) -> &'static str {
        match self {
            Self::Packs => "packs",
            Self::Allowance => "allowance",
            Self::ReserveAndSettle => "reserve, settle",
        }
    }
}

pub struct Attempt {
    /// One for each call.
    pub times: Vec<Duration>,
    /// The last call's. `None` if there were too few units.
    pub reply: Option<Value>,
}

pub struct Counter {
    pub load: Load,
    pub api: Fleet,
    pub cloud: Cloud,
}

impl Counter {
    pub async fn open(load: Load) -> Result<Self> {
        let cloud = Cloud::start().await?;
        Ok(Self { load, api: Fleet::start("api", CALLERS, &cloud).await?, cloud })
    }

    async fn call(&self, method: &str, target: &str, body: Value) -> Result<Value> {
        ask(&self.api, &api_event(method, target, &body)).await
    }

    /// A build from before allowances has no route that reserves.
    pub async fn is_in_build(&self) -> Result<bool> {
        let described = self.call("GET", "/openapi.json", Value::Null).await?;
        Ok(self.load == Load::Packs || described["paths"]["/v1/usage/reserve"].is_object())
    }

    /// Makes a product for each balance.
    pub async fn stock(&self) -> Result<()> {
        for units in [PLENTY, LITTLE] {
            let product = if self.load == Load::Packs {
                json!({ "name": "Pack", "kind": "usage_pack", "units": units, "entitlements": [] })
            } else {
                let allowance = json!({
                    "name": "Credits", "integration_type": "allowance",
                    "integration_config": { "feature_id": FEATURE, "value": units, "every": "month" },
                });
                let id = self.call("POST", "/entitlements", allowance).await?["id"].take();
                json!({ "name": "Plan", "entitlements": [{ "entitlement_id": id }] })
            };
            self.call("PUT", &format!("/products/units_{units}"), product).await?;
        }
        Ok(())
    }

    pub async fn give(&self, customer: &str, units: u64) -> Result<()> {
        let gift = json!({ "customer_id": customer, "product_id": format!("units_{units}") });
        self.call("POST", "/purchases", gift).await.map(drop)
    }

    /// Any answer is an error but 200, or a refusal for lack of units.
    async fn post(&self, target: &str, key: &str, body: &Value) -> Result<Attempt> {
        let mut event = api_event("POST", target, body);
        event["headers"]["idempotency-key"] = key.into();
        let began = Instant::now();
        let answer = self.api.invoke(&event).await?;
        let (times, body) = (vec![began.elapsed()], text(&answer, "/body"));
        if answer["statusCode"] == 409 && body.contains("insufficient_usage") {
            return Ok(Attempt { times, reply: None });
        }
        ensure!(answer["statusCode"] == 200, "{target} answered {answer} after {times:?}");
        Ok(Attempt { times, reply: Some(serde_json::from_str(body)?) })
    }

    pub async fn spend(&self, customer: &str, key: &str) -> Result<Attempt> {
        let mut body = json!({ "subject_ref": customer, "units": UNITS });
        if self.load != Load::Packs {
            body["feature_id"] = FEATURE.into();
        }
        if self.load != Load::ReserveAndSettle {
            return self.post("/v1/usage/consume", key, &body).await;
        }
        body["units"] = RESERVED.into();
        let reserved = self.post("/v1/usage/reserve", key, &body).await?;
        let Some(reservation) = &reserved.reply else { return Ok(reserved) };
        let target = format!("/v1/usage/{}/settle", text(reservation, "/id"));
        let key = format!("{key}-settle");
        let mut settled = self.post(&target, &key, &json!({ "units": UNITS })).await?;
        ensure!(settled.reply.is_some(), "{target} was refused");
        settled.times.extend(reserved.times);
        Ok(settled)
    }

    /// Fails unless the customer, who was given `units`, has had exactly this many spends.
    /// Returns what they have left.
    pub async fn audit(&self, customer: &str, units: u64, spends: usize) -> Result<u64> {
        let used = UNITS * spends as u64;
        let overspent = || format!("{customer} has overspent: {used} units of {units}");
        let left = units.checked_sub(used).with_context(overspent)?;
        if self.load == Load::Packs {
            let access = format!("/v1/customer/access/{customer}");
            let found = self.call("GET", &access, Value::Null).await?["usage_remaining"].take();
            ensure!(found == left, "{customer} should have {left} units, and has {found}");
            let events = self.count_events(customer).await?;
            ensure!(events == spends, "{customer} has {events} events for {spends} spends");
        } else {
            let question = json!({ "subject_ref": customer, "feature_id": FEATURE });
            let found = self.call("POST", "/v1/access/check", question).await?;
            let is_exact =
                found["remaining"] == left && found["used"] == used && found["reserved"] == 0;
            ensure!(is_exact, "{customer} should have used {used} of {units}, and has {found}");
        }
        Ok(left)
    }

    /// It reads the customer's log in the table, since the API's list would pass over every event.
    async fn count_events(&self, customer: &str) -> Result<usize> {
        let log = LogId::of_customer(&CustomerId::new(customer)?);
        let events = self.cloud.store().partition(&Key::customer(&log)).await?.all::<Event>()?;
        Ok(events.iter().filter(|it| it.payload.event_type() == "usage.consumed").count())
    }
}
