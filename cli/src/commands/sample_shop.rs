//! A small shop with a history, for `bestow dev --demo`.

use anyhow::Result;
use axum::http::StatusCode;
use bestow_domain::providers::ProviderName::{Dodo, Stripe};
use bestow_providers::simulation::{Sale, State, Step};
use bestow_runtime::clock::real_time as now;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::client::{Client, text};
use crate::receiver::Receiver;
use crate::stack::Stack;
use crate::trigger::{self, Request};

/// Returns the task of the sample app that receives its webhooks. A stack with products is left as
/// it is.
pub async fn fill(stack: &Stack) -> Result<JoinSet<()>> {
    let (client, mut app) =
        (Client::new(&stack.file.url, stack.file.api_key.clone())?, JoinSet::new());
    if !client.all("/products?").await?.is_empty() {
        return Ok(app);
    }
    let mut receiver = Receiver::register(&client, "Sample app", &[], None).await?;
    app.spawn(async move {
        while let Ok(webhook) = receiver.next().await {
            let chokes = text(&webhook.event, "/type") == "usage.consumed";
            let _ = webhook.reply.send(if chokes {
                StatusCode::INTERNAL_SERVER_ERROR
            } else {
                StatusCode::OK
            });
        }
    });
    stock(&client).await?;

    for request in [
        Request { quantity: Some(2), ..Request::new(Step::Purchase, "desktop", "ada", Dodo) },
        Request::new(Step::Subscribe, "pro", "grace", Dodo),
        Request::new(Step::Subscribe, "pro", "linus", Dodo),
        Request::new(Step::FailRenewal, "pro", "linus", Dodo),
        Request::new(Step::Purchase, "desktop", "edsger", Dodo),
        Request::new(Step::Refund, "desktop", "edsger", Dodo),
        Request::new(Step::Purchase, "enterprise", "barbara", Dodo),
        Request::new(Step::Purchase, "credits", "ada", Stripe),
    ] {
        trigger::run(&client, &request, |it| Ok(stack.file.webhook_secret(it))).await?;
    }
    sell_unknown_product(&client, stack).await?;
    let key = text(&client.get("/license_keys?customer_id=ada").await?, "/items/0/key").to_owned();
    client
        .call(
            Method::POST,
            "/licenses/activate",
            &json!({ "license_key": key, "name": "Studio laptop" }),
        )
        .await?;
    client
        .call(Method::POST, "/v1/usage/consume", &json!({ "subject_ref": "ada", "units": 120 }))
        .await?;
    Ok(app)
}

/// Leaves a purchase that needs attention, which `bestow trigger` would refuse to do.
async fn sell_unknown_product(client: &Client, stack: &Stack) -> Result<()> {
    let mut sale = Sale {
        product: "pdt_new_course".into(),
        customer: Some("alan".into()),
        email: "alan@example.com".into(),
        name: "alan".into(),
        state: State { seed: "sample".into(), quantity: 1, ..State::default() },
    };
    for event in sale.take(Step::Purchase, now(), bestow_providers::simulator(Dodo)) {
        trigger::send(client, Dodo, &stack.file.webhook_secret(Dodo), &event).await?;
    }
    Ok(())
}

async fn stock(client: &Client) -> Result<()> {
    for (id, name, kind, config) in [
        ("licence", "Desktop licence", "license_key", json!({ "activations_limit": 3 })),
        ("site_licence", "Site licence", "license_key", json!({ "fulfillment_mode": "manual" })),
        ("sync", "Cloud sync", "feature_flag", json!({ "feature_id": "sync" })),
        (
            "handbook",
            "Handbook",
            "digital_files",
            json!({ "instructions": "Start with the first chapter." }),
        ),
    ] {
        let body = json!({ "name": name, "integration_type": kind, "integration_config": config });
        client.call(Method::PUT, &format!("/entitlements/{id}"), &body).await?;
    }
    let upload = client
        .call(
            Method::POST,
            "/entitlements/handbook/files/uploads",
            &json!({ "filename": "handbook.txt", "content_type": "text/plain" }),
        )
        .await?;
    client.send(client.http.put(text(&upload, "/upload_url")).body("Chapter one.\n")).await?;
    client
        .call(
            Method::POST,
            &format!("/entitlements/handbook/files/{}/complete", text(&upload, "/file_id")),
            &json!({}),
        )
        .await?;

    let gives =
        |ids: &[&str]| ids.iter().map(|id| json!({ "entitlement_id": id })).collect::<Value>();
    for (id, product) in [
        ("credits", json!({ "name": "500 credits", "kind": "usage_pack", "units": 500 })),
        (
            "enterprise",
            json!({ "name": "Enterprise", "kind": "one_time", "entitlements": gives(&["site_licence"]) }),
        ),
        (
            "pro",
            json!({ "name": "Pro plan", "kind": "subscription", "entitlements": gives(&["licence", "sync"]) }),
        ),
        (
            "desktop",
            json!({ "name": "Desktop app", "kind": "one_time", "entitlements": gives(&["licence", "handbook"]) }),
        ),
    ] {
        client.call(Method::PUT, &format!("/products/{id}"), &product).await?;
    }
    Ok(())
}
