//! Playing a payment provider against a test stack: one step of a made-up sale at a time.

mod outcome;
mod sales;

use anyhow::{Context, Result, ensure};
use bestow_domain::providers::ProviderName;
use bestow_domain::secret::Secret;
use bestow_domain::time::Timestamp;
use bestow_providers::simulation::{Event, Step};
use bestow_runtime::clock::real_time;
pub use outcome::Outcome;
use reqwest::Method;
use serde_json::{Value, json};

use crate::client::{Client, text};

/// A step, and whose sale it is a step of. A later step finds its sale by the product and the buyer.
#[derive(Clone)]
pub struct Request {
    pub step: Step,
    /// The product's own id, or one of its `provider_ids`.
    pub product: String,
    pub customer: Option<String>,
    pub email: Option<String>,
    pub name: Option<String>,
    pub quantity: Option<u32>,
    pub provider: Option<ProviderName>,
}

impl Request {
    pub fn new(step: Step, product: &str, customer: &str, provider: ProviderName) -> Self {
        Self {
            step,
            product: product.to_owned(),
            customer: Some(customer.to_owned()),
            email: None,
            name: None,
            quantity: None,
            provider: Some(provider),
        }
    }
}

/// Sends the step's events, and waits for their effect. Nothing is sent if the step is refused.
pub async fn run(
    client: &Client,
    request: &Request,
    secret_of: impl FnOnce(ProviderName) -> Result<Secret>,
) -> Result<Outcome> {
    let health = client.get("/health").await?;
    ensure!(
        text(&health, "/mode") == "test",
        "{} is not a stack in test mode, and made-up payments would give real access; \
         use `bestow dev` or a test stack",
        client.url
    );
    let product = sales::product(client, &request.product).await?;
    let sales::Chosen { provider, mut sale, purchase } =
        sales::choose(client, request, &product).await?;
    let (secret, simulator) = (secret_of(provider)?, bestow_providers::simulator(provider));
    let before = outcome::Snapshot::of(client, purchase).await?;

    let events = sale.take(request.step, stack_time(client).await?, simulator);
    for event in &events {
        let reply = send(client, provider, &secret, event).await?;
        // A subscription that has ended does not show what became of its payments.
        let is_repeat = request.step.reverses_payment() && text(&reply, "/outcome") == "duplicate";
        ensure!(!is_repeat, "{}", sales::already_reversed(request, "refunded or disputed"));
    }

    let (after, is_settled) = outcome::wait(client, request, &product, &sale, &before).await?;
    let page = simulator.success_path(&sale).filter(|_| request.step.starts_sale());
    Ok(Outcome {
        provider,
        events: events.iter().map(|event| event.event_type).collect(),
        before,
        after,
        is_settled,
        success_url: page.map(|path| format!("{}{path}", client.url)),
    })
}

/// Sends one event, signed as its provider would.
pub async fn send(
    client: &Client,
    provider: ProviderName,
    secret: &Secret,
    event: &Event,
) -> Result<Value> {
    let body = serde_json::to_vec(&event.body)?;
    let request = client.provider_request(provider, secret, Some(&event.id), body);
    client.send(request).await.with_context(|| format!("{} was not taken", event.event_type))
}

/// The local stack's clock may have been moved. A deployed stack has no such route, and real time.
async fn stack_time(client: &Client) -> Result<Timestamp> {
    let request =
        client.request(Method::POST, "/_dev/clock").json(&json!({ "advance_seconds": 0 }));
    let reply = client.send_if_found(request).await?;
    Ok(reply.and_then(|it| Timestamp::parse(text(&it, "/now"))).unwrap_or_else(real_time))
}
