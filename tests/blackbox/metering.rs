//! Limits, allowances, reservations and trials, through the API.

use crate::harness::stripe::{Layout, event};
use crate::harness::*;

#[tokio::test]
async fn a_check_of_the_default_product_is_one_read_and_buys_nothing() {
    let (shop, tap) = Shop::tapped().await;
    shop.sell_credits(json!({})).await;

    let (calls, _) = tap.round_trips(shop.check_feature("ada", "credits")).await;

    // The jobs of the new products are still at work.
    assert_eq!(calls.iter().filter(|call| !call.request.to_string().contains("job#")).count(), 1);
    let reply = shop.check_feature("ada", "credits").await;
    let expected = json!({
        "subject_ref": "ada", "allowed": true, "reason": "granted", "limit": 100, "unlimited": false,
        "used": 0, "reserved": 0, "remaining": 100, "overage": 0, "resets_at": reply["resets_at"],
    });
    assert_eq!(reply, expected);
    assert!(text(&reply["resets_at"]).ends_with("-01T00:00:00Z"));
    assert!(!shop.allows("ada", json!({ "feature_id": "credits", "units": 101 })).await);
    assert!(!shop.has_access("ada").await && shop.has_product("ada", "free").await);
    assert_eq!(shop.check_feature("ada", "credit").await["reason"], "unknown_feature");
    assert!(shop.scan(None).await.iter().all(|item| item["kind"]["S"] != "customer"));
}

#[tokio::test]
async fn a_spend_happens_once_and_is_refunded_at_most_once() {
    let shop = Shop::open().await;
    shop.sell_credits(json!({ "thresholds": [50] })).await;
    shop.stripe(stripe_checkout(now(), "1", "ada", "top_up")).await;

    let replies = join_all((0..4).map(|_| shop.spend_credits("consume", "job", 600))).await;

    let spends: Vec<_> = replies.into_iter().map(Reply::ok).collect();
    assert!(spends.iter().all(|spend| *spend == spends[0] && spend["remaining"] == 0));
    shop.spend_credits("consume", "job", 1).await.refused(409, "different request");
    shop.spend_credits("consume", "more", 1).await.refused(409, "insufficient_usage");
    let told = shop.list("/events?type=usage.*").await;
    assert_eq!(pluck(&told, "/type"), ["usage.threshold_reached", "usage.exhausted"]);
    assert_eq!(
        (&told[0]["data"]["threshold"], &told[0]["data"]["spend_id"]),
        (&json!(50), &spends[0]["id"])
    );

    join_all((0..3).map(|_| async { shop.amend(&spends[0], "refund", 550).await.ok() })).await;
    assert_eq!(shop.credits("ada").await, [50, 0, 550]);
    shop.amend(&spends[0], "refund", 51).await.refused(409, "50 of the spend");
    shop.amend(&spends[0], "settle", 1).await.refused(409, "no reservation");
    shop.amend(&json!({ "id": "spd_1" }), "refund", 1).await.refused(404, "spend");
    shop.stripe(stripe_refund(now(), "1")).await;
    assert_eq!(shop.credits("ada").await, [50, 0, 50]);
}

#[tokio::test]
async fn a_reservation_is_settled_once_even_after_it_has_expired() {
    let shop = Shop::open().await;
    shop.sell_credits(json!({ "every": "never", "send_events": true })).await;
    let reserved = shop.spend_credits("reserve", 1, 60).await.ok();
    assert_eq!(shop.credits("ada").await, [0, 60, 40]);

    join_all((0..3).map(|_| async { shop.amend(&reserved, "settle", 25).await.ok() })).await;

    shop.amend(&reserved, "settle", 26).await.refused(409, "another amount");
    shop.amend(&reserved, "refund", 5).await.ok();
    assert_eq!(shop.credits("ada").await, [20, 0, 80]);
    let released = shop.spend_credits("reserve", 2, 30).await.ok();
    shop.amend(&released, "refund", 1).await.refused(409, "settle it");
    for _ in 0..2 {
        shop.amend(&released, "refund", 30).await.ok();
    }
    let late = shop.spend_credits("reserve", 3, 80).await.ok();
    shop.advance(MINUTE * 5).await;
    assert_eq!(shop.credits("ada").await, [20, 0, 80]);
    assert_eq!(shop.amend(&late, "settle", 90).await.ok()["overage"], 10);
    assert_eq!(pluck(&shop.events("usage.consumed").await, "/units"), ["25", "90"]);
}

#[tokio::test]
async fn a_bad_amount_or_feature_is_refused_by_name() {
    let shop = Shop::open().await;
    shop.sell_credits(json!({})).await;
    let reserved = text(&shop.spend_credits("reserve", 1, 1).await.ok()["id"]);
    let credits = json!({ "subject_ref": "ada", "feature_id": "credits" });

    for units in [json!(-1), json!(1.5), json!(u64::MAX), json!(1e30), json!("1")] {
        for path in ["usage/consume", "usage/reserve", "access/check"] {
            let body = with(credits.clone(), json!({ "units": units }));
            shop.post(&format!("/v1/{path}"), body).await.refused(422, "units");
        }
        for how in ["settle", "refund"] {
            let path = format!("/v1/usage/{reserved}/{how}");
            shop.post(&path, json!({ "units": units })).await.refused(422, "units");
        }
    }
    for (path, fields, cause) in [
        ("consume", json!({ "units": -1 }), "neither negative"),
        ("consume", json!({ "units": 1.5 }), "a whole number"),
        ("consume", json!({ "units": 1, "feature_id": "projects" }), "is a limit"),
        ("consume", json!({ "units": 1, "feature_id": "credit" }), "no entitlement"),
        ("consume", json!({ "units": 1, "product_code": "top_up" }), "product_code"),
        ("reserve", json!({ "units": 1, "expires_in_seconds": 86_401 }), "expires_in_seconds"),
        ("acquire", json!({ "item_id": "a" }), "is an allowance"),
        ("acquire", json!({ "item_id": "", "feature_id": "projects" }), "item_id"),
    ] {
        shop.post(&format!("/v1/usage/{path}"), with(credits.clone(), fields))
            .await
            .refused(422, cause);
    }
    assert_eq!(shop.credits("ada").await, [0, 1, 99]);
}

#[tokio::test]
async fn a_race_for_the_last_places_of_a_limit_fills_them_exactly() {
    let shop = Shop::open().await;
    shop.sell_credits(json!({})).await;
    let count = async |how: &str, item: usize| {
        let body =
            json!({ "subject_ref": "ada", "feature_id": "projects", "item_id": item.to_string() });
        shop.post(&format!("/v1/usage/{how}"), body).await
    };

    let replies = join_all((0..12).map(|call| count("acquire", call / 2))).await;

    let held: Vec<_> = (0..12).filter(|&call| replies[call].status == 200).collect();
    assert!(held.len() == 6 && held.chunks(2).all(|pair| pair[0] / 2 == pair[1] / 2), "{held:?}");
    count("acquire", 9).await.refused(409, "limit_reached");
    for _ in 0..2 {
        assert_eq!(count("release", held[0] / 2).await.ok()["used"], 2);
    }
    assert_eq!(count("acquire", 9).await.ok()["remaining"], 0);
}

#[tokio::test]
async fn a_trial_is_given_once_and_gives_way_to_the_subscription() {
    let shop = Shop::open().await;
    shop.sell_credits(json!({})).await;
    let start = |product| {
        shop.post("/v1/trials", json!({ "subject_ref": "cus_1", "product_code": product }))
    };

    let replies = join_all((0..3).map(|_| start("pro"))).await;

    assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 1);
    start("pro").await.refused(409, "has had a trial");
    start("top_up").await.refused(422, "trial_days");
    assert_eq!(shop.check_feature("cus_1", "projects").await["limit"], 50);

    let anchor = now().minus(days(10));
    let subscription = Layout::New.subscription("1", "pro", "active", anchor.plus_months(12));
    let subscription = with(subscription, json!({ "billing_cycle_anchor": anchor.seconds() }));
    shop.stripe(event("customer.subscription.created", now(), &subscription)).await;

    let credits = shop.check_feature("cus_1", "credits").await;
    assert_eq!(credits["limit"], 1_000);
    assert_eq!(credits["resets_at"], anchor.plus_months(1).to_rfc3339_seconds());
    let trial = || async {
        let trial = shop.list("/purchases").await.pop().unwrap();
        (trial["trial_ends_at"].is_string() && trial["status"] == "expired").then_some(())
    };
    eventually("the trial to end", trial).await;
}

#[tokio::test]
async fn a_dodo_renewal_refills_a_pack() {
    let shop = Shop::open().await;
    shop.product("pack", &[], json!({ "kind": "usage_pack", "units": 500 })).await;
    shop.dodo(dodo_subscription(now(), "sub_1", "ada", "pack", "active")).await;
    let renew = |at| {
        let active = dodo_subscription(at, "sub_1", "ada", "pack", "active");
        shop.dodo(with(active, json!({ "type": "subscription.renewed" })))
    };
    shop.post("/v1/usage/consume", json!({ "subject_ref": "ada", "units": 300 })).await.ok();

    // Dodo sends this for the first period too.
    renew(now()).await;
    assert_eq!(shop.units("ada").await, 200);
    renew(shop.advance(days(30)).await).await;
    assert_eq!(shop.units("ada").await, 500);
}

#[tokio::test]
async fn erasure_removes_what_usage_knows_of_a_customer() {
    let shop = Shop::open().await;
    shop.sell_credits(json!({ "send_events": true })).await;
    let ada = json!({ "subject_ref": "ada-lovelace", "feature_id": "credits" });
    let named = json!({ "units": 100, "metadata": { "prompt": "a-private-matter" } });
    shop.post("/v1/usage/reserve", with(ada.clone(), named)).await.ok();
    let item = json!({ "feature_id": "projects", "item_id": "a-private-project" });
    shop.post("/v1/usage/acquire", with(ada, item)).await.ok();

    assert_eq!(shop.delete("/customers/ada-lovelace").await.ok()["is_complete"], true);

    let table = json!(shop.scan(None).await).to_string();
    assert!(!table.contains("lovelace") && !table.contains("a-private"), "{table}");
}

#[tokio::test]
async fn a_reservation_that_reuses_an_expired_key_is_settled_afresh() {
    let shop = Shop::open().await;
    shop.sell_credits(json!({})).await;
    let first = shop.spend_credits("reserve", "job", 10).await.ok();
    shop.advance(days(1)).await;
    shop.amend(&first, "settle", 10).await.ok();
    shop.advance(days(34) + MINUTE).await;

    let second = shop.spend_credits("reserve", "job", 10).await.ok();
    shop.amend(&second, "settle", 10).await.ok();

    assert_eq!(shop.credits("ada").await, [10, 0, 90]);
}
