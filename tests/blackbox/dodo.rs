//! Dodo's events, by the access rules.

use crate::harness::inbox::story;
use crate::harness::*;

fn subscription(status: &str, changes: Value) -> Value {
    with(dodo_subscription(now(), "sub_1", "bo", "pro", status), json!({ "data": changes }))
}

fn dispute(status: &str, stage: &str) -> Value {
    let data = json!({ "dispute_id": "dp_1", "payment_id": "pay_1", "dispute_status": format!("dispute_{status}"), "dispute_stage": stage });
    dodo_event(&format!("dispute.{status}"), now(), data)
}

fn refund(id: &str, amount: u32, status: &str) -> Value {
    with(
        dodo_refund(now(), "pay_1"),
        json!({ "data": { "refund_id": id, "amount": amount, "is_partial": true, "status": status } }),
    )
}

fn renewal(id: &str, until: Timestamp) -> Value {
    let data = json!({ "product_cart": null, "subscription_id": "sub_1", "service_periods": [{ "ends_at": until.to_rfc3339_micros() }] });
    with(dodo_payment(now(), id, "bo", "", 1), json!({ "data": data }))
}

#[tokio::test]
async fn a_grant_webhook_has_every_documented_field() {
    let shop = Shop::open().await;
    let config =
        json!({ "activations_limit": 5, "duration_count": 1, "duration_interval": "Year" });
    let entitlement = shop.entitlement("license_key", config).await;
    shop.product("app", &[&entitlement], json!({})).await;
    let inbox = Inbox::for_grants(&shop).await;

    shop.dodo(dodo_payment(now(), "pay_1", "ada", "app", 1)).await;

    let event = inbox.wait_for(2).await.remove(1);
    let (data, key) = (&event["data"], &event["data"]["license_key"]);
    let created = Timestamp::parse(&text(&data["created_at"])).unwrap();
    let expected = json!({
        "id": data["id"], "business_id": event["business_id"], "brand_id": event["business_id"],
        "entitlement_id": entitlement, "customer_id": "ada", "purchase_id": data["purchase_id"], "product_id": "app",
        "external_id": key["id"], "payment_id": "pay_1", "subscription_id": null, "previous_grant_id": null,
        "status": "delivered", "integration_type": "license_key",
        "license_key": {
            "id": key["id"], "key": key["key"], "status": "active", "activations_used": 0, "activations_limit": 5,
            "expires_at": created.plus_months(12).to_rfc3339_seconds(),
        },
        "digital_product_delivery": null, "feature": null, "delivered_at": data["created_at"],
        "revoked_at": null, "revocation_reason": null, "error_code": null, "error_message": null,
        "oauth_url": null, "oauth_expires_at": null, "access_url": null, "metadata": {},
        "created_at": data["created_at"], "updated_at": data["created_at"],
    });
    let contact = json!({ "customer_email": "ada@example.com", "customer_name": "ada" });
    assert_eq!(*data, with(expected.clone(), contact));
    assert_eq!(shop.get(&format!("/grants/{}", text(&data["id"]))).await.ok(), expected);
    assert_eq!(inbox.requests()[1].headers["webhook-id"], text(&event["id"]));
    assert_eq!(event["sequence"], 2);
}

#[tokio::test]
async fn a_subscription_keeps_its_key_through_a_hold_and_never_returns_once_cancelled() {
    let shop = Shop::open().await;
    shop.licensed("pro").await;
    let inbox = Inbox::for_grants(&shop).await;
    shop.dodo(subscription("active", json!({}))).await;
    let key = shop.keys("bo").await.remove(0);
    shop.post("/licenses/activate", json!({ "license_key": key, "name": "laptop" })).await.ok();

    for (status, valid) in [
        ("past_due", true),
        ("on_hold", false),
        ("active", true),
        ("paused", false),
        ("active", true),
        ("cancelled", false),
        ("active", false),
    ] {
        shop.dodo(subscription(status, json!({}))).await;
        assert_eq!(shop.is_valid(&key).await, valid, "{status}");
    }

    let told = story(&inbox.wait_for(9).await).join(" ");
    assert_eq!(
        told,
        "created delivered revoked:subscription_on_hold created delivered revoked:subscription_paused \
         created delivered revoked:subscription_cancelled"
    );
    let grants = shop.grants("bo").await;
    assert_eq!(pluck(&grants[1..], "/previous_grant_id"), pluck(&grants[..2], "/id"));
    assert_eq!(grants[2]["license_key"]["activations_used"], 1);
    assert_eq!(grants[2]["external_id"], "sub_1");
    assert_eq!(shop.get(&format!("/grants/{}", text(&grants[0]["id"]))).await.ok(), grants[0]);
}

#[tokio::test]
async fn a_plan_change_revokes_first_and_keeps_a_shared_entitlements_key() {
    let shop = Shop::open().await;
    let (shared, extra) = (shop.licensed("pro").await, shop.flag("sso").await);
    shop.product("plus", &[&shared, &extra], json!({})).await;
    let inbox = Inbox::for_grants(&shop).await;
    shop.dodo(subscription("active", json!({}))).await;
    let key = shop.keys("bo").await.remove(0);

    shop.dodo(subscription("active", json!({ "product_id": "plus" }))).await;

    let told = story(&inbox.wait_for(7).await[2..]);
    assert_eq!(told, ["revoked:plan_changed", "created", "delivered", "created", "delivered"]);
    assert!(shop.keys("bo").await.contains(&key));
    assert!(shop.allows("bo", json!({ "feature_id": "sso", "product_code": "plus" })).await);
    assert!(!shop.allows("bo", json!({ "product_code": "pro" })).await);
}

#[tokio::test]
async fn a_scheduled_cancellation_lasts_to_its_date_and_a_late_undo_restores() {
    let shop = Shop::open().await;
    shop.licensed("pro").await;
    shop.dodo(subscription("cancelled", json!({ "cancel_at_next_billing_date": true }))).await;
    let key = shop.keys("bo").await.remove(0);
    shop.advance(days(29)).await;
    assert!(shop.is_valid(&key).await);

    shop.advance(days(1)).await;
    assert!(!shop.is_valid(&key).await && !shop.has_access("bo").await);
    assert_eq!(shop.revocation("bo").await, "subscription_cancelled");
    assert_eq!(shop.events("subscription.deleted").await.len(), 1);

    shop.dodo(subscription("active", json!({}))).await;
    assert!(shop.is_valid(&key).await);
}

#[tokio::test]
async fn refunds_revoke_when_they_add_up_and_restore_when_one_fails() {
    let shop = Shop::open().await;
    shop.licensed("app").await;
    shop.dodo(dodo_payment(now(), "pay_1", "ada", "app", 1)).await;

    for (event, has_access) in [
        (refund("ref_1", 4000, "succeeded"), true),
        (refund("ref_1", 4000, "succeeded"), true),
        (refund("ref_2", 900, "succeeded"), false),
        (refund("ref_2", 900, "failed"), true),
        (refund("ref_2", 900, "succeeded"), true),
    ] {
        shop.dodo(event.clone()).await;
        assert_eq!(shop.has_access("ada").await, has_access, "{event}");
    }
}

#[tokio::test]
async fn a_refund_that_comes_first_is_held_and_then_denies_its_payment() {
    let shop = Shop::open().await;
    shop.licensed("app").await;

    assert_eq!(shop.dodo(dodo_refund(now(), "pay_1")).await, "held");
    assert_eq!(shop.held().await, ["unknown_payment"]);
    shop.advance(days(400)).await;
    assert_eq!(shop.dodo(dodo_payment(now(), "pay_1", "ada", "app", 1)).await, "applied");

    assert!(shop.grants("ada").await.is_empty() && shop.held().await.is_empty());
}

#[tokio::test]
async fn disputes_revoke_until_won_and_causes_stack() {
    let shop = Shop::open().await;
    shop.licensed("app").await;
    shop.dodo(dodo_payment(now(), "pay_1", "ada", "app", 1)).await;

    for (event, has_access) in [
        (dispute("opened", "pre_dispute"), true),
        (dispute("opened", "dispute"), false),
        (dispute("won", "dispute"), true),
        (dispute("opened", "pre_arbitration"), false),
        (refund("ref_1", 4900, "succeeded"), false),
        (dispute("cancelled", "pre_arbitration"), false),
    ] {
        let event =
            with(event, json!({ "timestamp": shop.advance(MINUTE).await.to_rfc3339_micros() }));
        shop.dodo(event.clone()).await;
        assert_eq!(shop.has_access("ada").await, has_access, "{event}");
    }
    assert_eq!(pluck(&shop.grants("ada").await, "/revocation_reason"), ["dispute", "dispute"]);
}

#[tokio::test]
async fn a_refunded_year_is_made_good_by_a_monthly_plan_but_not_by_an_invoice_for_nothing() {
    let shop = Shop::open().await;
    shop.licensed("pro").await;
    let until = |day| {
        let end = now().plus(days(day)).to_rfc3339_micros();
        subscription("active", json!({ "next_billing_date": end }))
    };
    shop.dodo(until(365)).await;
    shop.dodo(renewal("pay_1", now().plus(days(365)))).await;
    let free = json!({ "data": { "total_amount": 0 } });
    shop.dodo(with(renewal("pay_free", now().plus(days(365))), free)).await;

    shop.dodo(dodo_refund(now(), "pay_1")).await;
    assert!(!shop.has_access("bo").await);

    shop.dodo(until(30)).await;
    shop.dodo(renewal("pay_2", now().plus(days(30)))).await;
    // The second month has begun, and its payment has yet to come.
    shop.dodo(until(60)).await;
    assert!(shop.has_access("bo").await);
}

#[tokio::test]
async fn one_payment_for_several_subscriptions_is_no_one_time_purchase_and_its_refund_ends_both() {
    let shop = Shop::open().await;
    shop.licensed("pro").await;
    let both = json!({ "subscription_id": null, "subscription_ids": ["sub_1", "sub_2"], "is_multi_subscription": true });
    shop.dodo(with(dodo_payment(now(), "pay_1", "bo", "pro", 1), json!({ "data": both }))).await;
    assert!(shop.grants("bo").await.is_empty());
    for id in ["sub_1", "sub_2"] {
        shop.dodo(subscription("active", json!({ "subscription_id": id }))).await;
    }
    assert_eq!(shop.keys("bo").await.len(), 2);

    shop.dodo(dodo_refund(now(), "pay_1")).await;

    assert!(shop.keys("bo").await.is_empty());
}

#[tokio::test]
async fn silence_lapses_a_subscription_and_only_a_newer_fact_restores_it() {
    let shop = Shop::open().await;
    shop.licensed("pro").await;
    let first = subscription("active", json!({}));
    shop.dodo(first.clone()).await;
    shop.advance(days(36)).await;
    shop.dodo(dodo_event("payout.success", now(), json!({}))).await;
    assert!(shop.has_access("bo").await);

    shop.advance(days(2)).await;
    assert_eq!(shop.revocation("bo").await, "subscription_expired");
    shop.dodo(first).await;
    assert!(!shop.has_access("bo").await);
    shop.dodo(subscription("active", json!({}))).await;
    assert!(shop.has_access("bo").await);
}

#[tokio::test]
async fn when_nothing_at_all_arrives_access_is_kept_for_thirty_days_more() {
    let shop = Shop::open().await;
    shop.licensed("pro").await;
    shop.dodo(subscription("active", json!({}))).await;

    shop.advance(days(38)).await;
    eventually("the suspicion", || async {
        (shop.held().await == ["provider_silent"]).then_some(())
    })
    .await;
    assert!(shop.has_access("bo").await);

    shop.advance(days(30)).await;
    assert_eq!(shop.revocation("bo").await, "subscription_expired");
    assert!(shop.held().await.is_empty());
}

#[tokio::test]
async fn only_the_fields_that_are_used_are_required() {
    let shop = Shop::open().await;
    shop.licensed("app").await;
    let data = json!({
        "payment_id": "pay_1", "customer": { "customer_id": "cus_1" }, "product_cart": [{ "product_id": "app" }],
        "metadata": { "subject_ref": "user_7", "nested": { "a": 1 } }, "new_field": [1],
    });

    assert_eq!(shop.dodo(dodo_event("payment.succeeded", now(), data)).await, "applied");
    assert_eq!(shop.dodo(json!({ "type": "credit.added" })).await, "ignored");
    assert_eq!(
        shop.dodo(subscription("active", json!({ "status": "hibernating" }))).await,
        "ignored"
    );
    assert!(shop.has_access("user_7").await && !shop.has_access("cus_1").await);
}
