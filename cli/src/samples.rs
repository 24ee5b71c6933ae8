//! Single provider events with the fewest fields and ids of the caller's choice, for tests and
//! benchmarks. Whole sales come from [`bestow_providers::simulation`].

use bestow_domain::ids::random_token;
use bestow_domain::time::{Timestamp, days};
pub use bestow_providers::dodo::envelope as dodo_event;
use serde_json::{Value, json};

fn dodo_customer(id: &str) -> Value {
    json!({ "customer_id": id, "email": format!("{id}@example.com"), "name": id })
}

pub fn dodo_payment(
    at: Timestamp,
    id: &str,
    customer: &str,
    product: &str,
    quantity: u32,
) -> Value {
    let data = json!({
        "payload_type": "Payment", "payment_id": id, "status": "succeeded", "customer": dodo_customer(customer),
        "product_cart": [{ "product_id": product, "quantity": quantity }],
        "total_amount": 4900, "currency": "USD", "metadata": {},
    });
    dodo_event("payment.succeeded", at, data)
}

pub fn dodo_refund(at: Timestamp, payment: &str) -> Value {
    let data = json!({
        "payload_type": "Refund", "refund_id": format!("ref_{payment}"), "payment_id": payment,
        "status": "succeeded", "is_partial": false, "amount": 4900, "currency": "USD",
    });
    dodo_event("refund.succeeded", at, data)
}

pub fn dodo_subscription(
    at: Timestamp,
    id: &str,
    customer: &str,
    product: &str,
    status: &str,
) -> Value {
    let data = json!({
        "payload_type": "Subscription", "subscription_id": id, "status": status, "customer": dodo_customer(customer),
        "product_id": product, "quantity": 1, "cancel_at_next_billing_date": false, "metadata": {},
        "previous_billing_date": at.to_rfc3339_micros(), "next_billing_date": at.plus(days(30)).to_rfc3339_micros(),
    });
    dodo_event(&format!("subscription.{status}"), at, data)
}

pub fn stripe_event(event_type: &str, at: Timestamp, object: Value) -> Value {
    let id = format!("evt_{}", random_token(&mut rand::rng(), 20));
    bestow_providers::stripe::envelope(&id, event_type, at, object)
}

/// A paid one-time checkout, whose payment intent is `pi_<id>`.
pub fn stripe_checkout(at: Timestamp, id: &str, subject: &str, product: &str) -> Value {
    let session = json!({
        "id": format!("cs_{id}"), "object": "checkout.session", "mode": "payment", "payment_status": "paid",
        "client_reference_id": subject, "payment_intent": format!("pi_{id}"),
        "amount_total": 2000, "currency": "usd", "metadata": { "product_code": product },
    });
    stripe_event("checkout.session.completed", at, session)
}

/// The full refund of [`stripe_checkout`].
pub fn stripe_refund(at: Timestamp, id: &str) -> Value {
    let charge = json!({
        "id": format!("ch_{id}"), "object": "charge", "payment_intent": format!("pi_{id}"),
        "amount": 2000, "amount_refunded": 2000, "refunded": true,
    });
    stripe_event("charge.refunded", at, charge)
}
