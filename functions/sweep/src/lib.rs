//! Wakes whatever is overdue, so that a lost message or a killed worker only delays its work.

use std::time::{Duration, Instant};

use bestow_engine::Result;
use bestow_engine::webhooks::Relay;
use bestow_runtime::telemetry::{self, Metric};
use bestow_store::{DueReader, List, Order, Page};
use futures_util::future::join_all;
use serde::Serialize;

/// Most held purchases resolve in seconds, as the rest of their events arrive.
const ATTENTION_AFTER: Duration = Duration::from_secs(600);
const MARGIN: Duration = Duration::from_secs(5);

#[derive(Debug, Serialize)]
pub struct Swept {
    pub woken: usize,
}

/// Sweeps, has any migration started, and records that it has run for `bestow doctor`.
pub async fn handle(relay: &Relay, deadline: Instant) -> Result<Swept> {
    let swept = sweep(relay, deadline).await?;
    relay.wake_migrations().await?;
    relay.note_swept().await;
    Ok(swept)
}

/// Work that is not woken by the deadline stays due, and the next sweep starts with it.
pub async fn sweep(relay: &Relay, deadline: Instant) -> Result<Swept> {
    let now = relay.clock.now();
    let shards: Vec<_> =
        relay.store.due(now).into_iter().map(|shard| wake(relay, shard, deadline)).collect();
    let woken = join_all(shards).await.into_iter().sum::<Result<usize>>()?;

    let mut overdue = Page::new(Order::OldestFirst, 100);
    overdue.until = now.minus(ATTENTION_AFTER);
    let held = relay.store.list_keys(&[List::Purchases { need_attention: true }], &overdue).await?;
    telemetry::count(Metric::PurchasesNeedingAttention, held.items.len());
    if woken > 0 {
        tracing::info!(woken, "swept");
    }
    Ok(Swept { woken })
}

async fn wake(relay: &Relay, mut shard: DueReader<'_>, deadline: Instant) -> Result<usize> {
    let mut woken = 0;
    while Instant::now() + MARGIN < deadline
        && let Some(work) = shard.next_page().await?
    {
        woken += work.len();
        relay.queues.wake(work).await?;
    }
    Ok(woken)
}
