//! Subscriptions.

use bestow_domain::ids::ProviderId;
use bestow_domain::metadata::Metadata;
use bestow_domain::providers::{
    Fact, Facts, Lookup, Origin, Payment, ProviderName::Stripe, Snapshot, SubjectSource,
    SubscriptionState, SubscriptionStatus,
};
use bestow_domain::time::Timestamp;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::items::{self, Line, List};
use super::{OBJECT, StripeObject};
use crate::fields::{self, or_default, reference, typed};
use crate::{ReadError, Reading};

#[derive(Deserialize)]
struct Subscription {
    id: ProviderId,
    status: String,
    #[serde(default, deserialize_with = "reference")]
    customer: Option<ProviderId>,
    #[serde(default, deserialize_with = "or_default")]
    items: List<Line>,
    current_period_start: Option<i64>,
    current_period_end: Option<i64>,
    billing_cycle_anchor: Option<i64>,
    cancel_at: Option<i64>,
    cancel_at_period_end: Option<bool>,
    ended_at: Option<i64>,
    pause_collection: Option<IgnoredAny>,
    #[serde(default, deserialize_with = "reference")]
    latest_invoice: Option<ProviderId>,
    #[serde(default, deserialize_with = "or_default")]
    metadata: Metadata,
}

impl Subscription {
    /// `None` for a status that is new to Bestow.
    fn state(&self) -> Option<SubscriptionState> {
        let status = match self.status.as_str() {
            "incomplete" => SubscriptionStatus::Incomplete,
            "trialing" => SubscriptionStatus::Trialing,
            "active" => SubscriptionStatus::Active,
            "past_due" => SubscriptionStatus::PastDue,
            "unpaid" => SubscriptionStatus::OnHold,
            "paused" => SubscriptionStatus::Paused,
            "canceled" => SubscriptionStatus::Cancelled,
            "incomplete_expired" => SubscriptionStatus::Expired,
            _ => return None,
        };
        // With mixed intervals, Stripe renews and cancels at the earliest item's end.
        let periods = self
            .items
            .data
            .iter()
            .filter_map(|line| Some((line.current_period_end?, line.current_period_start)));
        let (end, start) = periods
            .min()
            .map_or((self.current_period_end, self.current_period_start), |(end, start)| {
                (Some(end), start)
            });
        let cancel_at = self.cancel_at.or(end.filter(|_| self.cancel_at_period_end == Some(true)));
        let (basket, is_cut) = fields::basket(self.items.data.iter().map(Line::subscription_item));
        Some(SubscriptionState {
            period_start: start.map(Timestamp::from_seconds),
            period_end: end.map(Timestamp::from_seconds),
            code: items::product_code(&self.metadata),
            cancel_at: cancel_at.map(Timestamp::from_seconds),
            ended_at: self.ended_at.filter(|_| status.has_ended()).map(Timestamp::from_seconds),
            collection_paused: self.pause_collection.is_some(),
            is_partial: self.items.has_more || is_cut,
            ..SubscriptionState::new(status, basket)
        })
    }
}

pub fn read(source: &StripeObject<'_>, action: &str) -> Result<Reading, ReadError> {
    let (subscription, at): (Subscription, _) = (typed(OBJECT, source.object)?, source.at);
    let Some(state) = subscription.state() else {
        return Ok(Reading::unknown("subscription status", &subscription.status));
    };
    let previous = source.previous.and_then(|changed| {
        let mut before = source.object.clone();
        undo(&mut before, changed);
        typed::<Subscription>(OBJECT, &before).ok()?.state()
    });
    let covers_until = state.period_end;
    let snapshot = Snapshot {
        fetched_at: source.fetched_at,
        is_creation: action == "created" && source.fetched_at.is_none(),
        previous: previous.filter(|previous| *previous != state),
        ..Snapshot::new(at, state)
    };
    let customer = subscription.customer.map(|id| id.to_string());
    let offers =
        [fields::subject_ref(&subscription.metadata), (SubjectSource::ProviderCustomer, customer)];
    let facts = Facts {
        is_new_sale: action == "created",
        billing_anchor: subscription
            .billing_cycle_anchor
            .map(|it| (at, Timestamp::from_seconds(it))),
        backfilled_until: covers_until.filter(|_| action == "backfilled"),
        metadata: fields::labels(at, &subscription.metadata),
        subscription: snapshot.into(),
        ..fields::subject(at, offers)
    };

    let id = subscription.id;
    let mut fact = Fact::of_purchase(Stripe, Origin::Subscription(Stripe, id.clone()), facts);
    fact.questions.extend(subscription.items.has_more.then(|| Lookup::Subscription(id.clone())));
    fact.questions.insert(Lookup::CheckoutOf(id));
    // A backfilled subscription has had no invoice event, yet its invoice can still be refunded.
    let invoice = subscription.latest_invoice.filter(|_| action == "backfilled");
    fact.payment = invoice.map(|id| Payment { covers_until, ..Payment::named([id]) });
    Ok(fact.into())
}

/// Puts back the former values that `previous_attributes` lists.
fn undo(object: &mut Value, changed: &Value) {
    match (object, changed) {
        (Value::Object(fields), Value::Object(former)) => {
            for (name, value) in former {
                undo(fields.entry(name).or_insert(Value::Null), value);
            }
        }
        (object, former) => *object = former.clone(),
    }
}
