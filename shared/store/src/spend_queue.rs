//! A busy customer's queue of spends: one item, which no transaction holds while it is in use.
//!
//! Its revision is the queue's id. Beside its document it has plain attributes, which many callers
//! update at once: `requests`, their `tokens`, and how many have been `appended` and `trimmed`.

use aws_sdk_dynamodb::types::{AttributeValue, ReturnValue};
use bestow_domain::ids::{CustomerId, LogId};
use bestow_domain::time::{MINUTE, Timestamp};
use bestow_domain::usage::{QueuePosition, SpendRequest};
use futures_util::FutureExt;
use serde::{Deserialize, Serialize};

use crate::error::unless_condition_failed;
use crate::item::{Item, decode, number, number_of, text, text_of};
use crate::schema::REV;
use crate::{Found, Guard, Key, Placement, Record, Store, StoreError, Transaction};

/// Together these keep the item under DynamoDB's 400 KiB.
const MAX_REQUESTS: usize = 128;
const MAX_REQUEST_BYTES: usize = 2_800;

#[derive(Serialize, Deserialize)]
struct Header {
    customer: CustomerId,
    opened_at: Timestamp,
}

impl Record for Header {
    const KIND: &str = "spend_queue";

    fn key(&self) -> Key {
        Key::spend_queue(&LogId::of_customer(&self.customer))
    }

    /// A worker then stores what is left in it, and deletes it.
    fn placement(&self) -> Placement {
        Placement { due: Some(self.opened_at.plus(MINUTE)), ..Placement::default() }
    }
}

#[derive(Debug, Clone)]
pub struct SpendQueue {
    pub id: String,
    pub customer: CustomerId,
    /// A closed queue takes no more requests.
    pub closed_at: Option<Timestamp>,
    /// How many requests have been removed from its front.
    trimmed: u64,
    /// As JSON, since most are not needed again.
    requests: Vec<String>,
}

impl SpendQueue {
    fn read(mut item: Item) -> Result<Self, StoreError> {
        let header = decode::<Header>(&item)?;
        let requests = match item.remove("requests") {
            Some(AttributeValue::L(requests)) => requests,
            _ => Vec::new(),
        };
        let json = |value| if let AttributeValue::S(json) = value { json } else { String::new() };
        Ok(Self {
            id: header.rev.0,
            customer: header.value.customer,
            closed_at: number_of(&item, "closed_at").map(Timestamp::from_micros),
            trimmed: number_of(&item, "trimmed").unwrap_or(0),
            requests: requests.into_iter().map(json).collect(),
        })
    }

    /// How many requests it has ever taken.
    pub fn appended(&self) -> u64 {
        self.trimmed + self.requests.len() as u64
    }

    pub fn is_full(&self) -> bool {
        self.requests.len() >= MAX_REQUESTS
    }

    /// Whether it has every request that follows `position`.
    pub fn continues(&self, position: &QueuePosition) -> bool {
        self.id == position.id && (self.trimmed..=self.appended()).contains(&position.applied)
    }

    /// Whether it shows that no request up to `position` has this token, apart from those that were
    /// stored before it was read.
    pub fn rules_out(&self, token: &str, position: &QueuePosition) -> bool {
        self.id == position.id
            && position.applied <= self.appended()
            && !self.requests.iter().any(|json| json.contains(token))
    }

    /// Those that it still has, after the first `count` that it took.
    pub fn after(&self, count: u64) -> impl Iterator<Item = Result<SpendRequest, StoreError>> {
        let skipped = usize::try_from(count.saturating_sub(self.trimmed)).unwrap_or(usize::MAX);
        self.requests.iter().skip(skipped).map(|json| {
            serde_json::from_str(json).map_err(|error| StoreError::Unreadable {
                key: "of a queue of spends".to_owned(),
                problem: format!("{:?} error in a request", error.classify()),
            })
        })
    }

    pub fn fits(request: &SpendRequest) -> bool {
        serde_json::to_vec(request).is_ok_and(|json| json.len() <= MAX_REQUEST_BYTES)
    }
}

impl Found {
    pub fn spend_queue(&self, log: &LogId) -> Result<Option<SpendQueue>, StoreError> {
        self.0.get(&Key::spend_queue(log)).cloned().map(SpendQueue::read).transpose()
    }
}

impl Transaction {
    /// It takes the place of any earlier one. The customer must be written with what this returns.
    pub fn open_spend_queue(&mut self, customer: &CustomerId) -> Result<QueuePosition, StoreError> {
        let header = Header { customer: customer.clone(), opened_at: self.now() };
        Ok(QueuePosition { id: self.put(&header, Guard::None)?.0, applied: 0 })
    }
}

impl Store {
    pub async fn spend_queue(&self, log: &LogId) -> Result<Option<SpendQueue>, StoreError> {
        self.get_item(&Key::spend_queue(log)).await?.map(SpendQueue::read).transpose()
    }

    /// Returns the queue with the request as its last. `None` if it is closed or full, has the
    /// request's token already, or no longer has all that follows `position`.
    pub async fn append_spend(
        &self,
        log: &LogId,
        position: &QueuePosition,
        request: &SpendRequest,
    ) -> Result<Option<SpendQueue>, StoreError> {
        let json = serde_json::to_string(request).map_err(StoreError::refused)?;
        let update = self
            .update(&Key::spend_queue(log))
            .update_expression(
                "SET requests = list_append(if_not_exists(requests, :none), :request) \
                 ADD tokens :tokens, appended :one",
            )
            .condition_expression(
                "rev = :id AND attribute_not_exists(closed_at) \
                 AND (attribute_not_exists(trimmed) OR trimmed <= :applied) \
                 AND (attribute_not_exists(tokens) \
                 OR (size(tokens) < :max AND NOT contains(tokens, :token)))",
            )
            .expression_attribute_values(":none", AttributeValue::L(Vec::new()))
            .expression_attribute_values(":request", AttributeValue::L(vec![text(json)]))
            .expression_attribute_values(":tokens", AttributeValue::Ss(vec![request.token.clone()]))
            .expression_attribute_values(":token", text(&request.token))
            .expression_attribute_values(":one", number(1))
            .expression_attribute_values(":id", text(&position.id))
            .expression_attribute_values(":applied", number(position.applied))
            .expression_attribute_values(":max", number(MAX_REQUESTS))
            .return_values(ReturnValue::AllNew);
        let reply = unless_condition_failed(update.send().boxed().await)?;
        reply.and_then(|reply| reply.attributes).map(SpendQueue::read).transpose()
    }

    /// Whether nothing has been appended since `queue` was read.
    pub async fn is_queue_unchanged(
        &self,
        log: &LogId,
        queue: &SpendQueue,
    ) -> Result<bool, StoreError> {
        let key = Key::spend_queue(log).to_item();
        let request = self.client.get_item().table_name(&self.table).set_key(Some(key));
        let request = request.projection_expression("rev, appended").consistent_read(true);
        let item = request.send().boxed().await?.item.unwrap_or_default();
        Ok(text_of(&item, REV) == Some(&queue.id)
            && number_of(&item, "appended") == Some(queue.appended()))
    }

    /// Removes the first `count` requests that it ever took, unless another has trimmed it since.
    pub async fn trim_spend_queue(
        &self,
        log: &LogId,
        queue: &SpendQueue,
        count: u64,
    ) -> Result<(), StoreError> {
        let removed = usize::try_from(count.saturating_sub(queue.trimmed)).unwrap_or(usize::MAX);
        let tokens = queue.after(0).take(removed).map(|request| Ok(request?.token));
        let tokens = tokens.collect::<Result<Vec<_>, StoreError>>()?;
        if tokens.is_empty() {
            return Ok(());
        }
        // Last first, so that it means the same whether or not a removal moves the later ones.
        let paths: Vec<_> = (0..tokens.len()).rev().map(|at| format!("requests[{at}]")).collect();
        let update = self
            .update(&Key::spend_queue(log))
            .update_expression(format!(
                "SET trimmed = :count REMOVE {} DELETE tokens :tokens",
                paths.join(", ")
            ))
            .condition_expression(
                "rev = :id AND (attribute_not_exists(trimmed) OR trimmed = :read)",
            )
            .expression_attribute_values(":count", number(count))
            .expression_attribute_values(":tokens", AttributeValue::Ss(tokens))
            .expression_attribute_values(":id", text(&queue.id))
            .expression_attribute_values(":read", number(queue.trimmed));
        unless_condition_failed(update.send().boxed().await).map(drop)
    }

    /// Returns it with every request that it will ever have. `None` if it is no longer there.
    pub async fn close_spend_queue(
        &self,
        log: &LogId,
        id: &str,
        now: Timestamp,
    ) -> Result<Option<SpendQueue>, StoreError> {
        let update = self
            .update(&Key::spend_queue(log))
            .update_expression("SET closed_at = :now")
            .condition_expression("rev = :id")
            .expression_attribute_values(":now", number(now.micros()))
            .expression_attribute_values(":id", text(id))
            .return_values(ReturnValue::AllNew);
        let reply = unless_condition_failed(update.send().boxed().await)?;
        reply.and_then(|reply| reply.attributes).map(SpendQueue::read).transpose()
    }
}
