//! How buyers are reached: the seller's name on pages and mail, and the mail that a local stack caught.

use axum::extract::Path;
use axum::http::Method;
use axum::http::header::CONTENT_SECURITY_POLICY;
use axum::response::{Html, IntoResponse};
use bestow_domain::branding::Branding;
use bestow_domain::refusal::Refusal;
use maud::{Markup, html};
use serde::Deserialize;
use serde_json::Value;

use super::Console;
use crate::page::Result;
use crate::widgets::{badge, input, or_blank, rows, select, time};

const MAX_SHOWN: usize = 50;
/// Mail has only inline styles, and may show a logo.
const PREVIEW_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src https:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub struct BrandingSetting {
    /// Its field in `PATCH /settings`.
    pub name: &'static str,
    label: &'static str,
    hint: &'static str,
    value: fn(&Branding) -> String,
}

pub const BRANDING: [BrandingSetting; 5] = [
    BrandingSetting {
        name: "seller_name",
        label: "Seller's name",
        hint: "",
        value: |it| or_blank(&it.seller_name),
    },
    BrandingSetting {
        name: "support_email",
        label: "Support address",
        hint: "help@example.com",
        value: |it| or_blank(&it.support_email.as_ref().map(|address| address.as_str())),
    },
    BrandingSetting {
        name: "logo_url",
        label: "Logo",
        hint: "https://example.com/logo.png",
        value: |it| or_blank(&it.logo_url),
    },
    BrandingSetting {
        name: "accent_color",
        label: "Accent colour",
        hint: "#5444d8",
        value: |it| or_blank(&it.accent_color),
    },
    BrandingSetting {
        name: "billing_portal_url",
        label: "Billing portal",
        hint: "Where subscribers change a card or cancel",
        value: |it| or_blank(&it.billing_portal_url),
    },
];

#[derive(Deserialize)]
struct Caught {
    id: String,
    to: String,
    subject: String,
    text: String,
    html: String,
    sent_at: String,
}

/// Newest first. `None` on a deployed stack, which keeps no copy of its mail, and for a `read` key.
async fn caught(console: &Console) -> Result<Option<Vec<Caught>>> {
    #[derive(Deserialize)]
    struct Items {
        items: Vec<Caught>,
    }

    if !(console.engine().config.allows_loopback && console.may_see_secrets()) {
        return Ok(None);
    }
    let reply =
        console.portal.call_api(Some(&console.key), Method::GET, "/_dev/mail", &Value::Null);
    let Items { items } = reply.await?.parse()?;
    Ok(Some(items.into_iter().rev().take(MAX_SHOWN).collect()))
}

pub async fn page(console: Console) -> Result {
    let (engine, caught) = (console.engine(), caught(&console).await?);
    let (settings, url) = (engine.fresh_settings().await?, &engine.config.public_url);
    let receipts = if settings.send_receipts { "true" } else { "false" };
    console.render("Mail", "Mail and buyers' pages", html! { div.columns {
        div {
            section.card { h2 { "Reaching buyers" } ul.rows {
                li {
                    div { "Sender" small { (engine.mail_sender().map_or("Deploy with the parameter MailFrom to turn mail on.", |it| it.as_str())) } }
                    (on_badge(engine.sends_mail()))
                }
                li { div { "Receipts" } (on_badge(engine.sends_mail() && settings.send_receipts)) }
                li { div { "After a Stripe payment, redirect to" small { code { (url) "/checkout/done?session_id={CHECKOUT_SESSION_ID}" } } } }
                li { div { "Buyers sign in at" small { a href="/portal" { (url) "/portal" } } } }
            } }
            (rows("How you appear", &BRANDING, "", |it| html! { div { (it.label) small { @match (it.value)(&settings.branding).as_str() { "" => "Not set", value => bdi { (value) } } } } }))
            (console.drawer("Change these", "branding", html! {
                @for it in BRANDING { (input(it.label, it.name, "text", &(it.value)(&settings.branding), it.hint)) }
                (select("Receipts", "send_receipts", [("true", "Send one for each purchase"), ("false", "Send none")], receipts))
            }))
        }
        @if let Some(caught) = caught {
            div.mail { (rows("Caught by the local stack", &caught, "No mail yet. None leaves this machine.", caught_row)) }
        }
    } })
}

fn on_badge(is_on: bool) -> Markup {
    badge(if is_on { "enabled" } else { "off" })
}

fn caught_row(mail: &Caught) -> Markup {
    html! {
        div { bdi { (mail.subject) } small { (mail.to) " · " (time(&mail.sent_at)) } }
        a.button href={ "/console/mail/" (mail.id) } { "Open" }
        details { summary { "As text" } pre { (mail.text) } }
    }
}

pub async fn preview(console: Console, Path(id): Path<String>) -> Result {
    let mail = caught(&console).await?.into_iter().flatten().find(|mail| mail.id == id);
    let mail = mail.ok_or_else(|| Refusal::not_found("mail", id))?;
    Ok(([(CONTENT_SECURITY_POLICY, PREVIEW_POLICY)], Html(mail.html)).into_response())
}
