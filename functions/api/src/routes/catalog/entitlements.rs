//! Creating, reading, editing and deleting entitlements.

use axum::Json;
use axum::extract::State;
use bestow_domain::catalog::{Entitlement, IntegrationType};
use bestow_domain::ids::EntitlementId;
use bestow_domain::metadata::Metadata;
use bestow_domain::view::Dialect;
use bestow_engine::EntitlementFilter;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::integration_config::{IntegrationConfig, keep_unnamed_terms, read_config};
use crate::extract::{Body, Id, Params, Viewer, nullable, set_if_given};
use crate::idempotency::IdSeed;
use crate::paging::{Items, Paging, items};
use crate::{Api, Result};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EntitlementIn {
    name: String,
    description: Option<String>,
    integration_type: IntegrationType,
    /// For Discord, GitHub and Telegram, `take_over_existing: true` has the end of a grant also
    /// remove access that the account had before. A licence takes `lease_seconds` (60 to
    /// 2,592,000) for floating seats, and `perpetual_fallback`. A `limit` takes `feature_id` and
    /// `value`. An `allowance` also takes `every`, and optionally `rollover`, `overage`,
    /// `thresholds` and `send_events`.
    integration_config: Option<Map<String, Value>>,
    metadata: Option<Metadata>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EntitlementPatch {
    name: Option<String>,
    #[serde(default, deserialize_with = "nullable")]
    description: Option<Option<String>>,
    /// Replaces the whole config. Under `/dodo`, a licence keeps its `lease_seconds` and
    /// `perpetual_fallback`, and a limit or an allowance all its terms, unless they are named.
    integration_config: Option<Map<String, Value>>,
    metadata: Option<Metadata>,
}

#[derive(Serialize, JsonSchema)]
pub struct EntitlementOut {
    id: EntitlementId,
    business_id: String,
    name: String,
    description: Option<String>,
    integration_type: IntegrationType,
    integration_config: IntegrationConfig,
    is_active: bool,
    metadata: Metadata,
    created_at: String,
    updated_at: String,
}

fn view(entitlement: Entitlement, viewer: &Viewer) -> EntitlementOut {
    EntitlementOut {
        integration_config: IntegrationConfig::of(&entitlement, viewer),
        id: entitlement.id,
        business_id: viewer.business.id.clone(),
        name: entitlement.name,
        description: entitlement.description,
        integration_type: entitlement.integration.kind().spelled(viewer.dialect),
        is_active: entitlement.deleted_at.is_none(),
        metadata: entitlement.metadata,
        created_at: entitlement.created_at.to_rfc3339_seconds(),
        updated_at: entitlement.updated_at.to_rfc3339_seconds(),
    }
}

impl EntitlementIn {
    pub(super) async fn into_entitlement(
        self,
        api: &Api,
        id: EntitlementId,
    ) -> Result<Entitlement> {
        let (integration, activation_message) =
            read_config(api, self.integration_type, self.integration_config.unwrap_or_default())
                .await?;
        let (name, description, metadata, now) =
            (self.name, self.description, self.metadata.unwrap_or_default(), api.now());
        Ok(Entitlement {
            id,
            name,
            description,
            integration,
            activation_message,
            metadata,
            created_at: now,
            updated_at: now,
            deleted_at: None,
        })
    }
}

pub async fn create(
    State(api): State<Api>,
    viewer: Viewer,
    IdSeed(seed): IdSeed,
    Body(body): Body<EntitlementIn>,
) -> Result<Json<EntitlementOut>> {
    let entitlement = body.into_entitlement(&api, EntitlementId::derive(&seed)).await?;
    Ok(Json(view(api.save_entitlement(entitlement).await?, &viewer)))
}

pub async fn replace(
    State(api): State<Api>,
    viewer: Viewer,
    Id(id): Id<EntitlementId>,
    Body(body): Body<EntitlementIn>,
) -> Result<Json<EntitlementOut>> {
    Ok(Json(view(api.save_entitlement(body.into_entitlement(&api, id).await?).await?, &viewer)))
}

pub async fn list(
    State(api): State<Api>,
    viewer: Viewer,
    Paging(page): Paging,
    Params(filter): Params<EntitlementFilter>,
) -> Result<Json<Items<EntitlementOut>>> {
    Ok(items(api.list_entitlements(&filter, &page).await?, |it| view(it, &viewer)))
}

pub async fn read(
    State(api): State<Api>,
    viewer: Viewer,
    Id(id): Id<EntitlementId>,
) -> Result<Json<EntitlementOut>> {
    Ok(Json(view(api.entitlement(&id).await?.value, &viewer)))
}

pub async fn update(
    State(api): State<Api>,
    viewer: Viewer,
    Id(id): Id<EntitlementId>,
    Body(patch): Body<EntitlementPatch>,
) -> Result<Json<EntitlementOut>> {
    let stored = api.entitlement(&id).await?.value.integration;
    let config = match patch.integration_config {
        Some(mut config) => {
            if viewer.dialect == Dialect::Dodo {
                keep_unnamed_terms(&mut config, &stored);
            }
            Some(read_config(&api, stored.kind(), config).await?)
        }
        None => None,
    };
    let edit = |entitlement: &mut Entitlement| {
        set_if_given(&mut entitlement.name, &patch.name);
        set_if_given(&mut entitlement.description, &patch.description);
        set_if_given(&mut entitlement.metadata, &patch.metadata);
        if let Some(config) = config.clone() {
            (entitlement.integration, entitlement.activation_message) = config;
        }
        Ok(())
    };
    Ok(Json(view(api.update_entitlement(&id, edit).await?, &viewer)))
}

pub async fn delete(State(api): State<Api>, Id(id): Id<EntitlementId>) -> Result<()> {
    let retire = |entitlement: &mut Entitlement| {
        entitlement.deleted_at = Some(api.now());
        Ok(())
    };
    Ok(api.update_entitlement(&id, retire).await.map(drop)?)
}
