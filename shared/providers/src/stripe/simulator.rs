//! The events that Stripe sends for a sale through Checkout, in the layout since `2025-03-31.basil`.

use bestow_domain::ids::fingerprint;
use bestow_domain::time::Timestamp;
use serde_json::{Value, json};

use super::Stripe;
use crate::simulation::{self, Change, Event, Sale, Simulator, State, Step, UNIT_PRICE};

pub fn envelope(id: &str, event_type: &str, at: Timestamp, object: Value) -> Value {
    json!({
        "id": id, "object": "event", "type": event_type, "created": at.seconds(), "livemode": false,
        "data": { "object": object },
    })
}

impl Simulator for Stripe {
    fn is_own_product_id(&self, id: &str) -> bool {
        ["price_", "prod_", "plink_"].iter().any(|prefix| id.starts_with(prefix))
    }

    fn customer_id(&self, email: &str) -> String {
        simulation::customer_id("cus", "stripe", email)
    }

    fn events(&self, change: &Change<'_>) -> Vec<Event> {
        let sale = change.sale;
        let current = || subscription(sale, &sale.state);
        let mut objects = match change.step {
            Step::Purchase => vec![("checkout.session.completed", session(sale, false))],
            Step::Subscribe => vec![
                ("checkout.session.completed", session(sale, true)),
                ("customer.subscription.created", current()),
            ],
            Step::Renew => vec![("customer.subscription.updated", current())],
            Step::FailRenewal => vec![
                ("invoice.payment_failed", invoice(change)),
                ("customer.subscription.updated", current()),
            ],
            Step::Cancel => vec![("customer.subscription.deleted", current())],
            Step::Refund => vec![("charge.refunded", refunded_charge(sale))],
            Step::Dispute => vec![("charge.dispute.created", dispute(sale))],
        };
        if matches!(change.step, Step::Subscribe | Step::Renew) {
            objects.extend([
                ("invoice.paid", invoice(change)),
                ("invoice.payment_succeeded", invoice(change)),
                ("invoice_payment.paid", invoice_payment(sale)),
            ]);
        }
        if matches!(change.step, Step::Purchase | Step::Subscribe | Step::Renew) {
            objects.push(("payment_intent.succeeded", payment_intent(sale)));
        }
        let event = |(index, (event_type, object))| {
            let id = change.event_id("evt", index);
            let mut body = envelope(&id, event_type, sale.state.at, object);
            if event_type == "customer.subscription.updated"
                && let Some(Value::Object(data)) = body.get_mut("data")
            {
                data.insert("previous_attributes".into(), previous_attributes(change));
            }
            Event { id, event_type, body }
        };
        objects.into_iter().enumerate().map(event).collect()
    }

    fn success_path(&self, sale: &Sale) -> Option<String> {
        Some(format!("/checkout/done?session_id={}", session_id(sale)))
    }
}

fn session_id(sale: &Sale) -> String {
    let half = |name| fingerprint(&[&*sale.state.seed, name]);
    format!("cs_test_{}{:.26}", half("session"), half("session, continued"))
}

/// The id that was sold, if it has this prefix.
fn sold<'a>(sale: &'a Sale, prefix: &str) -> Option<&'a str> {
    sale.state.provider_id.as_deref().filter(|id| id.starts_with(prefix))
}

/// The price's id and its product's. Those that the catalog lacks are made up.
fn price_and_product(sale: &Sale) -> [String; 2] {
    ["price", "prod"].map(|it| sold(sale, it).map_or_else(|| sale.id(it, ""), str::to_owned))
}

/// The event has no line items, so its metadata names the product, as it must without an API key.
fn session(sale: &Sale, is_recurring: bool) -> Value {
    let mut metadata = sale.metadata();
    metadata.insert("product_code".into(), sale.product.clone().into());
    metadata.insert("quantity".into(), sale.state.quantity.to_string().into());
    json!({
        "id": session_id(sale), "object": "checkout.session", "created": sale.state.at.seconds(),
        "mode": if is_recurring { "subscription" } else { "payment" },
        "status": "complete", "payment_status": "paid", "amount_total": sale.total(), "currency": "usd",
        "client_reference_id": sale.customer,
        // A one-time checkout makes no customer.
        "customer": is_recurring.then(|| Stripe.customer_id(&sale.email)),
        "customer_details": { "email": sale.email, "name": sale.name },
        "payment_intent": (!is_recurring).then(|| sale.payment_id("pi")),
        "subscription": is_recurring.then(|| sale.id("sub", "")),
        "invoice": is_recurring.then(|| invoice_id(sale, &sale.state)),
        "payment_link": sold(sale, "plink"), "metadata": metadata,
    })
}

fn subscription(sale: &Sale, state: &State) -> Value {
    let [price, product] = price_and_product(sale);
    let item = json!({
        "id": sale.id("si", ""), "object": "subscription_item", "quantity": state.quantity,
        "current_period_start": state.period.start.seconds(),
        "current_period_end": state.period.end.seconds(),
        "price": {
            "id": price, "object": "price", "product": product, "unit_amount": UNIT_PRICE, "currency": "usd",
            "recurring": { "interval": "month", "interval_count": 1, "usage_type": "licensed" },
        },
    });
    let status = match state {
        State { is_cancelled: true, .. } => "canceled",
        State { failures: 1.., .. } => "past_due",
        _ => "active",
    };
    let ended_at = state.is_cancelled.then(|| state.at.seconds());
    json!({
        "id": sale.id("sub", ""), "object": "subscription", "status": status,
        "customer": Stripe.customer_id(&sale.email), "latest_invoice": invoice_id(sale, state),
        "items": { "object": "list", "data": [item], "has_more": false },
        "cancel_at_period_end": false, "cancel_at": null, "canceled_at": ended_at, "ended_at": ended_at,
        "metadata": state.metadata(),
    })
}

/// The former values of the subscription's fields that changed.
fn previous_attributes(change: &Change<'_>) -> Value {
    let after = subscription(change.sale, &change.sale.state);
    let mut before = subscription(change.sale, change.before);
    if let Value::Object(fields) = &mut before {
        fields.retain(|name, value| after.get(name) != Some(value));
    }
    before
}

/// The newest invoice. One that failed keeps its id when it is paid.
fn invoice_id(sale: &Sale, state: &State) -> String {
    sale.id("in", &state.payments.saturating_add((state.failures > 0).into()).to_string())
}

fn invoice(change: &Change<'_>) -> Value {
    let (sale, state) = (change.sale, &change.sale.state);
    let ([price, product], is_paid) = (price_and_product(sale), state.failures == 0);
    let (id, subscription) = (invoice_id(sale, state), sale.id("sub", ""));
    let line = json!({
        "id": sale.id("il", &id), "object": "line_item", "amount": sale.total(), "currency": "usd",
        "quantity": state.quantity,
        "period": { "start": state.period.start.seconds(), "end": state.period.end.seconds() },
        "pricing": { "type": "price_details", "price_details": { "price": price, "product": product } },
        "parent": {
            "type": "subscription_item_details",
            "subscription_item_details": { "subscription": subscription, "proration": false },
        },
    });
    let is_first = change.step == Step::Subscribe;
    json!({
        "id": id, "object": "invoice", "created": state.period.billed_at.seconds(),
        "billing_reason": if is_first { "subscription_create" } else { "subscription_cycle" },
        "status": if is_paid { "paid" } else { "open" },
        "status_transitions": { "paid_at": is_paid.then(|| state.at.seconds()) },
        "attempt_count": change.before.failures.saturating_add(1),
        "customer": Stripe.customer_id(&sale.email), "customer_email": sale.email, "customer_name": sale.name,
        "total": sale.total(), "amount_due": sale.total(), "currency": "usd",
        "amount_paid": if is_paid { sale.total() } else { 0 },
        "parent": { "type": "subscription_details", "subscription_details": { "subscription": subscription } },
        "lines": { "object": "list", "data": [line], "has_more": false },
    })
}

/// The only event that ties an invoice to the payment that a refund will name.
fn invoice_payment(sale: &Sale) -> Value {
    json!({
        "id": sale.payment_id("inpay"), "object": "invoice_payment", "status": "paid",
        "invoice": invoice_id(sale, &sale.state), "amount_paid": sale.total(), "currency": "usd",
        "payment": { "type": "payment_intent", "payment_intent": sale.payment_id("pi") },
    })
}

fn payment_intent(sale: &Sale) -> Value {
    json!({
        "id": sale.payment_id("pi"), "object": "payment_intent", "status": "succeeded",
        "amount": sale.total(), "amount_received": sale.total(), "currency": "usd",
        "latest_charge": sale.payment_id("ch"), "metadata": {},
    })
}

fn refunded_charge(sale: &Sale) -> Value {
    json!({
        "id": sale.payment_id("ch"), "object": "charge", "payment_intent": sale.payment_id("pi"),
        "amount": sale.total(), "amount_refunded": sale.total(), "currency": "usd", "refunded": true,
    })
}

fn dispute(sale: &Sale) -> Value {
    json!({
        "id": sale.payment_id("du"), "object": "dispute", "status": "needs_response", "reason": "fraudulent",
        "charge": sale.payment_id("ch"), "payment_intent": sale.payment_id("pi"),
        "amount": sale.total(), "currency": "usd",
    })
}
