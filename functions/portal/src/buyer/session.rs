//! The signed-in buyer, and which grants are theirs.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, State};
use axum::http::StatusCode;
use axum::http::header::SET_COOKIE;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};
use bestow_domain::grants::Grant;
use bestow_domain::ids::{AuthRequestId, CustomerId, GrantId};
use bestow_domain::refusal::Refusal;
use bestow_engine::{Buyer, Engine, TokenKind};
use serde::de::IgnoredAny;

use super::{ACCOUNT, Layout, sign_in};
use crate::Portal;
use crate::page::{ErrorPage, Form, FormToken, Result};
use crate::widgets::url_encode;

pub struct Session {
    pub buyer: Buyer,
    /// What this session's forms must carry.
    pub token: String,
}

pub fn signed_out(layout: &Layout) -> Response {
    (StatusCode::UNAUTHORIZED, sign_in::form(layout, Some(sign_in::HAS_EXPIRED))).into_response()
}

impl FromRequestParts<Portal> for Session {
    type Rejection = Response;

    async fn from_request_parts(
        parts: &mut Parts,
        portal: &Portal,
    ) -> std::result::Result<Self, Response> {
        match portal.engine.buyer_session(&parts.headers).await {
            Ok(Some((buyer, token))) => {
                parts.extensions.insert(FormToken(token.clone()));
                Ok(Self { buyer, token })
            }
            Ok(None) => {
                let layout = Layout::from_request_parts(parts, portal).await;
                Err(layout.map(|layout| signed_out(&layout)).into_response())
            }
            Err(error) => Err(ErrorPage::from(error).into_response()),
        }
    }
}

impl Session {
    /// A grant of this buyer, live or not. Any other is reported as not found.
    pub async fn own_grant(&self, engine: &Engine, id: &GrantId) -> Result<Grant> {
        let grant = match (&self.buyer, id.seat()) {
            (Buyer::Customer(customer), _) => {
                Some(engine.grant(id).await?).filter(|grant| grant.customer_id == *customer)
            }
            (Buyer::Address(address), Some(seat)) => {
                let state = engine.purchase_of(address, &seat.purchase).await?;
                state.and_then(|state| {
                    let seat = state.seat_of(id).filter(|seat| state.purchase.is_holders(seat));
                    seat.map(|seat| seat.grant.clone())
                })
            }
            (Buyer::Address(_), None) => None,
        };
        Ok(grant.ok_or_else(|| Refusal::not_found("grant", id))?)
    }

    pub async fn live_grant(&self, engine: &Engine, id: &GrantId) -> Result<Grant> {
        let grant = Some(self.own_grant(engine, id).await?).filter(Grant::is_live);
        Ok(grant.ok_or_else(|| Refusal::not_found("grant", id))?)
    }
}

/// Opens a link that the merchant has made for a customer.
pub async fn enter(
    State(engine): State<Arc<Engine>>,
    layout: Layout,
    Path(token): Path<String>,
) -> Result {
    let claims: Option<(CustomerId, Option<AuthRequestId>)> =
        engine.read_token(TokenKind::PortalLink, &token).await?;
    let Some((customer, consent)) = claims else { return Ok(signed_out(&layout)) };
    let next = consent
        .map_or(ACCOUNT.to_owned(), |id| format!("/consent?req={}", url_encode(id.as_str())));
    let cookie = engine.cookie(TokenKind::Customer, Some(&customer)).await?;
    Ok(([(SET_COOKIE, cookie)], Redirect::to(&next)).into_response())
}

pub async fn sign_out(
    State(engine): State<Arc<Engine>>,
    _: Session,
    _: Form<IgnoredAny>,
) -> Result {
    let cookie = engine.cookie(TokenKind::Customer, None::<&CustomerId>).await?;
    Ok(([(SET_COOKIE, cookie)], Redirect::to("/portal")).into_response())
}
