//! Keys that go on working after their subscription.

use crate::harness::stripe::{Layout, event};
use crate::harness::*;
use crate::pages::Browser;

async fn shop() -> Shop {
    let shop = Shop::open().await;
    let licence = shop.entitlement("license_key", json!({ "perpetual_fallback": true })).await;
    shop.product("pro", &[&licence], json!({ "provider_ids": ["price_pro"] })).await;
    shop
}

#[tokio::test]
async fn a_paid_stripe_subscriptions_key_outlives_it_until_a_refund() {
    let (shop, end) = (shop().await, now().plus(days(30)));
    let subscription = |status| {
        let buyer = json!({ "metadata": { "subject_ref": "ada" } });
        with(Layout::Old.subscription("1", "pro", status, end), buyer)
    };
    shop.stripe(event("customer.subscription.created", now(), &subscription("active"))).await;
    shop.pay_invoice(&Layout::Old.invoice("1", "1", "pro", Some(end))).await;
    let app = shop.app_of("ada").await;
    shop.stripe(event("customer.subscription.deleted", now(), &subscription("canceled"))).await;
    shop.advance(days(90)).await;

    let machine = app.machine("a").await;

    let (answer, until) = (app.validate(machine.clone()).await, end.to_rfc3339_seconds());
    assert_eq!((&answer["code"], &answer["updates_until"]), (&json!("valid"), &json!(until)));
    assert_eq!(app.claims(machine.clone()).await["updates_until"], until);
    assert_eq!(shop.list("/license_keys?status=active").await[0]["updates_until"], until);
    assert!(!shop.has_access("ada").await);
    let console = Browser::signed_in(&shop, shop.file.api_key.expose()).await;
    assert!(console.page("/console/customer?id=ada").await.contains("the key still works"));

    shop.stripe(stripe_refund(now(), "1")).await;
    assert_eq!(app.code(machine).await, "revoked");
    assert_eq!(shop.list("/license_keys").await[0]["status"], "disabled");
}

#[tokio::test]
async fn dodos_trial_earns_none_and_its_paid_key_outlives_an_erasure() {
    let (shop, began) = (shop().await, now());
    let subscribe_and_cancel = async |customer: &str, amount: u32| {
        let id = format!("sub_{amount}");
        let data = json!({ "product_cart": null, "subscription_id": id, "total_amount": amount });
        let payment = dodo_payment(began, &format!("pay_{amount}"), customer, "", 1);
        shop.dodo(dodo_subscription(began, &id, customer, "pro", "active")).await;
        shop.dodo(with(payment, json!({ "data": data }))).await;
        let app = shop.app_of(customer).await;
        shop.dodo(dodo_subscription(began, &id, customer, "pro", "cancelled")).await;
        app
    };

    assert_eq!(subscribe_and_cancel("bo", 0).await.code(json!({})).await, "expired");
    let app = subscribe_and_cancel("lovelace", 4900).await;
    app.call("activate", json!({ "name": "lovelace's laptop" })).await.ok();
    assert_eq!(shop.delete("/customers/lovelace").await.ok()["is_complete"], true);

    let until = began.plus(days(30)).to_rfc3339_seconds();
    assert_eq!(app.validate(json!({})).await["updates_until"], until);
    for item in shop.scan(None).await {
        assert!(!item.to_string().contains("lovelace"), "{item}");
    }
}

#[tokio::test]
async fn more_fallback_keys_than_fit_a_transaction_follow_a_transfer() {
    let (shop, began) = (shop().await, now());
    let seats = |status| {
        let event = dodo_subscription(began, "sub_1", "acme", "pro", status);
        with(event, json!({ "data": { "quantity": 40 } }))
    };
    let data = json!({ "data": { "product_cart": null, "subscription_id": "sub_1" } });
    let has_all = async |customer: &str| {
        let keys = shop.list(&format!("/license_keys?customer_id={customer}&status=active")).await;
        (keys.iter().filter(|key| key["updates_until"].is_string()).count() == 40).then_some(())
    };
    shop.dodo(seats("cancelled")).await;
    shop.dodo(with(dodo_payment(began, "pay_1", "acme", "", 1), data)).await;
    eventually("the keys", || has_all("acme")).await;
    let purchase = text(&shop.list("/purchases").await[0]["id"]);

    shop.post(&format!("/purchases/{purchase}/transfer"), json!({ "customer_id": "bo" }))
        .await
        .ok();

    eventually("the transfer", || has_all("bo")).await;
    assert_eq!(shop.list("/license_keys").await.len(), 40);
}
