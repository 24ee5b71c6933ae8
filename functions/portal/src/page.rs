//! What every page shares: its HTML document, headers, errors and form checks.

use axum::Router;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use bestow_runtime::http::{ApiError, is_cross_site, read_body};
use maud::{DOCTYPE, Markup, html};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use subtle::ConstantTimeEq;
use url::Url;

use crate::Portal;

pub type Result<T = Response> = std::result::Result<T, ErrorPage>;

const STYLES: &str = concat!("/portal/style-", env!("CARGO_PKG_VERSION"), ".css");
/// `form-action` is left open: browsers apply it to the redirect after a form, which must reach a
/// platform's sign-in or an agent's own address.
const POLICY: &str =
    "default-src 'none'; style-src 'self'; base-uri 'none'; frame-ancestors 'none'; img-src data:";

pub fn routes() -> Router<Portal> {
    let headers =
        [(header::CONTENT_TYPE, "text/css"), (header::CACHE_CONTROL, "public, max-age=3600")];
    Router::new().route(STYLES, get(|| async { (headers, include_str!("style.css")) }))
}

/// These pages' URLs can hold credentials, so no other site gets them as a referrer.
pub async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_FRAME_OPTIONS, "DENY"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// Lets this one page load images from the origin of `url`.
pub fn allow_images_from(response: &mut Response, url: &Url) {
    let origin = url.origin().ascii_serialization();
    // A host may hold a semicolon or a comma, either of which would end the directive.
    let is_plain = origin.chars().all(|c| c.is_ascii_alphanumeric() || ":/.-".contains(c));
    if let (true, Ok(policy)) = (is_plain, HeaderValue::try_from(format!("{POLICY} {origin}"))) {
        response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy);
    }
}

pub fn document(title: &str, body: Markup) -> Response {
    document_with_head(title, html! {}, body)
}

pub fn document_with_head(title: &str, head: Markup, body: Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="robots" content="noindex";
                title { (title) }
                link rel="icon" href="data:,";
                link rel="stylesheet" href=(STYLES);
                (head)
            }
            body { (body) }
        }
    };
    Html(page.into_string()).into_response()
}

/// A page with one card, for a short message or form.
pub fn notice(title: &str, body: Markup) -> Response {
    document(title, html! { main.notice { section.card { h1 { (title) } (body) } } })
}

/// An error, shown as a page.
pub struct ErrorPage(pub ApiError);

impl<E: Into<ApiError>> From<E> for ErrorPage {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for ErrorPage {
    fn into_response(self) -> Response {
        let title = if self.0.status.is_server_error() {
            "Something went wrong"
        } else {
            "That did not work"
        };
        (
            self.0.status,
            notice(title, html! { p { (self.0.message) } p.muted { "Go back to try again." } }),
        )
            .into_response()
    }
}

pub fn parse_form<T: DeserializeOwned>(encoded: &[u8]) -> Result<T> {
    let refuse = |error: serde_urlencoded::de::Error| {
        ApiError::new(
            StatusCode::BAD_REQUEST,
            "INVALID_FORM",
            format!("{:.300}", error.to_string()),
        )
    };
    Ok(serde_urlencoded::from_bytes(encoded).map_err(refuse)?)
}

/// The query string.
pub struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = ErrorPage;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        parse_form(parts.uri.query().unwrap_or_default().as_bytes()).map(Self)
    }
}

/// The token that the signed-in visitor's forms must carry. Their session's extractor sets it.
#[derive(Clone)]
pub struct FormToken(pub String);

pub fn form_rejected() -> ErrorPage {
    ApiError::new(
        StatusCode::FORBIDDEN,
        "FORBIDDEN",
        "This form is out of date, or came from another site. Reload its page.",
    )
    .into()
}

/// A form from one of these pages, and from no other site.
pub struct Form<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Portal> for Form<T> {
    type Rejection = ErrorPage;

    async fn from_request(request: Request, portal: &Portal) -> Result<Self> {
        #[derive(Deserialize)]
        struct Proof {
            #[serde(default)]
            token: String,
        }

        let (parts, body) = request.into_parts();
        let body = read_body(body).await?;
        let Proof { token } = parse_form(&body)?;
        let is_ours = parts
            .extensions
            .get::<FormToken>()
            .is_some_and(|expected| expected.0.as_bytes().ct_eq(token.as_bytes()).into());
        if !is_ours || is_cross_site(&parts.headers, &portal.engine.config.public_url) {
            return Err(form_rejected());
        }
        parse_form(&body).map(Self)
    }
}
