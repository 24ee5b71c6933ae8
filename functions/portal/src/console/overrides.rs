//! A customer's overrides, and the form that sets one.

use bestow_domain::ids::FeatureId;
use bestow_domain::usage::Amount;
use bestow_domain::view::{AccessView, OverrideValue, OverrideView};
use maud::{Markup, html};

use super::Console;
use crate::widgets::{hidden, input, number, rows, select, time};

/// Nothing in a shop without features. `features` are suggested, and any other can be typed.
pub fn section(console: &Console, access: &AccessView, features: &[FeatureId]) -> Markup {
    let id = access.subject_ref.as_str();
    html! {
        @if !access.overrides.is_empty() {
            (rows("Overrides", &access.overrides, "None.", |it| row(console, id, it)))
        }
        @if !features.is_empty() { (console.drawer("Override a feature", "set-override", html! {
            (hidden("id", id))
            label { span { "Feature" } input name="feature" list="features" autocomplete="off" required; }
            datalist #features { @for it in features { option value=(it) {} } }
            (select("Change", "change", [("set", "Set it to"), ("add", "Add to it")], ""))
            (input("Value", "value", "text", "", "10, unlimited, true or false"))
            (input("Until (UTC)", "expires_at", "datetime-local", "", ""))
            (input("Note", "note", "text", "", ""))
        })) }
    }
}

fn row(console: &Console, customer: &str, it: &OverrideView) -> Markup {
    let change = match it.set {
        Some(OverrideValue::Flag(true)) => "given".to_owned(),
        Some(OverrideValue::Flag(false)) => "denied".to_owned(),
        Some(OverrideValue::Amount(Amount::Unlimited)) => "unlimited".to_owned(),
        Some(OverrideValue::Amount(Amount::Units(units))) => format!("set to {}", number(units)),
        None => format!("{} more", number(it.add.unwrap_or(0))),
    };
    let ids = [("id", customer), ("feature", it.feature_id.as_str())];
    html! {
        div {
            bdi { (it.feature_id) } " · " (change)
            @if let Some(note) = &it.note { small { bdi { (note) } } }
            small {
                (time(&it.created_at)) " by " code { (it.actor) }
                @if let Some(end) = &it.expires_at { " · until " (time(end)) }
            }
        }
        (console.button("Remove", "delete-override", &ids))
    }
}
