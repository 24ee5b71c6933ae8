//! OpenFeature's remote evaluation protocol (OFREP). A flag's key is a feature's id, and the
//! targeting key is the customer. Evaluating only reads.

pub mod errors;
mod evaluation;

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use axum::http::header::ETAG;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use bestow_domain::ids::{CustomerId, FeatureId, derived_token};
use bestow_domain::refusal::Refusal;
use bestow_engine::{Order, Page};
use bestow_runtime::http::{ApiError, header};
use evaluation::{Evaluation, REMAINDER};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::extract::{Body, Id};
use crate::{Api, Result};

/// For evaluating all at once.
const MAX_FEATURES: usize = 1_000;

#[derive(Deserialize, JsonSchema)]
pub struct EvaluateIn {
    context: Option<Context>,
}

/// Other attributes are ignored, so that none can give access.
#[derive(Deserialize, JsonSchema)]
struct Context {
    /// The customer's id.
    #[serde(rename = "targetingKey")]
    targeting_key: Option<String>,
}

impl EvaluateIn {
    fn customer(self) -> Result<CustomerId, Refusal> {
        let given = self.context.and_then(|it| it.targeting_key).filter(|key| !key.is_empty());
        let missing = "context.targetingKey: give the customer's id";
        let id = given.ok_or_else(|| Refusal::denied(errors::TARGETING_KEY_MISSING, missing))?;
        CustomerId::new(id).map_err(|it| Refusal::invalid("context.targetingKey", it.to_string()))
    }
}

/// The flags of these features, by key. A feature's own id comes before another's remainder.
async fn evaluate(
    api: &Api,
    customer: &CustomerId,
    features: &[FeatureId],
) -> Result<BTreeMap<String, Evaluation>> {
    let checked = api.check_features(customer, features).await?;
    let remainders = checked.iter().filter_map(|(it, verdict)| Evaluation::remainder(it, verdict));
    let own = checked.iter().filter_map(|(it, verdict)| Evaluation::new(it, verdict));
    let mut flags = BTreeMap::new();
    flags.extend(remainders.chain(own).map(|it| (it.key.clone(), it)));
    Ok(flags)
}

pub async fn one(
    State(api): State<Api>,
    Id(key): Id<String>,
    Body(body): Body<EvaluateIn>,
) -> Result<Json<Evaluation>> {
    let ids = [Some(key.as_str()), key.strip_suffix(REMAINDER)].into_iter().flatten();
    let features: Vec<_> = ids.filter_map(|id| FeatureId::new(id).ok()).collect();
    let flag = evaluate(&api, &body.customer()?, &features).await?.remove(&key);
    Ok(Json(flag.ok_or_else(|| Refusal::not_found("feature", format!("{key:.200}")))?))
}

#[derive(Serialize, JsonSchema)]
pub struct EvaluationsOut {
    /// In order of key.
    flags: Vec<Evaluation>,
}

/// A reply with an `ETag`. It has no body if the caller has it already.
pub struct Tagged<T> {
    tag: String,
    body: Option<T>,
}

impl<T: Serialize> Tagged<T> {
    /// The tag is a hash of the body, since access also changes with the clock.
    fn new(body: T, request: &HeaderMap) -> Result<Self> {
        let json = serde_json::to_string(&body).map_err(ApiError::internal)?;
        let tag = format!("\"{}\"", derived_token(&[json]));
        let mut known = header(request, "if-none-match").unwrap_or_default().split(',');
        let is_known = known.any(|it| it.trim().trim_start_matches("W/") == tag);
        Ok(Self { tag, body: (!is_known).then_some(body) })
    }
}

impl<T: Serialize> IntoResponse for Tagged<T> {
    fn into_response(self) -> Response {
        let tag = [(ETAG, self.tag)];
        match self.body {
            Some(body) => (tag, Json(body)).into_response(),
            None => (StatusCode::NOT_MODIFIED, tag).into_response(),
        }
    }
}

pub async fn all(
    State(api): State<Api>,
    headers: HeaderMap,
    Body(body): Body<EvaluateIn>,
) -> Result<Tagged<EvaluationsOut>> {
    let customer = body.customer()?;
    let features = api.list_feature_ids(&Page::new(Order::OldestFirst, MAX_FEATURES)).await?;
    // A flag left out would take the caller's default, which may be to allow.
    if features.next_cursor.is_some() {
        let problem = format!("the catalog has over {MAX_FEATURES} features; evaluate them by key");
        return Err(Refusal::denied("TOO_MANY_FEATURES", problem).into());
    }
    let flags = evaluate(&api, &customer, &features.items).await?.into_values().collect();
    Tagged::new(EvaluationsOut { flags }, &headers)
}
