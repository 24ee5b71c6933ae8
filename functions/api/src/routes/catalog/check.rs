//! Checking entitlements and products together, without saving them.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use bestow_domain::catalog::{Entitlement, Product};
use bestow_domain::ids::EntitlementId;
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::entitlements::EntitlementIn;
use super::products::{ProductIn, ProductPatch};
use crate::extract::{Body, parse_field};
use crate::{Api, Result};

/// Few, since checking an entitlement can call its platform.
const ENTITLEMENTS_AT_ONCE: usize = 4;

/// Each item is parsed by itself, so that one mistake does not hide the others.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CatalogIn {
    /// By id, each as `PUT /entitlements/{id}` takes it.
    #[serde(default)]
    entitlements: BTreeMap<String, Value>,
    /// By id, each as `PUT /products/{id}` takes it.
    #[serde(default)]
    products: BTreeMap<String, Value>,
}

#[derive(Default, Serialize, JsonSchema)]
pub struct CheckOut {
    /// One for each item that would be refused.
    problems: Vec<Problem>,
}

#[derive(Serialize, JsonSchema)]
struct Problem {
    /// `entitlements.<id>` or `products.<id>`.
    item: String,
    code: &'static str,
    message: String,
}

impl CheckOut {
    /// A failure that is not the item's fault fails the whole check.
    fn note(&mut self, table: &str, id: &str, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.status.is_client_error() => {
                let item = format!("{table}.{id}");
                self.problems.push(Problem { item, code: error.code, message: error.message });
                Ok(())
            }
            other => other,
        }
    }
}

async fn check_entitlement(api: &Api, id: &str, body: &Value) -> Result<Entitlement> {
    let (id, body) = (parse_field("id", &id.into())?, parse_field::<EntitlementIn>("", body)?);
    let entitlement = body.into_entitlement(api, id).await?;
    api.check_entitlement(&entitlement).await?;
    Ok(entitlement)
}

fn parse_product(api: &Api, id: &str, body: &Value) -> Result<Product> {
    let mut product = Product::new(parse_field("id", &id.into())?, api.now());
    ProductPatch::from(parse_field::<ProductIn>("", body)?).apply(&mut product);
    Ok(product)
}

pub async fn run(State(api): State<Api>, Body(body): Body<CatalogIn>) -> Result<Json<CheckOut>> {
    let mut report = CheckOut::default();
    let checks: Vec<_> =
        body.entitlements.iter().map(|(id, body)| check_entitlement(&api, id, body)).collect();
    let outcomes: Vec<_> = stream::iter(checks).buffered(ENTITLEMENTS_AT_ONCE).collect().await;
    let mut entitlements = Vec::new();
    for (id, outcome) in body.entitlements.keys().zip(outcomes) {
        report.note("entitlements", id, outcome.map(|it| entitlements.push(it)))?;
    }

    let mut products = Vec::new();
    for (id, body) in &body.products {
        let parsed = parse_product(&api, id, body).map(|product| products.push(product));
        report.note("products", id, parsed)?;
    }
    let declared = body.entitlements.keys().filter_map(|id| EntitlementId::new(id).ok()).collect();
    let mut sound = Vec::new();
    for (product, outcome) in products.iter().zip(api.check_products(&products, declared).await) {
        let outcome = outcome.map(|()| sound.push(product.clone()));
        report.note("products", product.id.as_str(), outcome.map_err(Into::into))?;
    }

    let (of_entitlements, of_products) = api.rehearse_catalog(&entitlements, &sound).await?;
    for (id, refusal) in of_entitlements {
        report.note("entitlements", id.as_str(), Err(refusal.into()))?;
    }
    for (id, refusal) in of_products {
        report.note("products", id.as_str(), Err(refusal.into()))?;
    }
    Ok(Json(report))
}
