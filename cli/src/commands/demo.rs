//! The main job from end to end. Every line it prints has been checked.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::http::StatusCode;
use bestow_domain::providers::ProviderName::{Dodo, Stripe};
use bestow_engine::Services;
use bestow_providers::simulation::Step;
use reqwest::Method;
use serde_json::{Value, json};

use crate::client::{Client, text};
use crate::receiver::{Receiver, summarize};
use crate::stack::{Options, Stack};
use crate::trigger::{self, Request};

const WEBHOOK_TIMEOUT: Duration = Duration::from_secs(20);

struct Demo {
    stack: Stack,
    client: Client,
    receiver: Receiver,
    verified: usize,
}

pub async fn run() -> Result<()> {
    super::log_at(tracing::Level::ERROR);
    let folder = tempfile::tempdir()?;
    let options = Options {
        port: 0,
        data: folder.path().to_owned(),
        services: Services::new(|_| None)?,
        detour: None,
    };
    let stack = Stack::start(options).await?;
    let client = Client::new(&stack.file.url, stack.file.api_key.clone())?;
    let types = ["entitlement_grant.*", "usage.consumed", "grant.*"].map(str::to_owned);
    let receiver = Receiver::register(&client, "demo", &types, None).await?;
    let mut demo = Demo { stack, client, receiver, verified: 0 };
    let _quiet = super::QuietStop;
    println!(
        "A throw-away Bestow is running at {}, with a webhook receiver beside it.",
        demo.client.url
    );

    let licence = demo.create_catalog().await?;
    let ada = demo.purchase().await?;
    demo.subscription().await?;
    demo.usage_pack().await?;
    demo.agent_and_refund(&ada, &licence).await?;
    println!(
        "\nAll of it happened: {} webhooks, in order, each with a valid signature.",
        demo.verified
    );
    Ok(())
}

impl Demo {
    /// Returns the licence's entitlement.
    async fn create_catalog(&self) -> Result<String> {
        let licence = json!({ "name": "Licence", "integration_type": "license_key", "integration_config": { "activations_limit": 3 } });
        let licence = self.post("/entitlements", licence).await?;
        let entitlements = json!([{ "entitlement_id": text(&licence, "/id") }]);
        for (id, product) in [
            ("app", json!({ "name": "Desktop app", "entitlements": entitlements })),
            ("pro", json!({ "name": "Pro plan", "entitlements": entitlements })),
            ("credits", json!({ "name": "500 credits", "kind": "usage_pack", "units": 500 })),
        ] {
            self.client.call(Method::PUT, &format!("/products/{id}"), &product).await?;
        }
        Ok(text(&licence, "/id").to_owned())
    }

    async fn purchase(&mut self) -> Result<String> {
        self.play("Ada buys the desktop app.", Request::new(Step::Purchase, "app", "ada", Dodo))
            .await?;
        let key = self.granted().await?;
        self.post("/licenses/activate", json!({ "license_key": key, "name": "Ada's laptop" }))
            .await?;
        self.check_key(&key, true).await?;
        Ok(key)
    }

    async fn subscription(&mut self) -> Result<()> {
        let step = |step| Request::new(step, "pro", "bo", Dodo);
        self.play("Bo subscribes to the Pro plan.", step(Step::Subscribe)).await?;
        let key = self.granted().await?;
        self.check_key(&key, true).await?;

        self.play("Bo's renewal fails.", step(Step::FailRenewal)).await?;
        self.revoked(&key, "subscription_on_hold").await?;

        self.play("Bo updates the card, and gets the same key back.", step(Step::Renew)).await?;
        ensure!(self.granted().await? == key, "the restored grant has another key");
        self.check_key(&key, true).await?;

        self.play("Bo cancels.", step(Step::Cancel)).await?;
        self.revoked(&key, "subscription_cancelled").await
    }

    async fn agent_and_refund(&mut self, key: &str, licence: &str) -> Result<()> {
        println!("\nAda lets an agent work for her, for as long as she has her licence.");
        let agent =
            text(&self.post("/v1/agents", json!({ "name": "Assistant" })).await?, "/agentId")
                .to_owned();
        let request = json!({ "agentId": agent, "principalId": "ada", "scopes": ["files:read"], "entitlementId": licence });
        let code = text(&self.post("/v1/authorize", request).await?, "/code").to_owned();
        let token = json!({ "token": text(&self.post("/v1/token", json!({ "code": code, "agentId": agent })).await?, "/grantToken") });
        self.webhook("grant.created").await?;
        self.check("/v1/tokens/verify", token.clone(), "valid", true).await?;

        let refund = Request::new(Step::Refund, "app", "ada", Dodo);
        self.play("Ada gets a refund, which ends her key and her agent's token.", refund).await?;
        self.revoked(key, "refund").await?;
        self.webhook("grant.revoked").await?;
        self.check("/v1/tokens/verify", token, "valid", false).await
    }

    async fn usage_pack(&mut self) -> Result<()> {
        let step = |step| Request::new(step, "credits", "cy", Stripe);
        self.play("Cy buys 500 credits, and spends 120.", step(Step::Purchase)).await?;
        self.check_access("cy", true).await?;
        self.post("/v1/usage/consume", json!({ "subject_ref": "cy", "units": 120 })).await?;
        let event = self.webhook("usage.consumed").await?;
        ensure!(
            event.pointer("/data/usage_remaining") == Some(&json!(380)),
            "the balance is wrong"
        );

        self.play("Cy gets a refund.", step(Step::Refund)).await?;
        self.check_access("cy", false).await
    }

    async fn post(&self, path: &str, body: Value) -> Result<Value> {
        self.client.call(Method::POST, path, &body).await
    }

    async fn play(&self, story: &str, request: Request) -> Result<()> {
        let secret = |provider| Ok(self.stack.file.webhook_secret(provider));
        let outcome = trigger::run(&self.client, &request, secret).await?;
        println!("\n{story}");
        for event_type in outcome.events {
            println!("  {:<8} {event_type}", outcome.provider.as_str());
        }
        Ok(())
    }

    async fn webhook(&mut self, expected: &str) -> Result<Value> {
        let next = tokio::time::timeout(WEBHOOK_TIMEOUT, self.receiver.next()).await;
        let webhook = next.with_context(|| format!("no {expected} webhook came"))??;
        let _ = webhook.reply.send(StatusCode::OK);
        ensure!(
            text(&webhook.event, "/type") == expected,
            "expected {expected}, got {}",
            webhook.event
        );
        println!("  webhook  {}", summarize(&webhook.event));
        self.verified += 1;
        Ok(webhook.event)
    }

    /// Returns the licence key.
    async fn granted(&mut self) -> Result<String> {
        self.webhook("entitlement_grant.created").await?;
        Ok(text(&self.webhook("entitlement_grant.delivered").await?, "/data/license_key/key")
            .to_owned())
    }

    async fn revoked(&mut self, key: &str, reason: &str) -> Result<()> {
        let event = self.webhook("entitlement_grant.revoked").await?;
        ensure!(text(&event, "/data/revocation_reason") == reason, "the reason is not {reason}");
        self.check_key(key, false).await
    }

    async fn check(&self, path: &str, body: Value, field: &str, expected: bool) -> Result<()> {
        let reply = self.post(path, body).await?;
        ensure!(reply.get(field) == Some(&json!(expected)), "{path} answered {reply}");
        println!("  check    {path:<28} {field}: {expected}");
        Ok(())
    }

    async fn check_key(&self, key: &str, valid: bool) -> Result<()> {
        self.check("/licenses/validate", json!({ "license_key": key }), "valid", valid).await
    }

    async fn check_access(&self, customer: &str, allowed: bool) -> Result<()> {
        self.check("/v1/access/check", json!({ "subject_ref": customer }), "allowed", allowed).await
    }
}
