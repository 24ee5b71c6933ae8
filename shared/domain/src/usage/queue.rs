//! A busy customer's queue of spends.
//!
//! Transactions on one item take turns, so a busy customer's requests are appended to a queue instead,
//! which any number of callers can do at once. The queue fixes their order, and a spend is a pure
//! step, so whoever replays it from the stored customer finds the same outcome for each. A caller
//! answers from its own replay. A later transaction stores the result of many, with their events.

use serde::{Deserialize, Serialize};

use super::{Outcome, SpendRequest};
use crate::customers::Customer;
use crate::events::Payload;
use crate::ids::CustomerId;
use crate::refusal::Refusal;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueuePosition {
    /// New each time the queue is opened.
    pub id: String,
    /// How many of its requests the customer includes.
    pub applied: u64,
}

/// A request of the queue, and what came of it.
#[derive(Debug, Clone)]
pub struct Applied {
    pub request: SpendRequest,
    pub outcome: Result<Outcome, Refusal>,
    pub events: Vec<Payload>,
}

impl Customer {
    /// Applies the queue's next request.
    pub fn apply_queued(&mut self, id: &CustomerId, request: SpendRequest) -> Applied {
        self.usage.queue.iter_mut().for_each(|queue| queue.applied += 1);
        match self.spend(id, &request) {
            Ok((outcome, events)) => Applied { request, outcome: Ok(outcome), events },
            Err(refusal) => Applied { request, outcome: Err(refusal), events: Vec::new() },
        }
    }
}
