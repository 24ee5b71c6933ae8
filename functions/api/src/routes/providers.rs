//! Calls to a provider's API: checkouts and backfill.

use axum::Json;
use axum::extract::State;
use bestow_domain::ids::{CustomerId, ProductId, ProviderId, derived_token};
use bestow_domain::providers::ProviderName;
use bestow_domain::refusal::check_range;
use bestow_domain::settings::Mode;
use bestow_engine::CheckoutRequest;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::settings::check_page_url;
use crate::extract::Body;
use crate::idempotency::IdSeed;
use crate::{Api, Result};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CheckoutIn {
    subject_ref: CustomerId,
    product_code: ProductId,
    quantity: Option<u32>,
    success_url: Option<String>,
    cancel_url: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct CheckoutOut {
    attempt_id: String,
    status: &'static str,
    checkout_url: String,
    mode: Mode,
    stripe_checkout_session_id: ProviderId,
}

pub async fn checkout(
    State(api): State<Api>,
    IdSeed(seed): IdSeed,
    Body(body): Body<CheckoutIn>,
) -> Result<Json<CheckoutOut>> {
    check_page_url("success_url", body.success_url.as_ref())?;
    check_page_url("cancel_url", body.cancel_url.as_ref())?;
    let request = CheckoutRequest {
        attempt_id: format!("att_{}", derived_token(&[seed])),
        customer: body.subject_ref,
        product: body.product_code,
        quantity: check_range("quantity", body.quantity.unwrap_or(1), 1, 999_999)?,
        success_url: body.success_url,
        cancel_url: body.cancel_url,
    };
    let session = api.create_checkout(&request).await?;
    Ok(Json(CheckoutOut {
        attempt_id: request.attempt_id,
        status: "pending",
        checkout_url: session.url,
        mode: api.config.mode,
        stripe_checkout_session_id: session.id,
    }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BackfillIn {
    cursor: Option<ProviderId>,
    /// Log no events, and so send no webhooks.
    #[serde(default)]
    quiet: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct BackfillOut {
    subscriptions: usize,
    needing_attention: usize,
    next_cursor: Option<String>,
}

pub async fn backfill(
    provider: ProviderName,
    State(api): State<Api>,
    Body(body): Body<BackfillIn>,
) -> Result<Json<BackfillOut>> {
    let report =
        api.backfill(provider, body.cursor.as_ref().map(ProviderId::as_str), body.quiet).await?;
    Ok(Json(BackfillOut {
        subscriptions: report.seen,
        needing_attention: report.held,
        next_cursor: report.next_cursor,
    }))
}
