//! OpenFeature's error format.

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::CONTENT_LENGTH;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bestow_runtime::http::ApiError;
use schemars::JsonSchema;
use serde::Serialize;

use crate::Result;
use crate::extract::Id;

pub(super) const TARGETING_KEY_MISSING: &str = "TARGETING_KEY_MISSING";

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EvaluationError {
    /// Absent when all flags were asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    error_code: &'static str,
    error_details: String,
}

/// Rewrites an [`ApiError`] with the protocol's statuses, codes and fields.
pub async fn translate(key: Result<Id<String>>, request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    let Some(error) = response.extensions().get::<ApiError>().cloned() else { return response };
    let (status, error_code) = match (error.status.as_u16(), error.code) {
        (400, TARGETING_KEY_MISSING) => (error.status, TARGETING_KEY_MISSING),
        (400, "INVALID_REQUEST_BODY") => (error.status, "PARSE_ERROR"),
        (422, _) => (StatusCode::BAD_REQUEST, "INVALID_CONTEXT"),
        (404, _) => (error.status, "FLAG_NOT_FOUND"),
        _ => (error.status, "GENERAL"),
    };
    let (mut parts, _) = response.into_parts();
    parts.status = status;
    parts.headers.remove(CONTENT_LENGTH);
    let key = key.ok().map(|Id(key)| key);
    (parts, Json(EvaluationError { key, error_code, error_details: error.message })).into_response()
}
