//! What a signed-in buyer can do with a grant.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Redirect};
use bestow_domain::grants::Grant;
use bestow_domain::ids::{GrantId, InstanceId};
use bestow_domain::refusal::Refusal;
use bestow_domain::view::Links;
use bestow_engine::Engine;
use serde::Deserialize;

use super::{ACCOUNT, Session};
use crate::page::{Form, Params, Result};

#[derive(Deserialize)]
pub struct GrantFields {
    pub grant: GrantId,
    instance: Option<InstanceId>,
    #[serde(default)]
    pub file: String,
}

/// The URL is signed at the click, so the link works however long the page has been open.
pub async fn redirect_to_file(engine: &Engine, grant: &Grant, id: &str) -> Result {
    let signer = engine.signer().await?;
    let file = grant.files.iter().flat_map(|set| &set.files).find(|file| file.id.as_str() == id);
    let url = file.and_then(|file| signer.download_url(grant, file));
    Ok(Redirect::to(&url.ok_or_else(|| Refusal::not_found("file", id))?).into_response())
}

pub async fn download(
    State(engine): State<Arc<Engine>>,
    session: Session,
    Params(fields): Params<GrantFields>,
) -> Result {
    let grant = session.live_grant(&engine, &fields.grant).await?;
    redirect_to_file(&engine, &grant, &fields.file).await
}

pub async fn deactivate(
    State(engine): State<Arc<Engine>>,
    session: Session,
    Form(fields): Form<GrantFields>,
) -> Result {
    let grant = session.own_grant(&engine, &fields.grant).await?;
    let is_usable = grant.is_live() || grant.fallback_until().is_some();
    let key = grant.license_key.filter(|_| is_usable);
    let (key, instance) = key.zip(fields.instance).ok_or(Refusal::UnknownInstance)?;
    engine.deactivate(&key.key, &instance).await?;
    Ok(Redirect::to(ACCOUNT).into_response())
}

pub async fn connect(
    State(engine): State<Arc<Engine>>,
    session: Session,
    Form(fields): Form<GrantFields>,
) -> Result {
    let grant = session.live_grant(&engine, &fields.grant).await?;
    let (grant, signer) = (engine.reopen_for_buyer(&grant.id).await?, engine.signer().await?);
    let url = grant.consent_until.map(|until| signer.consent_url(&grant, until));
    Ok(Redirect::to(url.as_deref().unwrap_or(ACCOUNT)).into_response())
}

pub async fn reclaim(
    State(engine): State<Arc<Engine>>,
    session: Session,
    Form(fields): Form<GrantFields>,
) -> Result {
    let grant = session.own_grant(&engine, &fields.grant).await?;
    engine.reclaim(&grant.id, &grant.customer_id).await?;
    Ok(Redirect::to(ACCOUNT).into_response())
}
