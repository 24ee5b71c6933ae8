//! What a purchase gives of a limit or an allowance, in words. It says nothing of what was used.

use bestow_domain::catalog::Integration;
use bestow_domain::ids::EntitlementId;
use bestow_domain::purchases::{Line, Purchase};
use bestow_domain::time::Timestamp;
use bestow_domain::usage::{Amount, Every};
use maud::{Markup, html};

use crate::widgets::{date, number};

/// One paragraph for each of its lines that has the entitlement.
pub fn given(purchase: &Purchase, entitlement: &EntitlementId, now: Timestamp) -> Markup {
    let of_line = |line: &Line| describe(line, line.plan.entitlements.get(entitlement)?);
    html! { @for text in purchase.shown_lines(now).into_iter().filter_map(of_line) { p {
        (text) @if let Some(end) = purchase.trial_ends_at { ", on trial until " (date(end)) }
    } } }
}

fn describe(line: &Line, integration: &Integration) -> Option<String> {
    let quantity = line.quantity.max(1);
    let (value, before, after) = match integration {
        Integration::Limit(terms) if line.plan.is_plan() => (terms.value, "Up to ", ""),
        Integration::Limit(terms) => (terms.value.times(quantity), "", " more"),
        Integration::Allowance(terms) => (terms.value.times(quantity), "", window(terms.every)),
        _ => return None,
    };
    Some(match value {
        Amount::Units(units) => format!("{before}{}{after}", number(units)),
        Amount::Unlimited => "Unlimited".to_owned(),
    })
}

fn window(every: Every) -> &'static str {
    match every {
        Every::Hour => " an hour",
        Every::Day => " a day",
        Every::Week => " a week",
        Every::Month => " a month",
        Every::Year => " a year",
        Every::Period => " in each billing period",
        Every::Never => " in all",
    }
}
