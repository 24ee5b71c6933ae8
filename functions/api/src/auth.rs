//! Checking the API key of a request, and its scope.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, HeaderValue};
use axum::middleware::Next;
use axum::response::Response;
use bestow_domain::api_keys::{ApiKey, Scope};
use bestow_domain::ids::ApiKeyId;
use bestow_domain::refusal::Refusal;
use bestow_domain::secret::Secret;
use bestow_engine::{Engine, Error};
use bestow_runtime::http::{ApiError, header};
use bestow_runtime::secrets::StackSecret;

use crate::{Api, Result};

/// Only accepted keys are cached, so a new key works at once and a revoked one stops within this.
const TRUSTED_FOR: Duration = Duration::from_secs(30);

/// The recently accepted keys, by fingerprint.
pub struct KeyCache {
    first_key: Arc<StackSecret>,
    accepted: Mutex<HashMap<String, (Instant, ApiKey)>>,
}

impl KeyCache {
    pub fn new(first_key: Arc<StackSecret>) -> Self {
        Self { first_key, accepted: Mutex::default() }
    }

    fn cache(&self) -> std::sync::MutexGuard<'_, HashMap<String, (Instant, ApiKey)>> {
        self.accepted.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn forget(&self, id: &ApiKeyId) {
        self.cache().retain(|_, (_, key)| key.id != *id);
    }

    async fn check(&self, engine: &Engine, secret: &Secret) -> Result<Option<ApiKey>, Error> {
        let fingerprint = ApiKey::fingerprint_of(secret);
        let cached = self.cache().get(&fingerprint).cloned();
        if let Some((_, key)) = cached.filter(|(at, _)| at.elapsed() < TRUSTED_FOR) {
            return Ok(Some(key));
        }
        let key = engine.find_api_key(&self.first_key, secret).await?;
        self.cache().extend(key.clone().map(|key| (fingerprint, (Instant::now(), key))));
        Ok(key)
    }
}

async fn identify(api: &Api, headers: &HeaderMap) -> Result<ApiKey> {
    let offered = header(headers, "authorization").and_then(|value| value.split_once(' '));
    let Some((_, secret)) = offered.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
    else {
        return Err(ApiError::unauthorized("Authorization: send an API key as `Bearer <key>`"));
    };
    let key = api.keys.check(api, &Secret::new(secret.trim())).await?;
    key.ok_or_else(|| ApiError::unauthorized("Authorization: the API key is unknown or revoked"))
}

/// Takes `X-API-Key` for the bearer token of a request that has no `Authorization`.
pub async fn accept_key_header(mut request: Request, next: Next) -> Response {
    let bearer = header(request.headers(), "x-api-key").map(|key| format!("Bearer {key}"));
    if let Some(bearer) = bearer.and_then(|it| HeaderValue::try_from(it).ok()) {
        request.headers_mut().entry(AUTHORIZATION).or_insert(bearer);
    }
    next.run(request).await
}

/// Lets a request through with its [`ApiKey`] as an extension. The console, which calls these routes
/// in-process, has set that already.
pub async fn require_key(
    State((api, scopes)): State<(Api, &'static [Scope])>,
    request: Request,
    next: Next,
) -> Result<Response> {
    let (mut parts, body) = request.into_parts();
    let key = match parts.extensions.remove::<ApiKey>() {
        Some(key) => key,
        None => identify(&api, &parts.headers).await?,
    };
    if key.scope != Scope::Admin && !scopes.contains(&key.scope) {
        let message = format!(
            "Authorization: a key of scope {} may not do this",
            serde_json::json!(key.scope)
        );
        return Err(Refusal::Forbidden { code: "FORBIDDEN", message }.into());
    }
    parts.extensions.insert(key);
    Ok(next.run(Request::from_parts(parts, body)).await)
}
