//! Tokens that an app can check without a connection, and the key that checks them.

use axum::Json;
use axum::extract::State;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use bestow_engine::jwt;
use schemars::JsonSchema;
use serde::Serialize;

use super::activations::MachineIn;
use crate::extract::Body;
use crate::{Api, Result};

#[derive(Serialize, JsonSchema)]
pub struct TokenOut {
    /// A JWT signed with Ed25519.
    token: String,
    expires_at: String,
}

pub async fn token(State(api): State<Api>, Body(body): Body<MachineIn>) -> Result<Json<TokenOut>> {
    let (token, until) = api.offline_token_for(&body.request()?).await?;
    Ok(Json(TokenOut { token, expires_at: until.to_rfc3339_seconds() }))
}

/// A JWK, with the same key in PEM beside it.
#[derive(Serialize, JsonSchema)]
pub struct PublicKeyOut {
    kty: &'static str,
    crv: &'static str,
    alg: &'static str,
    x: String,
    pem: String,
}

pub async fn public_key(State(api): State<Api>) -> Result<Json<PublicKeyOut>> {
    /// The DER that comes before any Ed25519 public key, in base64.
    const SPKI_PREFIX: &str = "MCowBQYDK2VwAyEA";
    let key = api.offline_public_key().await?;
    let pem = format!(
        "-----BEGIN PUBLIC KEY-----\n{SPKI_PREFIX}{}\n-----END PUBLIC KEY-----\n",
        STANDARD.encode(&key)
    );
    Ok(Json(PublicKeyOut { kty: "OKP", crv: "Ed25519", alg: "EdDSA", x: jwt::encode(key), pem }))
}
