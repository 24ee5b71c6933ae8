//! Use against each limit, in the buyer's portal and in the console.

use crate::harness::*;
use crate::overrides::{check, shop_with_plans, spend};
use crate::pages::Browser;

const ACCOUNT: &str = "/portal/account";

async fn signed_in_as(shop: &Shop, customer: &str) -> Browser {
    let link = shop.post(&format!("/customers/{customer}/portal-link"), json!({})).await.ok();
    Browser::following(shop, &text(&link["url"])).await
}

#[track_caller]
fn assert_shows(page: &str, parts: &[&str]) {
    for part in parts {
        assert!(page.contains(part), "{part:?} is not in {page}");
    }
}

#[tokio::test]
async fn a_buyer_sees_their_usage_and_what_their_plan_gives() {
    let shop = shop_with_plans().await;
    let ada = signed_in_as(&shop, "ada").await;
    spend(&shop, "ada", 90).await;
    let resets_at = text(&check(&shop, "ada", "credits").await["resets_at"]);

    let free = ada.page(ACCOUNT).await;
    assert_shows(&free, &["90 of 100 used", r#"max="100" value="90""#, "0 of 3 used", &resets_at]);
    assert!(!free.contains("Nothing here yet"));

    shop.post("/v1/trials", json!({ "subject_ref": "ada", "product_code": "pro" })).await.ok();
    assert_shows(&ada.page(ACCOUNT).await, &["Up to 50, on trial until"]);

    shop.buy("1", "ada", "ada@example.com", "pro").await;
    let has_ended = || async { (shop.live_grants("ada").await.len() == 3).then_some(()) };
    eventually("the trial to end", has_ended).await;
    let unlimited = json!({ "set": "unlimited", "note": "Hard bargainer" });
    shop.put("/customers/ada/overrides/projects", unlimited).await.ok();
    let paid = ada.page(ACCOUNT).await;
    assert_shows(&paid, &["of 1,000 used", "Unlimited", "Up to 50", "1,000 a month"]);
    assert!(!paid.contains("Hard bargainer") && !paid.contains("ended"));
}

#[tokio::test]
async fn an_address_sees_the_usage_only_of_the_customer_whose_id_it_is() {
    let shop = shop_with_plans().await;
    shop.patch("/settings", json!({ "send_receipts": false })).await.ok();
    shop.buy("1", "ada@example.com", "Ada@Example.com", "pro").await;
    shop.buy("2", "ada@example.com", "eve@example.com", "pro").await;
    shop.buy("3", "bo", "eve@example.com", "pro").await;
    spend(&shop, "ada@example.com", 77).await;

    let ada = Browser::by_mail(&shop, "ada@example.com").await.page(ACCOUNT).await;
    let eve = Browser::by_mail(&shop, "eve@example.com").await.page(ACCOUNT).await;
    let checkout = text(&shop.open_page("/checkout/done?session_id=cs_2").await.ok());

    assert_shows(&ada, &["77 of 2,000 used"]);
    for page in [eve, checkout] {
        assert_shows(&page, &["Up to 50", "1,000 a month"]);
        assert!(!page.contains("<meter") && !page.contains(" used"), "{page}");
    }
}

#[tokio::test]
async fn a_receipt_lists_limits_and_allowances_with_the_flags() {
    let shop = shop_with_plans().await;
    shop.buy("1", "ada", "ada@example.com", "pro").await;

    let receipt = shop.sent_mail().await.remove(0).text;

    let list = receipt.lines().find(|line| line.starts_with("It includes")).unwrap();
    assert_shows(list, &["limit", "allowance", "feature_flag"]);
}

#[tokio::test]
async fn the_console_shows_usage_the_default_product_and_trials_and_edits_overrides() {
    let shop = shop_with_plans().await;
    let admin = Browser::signed_in(&shop, shop.file.api_key.expose()).await;
    let page = "/console/customer?id=a%2Fb";
    join_all((0..8).map(|_| spend(&shop, "a/b", 5))).await;
    assert_shows(&admin.page(page).await, &["On the default product", "40 of 100 used"]);

    shop.post("/v1/trials", json!({ "subject_ref": "a/b", "product_code": "pro" })).await.ok();
    let token = admin.get(page).await.form_token();
    let ids = [("id", "a/b"), ("feature", "projects"), ("token", &token)];
    let change =
        [("change", "add"), ("value", "5"), ("expires_at", "2999-01-01T09:00"), ("note", "<b>")];
    let set = [&ids[..], &change].concat();
    assert_eq!(admin.submit("/console/do/set-override", &set).await.status, 303);
    let shown = admin.page(page).await;
    assert_shows(
        &shown,
        &["Trial until", "0 of 55 used", "5 more", "2999-01-01 09:00", "&lt;b&gt;"],
    );
    assert!(!shown.contains("On the default product"));

    assert_eq!(admin.submit("/console/do/delete-override", &ids).await.status, 303);
    assert_eq!(check(&shop, "a/b", "projects").await["limit"], 50);
}
