//! The page on which a customer approves or denies an agent's request.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Redirect};
use axum::routing::get;
use bestow_domain::delegation::describe_scope;
use bestow_domain::ids::AuthRequestId;
use bestow_engine::{Buyer, Engine};
use maud::html;
use serde::Deserialize;
use url::Url;

use crate::Portal;
use crate::buyer::{Layout, Session, signed_out};
use crate::page::{Form, Params, Result, notice};
use crate::widgets::{form, hidden};

pub fn routes() -> Router<Portal> {
    Router::new().route("/consent", get(ask).post(decide))
}

#[derive(Deserialize)]
struct Request {
    req: AuthRequestId,
    decision: Option<String>,
}

fn describe_duration(seconds: u64) -> String {
    let (size, unit) = [(86_400, "day"), (3_600, "hour"), (60, "minute")]
        .into_iter()
        .find(|(size, _)| seconds.is_multiple_of(*size))
        .unwrap_or((1, "second"));
    format!("{} {unit}{}", seconds / size, if seconds == size { "" } else { "s" })
}

async fn ask(
    State(engine): State<Arc<Engine>>,
    headers: HeaderMap,
    Params(query): Params<Request>,
) -> Result {
    let (request, agent) = engine.pending_request(&query.req).await?;
    let terms = &request.terms;
    let session = engine
        .customer_session(&headers)
        .await?
        .filter(|(customer, _)| *customer == terms.principal);
    let destination = terms
        .redirect_uri
        .as_deref()
        .and_then(|uri| Some(Url::parse(uri).ok()?.host_str()?.to_owned()));
    Ok(notice(
        "Allow this agent?",
        html! {
            p { strong { bdi { (agent.name) } } " asks to act for you." }
            @if !agent.description.is_empty() { blockquote { (agent.description) } }
            ul.rows { @for scope in &terms.scopes { li { bdi { (describe_scope(scope)) } code { (scope) } } } }
            p.muted {
                "It lasts " (describe_duration(terms.lifetime.as_secs()))
                @if terms.entitlement.is_some() { ", or until your purchase ends" } "."
                @if let Some(host) = destination { " You will be sent on to " (host) "." }
            }
            @if let Some((customer, token)) = session {
                (form("/consent", &token, html! {
                    (hidden("req", request.id.as_str()))
                    button.primary name="decision" value="approve" { "Allow" }
                    button name="decision" value="deny" { "Deny" }
                }))
                p.muted { "Signed in as " (customer) "." }
            } @else {
                p.callout { "To decide, first open the sign-in link that the seller gives you, then return to this page." }
            }
        },
    ))
}

async fn decide(
    State(engine): State<Arc<Engine>>,
    layout: Layout,
    session: Session,
    Form(body): Form<Request>,
) -> Result {
    // An address does not show who a customer is, so it cannot speak for one.
    let Buyer::Customer(customer) = session.buyer else { return Ok(signed_out(&layout)) };
    let (terms, code) = engine
        .decide(&body.req, Some(&customer), body.decision.as_deref() == Some("approve"))
        .await?;
    let Some(mut back) = terms.redirect_uri.and_then(|uri| Url::parse(&uri).ok()) else {
        return Ok(match code {
            Some(code) => notice(
                "Allowed",
                html! { p { "Give the agent this code within ten minutes." } p { code.key { (code.expose()) } } },
            ),
            None => notice(
                "Denied",
                html! { p { "The agent has been given nothing. You can close this page." } },
            ),
        });
    };
    let outcome = code.as_ref().map_or(("error", "access_denied"), |code| ("code", code.expose()));
    back.query_pairs_mut().extend_pairs(
        [outcome].into_iter().chain(terms.state.as_deref().map(|state| ("state", state))),
    );
    Ok(Redirect::to(back.as_str()).into_response())
}
