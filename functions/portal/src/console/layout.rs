//! The parts of a console page: its navigation, forms and links.

use bestow_domain::api_keys::Scope;
use bestow_domain::ids::CustomerId;
use bestow_engine::Listed;
use maud::{Markup, html};

use super::{Console, SECTIONS};
use crate::page::{Result, document};
use crate::widgets::{badge, form, hidden, url_encode};

impl Console {
    /// A form for one of [`super::actions`], shown only to a key that may use it.
    pub fn form(&self, action: &str, fields: Markup) -> Markup {
        html! { @if self.key.scope == Scope::Admin { (form(&format!("/console/do/{action}"), &self.token, html! { (hidden("back", &self.here)) (fields) })) } }
    }

    /// A button for an action that needs only ids. Some actions ask for confirmation.
    pub fn button(&self, label: &str, action: &str, ids: &[(&str, &str)]) -> Markup {
        let is_destructive =
            ["revoke", "delete", "skip", "dismiss"].iter().any(|verb| action.starts_with(verb));
        let ids = html! { @for (name, id) in ids { (hidden(name, id)) } };
        let warning = match action {
            "resync" => {
                "Every existing purchase gains, loses and changes entitlements to match the product."
            }
            "delete-endpoint" => "Its undelivered events are never sent.",
            "rotate-secret" => "The present secret stops working in 24 hours.",
            _ => {
                return self
                    .form(action, html! { (ids) button.danger[is_destructive] { (label) } });
            }
        };
        let form =
            self.form(action, html! { (ids) p.muted { (warning) } button.danger { "Confirm" } });
        html! { @if self.key.scope == Scope::Admin { details.drawer { summary { (label) } (form) } } }
    }

    /// A form that stays folded until it is wanted.
    pub fn drawer(&self, label: &str, action: &str, fields: Markup) -> Markup {
        html! { @if self.key.scope == Scope::Admin {
            details.drawer { summary { (label) } (self.form(action, html! { div.grid { (fields) } button.primary { "Save" } })) }
        } }
    }

    pub fn may_send_mail(&self) -> bool {
        self.engine().sends_mail() && self.key.scope == Scope::Admin
    }

    /// Sends a purchase's receipt again.
    pub fn receipt_form(&self, purchase: &str) -> Markup {
        html! { @if self.may_send_mail() { (self.form("send-receipt", html! {
            (hidden("id", purchase))
            input type="email" name="email" placeholder="New address" aria-label="A corrected address, or blank for the buyer's own";
            button { "Send receipt" }
        })) } }
    }

    /// A whole page. `section` is the entry to highlight in the navigation bar.
    pub fn render(&self, section: &str, title: &str, body: Markup) -> Result {
        Ok(document(
            &format!("{title} · Bestow"),
            html! {
                header.bar {
                    a.brand href="/console" { "Bestow" } (badge(self.portal.engine.config.mode.as_str()))
                    nav { @for (name, path) in SECTIONS { a href=(path) aria-current=[(name == section).then_some("page")] { (name) } } a href="/portal/api" { "API" } }
                    (form("/console/sign-out", &self.token, html! { button.quiet title={ "Signed in as " (self.key.name) } { "Sign out" } }))
                }
                main.wide { header.title { h1 { (title) } } (body) }
            },
        ))
    }
}

pub fn customer_link(id: Option<&CustomerId>) -> Markup {
    html! { @if let Some(id) = id { a href={ "/console/customer?id=" (url_encode(id.as_str())) } { bdi { (id_label(id)) } } } @else { span.muted { "No customer" } } }
}

/// A link to the rest of a list, if there is more. `path` ends in `?` or `&`.
pub fn next_page_link<T>(list: &Listed<T>, path: &str) -> Markup {
    html! { @if let Some(cursor) = &list.next_cursor { p { a.button href={ (path) "cursor=" (cursor) } { "Older" } } } }
}

/// An id with spaces that a browser would hide is quoted, and keeps each of them.
pub fn id_label(id: &CustomerId) -> String {
    let text = id.as_str();
    let hides_spaces = text.trim() != text || text.contains("  ");
    if hides_spaces { format!("“{}”", text.replace(' ', "\u{a0}")) } else { text.to_owned() }
}
