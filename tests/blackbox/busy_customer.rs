//! One customer's spends from many callers, through their queue. `benches/busy` has the rate.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::harness::tap::{Tap, cancelled};
use crate::harness::*;

/// Ada has Pro, has spent one credit, and has a queue, since that spend lost two races.
async fn busy_shop(terms: Value) -> (Shop, Arc<Tap>) {
    let (shop, tap) = Shop::tapped().await;
    shop.sell_credits(terms).await;
    shop.stripe(stripe_checkout(now(), "1", "ada", "pro")).await;
    let lost = Arc::new(AtomicU32::new(0));
    tap.intercept(move |operation, request, upstream| {
        let is_spend = operation == "TransactWriteItems" && request.to_string().contains("spend#");
        let loses = is_spend && lost.fetch_add(1, Ordering::Relaxed) < 2;
        async move {
            if loses { cancelled("TransactionConflict") } else { upstream.send(&request).await }
        }
    });
    shop.spend_credits("consume", "first", 1).await.ok();
    assert!(queue(&shop).await.is_some());
    (shop, tap)
}

async fn queue(shop: &Shop) -> Option<Value> {
    shop.due_items().await.into_iter().find(|item| item["kind"]["S"] == "spend_queue")
}

#[tokio::test]
async fn parallel_spends_and_their_repeats_take_exactly_what_there_is_and_are_all_logged() {
    let (shop, _) = busy_shop(json!({ "send_events": true })).await;

    let replies = join_all((0..120).map(|call| shop.spend_credits("consume", call / 2, 20))).await;

    assert!(replies.chunks(2).all(|pair| pair[0].body == pair[1].body));
    assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 2 * 49);
    assert!(replies.iter().all(|reply| [200, 409].contains(&reply.status)));
    assert_eq!(shop.credits("ada").await, [981, 0, 19]);
    let left: Vec<_> = (0..50).map(|count| (999 - 20 * count).to_string()).collect();
    assert_eq!(pluck(&shop.events("usage.consumed").await, "/remaining"), left);
}

#[tokio::test]
async fn a_queued_spend_is_seen_at_once_by_a_check_a_repeat_a_settlement_and_a_refund() {
    let (shop, tap) = busy_shop(json!({})).await;

    let calls = tap.record(shop.spend_credits("consume", "a", 100)).await;

    assert!(calls.iter().all(|call| call.operation != "TransactWriteItems"));
    assert_eq!(tap.round_trips(shop.credits("ada")).await.0.len(), 1);
    let spend = shop.spend_credits("consume", "a", 100).await.ok();
    shop.spend_credits("consume", "a", 99).await.refused(409, "different request");
    let reserved = shop.spend_credits("reserve", "b", 800).await.ok();
    assert_eq!(shop.credits("ada").await, [101, 800, 99]);
    shop.spend_credits("consume", "c", 100).await.refused(409, "99 remaining");
    shop.amend(&reserved, "settle", 9).await.ok();
    shop.amend(&reserved, "settle", 8).await.refused(409, "another amount");
    // A refusal is not remembered.
    shop.spend_credits("consume", "c", 100).await.ok();
    shop.amend(&spend, "refund", 100).await.ok();
    assert_eq!(shop.credits("ada").await, [110, 0, 890]);
}

#[tokio::test]
async fn two_customers_can_use_one_key_while_the_first_spend_is_queued() {
    let (shop, _) = busy_shop(json!({})).await;
    let adas = shop.spend_credits("consume", "job", 5).await.ok();
    let body = json!({ "subject_ref": "bob", "feature_id": "credits", "units": 7 });
    let bobs = shop.post_once("/v1/usage/consume", "job", body).await.ok();

    shop.amend(&adas, "refund", 5).await.ok();
    shop.amend(&bobs, "refund", 7).await.ok();

    assert_eq!(shop.credits("ada").await, [1, 0, 999]);
    assert_eq!(shop.credits("bob").await, [0, 0, 100]);
}

#[tokio::test]
async fn a_long_run_keeps_the_queue_short_and_the_sweep_ends_it() {
    let (shop, _) = busy_shop(json!({})).await;
    for key in 0..70 {
        shop.spend_credits("consume", key, 1).await.ok();
    }
    assert!(queue(&shop).await.unwrap()["requests"]["L"].as_array().unwrap().len() <= 32);
    let large = json!({ "subject_ref": "ada", "feature_id": "credits", "units": 1, "metadata": { "note": "x".repeat(4_000) } });
    shop.post("/v1/usage/consume", large).await.ok();
    shop.spend_credits("consume", "last", 1).await.ok();

    shop.advance(MINUTE * 2).await;

    eventually("the queue to end", || async { queue(&shop).await.is_none().then_some(()) }).await;
    for key in ["0", "69", "last"] {
        shop.spend_credits("consume", key, 1).await.ok();
    }
    assert_eq!(shop.credits("ada").await, [73, 0, 927]);
}

#[tokio::test]
async fn a_refund_of_the_purchase_gets_through_a_busy_queue_and_loses_no_spend() {
    let (shop, _) = busy_shop(json!({ "send_events": true })).await;
    // More than the default product has, so none succeeds after the refund.
    let spend = async |caller: u32| {
        let mut spent = 0;
        while shop.spend_credits("consume", format!("{caller} {spent}"), 101).await.status == 200 {
            spent += 1;
        }
        spent
    };
    let refund = async {
        eventually("some spending", || async { (shop.credits("ada").await[0] > 1).then_some(()) })
            .await;
        shop.stripe(stripe_refund(now(), "1")).await;
        shop.spend_credits("consume", "after", 101).await.refused(409, "100 remaining");
    };

    let (spent, ()) = tokio::join!(join_all((0..3).map(spend)), refund);

    let mut events = shop.list("/events").await;
    events.sort_by_key(|event| event["sequence"].as_u64());
    let (spent, types) = (spent.iter().sum::<u64>(), pluck(&events, "/type"));
    let last_spend = types.iter().rposition(|it| it == "usage.consumed");
    assert!(last_spend < types.iter().position(|it| it == "entitlement_grant.revoked"));
    let failed = json!({ "id": "re_1", "status": "failed", "payment_intent": "pi_1" });
    shop.stripe(stripe_event("refund.failed", now().plus(MINUTE), failed)).await;
    assert_eq!(shop.credits("ada").await[0], 1 + 101 * spent);
}

#[tokio::test]
async fn a_customer_whose_queue_was_lost_in_a_restore_can_still_spend() {
    let (shop, _) = busy_shop(json!({})).await;
    let queue = queue(&shop).await.unwrap();
    shop.dynamodb("DeleteItem", json!({ "Key": { "pk": queue["pk"], "sk": queue["sk"] } }))
        .await
        .ok();

    assert_eq!(shop.credits("ada").await, [1, 0, 999]);
    assert_eq!(shop.spend_credits("consume", "next", 9).await.ok()["remaining"], 990);
}

/// It needs no tap, so it also runs under the deployed functions' roles.
#[tokio::test]
async fn spends_and_a_purchase_carry_on_from_a_stored_queue() {
    let shop = Shop::open().await;
    shop.sell_credits(json!({ "every": "never" })).await;
    shop.spend_credits("consume", "first", 1).await.ok();
    let items = shop.scan(None).await;
    let mut customer = items.into_iter().find(|item| item["kind"]["S"] == "customer").unwrap();
    let doc: Value = text(&customer["doc"]["S"]).parse().unwrap();
    let header = json!({ "customer": "ada", "opened_at": now() }).to_string();
    let key = format!("spends#{}", text(&doc["log"]));
    shop.put_item(json!({
        "pk": { "S": key }, "sk": { "S": "#" }, "kind": { "S": "spend_queue" }, "v": { "N": "1" },
        "rev": { "S": "q" }, "doc": { "S": header },
    }))
    .await;
    let position = json!({ "usage": { "queue": { "id": "q", "applied": 0 } } });
    customer["doc"]["S"] = with(doc, position).to_string().into();
    shop.put_item(customer).await;

    for key in 0..34 {
        shop.spend_credits("consume", key, 1).await.ok();
    }
    shop.spend_credits("consume", 33, 1).await.ok();
    shop.stripe(stripe_checkout(now(), "1", "ada", "top_up")).await;

    assert_eq!(shop.credits("ada").await, [35, 0, 565]);
    let queue = shop.scan(None).await.into_iter().find(|item| item["pk"]["S"] == *key).unwrap();
    assert_eq!(pluck([&queue], "/trimmed/N"), ["16"]);
    assert_eq!(queue["requests"]["L"].as_array().unwrap().len(), 18);
}
