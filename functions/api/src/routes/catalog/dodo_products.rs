//! Products as Dodo's client expects them. Price and tax category are only stored and returned.

use axum::Json;
use axum::extract::State;
use bestow_domain::catalog::{Entitlement, IntegrationType, Product};
use bestow_domain::ids::{EntitlementId, ProductId};
use bestow_domain::metadata::Metadata;
use bestow_domain::refusal::{Refusal, check_depth, check_length};
use bestow_engine::ProductFilter;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::integration_config::IntegrationConfig;
use super::products::{EntitlementRef, split};
use crate::extract::{Body, Id, Params, Viewer, set_if_given};
use crate::idempotency::IdSeed;
use crate::paging::{Items, Paging};
use crate::{Api, Result};

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DodoProductIn {
    #[serde(skip_serializing)]
    name: Option<String>,
    #[serde(skip_serializing)]
    entitlements: Option<Vec<EntitlementRef>>,
    description: Option<String>,
    price: Option<Map<String, Value>>,
    tax_category: Option<String>,
    metadata: Option<Metadata>,
}

#[derive(Serialize, JsonSchema)]
pub struct DodoProductOut {
    product_id: ProductId,
    business_id: String,
    brand_id: String,
    name: String,
    description: Value,
    is_recurring: bool,
    license_key_enabled: bool,
    credit_entitlements: Vec<Value>,
    entitlements: Vec<EntitlementSummary>,
    /// In a list, the amount alone.
    price: Value,
    tax_category: Value,
    metadata: Value,
    created_at: String,
    updated_at: String,
}

#[derive(Serialize, JsonSchema)]
struct EntitlementSummary {
    id: EntitlementId,
    name: String,
    description: Option<String>,
    integration_type: IntegrationType,
    integration_config: IntegrationConfig,
}

async fn view(api: &Api, viewer: &Viewer, product: Product) -> Result<DodoProductOut> {
    let found = api.find_entitlements(&product.entitlements).await?;
    let live = found.into_iter().filter(|it| it.deleted_at.is_none());
    let summary = |it: Entitlement| EntitlementSummary {
        integration_config: IntegrationConfig::of(&it, viewer),
        integration_type: it.integration.kind().spelled(viewer.dialect),
        id: it.id,
        name: it.name,
        description: it.description,
    };
    let entitlements: Vec<_> = live.map(summary).collect();
    let saved = |name, default| product.listing.get(name).cloned().unwrap_or(default);
    let price = saved("price", json!({ "type": "one_time_price", "currency": "USD", "price": 0 }));
    Ok(DodoProductOut {
        business_id: viewer.business.id.clone(),
        brand_id: viewer.business.brand_id.clone(),
        description: saved("description", Value::Null),
        is_recurring: product.is_recurring(),
        license_key_enabled: entitlements
            .iter()
            .any(|it| it.integration_type == IntegrationType::LicenseKey),
        credit_entitlements: Vec::new(),
        entitlements,
        price,
        tax_category: saved("tax_category", json!("digital_products")),
        metadata: saved("metadata", json!({})),
        created_at: product.created_at.to_rfc3339_seconds(),
        updated_at: product.updated_at.to_rfc3339_seconds(),
        product_id: product.id,
        name: product.name,
    })
}

async fn save(api: &Api, id: &ProductId, body: DodoProductIn) -> Result<Product> {
    check_depth("price", &json!(body.price))?;
    check_depth("metadata", &json!(body.metadata))?;
    let given = json!(body);
    check_length("price and description", &given.to_string(), 4_096)?;
    let listing = given.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let entitlements = body.entitlements.as_deref().map(split);
    let edit = |product: &mut Product| {
        set_if_given(&mut product.name, &body.name);
        // Dodo's client knows nothing of values, so an entitlement that stays keeps its own.
        if let Some((ids, values)) = entitlements.clone() {
            product.values.retain(|id, _| ids.contains(id));
            product.values.extend(values);
            product.entitlements = ids;
        }
        product.listing.extend(listing.clone().map(|(name, value)| (name.clone(), value.clone())));
    };
    Ok(api.save_product(id, edit).await?)
}

pub async fn create(
    State(api): State<Api>,
    viewer: Viewer,
    IdSeed(seed): IdSeed,
    Body(body): Body<DodoProductIn>,
) -> Result<Json<DodoProductOut>> {
    body.name.as_ref().ok_or_else(|| Refusal::invalid("name", "is missing"))?;
    view(&api, &viewer, save(&api, &ProductId::derive(&seed), body).await?).await.map(Json)
}

/// An id from Dodo that is mapped to another product edits that product.
pub async fn update(
    State(api): State<Api>,
    Id(id): Id<ProductId>,
    Body(body): Body<DodoProductIn>,
) -> Result<()> {
    save(&api, &api.resolve_product_id(id).await?, body).await.map(drop)
}

pub async fn read(
    State(api): State<Api>,
    viewer: Viewer,
    Id(id): Id<ProductId>,
) -> Result<Json<DodoProductOut>> {
    view(&api, &viewer, api.product(&id).await?).await.map(Json)
}

pub async fn list(
    State(api): State<Api>,
    viewer: Viewer,
    Paging(page): Paging,
    Params(filter): Params<ProductFilter>,
) -> Result<Json<Items<DodoProductOut>>> {
    let products = api.list_matching_products(&filter, &page).await?;
    let views: Vec<_> = products.items.into_iter().map(|it| view(&api, &viewer, it)).collect();
    let mut items = futures_util::future::try_join_all(views).await?;
    items
        .iter_mut()
        .for_each(|item| item.price = item.price.get("price").cloned().unwrap_or_default());
    Ok(Json(Items { items, next_cursor: products.next_cursor }))
}
