//! Many callers repeat each other's requests until a customer's units run out.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::counter::{CALLERS, Counter, LITTLE, Load, RESERVED, UNITS};

const CUSTOMER: &str = "cus_short";

/// Two callers send each key at about the same time, and it is sent a third time at the end.
pub async fn check(counter: &Counter) -> Result<()> {
    counter.give(CUSTOMER, LITTLE).await?;
    let caller = async |index: usize| {
        let mut replies = Vec::new();
        // The limit ends a caller who is never refused, and the audit then fails.
        for number in 0..LITTLE {
            let key = format!("short-{}-{number}", index / 2);
            let Some(reply) = counter.spend(CUSTOMER, &key).await?.reply else { break };
            replies.push((key, reply));
        }
        anyhow::Ok(replies)
    };
    let mut spends = BTreeMap::new();
    for (key, reply) in try_join_all((0..CALLERS).map(caller)).await?.into_iter().flatten() {
        let first = spends.entry(key.clone()).or_insert_with(|| reply.clone());
        ensure!(*first == reply, "the key {key} was answered with {first} and with {reply}");
    }
    let left = counter.audit(CUSTOMER, LITTLE, spends.len()).await?;
    // What other callers have reserved at that moment is a fair reason to refuse.
    let most =
        if counter.load == Load::ReserveAndSettle { RESERVED * CALLERS as u64 } else { UNITS };
    ensure!(left < most, "every caller was refused, with {left} units left");

    let repeat = async |(key, first): (&String, &serde_json::Value)| {
        let again = counter.spend(CUSTOMER, key).await?.reply;
        ensure!(again.as_ref() == Some(first), "the key {key} got {first}, and later {again:?}");
        Ok(())
    };
    stream::iter(&spends).map(repeat).buffer_unordered(CALLERS).try_collect::<()>().await?;
    counter.audit(CUSTOMER, LITTLE, spends.len()).await.map(drop)
}
