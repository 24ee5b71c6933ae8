//! Access checks, which the merchant's app makes at run time.

use axum::Json;
use axum::extract::State;
use bestow_domain::ids::{CustomerId, FeatureId, ProductId};
use bestow_domain::usage::Reason;
use bestow_domain::view::{AccessView, BalanceView, PurchaseView};
use bestow_engine::PurchaseFilter;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::extract::Body;
use crate::filters::PathCustomer;
use crate::paging::{Items, Paging};
use crate::{Api, Result};

/// A misspelt `feature_id` must not turn into "any access at all", so unknown fields are refused.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CheckIn {
    subject_ref: CustomerId,
    /// The product's own id, or one of its `provider_ids`.
    product_code: Option<ProductId>,
    feature_id: Option<FeatureId>,
    /// How many of a limit or an allowance there must be room for. The default is 1.
    units: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
pub struct CheckOut {
    subject_ref: CustomerId,
    allowed: bool,
    reason: Reason,
    #[serde(flatten)]
    balance: BalanceView,
}

pub async fn check(State(api): State<Api>, Body(body): Body<CheckIn>) -> Result<Json<CheckOut>> {
    let (product, feature) = (body.product_code.as_ref(), body.feature_id.as_ref());
    let verdict = api.check(&body.subject_ref, product, feature, body.units).await?;
    Ok(Json(CheckOut {
        subject_ref: body.subject_ref,
        allowed: verdict.is_allowed(),
        reason: verdict.reason,
        balance: verdict.balance.as_ref().map(BalanceView::from).unwrap_or_default(),
    }))
}

pub async fn summary(
    State(api): State<Api>,
    PathCustomer(id): PathCustomer,
) -> Result<Json<AccessView>> {
    Ok(Json(api.view_access(&id).await?))
}

pub async fn purchases(
    State(api): State<Api>,
    PathCustomer(id): PathCustomer,
    Paging(page): Paging,
) -> Result<Json<Items<PurchaseView>>> {
    let filter = PurchaseFilter { customer_id: Some(id), ..PurchaseFilter::default() };
    Ok(Json(api.list_purchases(&filter, &page).await?.into()))
}
