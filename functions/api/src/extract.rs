//! Reading requests, with errors that name the field and the cause.

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use bestow_domain::api_keys::{ApiKey, Scope};
use bestow_domain::events::Event;
use bestow_domain::ids::ApiKeyId;
use bestow_domain::settings::Business;
use bestow_domain::time::Timestamp;
use bestow_domain::view::{Dialect, ViewContext};
use bestow_engine::Signer;
use bestow_runtime::http::{ApiError, read_body};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

use crate::{Api, Result, filters};

fn describe<E: std::fmt::Display>(error: &serde_path_to_error::Error<E>) -> String {
    let problem = without_rust_types(error.inner().to_string());
    match error.path().to_string().as_str() {
        "." => format!("{problem:.400}"),
        path => format!("{path:.200}: {problem:.400}"),
    }
}

/// Serde names the type of integer that it wanted.
fn without_rust_types(problem: String) -> String {
    match problem.rsplit_once(", expected ") {
        Some((found, "u8" | "u16" | "u32" | "u64" | "usize")) => {
            format!("{found}, expected a whole number, neither negative nor too large")
        }
        _ => problem,
    }
}

/// Parses part of a body. `path` is where it was found, for the error to name.
pub fn parse_field<T: DeserializeOwned>(path: &str, value: &serde_json::Value) -> Result<T> {
    serde_path_to_error::deserialize(value).map_err(|error| bad_field(path, &error))
}

fn bad_field(path: &str, error: &serde_path_to_error::Error<serde_json::Error>) -> ApiError {
    let separator = match (path.is_empty(), error.path().to_string().as_str()) {
        (true, _) => "",
        (false, ".") => ": ",
        (false, _) => ".",
    };
    let message = format!("{path}{separator}{}", describe(error));
    ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, "INVALID_REQUEST_BODY", message)
}

/// A JSON object, whatever the content type says. An empty body is `{}`.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        parse_field("", &read_object(request).await?).map(Self)
    }
}

async fn read_object(request: Request) -> Result<serde_json::Value> {
    let bytes = read_body(request.into_body()).await?;
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
    let value: serde_json::Value =
        serde_json::from_slice(if bytes.is_empty() { b"{}" } else { bytes })
            .map_err(|error| ApiError::bad_body(format!("the body is not valid JSON: {error}")))?;
    if !value.is_object() {
        return Err(ApiError::bad_body("the body must be a JSON object"));
    }
    Ok(value)
}

/// The query string.
pub struct Params<T>(pub T);

pub fn bad_query(message: impl ToString) -> ApiError {
    ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, "INVALID_QUERY_PARAMS", message)
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let pairs = filters::pairs(parts);
        let parsed = serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs));
        parsed.map(Self).map_err(|error| bad_query(describe(&error)))
    }
}

/// The ids in the path. A malformed one gets 404, like an unknown one.
pub struct Id<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Id<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(id)| Self(id))
            .map_err(|error| ApiError::new(StatusCode::NOT_FOUND, "NOT_FOUND", error.body_text()))
    }
}

/// The id of the request's API key.
pub struct Actor(pub ApiKeyId);

impl<S: Sync> FromRequestParts<S> for Actor {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let key = parts
            .extensions
            .get::<ApiKey>()
            .ok_or_else(|| ApiError::internal("the route has no key check"))?;
        Ok(Self(key.id.clone()))
    }
}

/// What a reply's views depend on: the business, the route's dialect and the key's scope.
pub struct Viewer {
    pub business: Business,
    pub dialect: Dialect,
    pub now: Timestamp,
    /// Absent for a reader who may see no secrets.
    pub signer: Option<Signer>,
}

impl Viewer {
    /// Leaves out the download links of grants that have ended since these events.
    pub async fn for_events(self, api: &Api, events: &[Event]) -> Result<Self> {
        let signer = if self.signer.is_some() { Some(api.signer_for(events).await?) } else { None };
        Ok(Self { signer, ..self })
    }

    pub fn context(&self) -> ViewContext<'_> {
        ViewContext {
            business: &self.business,
            spelling: self.dialect,
            now: self.now,
            links: self.signer.as_ref().map(|signer| signer as _),
        }
    }
}

impl FromRequestParts<Api> for Viewer {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let dialect = parts.extensions.get().copied().unwrap_or(Dialect::Standard);
        let signer = match parts.extensions.get::<ApiKey>() {
            Some(key) if key.scope == Scope::Admin => Some(api.signer().await?),
            _ => None,
        };
        Ok(Self { business: api.business().await?, dialect, now: api.now(), signer })
    }
}

/// For a field that `null` clears and absence keeps.
pub fn nullable<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// Sets `field` if the request gave a value for it.
pub fn set_if_given<T: Clone>(field: &mut T, given: &Option<T>) {
    if let Some(value) = given {
        field.clone_from(value);
    }
}
