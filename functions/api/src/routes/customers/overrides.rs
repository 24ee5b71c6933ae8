//! The merchant's exception for one customer and feature.

use axum::Json;
use axum::extract::State;
use bestow_domain::ids::{CustomerId, FeatureId};
use bestow_domain::refusal::Refusal;
use bestow_domain::time::Rfc3339;
use bestow_domain::usage::{Adjustment, Override};
use bestow_domain::view::{OverrideValue, OverrideView};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::extract::{Actor, Body, Id, parse_field};
use crate::filters::PathCustomer;
use crate::{Api, Result};

/// It has exactly one of `set` and `add`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OverrideIn {
    /// Gives or denies a flag, or takes the place of a limit or of each window's allowance.
    #[schemars(with = "Option<OverrideValue>")]
    set: Option<Value>,
    /// On top of a limit, or of each window's allowance.
    add: Option<u64>,
    /// Without it, the override lasts until it is removed.
    expires_at: Option<Rfc3339>,
    /// Another name for `expires_at`.
    ends_at: Option<Rfc3339>,
    /// The buyer's pages do not show it.
    note: Option<String>,
}

impl OverrideIn {
    fn adjustment(&self) -> Result<Adjustment> {
        match (&self.set, self.add) {
            (Some(Value::Bool(is_on)), None) => Ok(Adjustment::Flag(*is_on)),
            (Some(value), None) => parse_field("set", value).map(Adjustment::Set),
            (None, Some(units)) => Ok(Adjustment::Add(units)),
            _ => Err(Refusal::invalid("set", "give exactly one of set and add").into()),
        }
    }
}

pub async fn set(
    State(api): State<Api>,
    Actor(actor): Actor,
    PathCustomer(customer): PathCustomer,
    Id((_, feature)): Id<(CustomerId, FeatureId)>,
    Body(body): Body<OverrideIn>,
) -> Result<Json<OverrideView>> {
    if body.expires_at.zip(body.ends_at).is_some_and(|(one, other)| one != other) {
        return Err(Refusal::invalid("ends_at", "differs from expires_at; give one").into());
    }
    let new = Override {
        adjustment: body.adjustment()?,
        expires_at: body.expires_at.or(body.ends_at).map(|at| at.0),
        note: body.note,
        actor,
        created_at: api.now(),
    };
    api.set_override(&customer, &feature, &new).await?;
    Ok(Json(OverrideView::new(&feature, &new)))
}

pub async fn remove(
    State(api): State<Api>,
    PathCustomer(customer): PathCustomer,
    Id((_, feature)): Id<(CustomerId, FeatureId)>,
) -> Result<()> {
    Ok(api.remove_override(&customer, &feature).await?)
}
