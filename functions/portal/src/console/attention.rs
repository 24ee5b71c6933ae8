//! Everything that is waiting on the merchant.

use bestow_domain::platforms::Membership;
use bestow_domain::view::PurchaseView;
use bestow_domain::webhooks::{DeliveryStatus, DisabledReason, Endpoint, MAX_ENDPOINTS};
use bestow_engine::webhooks::DeliveryFilter;
use bestow_engine::{Engine, GrantFilter, PurchaseFilter};
use futures_util::future::try_join_all;
use maud::{Markup, html};

use super::customer::grant_row;
use super::layout::customer_link;
use super::{Console, first_page};
use crate::page::Result;
use crate::widgets::{badge, hidden, humanize, or_blank, rows, time};

/// How many rows each list shows.
const MAX_ROWS: usize = 50;

pub async fn page(console: Console) -> Result {
    let (engine, page) = (console.engine(), first_page(MAX_ROWS));
    let held = PurchaseFilter { needs_attention: Some(true), ..PurchaseFilter::default() };
    let stuck = GrantFilter { needs_attention: true, ..GrantFilter::default() };
    let (held, stuck, withdrawals, troubled) = tokio::try_join!(
        engine.list_purchases(&held, &page),
        engine.list_grants(&stuck, &page),
        engine.list_failing_withdrawals(&page),
        troubled_endpoints(engine),
    )?;
    let (held, stuck, withdrawals) = (held.items, stuck.items, withdrawals.items);
    let counts = [
        ("Held purchases", held.len()),
        ("Stuck grants", stuck.len()),
        ("Failing removals", withdrawals.len()),
        ("Troubled endpoints", troubled.len()),
    ];

    console.render("Attention", "Needs attention", html! {
        div.stats { @for (label, count) in counts { div.card.hot[count > 0] { strong { (count) @if count >= MAX_ROWS { "+" } } span { (label) } } } }
        @if counts.iter().all(|(_, count)| *count == 0) {
            section.card { p.empty { "Nothing is waiting on you. Everyone who has paid has their access." } }
        }
        @if !held.is_empty() { (rows("Held purchases", &held, "", |it| held_row(&console, it))) }
        @if !stuck.is_empty() { (rows("Stuck grants", &stuck, "", |it| grant_row(&console, it, html! { (customer_link(Some(&it.customer_id))) " · " }))) }
        @if !withdrawals.is_empty() { (rows("Access that could not be removed", &withdrawals, "", |it| withdrawal_row(&console, it))) }
        @if !troubled.is_empty() { (rows("Endpoints", &troubled, "", |(endpoint, trouble)| html! {
            div { (endpoint.url) small { (trouble) } }
            a.button href={ "/console/endpoints/" (endpoint.id) } { "Open" }
        })) }
    })
}

/// Each endpoint that needs attention, and why.
async fn troubled_endpoints(
    engine: &Engine,
) -> bestow_engine::Result<Vec<(Endpoint, &'static str)>> {
    let endpoints = engine.list_endpoints(MAX_ENDPOINTS, None).await?.items;
    let filter = DeliveryFilter { status: Some(DeliveryStatus::Dead), customer_id: None };
    let page = first_page(1);
    let reads: Vec<_> =
        endpoints.iter().map(|it| engine.list_deliveries(&it.id, &filter, &page)).collect();
    let dead = try_join_all(reads).await?;
    let troubled = endpoints.into_iter().zip(dead).filter_map(|(endpoint, dead)| {
        let trouble = match endpoint.disabled {
            Some(DisabledReason::Gone | DisabledReason::Failing) => {
                "Disabled. What it misses is kept until you resume it."
            }
            None if endpoint.failing_since.is_some() => "Failing. Deliveries are being retried.",
            _ if !dead.items.is_empty() => "Some deliveries were given up on. Replay them.",
            _ => return None,
        };
        Some((endpoint, trouble))
    });
    Ok(troubled.collect())
}

fn held_row(console: &Console, purchase: &PurchaseView) -> Markup {
    let id = purchase.id.as_str();
    let (reason, message) =
        purchase.attention.as_ref().map_or(("", ""), |it| (it.reason, &it.message));
    html! {
        div {
            (customer_link(purchase.customer_id.as_ref())) " " (badge(reason))
            small { (message) }
            small { code { (or_blank(&purchase.payment_id)) (or_blank(&purchase.subscription_id)) } " · " (time(&purchase.created_at)) }
        }
        div.actions {
            @match reason {
                "unknown_product" => a.button href="/console/catalog" { "Map the product" },
                "no_customer" | "invalid_subject" => (console.form("transfer", html! { (hidden("id", id)) input name="customer" placeholder="Customer id" aria-label="Customer id" required; button { "Assign" } })),
                "mail_failed" => (console.receipt_form(id)),
                "kind_mismatch" => (console.button("Revoke", "revoke-purchase", &[("id", id)])),
                _ => {},
            }
            (console.button("Dismiss", "dismiss-attention", &[("id", id)]))
        }
    }
}

fn withdrawal_row(console: &Console, membership: &Membership) -> Markup {
    let ids = [("id", membership.id.as_str())];
    html! {
        div {
            bdi { @if let Some(account) = &membership.account { (account.name) } } " on " (humanize(&membership.platform)) " " code { (membership.resource) }
            small { @if let Some(setback) = &membership.setback { (setback.message) } }
        }
        div.actions {
            (console.button("Retry", "retry-withdrawal", &ids))
            (console.button("Done by hand", "dismiss-withdrawal", &ids))
        }
    }
}
