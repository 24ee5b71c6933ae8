//! Checkout Sessions.

use bestow_domain::ids::ProviderId;
use bestow_domain::metadata::Metadata;
use bestow_domain::providers::{
    BasketSource, Checkout, Contact, Fact, Facts, Item, Lookup, Money, Origin, Payment,
    ProviderName::Stripe, SubjectSource,
};
use bestow_domain::time::Timestamp;
use serde::Deserialize;

use super::{OBJECT, StripeObject, items};
use crate::fields::{self, or_default, reference, typed};
use crate::{ReadError, Reading};

/// Marks a session that Bestow made.
pub const ATTEMPT_KEY: &str = "bestow_attempt_id";

#[derive(Default, Deserialize)]
struct Details {
    email: Option<String>,
    name: Option<String>,
}

#[derive(Deserialize)]
struct Session {
    id: ProviderId,
    created: Option<i64>,
    mode: String,
    payment_status: Option<String>,
    client_reference_id: Option<String>,
    #[serde(default, deserialize_with = "reference")]
    customer: Option<ProviderId>,
    #[serde(default, deserialize_with = "or_default")]
    customer_details: Details,
    customer_email: Option<String>,
    #[serde(default, deserialize_with = "reference")]
    payment_intent: Option<ProviderId>,
    #[serde(default, deserialize_with = "reference")]
    subscription: Option<ProviderId>,
    #[serde(default, deserialize_with = "reference")]
    invoice: Option<ProviderId>,
    #[serde(default, deserialize_with = "reference")]
    payment_link: Option<ProviderId>,
    amount_total: Option<i64>,
    currency: Option<String>,
    #[serde(default, deserialize_with = "or_default")]
    metadata: Metadata,
}

pub fn read(source: &StripeObject<'_>, action: &str) -> Result<Reading, ReadError> {
    let (session, at): (Session, _) = (typed(OBJECT, source.object)?, source.at);
    let is_paid = match action {
        "async_payment_succeeded" => true,
        "async_payment_failed" => false,
        _ => matches!(session.payment_status.as_deref(), Some("paid" | "no_payment_required")),
    };
    let origin = match (session.mode.as_str(), session.subscription) {
        ("subscription", Some(id)) => Origin::Subscription(Stripe, id),
        ("subscription", None) => {
            return Ok(Reading::ignored("the checkout names no subscription"));
        }
        // An invoice does not name its checkout, so the invoice's id is where the two can meet.
        // An unpaid one is kept, since its payment may be captured later.
        ("payment", _) if is_paid || session.payment_intent.is_some() => {
            Origin::Order(Stripe, session.invoice.clone().unwrap_or(session.id.clone()))
        }
        ("payment", _) => return Ok(Reading::ignored("the checkout is not paid")),
        (mode, _) => return Ok(Reading::unknown("checkout mode", mode)),
    };

    let email = session.customer_details.email.or(session.customer_email);
    let contact = Contact::new(email.as_deref(), session.customer_details.name.as_deref());
    let offers = [
        fields::subject_ref(&session.metadata),
        (SubjectSource::ClientReference, session.client_reference_id),
        (SubjectSource::ProviderCustomer, session.customer.map(|id| id.to_string())),
        (SubjectSource::Email, email),
    ];
    let total = Money::new(session.amount_total, session.currency.as_deref());
    let attempt_id = session.metadata.text(ATTEMPT_KEY);
    let is_order = origin.subscription_id().is_none();
    let mut facts = Facts {
        contact: contact.map(|contact| (at, contact)),
        metadata: fields::labels(at, &session.metadata),
        checkout: Some(Checkout {
            session_id: session.id.clone(),
            attempt_id,
            total: total.clone(),
        }),
        payment_id: session.payment_intent.clone(),
        paid: is_paid,
        is_new_sale: action != "fetched",
        first_payment_failed: action == "async_payment_failed",
        ..fields::subject(
            fields::copied_at(session.created.map_or(at, Timestamp::from_seconds)),
            offers,
        )
    };
    let link = session.payment_link.map(|id| Item::new(vec![id], 1));
    fields::add_basket(
        &mut facts,
        BasketSource::ProductCode,
        at,
        items::product_code(&session.metadata),
    );
    fields::add_basket(&mut facts, BasketSource::PaymentLink, at, link);

    let mut fact = Fact::of_purchase(Stripe, origin, facts);
    let payment = Payment::named(session.payment_intent.into_iter().chain(session.invoice));
    let is_linked = (is_paid || is_order) && !payment.ids.is_empty();
    fact.payment =
        is_linked.then_some(Payment { paid_at: is_paid.then_some(at), total, ..payment });
    fact.questions.extend(is_order.then_some(Lookup::LineItems(session.id)));
    Ok(fact.into())
}
