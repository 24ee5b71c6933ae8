//! The frame of a buyer's page: the seller's name, logo, colour and support address.

use axum::extract::{FromRequestParts, Path};
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use bestow_domain::branding::{Branding, Color};
use bestow_domain::refusal::Refusal;
use maud::{Markup, html};
use url::Url;

use crate::Portal;
use crate::page::{ErrorPage, Result, allow_images_from, document_with_head};

pub struct Layout {
    pub branding: Branding,
    pub sends_mail: bool,
    /// After how many seconds the browser is to load which URL.
    pub refresh: Option<(u32, String)>,
}

impl FromRequestParts<Portal> for Layout {
    type Rejection = ErrorPage;

    async fn from_request_parts(_: &mut Parts, portal: &Portal) -> Result<Self> {
        let branding = portal.engine.settings().await?.branding.clone();
        Ok(Self { branding, sends_mail: portal.engine.sends_mail(), refresh: None })
    }
}

impl Layout {
    pub fn page(&self, title: &str, lead: Markup, body: Markup) -> Response {
        self.frame(title, html! { header.title { h1 { (title) } (lead) } (body) })
    }

    /// A page with one card, for a short message or form.
    pub fn notice(&self, title: &str, body: Markup) -> Response {
        self.frame(title, html! { section.card.message { h1 { (title) } (body) } })
    }

    fn frame(&self, title: &str, content: Markup) -> Response {
        let Branding { seller_name, support_email, logo_url, accent_color, .. } = &self.branding;
        let head = html! {
            @if let Some(color) = accent_color {
                meta name="theme-color" content=(color);
                link rel="stylesheet" href={ "/portal/accent/" (color.to_string().trim_start_matches('#')) };
            }
            @if let Some((seconds, url)) = &self.refresh { meta http-equiv="refresh" content={ (seconds) "; url=" (url) }; }
        };
        let body = html! { main.narrow.shop {
            @if logo_url.is_some() || seller_name.is_some() { div.seller {
                @if let Some(url) = logo_url { img src=(url) alt=""; }
                @if let Some(name) = seller_name { bdi { (name) } }
            } }
            (content)
            @if let Some(address) = support_email { footer.muted {
                "Questions? Write to " a href={ "mailto:" (address.as_str()) } { (address.as_str()) } "."
            } }
        } };
        let title =
            seller_name.as_ref().map_or(title.to_owned(), |name| format!("{title} · {name}"));
        let mut response = document_with_head(&title, head, body);
        if let Some(logo) = logo_url.as_deref().and_then(|url| Url::parse(url).ok()) {
            allow_images_from(&mut response, &logo);
        }
        response
    }

    pub fn portal_link(&self) -> Markup {
        html! { @if self.sends_mail { p { a.button href="/portal" { "Find your purchases" } } } }
    }

    pub fn billing_link(&self) -> Markup {
        html! { @if let Some(url) = &self.branding.billing_portal_url { a.button href=(url) { "Manage billing" } } }
    }
}

/// The pages allow no inline styles. The colour is in the path, so the sheet can be cached.
pub async fn accent_styles(Path(hex): Path<String>) -> Result {
    let color =
        Color::try_from(format!("#{hex}")).map_err(|_| Refusal::not_found("colour", hex))?;
    let headers = [(CONTENT_TYPE, "text/css"), (CACHE_CONTROL, "public, max-age=86400")];
    let rule = format!(".shop {{ --accent: {color}; --on-accent: {}; }}\n", color.text_color());
    Ok((headers, rule).into_response())
}
