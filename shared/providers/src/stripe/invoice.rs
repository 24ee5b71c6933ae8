//! Invoices: what each was for, and the one-time items that it sold.

use bestow_domain::ids::ProviderId;
use bestow_domain::metadata::Metadata;
use bestow_domain::providers::{
    BasketSource, Billing, Contact, Fact, Facts, Item, Lookup, Money, Origin, Payment, PaymentKind,
    ProviderName::Stripe, SubjectSource,
};
use bestow_domain::time::{HOUR, Timestamp};
use std::time::Duration;

use serde::Deserialize;

use super::items::{self, Line, List};
use super::{OBJECT, StripeObject};
use crate::fields::{self, or_default, reference, typed};
use crate::{ReadError, Reading};

#[derive(Default, Deserialize)]
struct SubscriptionDetails {
    #[serde(default, deserialize_with = "reference")]
    subscription: Option<ProviderId>,
    #[serde(default, deserialize_with = "or_default")]
    metadata: Metadata,
}

#[derive(Default, Deserialize)]
struct Parent {
    subscription_details: Option<SubscriptionDetails>,
}

#[derive(Default, Deserialize)]
struct Transitions {
    paid_at: Option<i64>,
}

#[derive(Deserialize)]
struct Invoice {
    id: ProviderId,
    created: Option<i64>,
    status: Option<String>,
    #[serde(default, deserialize_with = "or_default")]
    status_transitions: Transitions,
    billing_reason: Option<String>,
    attempt_count: Option<u32>,
    #[serde(default, deserialize_with = "reference")]
    customer: Option<ProviderId>,
    customer_email: Option<String>,
    customer_name: Option<String>,
    #[serde(default, deserialize_with = "or_default")]
    parent: Parent,
    #[serde(default, deserialize_with = "reference")]
    subscription: Option<ProviderId>,
    subscription_details: Option<SubscriptionDetails>,
    #[serde(default, deserialize_with = "reference")]
    payment_intent: Option<ProviderId>,
    #[serde(default, deserialize_with = "reference")]
    charge: Option<ProviderId>,
    #[serde(default, deserialize_with = "or_default")]
    lines: List<Line>,
    total: Option<i64>,
    pre_payment_credit_notes_amount: Option<i64>,
    amount_due: Option<i64>,
    amount_paid: Option<i64>,
    currency: Option<String>,
    #[serde(default, deserialize_with = "or_default")]
    metadata: Metadata,
}

/// An invoice with what its event adds.
struct Reader {
    invoice: Invoice,
    details: SubscriptionDetails,
    at: Timestamp,
    issued_at: Timestamp,
    is_paid: bool,
}

/// `action` is `fetched` for an invoice from the API, which announces nothing.
pub fn read(source: &StripeObject<'_>, action: &str) -> Result<Reading, ReadError> {
    let (mut invoice, at): (Invoice, _) = (typed(OBJECT, source.object)?, source.at);
    let details =
        invoice.parent.subscription_details.take().or(invoice.subscription_details.take());
    let mut details = details.unwrap_or_default();
    let subscription = details.subscription.take().or(invoice.subscription.take());
    let is_paid = match action {
        "fetched" => invoice.status.as_deref() == Some("paid"),
        _ => matches!(action, "paid" | "payment_succeeded"),
    };
    let issued_at = invoice.created.map_or(at, Timestamp::from_seconds);
    let reader = Reader { invoice, details, at, issued_at, is_paid };
    Ok(match subscription {
        Some(id) => reader.of_subscription(id, action).into(),
        None if is_paid => reader.of_order(action).into(),
        None => Reading::ignored("the invoice is not paid and has no subscription"),
    })
}

impl Reader {
    fn lines(&self) -> impl Iterator<Item = &Line> {
        self.invoice.lines.data.iter()
    }

    fn has_reason(&self, reason: &str) -> bool {
        self.invoice.billing_reason.as_deref() == Some(reason)
    }

    fn of_order(&self, action: &str) -> Fact {
        let mut payment = self.payment(action);
        payment.billing = Some(self.billing(PaymentKind::Adjustment, None));
        let mut fact = Fact::of_payment(Stripe, payment);
        // Prorations and credits alone sell nothing.
        let sold: Vec<_> = self.lines().filter(|line| line.is_sale()).collect();
        if !sold.is_empty() || self.invoice.lines.data.is_empty() || self.invoice.lines.has_more {
            let mut facts = self.order_facts(&sold, action);
            self.add_code(&mut facts);
            fact.purchases.push((Origin::Order(Stripe, self.invoice.id.clone()), facts));
        }
        fact
    }

    fn of_subscription(&self, id: ProviderId, action: &str) -> Fact {
        let (one_time, recurring): (Vec<_>, Vec<_>) =
            self.lines().filter(|line| line.is_sale()).partition(|line| line.is_one_time());
        let (usage, periods): (Vec<_>, Vec<_>) =
            recurring.into_iter().partition(|line| self.is_usage(line));

        let mut facts = self.buyer();
        self.add_code(&mut facts);
        if self.is_paid || !self.has_reason("subscription_update") {
            let usage = usage.iter().map(|line| Item::metered(line.references()));
            let items = periods.iter().map(|line| line.item()).chain(usage);
            fields::add_basket(&mut facts, BasketSource::Invoice, self.listed_at(), items);
        }
        items::note_zero_quantities(&mut facts, self.issued_at, periods.iter().copied());
        facts.is_new_sale = action != "fetched" && self.has_reason("subscription_create");
        // A delayed debit can fail after Stripe has called the subscription active.
        facts.first_payment_failed =
            action == "payment_failed" && self.has_reason("subscription_create");

        let mut fact = Fact::of_purchase(Stripe, Origin::Subscription(Stripe, id.clone()), facts);
        fact.payment = Some(Payment {
            billing: Some(self.subscription_billing(&periods)),
            ..self.payment(action)
        });
        fact.questions.insert(Lookup::CheckoutOf(id));
        if self.is_paid && !one_time.is_empty() {
            let mut facts = self.order_facts(&one_time, action);
            // Stripe marks which lines are one-time, so the order need not wait for its subscription.
            facts.bundle.known =
                fact.purchases.iter().map(|(origin, _)| origin.purchase_id()).collect();
            facts.bundle.references =
                periods.iter().chain(&usage).flat_map(|line| line.references()).collect();
            fact.add_bundled_order(
                Origin::Order(Stripe, self.invoice.id.clone()),
                facts,
                self.issued_at,
            );
        }
        fact
    }

    /// The new layout does not mark a metered line, but it bills a period that is over.
    fn is_usage(&self, line: &Line) -> bool {
        line.is_metered()
            || self.has_reason("subscription_threshold")
            || line.period_end().is_some_and(|end| end <= self.issued_at.plus(HOUR))
    }

    /// `periods` are the lines that bill the subscription's items in advance.
    fn subscription_billing(&self, periods: &[&Line]) -> Billing {
        let (is_first, is_renewal) =
            (self.has_reason("subscription_create"), self.has_reason("subscription_cycle"));
        let costs = |line: &&Line| line.amount.or(self.amount()).is_none_or(|amount| amount > 0);
        let mut bought = periods.to_vec();
        // A first period that ends on a fixed day is billed as a proration.
        bought.extend(self.lines().filter(|line| is_first && line.is_proration()));
        let is_free = !bought.iter().any(costs);
        // Pending items come first, so a list cut short may not reach the period's own line.
        let is_hidden =
            self.invoice.lines.has_more && bought.is_empty() && (is_first || is_renewal);
        let buys_period = is_hidden || !is_free || (is_renewal && !bought.is_empty());

        // The invoice's own period_end is the end of the period before.
        let prorated = self.lines().filter(|line| line.is_proration() && !is_hidden);
        let until = bought.iter().filter_map(|line| line.period_end()).max();
        let until = until.or(prorated.filter_map(Line::period_end).max());
        let kind = if buys_period { PaymentKind::Period } else { PaymentKind::Adjustment };
        let is_new_item = |line: &&Line| !line.is_one_time() && !self.is_usage(line) && costs(line);
        let new_items = || fields::basket(self.lines().filter(is_new_item).map(Line::item)).0;
        Billing {
            is_free: buys_period && is_free && !is_hidden,
            plan_change: self.has_reason("subscription_update").then(new_items),
            ..self.billing(kind, until)
        }
    }

    fn amount(&self) -> Option<i64> {
        self.invoice.total.or(self.invoice.amount_due.max(self.invoice.amount_paid))
    }

    fn billing(&self, kind: PaymentKind, until: Option<Timestamp>) -> Billing {
        Billing {
            has_all_lines: !self.invoice.lines.has_more,
            amount: self.amount(),
            ..Billing::new(kind, self.issued_at, until)
        }
    }

    /// An invoice's whole list replaces the part that its event carried.
    fn listed_at(&self) -> Timestamp {
        self.issued_at.plus(Duration::from_micros((!self.invoice.lines.has_more).into()))
    }

    fn buyer(&self) -> Facts {
        let invoice = &self.invoice;
        let labelled = [&self.details.metadata, &invoice.metadata]
            .into_iter()
            .chain(self.lines().map(|line| &line.metadata));
        let offers = [
            (SubjectSource::Metadata, labelled.filter_map(|it| fields::subject_ref(it).1).next()),
            (SubjectSource::ProviderCustomer, invoice.customer.as_ref().map(ToString::to_string)),
            (SubjectSource::Email, invoice.customer_email.clone()),
        ];
        let contact =
            Contact::new(invoice.customer_email.as_deref(), invoice.customer_name.as_deref());
        Facts {
            contact: contact.map(|contact| (self.at, contact)),
            ..fields::subject(fields::copied_at(self.issued_at), offers)
        }
    }

    fn add_code(&self, facts: &mut Facts) {
        let code = items::product_code(&self.invoice.metadata)
            .or(items::product_code(&self.details.metadata));
        fields::add_basket(
            facts,
            BasketSource::ProductCode,
            fields::copied_at(self.issued_at),
            code,
        );
    }

    fn order_facts(&self, lines: &[&Line], action: &str) -> Facts {
        let mut facts = Facts {
            payment_id: self.invoice.payment_intent.clone(),
            is_new_sale: action != "fetched",
            ..self.buyer()
        };
        fields::add_basket(
            &mut facts,
            BasketSource::Invoice,
            self.listed_at(),
            lines.iter().map(|line| line.item()),
        );
        items::note_zero_quantities(&mut facts, self.issued_at, lines.iter().copied());
        facts
    }

    fn payment(&self, action: &str) -> Payment {
        let (invoice, is_paid) = (&self.invoice, self.is_paid);
        // A failed attempt's charge is not the one that will be refunded.
        let charge = invoice.charge.iter().filter(|_| is_paid);
        let paid_by = invoice.payment_intent.iter().chain(charge).cloned();
        let mut payment = Payment::named(paid_by.clone().chain([invoice.id.clone()]));
        if let Some(id) = { paid_by }.next().filter(|_| is_paid) {
            payment.charges.entry(id).or_default().paid_invoice = true;
        }
        let amount = invoice.amount_paid.filter(|_| is_paid).or(invoice.amount_due);
        payment.total = Money::new(amount, invoice.currency.as_deref());
        let reported_at = if action == "fetched" { self.issued_at } else { self.at };
        let paid_at = invoice.status_transitions.paid_at.map(Timestamp::from_seconds);
        payment.paid_at = is_paid.then(|| paid_at.unwrap_or(reported_at));

        let outcome = &mut payment.invoice;
        outcome.paid = is_paid && action != "fetched";
        outcome.is_void = action == "voided";
        outcome.is_cancelled = is_paid
            && invoice.total > Some(0)
            && invoice.pre_payment_credit_notes_amount >= invoice.total;
        outcome
            .failed_attempts
            .extend((action == "payment_failed").then_some(invoice.attempt_count.unwrap_or(0)));
        payment
    }
}
