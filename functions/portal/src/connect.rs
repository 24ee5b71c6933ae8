//! Connecting a buyer's account on a platform, and receiving the platforms' own updates.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, Request, State};
use axum::response::{IntoResponse, Redirect};
use axum::routing::{get, post};
use bestow_domain::grants::GrantStatus;
use bestow_domain::platforms::{PlatformError, Remedy};
use bestow_engine::{ConsentOutcome, ConsentProblem, Engine, Error};
use bestow_runtime::http::{ApiError, read_body};
use maud::html;
use serde::Deserialize;

use crate::Portal;
use crate::buyer::Layout;
use crate::page::{Params, Result};

pub fn routes() -> Router<Portal> {
    Router::new()
        .route("/connect/start/{token}", get(start))
        .route("/connect/open/{token}", get(open))
        .route("/connect/callback/{platform}", get(callback))
        .route("/connect/hook/{platform}", post(hook))
}

async fn start(
    State(engine): State<Arc<Engine>>,
    layout: Layout,
    Path(token): Path<String>,
) -> Result {
    follow(&layout, engine.begin_consent(&token).await.map(String::from))
}

async fn open(
    State(engine): State<Arc<Engine>>,
    layout: Layout,
    Path(token): Path<String>,
) -> Result {
    follow(&layout, engine.redirect_target(&token).await)
}

/// A link that no longer works leads on to the portal, which has a fresh one.
fn follow(layout: &Layout, target: bestow_engine::Result<String>) -> Result {
    match target {
        Err(Error::Refused(refusal)) if layout.sends_mail => {
            let body = html! { p { "It has been used, has expired, or its purchase has ended." } (layout.portal_link()) };
            let page = layout.notice("This link no longer works", body);
            Ok((ApiError::from(refusal).status, page).into_response())
        }
        target => Ok(Redirect::to(&target?).into_response()),
    }
}

#[derive(Deserialize)]
struct Callback {
    state: String,
    code: Option<String>,
}

async fn callback(
    State(engine): State<Arc<Engine>>,
    layout: Layout,
    Path(name): Path<String>,
    Params(query): Params<Callback>,
) -> Result {
    let ConsentOutcome { grant, platform, problem, retry_url } =
        engine.finish_consent(&name, &query.state, query.code.as_deref()).await?;
    let (title, message) = match (problem, grant.status, grant.error) {
        (Some(ConsentProblem::Declined), ..) => (
            "Not connected",
            format!(
                "You did not allow access on {platform}. Your purchase is safe, and you can try again."
            ),
        ),
        (Some(ConsentProblem::Platform(error)), ..)
            if matches!(error.remedy, Remedy::Credentials | Remedy::Merchant) =>
        {
            (
                "Not connected",
                format!(
                    "The seller needs to fix their {platform} settings, and has been told. Your purchase is safe, and you can try again later."
                ),
            )
        }
        (Some(ConsentProblem::Platform(setback)), ..) => {
            ("Not connected", format!("{}.", setback.message))
        }
        (None, GrantStatus::Failed, _) => (
            "The seller needs to fix something",
            format!(
                "{platform} would not give you access. The seller has been told, and you will not need to connect again."
            ),
        ),
        (None, GrantStatus::Revoked, _) => {
            ("This access has ended", "The purchase no longer gives it.".to_owned())
        }
        (None, _, Some((_, message))) => ("Not there yet", format!("{message}.")),
        (None, GrantStatus::Pending, None) => (
            "Connected",
            format!("Your access on {platform} is on its way. You can close this page."),
        ),
        (None, GrantStatus::Delivered, None) => (
            "You're in",
            format!(
                "Your access, or your invitation, is waiting on {platform}. You can close this page."
            ),
        ),
    };
    Ok(layout.notice(
        title,
        html! {
            p { (message) }
            @if let Some(url) = retry_url.filter(|_| title != "Connected") { p { a.button.primary href=(url) { "Try again" } } }
            (layout.portal_link())
        },
    ))
}

async fn hook(
    State(engine): State<Arc<Engine>>,
    Path(name): Path<String>,
    request: Request,
) -> std::result::Result<(), ApiError> {
    let (parts, body) = request.into_parts();
    match engine.platform_update(&name, &parts.headers, &read_body(body).await?).await {
        Err(Error::Platform(PlatformError { remedy: Remedy::Credentials, message, .. })) => {
            Err(ApiError::unauthorized(message))
        }
        // A platform repeats an update until it gets a 2xx, and holds the rest behind it.
        Err(error @ Error::Platform(PlatformError { remedy: Remedy::Merchant, .. })) => {
            tracing::warn!(%error, "an update could not be acted on");
            Ok(())
        }
        outcome => Ok(outcome?),
    }
}
