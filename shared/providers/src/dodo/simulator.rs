//! The events that Dodo Payments sends for a sale.

use bestow_domain::time::{Timestamp, days};
use serde_json::{Map, Value, json};

use super::Dodo;
use crate::simulation::{self, Change, Event, Sale, Simulator, State, Step};

pub fn envelope(event_type: &str, at: Timestamp, data: Value) -> Value {
    json!({ "business_id": "bus_sample", "type": event_type, "timestamp": at.to_rfc3339_micros(), "data": data })
}

impl Simulator for Dodo {
    fn is_own_product_id(&self, id: &str) -> bool {
        id.starts_with("pdt_")
    }

    fn customer_id(&self, email: &str) -> String {
        simulation::customer_id("cus", "dodo", email)
    }

    fn events(&self, change: &Change<'_>) -> Vec<Event> {
        let sale = change.sale;
        let paid = || ("payment.succeeded", payment(change));
        let renewed = || ("subscription.renewed", subscription(sale, Some(sale.payment_id("pay"))));
        let became = |event_type| (event_type, subscription(sale, None));
        let payloads = match change.step {
            Step::Purchase => vec![paid()],
            Step::Renew if change.before.failures == 0 => vec![paid(), renewed()],
            // Dodo calls the first period a renewal too.
            Step::Subscribe | Step::Renew => vec![paid(), became("subscription.active"), renewed()],
            Step::FailRenewal => {
                vec![("payment.failed", payment(change)), became("subscription.on_hold")]
            }
            Step::Cancel => vec![became("subscription.cancelled")],
            Step::Refund => vec![("refund.succeeded", refund(sale))],
            Step::Dispute => vec![("dispute.opened", dispute(sale))],
        };
        let event = |(index, (event_type, data))| Event {
            id: change.event_id("msg", index),
            event_type,
            body: envelope(event_type, sale.state.at, data),
        };
        payloads.into_iter().enumerate().map(event).collect()
    }
}

fn customer(sale: &Sale) -> Value {
    json!({ "customer_id": Dodo.customer_id(&sale.email), "email": sale.email, "name": sale.name })
}

/// A product that lists no id of Dodo's is taken to have Dodo's id as its own.
fn product_id(sale: &Sale) -> &str {
    sale.state.provider_id.as_deref().unwrap_or(&sale.product)
}

fn metadata(sale: &Sale) -> Map<String, Value> {
    let mut metadata = sale.metadata();
    metadata.extend(sale.customer.clone().map(|id| ("subject_ref".to_owned(), id.into())));
    metadata
}

fn payment(change: &Change<'_>) -> Value {
    let (sale, state) = (change.sale, &change.sale.state);
    let (id, status) = match state.failures {
        0 => (sale.payment_id("pay"), "succeeded"),
        attempt => (sale.id("pay", &format!("{} failed {attempt}", state.payments)), "failed"),
    };
    let subscription = (change.step != Step::Purchase).then(|| sale.id("sub", ""));
    let cart = json!([{ "product_id": product_id(sale), "quantity": state.quantity }]);
    let period = |subscription| {
        json!({
            "subscription_id": subscription, "proration_factor": "1",
            "starts_at": state.period.start.to_rfc3339_micros(), "ends_at": state.period.end.to_rfc3339_micros(),
        })
    };
    json!({
        "payload_type": "Payment", "payment_id": id, "status": status, "customer": customer(sale),
        "product_cart": subscription.is_none().then_some(cart),
        "subscription_id": subscription, "subscription_ids": subscription.as_slice(),
        "service_periods": subscription.iter().map(period).collect::<Value>(),
        "charge_type": if change.step.starts_sale() { "new" } else { "renewal" },
        "is_multi_subscription": false, "is_update_payment_method": false,
        "retry_attempt": change.before.failures, "total_amount": sale.total(), "currency": "USD",
        "refunds": [], "disputes": [], "metadata": metadata(sale), "created_at": state.at.to_rfc3339_micros(),
    })
}

fn subscription(sale: &Sale, payment_id: Option<String>) -> Value {
    let state = &sale.state;
    let status = match state {
        State { is_cancelled: true, .. } => "cancelled",
        State { failures: 1.., .. } => "on_hold",
        _ => "active",
    };
    // The billing dates move on only when the period is paid.
    let (previous, next) = match state.failures {
        0 => (state.period.start, state.period.end),
        _ => (state.period.start.minus(days(30)), state.period.start),
    };
    json!({
        "payload_type": "Subscription", "subscription_id": sale.id("sub", ""), "status": status,
        "customer": customer(sale), "product_id": product_id(sale), "quantity": state.quantity, "addons": [],
        "previous_billing_date": previous.to_rfc3339_micros(), "next_billing_date": next.to_rfc3339_micros(),
        "cancel_at_next_billing_date": false,
        "cancelled_at": state.is_cancelled.then(|| state.at.to_rfc3339_micros()),
        "payment_id": payment_id, "on_demand": false, "metadata": metadata(sale),
    })
}

fn refund(sale: &Sale) -> Value {
    json!({
        "payload_type": "Refund", "refund_id": sale.payment_id("ref"), "payment_id": sale.payment_id("pay"),
        "status": "succeeded", "is_partial": false, "amount": sale.total(), "currency": "USD",
        "customer": customer(sale),
    })
}

fn dispute(sale: &Sale) -> Value {
    json!({
        "payload_type": "Dispute", "dispute_id": sale.payment_id("dp"), "payment_id": sale.payment_id("pay"),
        "dispute_stage": "dispute", "dispute_status": "dispute_opened",
        "amount": sale.total().to_string(), "currency": "USD",
    })
}
