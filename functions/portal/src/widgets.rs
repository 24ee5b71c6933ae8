//! Small pieces that pages are made of. Maud escapes every value put into them.

use std::fmt::Display;

use bestow_domain::time::Timestamp;
use maud::{Markup, html};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde_json::Value;

/// For a path segment or a query value.
pub fn url_encode(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// How the API spells an enum's value. Empty for `None`.
pub fn api_name(value: impl Serialize) -> String {
    match serde_json::to_value(value) {
        Ok(Value::String(name)) => name,
        _ => String::new(),
    }
}

pub fn or_blank(value: &Option<impl Display>) -> String {
    value.as_ref().map(ToString::to_string).unwrap_or_default()
}

pub fn comma_list(items: impl IntoIterator<Item: Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// `past_due` becomes `past due`.
pub fn humanize(code: &str) -> String {
    code.replace('_', " ")
}

pub fn badge(status: &str) -> Markup {
    let tone = match status {
        "active" | "delivered" | "sent" | "enabled" | "connected" | "live" => "good",
        "pending" | "queued" | "overdue" | "past_due" | "paused" | "failing" | "held" | "test" => {
            "wait"
        }
        "failed" | "dead" | "gone" => "bad",
        _ => "plain",
    };
    html! { span class={ "badge " (tone) } { (humanize(status)) } }
}

/// An RFC 3339 time, to the minute.
pub fn time(at: &str) -> Markup {
    html! { time datetime=(at) title=(at) { (at.get(..16).unwrap_or(at).replace('T', " ")) } }
}

pub fn date(at: Timestamp) -> Markup {
    let at = at.to_rfc3339_seconds();
    html! { time datetime=(at) { (at.get(..10).unwrap_or(&at)) } }
}

/// `1200` becomes `1,200`.
pub fn number(value: u64) -> String {
    match value {
        ..1_000 => value.to_string(),
        _ => format!("{},{:03}", number(value / 1_000), value % 1_000),
    }
}

pub fn file_size(bytes: u64) -> String {
    match bytes {
        ..1_000_000 => format!("{} KB", bytes.div_ceil(1_000)),
        1_000_000..1_000_000_000 => format!("{:.1} MB", bytes as f64 / 1e6),
        _ => format!("{:.1} GB", bytes as f64 / 1e9),
    }
}

pub fn empty(message: &str) -> Markup {
    html! { p.empty { (message) } }
}

/// A card of rows, or of `when_empty` if there are none.
pub fn rows<T>(title: &str, items: &[T], when_empty: &str, row: impl Fn(&T) -> Markup) -> Markup {
    html! {
        section.card {
            h2 { (title) }
            @if items.is_empty() { (empty(when_empty)) } @else { ul.rows { @for item in items { li { (row(item)) } } } }
        }
    }
}

/// A form that carries its session's token.
pub fn form(action: &str, token: &str, fields: Markup) -> Markup {
    html! { form method="post" action=(action) { input type="hidden" name="token" value=(token); (fields) } }
}

pub fn hidden(name: &str, value: &str) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

pub fn input(label: &str, name: &str, kind: &str, value: &str, hint: &str) -> Markup {
    html! { label { span { (label) } input type=(kind) name=(name) value=(value) placeholder=(hint) autocomplete="off"; } }
}

pub fn select<'a>(
    label: &str,
    name: &str,
    options: impl IntoIterator<Item = (&'a str, &'a str)>,
    chosen: &str,
) -> Markup {
    html! { label { span { (label) } select name=(name) { @for (value, text) in options { option value=(value) selected[value == chosen] { (text) } } } } }
}
