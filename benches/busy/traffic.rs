//! What some spends asked of the table.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use dynoxide::Item;
use dynoxide::types::item_size;
use serde::Deserialize;

use crate::latency::Call;

const QUEUE_PREFIX: &str = "spends#";
/// A write takes one unit for each of these in its item, or part of one.
const KB: usize = 1_024;

#[derive(Deserialize)]
struct Updated {
    #[serde(rename = "Attributes")]
    item: Option<Item>,
}

#[derive(Default)]
pub struct Traffic {
    /// For each operation, how many calls there were, and how many of those the table refused.
    pub operations: BTreeMap<String, (usize, usize)>,
    /// In bytes, each time that a write returned a customer's queue.
    queue_sizes: Vec<usize>,
    /// Refused writes are billed too. One that does not return the queue counts at its last size.
    pub queue_write_units: usize,
}

impl Traffic {
    pub fn add(&mut self, calls: &[Call]) -> Result<()> {
        let mut sizes = HashMap::new();
        for call in calls {
            let (all, refused) = self.operations.entry(call.operation.clone()).or_default();
            *all += 1;
            *refused += usize::from(!call.status.is_success());
            for key in call.written.iter().filter(|key| key.0.starts_with(QUEUE_PREFIX)) {
                let size = sizes.entry(key).or_insert(1);
                if let Some(item) = serde_json::from_slice::<Updated>(&call.reply)?.item {
                    *size = item_size(&item);
                    self.queue_sizes.push(*size);
                }
                let times = if call.operation == "TransactWriteItems" { 2 } else { 1 };
                self.queue_write_units += times * size.div_ceil(KB);
            }
        }
        Ok(())
    }

    pub fn calls(&self) -> usize {
        self.operations.values().map(|(all, _)| all).sum()
    }

    pub fn mean_queue_kb(&self) -> Option<f64> {
        let (total, count) = (self.queue_sizes.iter().sum::<usize>(), self.queue_sizes.len());
        (count > 0).then(|| total as f64 / (count * KB) as f64)
    }
}
