//! Signing in by a mailed link.

use std::sync::Arc;

use axum::extract::{Path, Request, State};
use axum::http::header::SET_COOKIE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use bestow_domain::mail::EmailAddress;
use bestow_domain::sessions::{MAX_SIGN_IN_REQUESTS, SIGN_IN_LINK_VALID_FOR};
use bestow_engine::{Engine, TokenKind};
use bestow_runtime::http::{is_cross_site, read_body};
use maud::html;
use serde::Deserialize;

use super::{ACCOUNT, Layout, signed_out};
use crate::page::{Params, Result, form_rejected, parse_form};

pub const HAS_EXPIRED: &str = "That link or sign-in has expired, or has been used.";

pub fn form(layout: &Layout, problem: Option<&str>) -> Response {
    layout.notice("Find your purchases", html! {
        @if let Some(problem) = problem { p.callout role="alert" { (problem) } }
        @if layout.sends_mail {
            p { "Give the e-mail address that you paid with. You will get a link to your keys, downloads and other purchases." }
            form.stack method="post" action="/portal/sign-in" {
                label { span { "E-mail address" } input type="email" name="email" autocomplete="email" required; }
                button.primary { "Mail me a link" }
            }
        } @else {
            p { "This shop does not sign buyers in by mail. Ask the seller for a link to your purchases." }
        }
    })
}

#[derive(Deserialize)]
pub struct Query {
    expired: Option<String>,
}

pub async fn form_page(
    State(engine): State<Arc<Engine>>,
    layout: Layout,
    headers: HeaderMap,
    Params(query): Params<Query>,
) -> Result {
    Ok(match engine.buyer_session(&headers).await? {
        Some(_) => Redirect::to(ACCOUNT).into_response(),
        None => form(&layout, query.expired.map(|_| HAS_EXPIRED)),
    })
}

pub async fn request(
    State(engine): State<Arc<Engine>>,
    layout: Layout,
    request: Request,
) -> Result {
    #[derive(Deserialize)]
    struct Fields {
        #[serde(default)]
        email: String,
    }

    if is_cross_site(request.headers(), &engine.config.public_url) {
        return Err(form_rejected());
    }
    let Fields { email } = parse_form(&read_body(request.into_body()).await?)?;
    if !layout.sends_mail {
        return Ok((StatusCode::CONFLICT, form(&layout, None)).into_response());
    }
    let Ok(address) = EmailAddress::parse(&email) else {
        let problem =
            "That is not an address that mail can go to. Give one such as ada@example.com.";
        return Ok((StatusCode::BAD_REQUEST, form(&layout, Some(problem))).into_response());
    };
    engine.request_sign_in(&address).await?;
    Ok(layout.notice("Check your mail", html! {
        p { "If anything was bought with that address, a link is on its way. It works once, for " (SIGN_IN_LINK_VALID_FOR.as_secs() / 60) " minutes." }
        p.muted {
            "Nothing there? Look in your spam folder, or " a href="/portal" { "try another address" } ". "
            "An address gets at most " (MAX_SIGN_IN_REQUESTS) " links an hour."
        }
    }))
}

/// Only shows a button, since mail scanners open every link.
pub async fn confirm(
    State(engine): State<Arc<Engine>>,
    layout: Layout,
    Path(token): Path<String>,
) -> Result {
    if !engine.is_sign_in_link(&token).await? {
        return Ok(signed_out(&layout));
    }
    Ok(layout.notice("Sign in", html! {
        p { "Continue to your keys, downloads and other purchases." }
        form.stack method="post" action={ "/portal/sign-in/" (token) } { button.primary { "Show my purchases" } }
    }))
}

pub async fn spend(
    State(engine): State<Arc<Engine>>,
    layout: Layout,
    Path(token): Path<String>,
    headers: HeaderMap,
) -> Result {
    if is_cross_site(&headers, &engine.config.public_url) {
        return Err(form_rejected());
    }
    let Some(address) = engine.spend_sign_in_link(&token).await? else {
        return Ok(signed_out(&layout));
    };
    let cookie = engine.cookie(TokenKind::Address, Some(&address)).await?;
    Ok(([(SET_COOKIE, cookie)], Redirect::to(ACCOUNT)).into_response())
}
