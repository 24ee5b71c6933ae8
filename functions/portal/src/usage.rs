//! Use against each limit and allowance, as both the buyer and the merchant see it.

use bestow_domain::usage::Reason;
use bestow_domain::view::{BalanceView, FeatureUsageView};
use maud::{Markup, html};

use crate::widgets::{badge, humanize, number, time};

/// Nothing if the customer has no limit or allowance.
pub fn card(usage: &[FeatureUsageView]) -> Markup {
    html! { @if !usage.is_empty() { section.card {
        h2 { "Usage" }
        ul.rows.usage { @for it in usage { li { (row(it)) } } }
    } } }
}

fn row(usage: &FeatureUsageView) -> Markup {
    let BalanceView { limit, used, reserved, remaining, overage, resets_at, .. } = &usage.balance;
    let (name, used) = (humanize(usage.feature_id.as_str()), used.unwrap_or(0));
    let positive = |units: &Option<u64>| units.filter(|&units| units > 0);
    let over = positive(overage).or(positive(&limit.map(|limit| used.saturating_sub(limit))));
    let left = remaining.map_or("Unlimited".to_owned(), |it| format!("{} left", number(it)));
    html! {
        div { strong { bdi { (name) } } @if usage.reason == Reason::PaymentOverdue { " " (badge("overdue")) } }
        span { (number(used)) @if let Some(limit) = limit { " of " (number(*limit)) } " used" }
        @if let Some((limit, remaining)) = positive(limit).zip(*remaining) { (meter(&name, limit, remaining)) }
        small {
            (left)
            @if let Some(units) = positive(reserved) { " · " (number(units)) " reserved" }
            @if let Some(units) = over { " · " (number(units)) " over" }
            @if let Some(at) = resets_at { " · resets " (time(at)) " UTC" }
        }
    }
}

/// It is full when nothing is left, and warns in the last fifth.
fn meter(name: &str, limit: u64, remaining: u64) -> Markup {
    let tone = match remaining {
        0 => "bad",
        _ if remaining <= limit / 5 => "wait",
        _ => "accent",
    };
    html! { meter class=(tone) max=(limit) value=(limit.saturating_sub(remaining)) aria-label=(name) {} }
}
