//! Searching for customers, erasing them, and signing them in to the portal.

pub mod access;
pub mod overrides;
pub mod timeline;

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use bestow_domain::ids::{AuthRequestId, CustomerId, ProviderId};
use bestow_domain::refusal::check_range;
use bestow_domain::view::PurchaseView;
use bestow_engine::Erasure;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::extract::{Actor, Body, Params};
use crate::filters::PathCustomer;
use crate::paging::Items;
use crate::{Api, Result};

#[derive(Deserialize, JsonSchema)]
pub struct SearchQuery {
    query: ProviderId,
}

pub async fn search(
    State(api): State<Api>,
    Params(search): Params<SearchQuery>,
) -> Result<Json<Items<PurchaseView>>> {
    Ok(Json(api.search_purchases(&search.query).await?.into()))
}

#[derive(Serialize, JsonSchema)]
pub struct ErasureOut {
    /// Who now holds their purchases.
    pseudonym: CustomerId,
    /// If false, send the request again.
    is_complete: bool,
    /// If false, no customer has ever had this id, and nobody was erased.
    found: bool,
}

pub async fn erase(
    State(api): State<Api>,
    Actor(actor): Actor,
    PathCustomer(id): PathCustomer,
) -> Result<Json<ErasureOut>> {
    let Erasure { pseudonym, is_complete, found } = api.erase_customer(&id, &actor).await?;
    Ok(Json(ErasureOut { pseudonym, is_complete, found }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PortalLinkIn {
    /// Defaults to an hour.
    expires_in_seconds: Option<u64>,
    /// Lead on to this agent's request for consent.
    auth_request_id: Option<AuthRequestId>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct PortalLinkOut {
    pub url: String,
    expires_at: String,
}

pub async fn portal_link(
    State(api): State<Api>,
    PathCustomer(id): PathCustomer,
    Body(body): Body<PortalLinkIn>,
) -> Result<Json<PortalLinkOut>> {
    let seconds =
        check_range("expires_in_seconds", body.expires_in_seconds.unwrap_or(3_600), 1, 7 * 86_400)?;
    let until = api.now().plus(Duration::from_secs(seconds));
    Ok(Json(PortalLinkOut {
        url: api.portal_link(&id, body.auth_request_id.as_ref(), until).await?,
        expires_at: until.to_rfc3339_seconds(),
    }))
}
