//! A customer who holds more packs than one item could.

use crate::harness::*;

async fn customer_item(shop: &Shop) -> Value {
    shop.scan(None).await.into_iter().find(|item| item["kind"]["S"] == "customer").unwrap()
}

async fn consume(shop: &Shop, units: u64) -> Reply {
    shop.post("/v1/usage/consume", json!({ "subject_ref": "ada", "units": units })).await
}

#[tokio::test]
async fn each_of_many_packs_keeps_its_own_balance_through_spends_refunds_and_expiry() {
    let (shop, _) = Shop::tapped().await;
    shop.sell_credits(json!({ "value": 0 })).await;
    shop.patch("/products/top_up", json!({ "units": 10, "duration_days": 7 })).await.ok();
    for id in 0..40 {
        shop.stripe(stripe_checkout(now(), &id.to_string(), "ada", "top_up")).await;
    }
    let balances = async || {
        let oldest_first = shop.list("/purchases").await.into_iter().rev();
        oldest_first
            .map(|it| it["lines"][0]["usage_remaining"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(text(&customer_item(&shop).await["doc"]["S"]).matches("pur_").count(), 25);

    shop.stripe(stripe_refund(now(), "38")).await;
    let spend = shop.spend_credits("consume", 1, 305).await.ok();

    assert_eq!(balances().await, [vec![0; 30], vec![5], vec![10; 7], vec![0, 10]].concat());
    shop.amend(&spend, "refund", 305).await.ok();
    assert_eq!(shop.credits("ada").await, [0, 0, 390]);
    shop.stripe(stripe_refund(now(), "39")).await;
    assert_eq!(balances().await.iter().sum::<u64>(), 380);
    shop.advance(days(7)).await;
    assert_eq!(shop.credits("ada").await, [0, 0, 0]);
}

#[tokio::test]
async fn a_customer_whom_the_release_had_filled_keeps_every_unit_and_can_buy_again() {
    let (shop, tap) = Shop::tapped().await;
    shop.product("pack", &[], json!({ "kind": "usage_pack", "units": 10 })).await;
    shop.gift("ada", "pack").await;
    let mut item = customer_item(&shop).await;
    let mut doc: Value = text(&item["doc"]["S"]).parse().unwrap();
    let pack = |number: i64| {
        let purchase = format!("pur_{number:020}");
        json!({ "purchase": purchase, "line": 0, "product": "pack", "quantity": 1, "remaining": 7, "started_at": 1_700_000_000_000_000 + number })
    };
    doc["packs"].as_array_mut().unwrap().extend((0..3_290).map(pack));
    item["doc"]["S"] = doc.to_string().into();
    assert!(doc.to_string().len() > 405_000);
    shop.put_item(item).await;
    let total = 10 + 7 * 3_290;
    assert_eq!(shop.units("ada").await, total);

    shop.gift("ada", "pack").await;
    assert_eq!(consume(&shop, 3).await.ok()["usage_remaining"], total + 7);

    assert!(text(&customer_item(&shop).await["doc"]["S"]).len() < 400_000);
    assert_eq!(tap.round_trips(shop.has_access("ada")).await.0.len(), 1);
    consume(&shop, total + 8).await.refused(409, "insufficient_usage");
    assert_eq!(consume(&shop, total + 6).await.ok()["usage_remaining"], 1);
    assert_eq!(pluck(&shop.list("/purchases").await, "/lines/0/usage_remaining"), ["1", "0"]);
}
