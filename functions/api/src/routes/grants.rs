//! Reading, revoking and restoring grants.

use axum::Json;
use axum::extract::State;
use bestow_domain::catalog::IntegrationType;
use bestow_domain::events::Cause;
use bestow_domain::grants::{Grant, GrantStatus};
use bestow_domain::ids::{EntitlementId, GrantId};
use bestow_domain::licenses::SuppliedKey;
use bestow_domain::refusal::Refusal;
use bestow_domain::secret::Secret;
use bestow_domain::time::{Rfc3339, Timestamp};
use bestow_domain::view::GrantView;
use bestow_engine::{GrantFilter, Order, Page};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::extract::{Actor, Body, Id, Params, Viewer, bad_query, nullable};
use crate::filters::PathCustomer;
use crate::paging::{Items, Paging, items};
use crate::{Api, Result};

/// Dodo's summary route has no paging, so it stops at this many grants.
const SUMMARY_ROWS: usize = 2_000;

fn show(grant: &Grant, viewer: &Viewer) -> Json<GrantView> {
    Json(GrantView::new(grant, viewer.context()))
}

pub async fn of_entitlement(
    State(api): State<Api>,
    viewer: Viewer,
    Id(id): Id<EntitlementId>,
    Paging(page): Paging,
    Params(filter): Params<GrantFilter>,
) -> Result<Json<Items<GrantView>>> {
    let grants = api.list_entitlement_grants(id, filter, &page).await?;
    Ok(items(grants, |grant| GrantView::new(&grant, viewer.context())))
}

pub async fn of_customer(
    State(api): State<Api>,
    viewer: Viewer,
    PathCustomer(id): PathCustomer,
    Paging(page): Paging,
    Params(filter): Params<GrantFilter>,
) -> Result<Json<Items<GrantView>>> {
    let grants = api.list_customer_grants(id, filter, &page).await?;
    Ok(items(grants, |grant| GrantView::new(&grant, viewer.context())))
}

#[derive(Serialize, JsonSchema)]
pub struct CustomerEntitlement {
    grant_id: GrantId,
    entitlement_id: EntitlementId,
    entitlement_name: String,
    entitlement_description: Option<String>,
    integration_type: IntegrationType,
    status: GrantStatus,
    created_at: String,
    updated_at: String,
    delivered_at: Option<String>,
    revoked_at: Option<String>,
}

pub async fn summary(
    State(api): State<Api>,
    viewer: Viewer,
    PathCustomer(id): PathCustomer,
) -> Result<Json<Items<CustomerEntitlement>>> {
    let filter = GrantFilter { customer_id: Some(id), ..GrantFilter::default() };
    let grants = api.list_grants(&filter, &Page::new(Order::NewestFirst, SUMMARY_ROWS)).await?;
    let ids: Vec<_> = grants.items.iter().map(|grant| grant.entitlement_id.clone()).collect();
    let entitlements = api.find_entitlements(&ids).await?;
    Ok(items(grants, |grant| {
        let entitlement =
            entitlements.iter().find(|entitlement| entitlement.id == grant.entitlement_id);
        CustomerEntitlement {
            entitlement_name: entitlement.map(|it| it.name.clone()).unwrap_or_default(),
            entitlement_description: entitlement.and_then(|it| it.description.clone()),
            integration_type: grant.integration_type.spelled(viewer.dialect),
            status: grant.status,
            created_at: grant.created_at.to_rfc3339_seconds(),
            updated_at: grant.updated_at().to_rfc3339_seconds(),
            delivered_at: grant.delivered_at.map(Timestamp::to_rfc3339_seconds),
            revoked_at: grant.revoked.map(|(at, _)| at.to_rfc3339_seconds()),
            grant_id: grant.id,
            entitlement_id: grant.entitlement_id,
        }
    }))
}

pub async fn read(
    State(api): State<Api>,
    viewer: Viewer,
    Id(id): Id<GrantId>,
) -> Result<Json<GrantView>> {
    Ok(show(&api.grant(&id).await?, &viewer))
}

pub async fn revoke(
    State(api): State<Api>,
    viewer: Viewer,
    Actor(actor): Actor,
    Id((entitlement, id)): Id<(EntitlementId, GrantId)>,
) -> Result<Json<GrantView>> {
    let grant = Some(api.grant(&id).await?).filter(|grant| grant.entitlement_id == entitlement);
    let grant = grant.ok_or_else(|| Refusal::not_found("grant of this entitlement", &id))?;
    Ok(show(&api.revoke_grant(grant, &actor).await?, &viewer))
}

pub async fn regrant(
    State(api): State<Api>,
    viewer: Viewer,
    Actor(actor): Actor,
    Id(id): Id<GrantId>,
) -> Result<Json<GrantView>> {
    Ok(show(&api.regrant(&id, &actor).await?, &viewer))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyIn {
    key: Secret,
    /// Under `/dodo`, null means no limit.
    #[serde(default, deserialize_with = "nullable")]
    activations_limit: Option<Option<u32>>,
    /// Under `/dodo`, null means never.
    #[serde(default, deserialize_with = "nullable")]
    expires_at: Option<Option<Rfc3339>>,
}

pub async fn supply_key(
    State(api): State<Api>,
    viewer: Viewer,
    Actor(actor): Actor,
    Id(id): Id<GrantId>,
    Body(body): Body<KeyIn>,
) -> Result<Json<GrantView>> {
    let supplied = SuppliedKey {
        key: body.key,
        activations_limit: body.activations_limit.flatten(),
        expires_at: body.expires_at.flatten().map(|at| at.0),
        unlimited_activations: viewer.dialect.means_none(&body.activations_limit),
        never_expires: viewer.dialect.means_none(&body.expires_at),
        status: None,
    };
    Ok(show(&api.supply_key(&id, &supplied, &actor).await?, &viewer))
}

pub async fn reconnect(
    State(api): State<Api>,
    viewer: Viewer,
    Actor(actor): Actor,
    Id(id): Id<GrantId>,
) -> Result<Json<GrantView>> {
    Ok(show(&api.reopen(&id, &Cause::merchant(actor, "reconnect")).await?, &viewer))
}

#[derive(Deserialize, JsonSchema)]
pub struct GrantQuery {
    entitlement_id: Option<EntitlementId>,
    /// Failed, held up by a platform, or awaiting a manual key.
    #[serde(default)]
    needs_attention: bool,
}

pub async fn list(
    State(api): State<Api>,
    viewer: Viewer,
    Paging(page): Paging,
    Params(GrantQuery { entitlement_id, needs_attention }): Params<GrantQuery>,
    Params(filter): Params<GrantFilter>,
) -> Result<Json<Items<GrantView>>> {
    if entitlement_id.is_none() && filter.customer_id.is_none() && !needs_attention {
        return Err(bad_query("give customer_id, entitlement_id or needs_attention=true"));
    }
    let filter = GrantFilter { entitlement_id, needs_attention, ..filter };
    let grants = api.list_grants(&filter, &page).await?;
    Ok(items(grants, |grant| GrantView::new(&grant, viewer.context())))
}
