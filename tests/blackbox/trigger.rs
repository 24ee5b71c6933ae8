//! `bestow trigger`.

use std::process::Command;
use std::sync::{Arc, Mutex};

use crate::harness::process::{Running, bestow, fail, succeed};
use crate::harness::*;

fn trigger(shop: &Shop, words: &str) -> Command {
    shop.command(&["trigger"].into_iter().chain(words.split(' ')).collect::<Vec<_>>())
}

async fn report(mut command: Command) -> Value {
    command.arg("--json");
    serde_json::from_str(&succeed(command).await).unwrap()
}

/// The purchase's status and reason, and how many of its grants are delivered.
fn state(report: &Value) -> String {
    let (purchase, grants) = (&report["purchase"], report["grants"].as_array().unwrap());
    let delivered = grants.iter().filter(|grant| grant["status"] == "delivered").count();
    let reason = purchase["revocation_reason"].as_str().unwrap_or("-");
    format!("{} {reason} {delivered}", text(&purchase["status"]))
}

fn period_end(report: &Value) -> Timestamp {
    Timestamp::parse(&text(&report["purchase"]["current_period_end"])).unwrap()
}

#[tokio::test]
async fn triggered_steps_continue_one_story_at_every_provider() {
    let shop = &Shop::open().await;
    let licence = shop.licensed("app").await;
    let mapped = json!({ "kind": "subscription", "provider_ids": ["price_pro", "pdt_pro"] });
    shop.product("pro", &[&licence], mapped).await;

    join_all(ProviderName::ALL.iter().map(|it| it.as_str()).map(|provider| async move {
        // Each row has a step, and the state that it leaves or the words that refuse it.
        let subscription = [
            ("renew", Err("start one with `bestow trigger subscribe`")),
            ("purchase", Err("use `bestow trigger subscribe`")),
            ("subscribe --quantity 2", Ok("active - 2")),
            ("subscribe", Err("already subscribes")),
            ("fail-renewal", Ok("past_due subscription_on_hold 0")),
            ("fail-renewal", Ok("past_due subscription_on_hold 0")),
            ("renew --quantity 3", Err("cannot change the purchase's --quantity")),
            ("renew", Ok("active - 2")),
            ("refund", Ok("canceled refund 0")),
            ("refund", Err("already refunded")),
            ("renew", Ok("active - 2")),
            ("cancel", Ok("canceled subscription_cancelled 0")),
            ("renew", Err("is cancelled")),
            ("refund", Ok("canceled subscription_cancelled 0")),
            ("dispute", Err("already refunded or disputed")),
            ("subscribe", Ok("active - 1")),
            ("dispute", Ok("canceled dispute 0")),
        ];
        let order = [
            ("refund", Err("make one with")),
            ("purchase --quantity 3", Ok("active - 3")),
            ("cancel", Err("no triggered subscription")),
            ("refund", Ok("canceled refund 0")),
            ("dispute", Err("already refunded")),
            ("purchase", Ok("active - 1")),
            ("dispute", Ok("canceled dispute 0")),
        ];
        for (product, rows) in [("pro", &subscription[..]), ("app", &order)] {
            for (step, expected) in rows {
                let mut command =
                    trigger(shop, &format!("{step} --product {product} --customer {provider}"));
                // Later steps find the provider by themselves.
                if step.starts_with("purchase") || step.starts_with("subscribe") {
                    command.args(["--provider", provider]);
                }
                match expected {
                    Ok(expected) => {
                        let report = report(command).await;
                        assert_eq!(state(&report), *expected, "{provider} {product} {step}");
                        assert_eq!(report["purchase"]["provider"], provider);
                    }
                    Err(words) => {
                        let said = fail(command).await;
                        assert!(said.contains(words), "{provider} {product} {step}: {said}");
                    }
                }
            }
        }
        assert_eq!(shop.list(&format!("/purchases?customer_id={provider}")).await.len(), 4);
    }))
    .await;

    assert_eq!(shop.held().await, [""; 0]);
}

#[tokio::test]
async fn a_triggered_renewal_refills_a_pack_and_a_failed_one_allows_no_trial() {
    let shop = &Shop::open().await;
    shop.sell_credits(json!({})).await;
    let step = |words: &str| succeed(trigger(shop, &format!("{words} --customer ada")));

    step("subscribe --product top_up").await;
    shop.spend_credits("consume", 1, 600).await.ok();
    step("renew --product top_up").await;
    assert_eq!(shop.credits("ada").await[2], 500);

    step("subscribe --product pro").await;
    step("fail-renewal --product pro").await;
    let trial = json!({ "subject_ref": "ada", "product_code": "pro" });
    shop.post("/v1/trials", trial).await.refused(409, "overdue");
}

#[tokio::test]
async fn trigger_names_what_it_cannot_sell() {
    let shop = &Shop::open().await;
    shop.product("credits", &[], json!({ "kind": "usage_pack", "units": 500 })).await;
    shop.product("app", &[], json!({ "kind": "one_time" })).await;

    for (words, cause) in [
        ("purchase --product nothing --customer ada", "no product has the id nothing"),
        ("subscribe --product app --customer ada", "app is sold once"),
        ("purchase --product credits --email ada", "--email must be an address"),
    ] {
        let said = fail(trigger(shop, words)).await;
        assert!(said.contains(cause), "{said}");
    }
    let mut signed_wrongly = trigger(shop, "purchase --product credits --customer ada");
    signed_wrongly.env("BESTOW_WEBHOOK_SECRET", "whsec_wrong");
    assert!(fail(signed_wrongly).await.contains("401"));
    assert_eq!(shop.list("/purchases").await.len(), 0);
}

#[tokio::test]
async fn a_triggered_sale_can_name_its_buyer_by_address_alone() {
    let shop = &Shop::open().await;
    let licence = shop.licensed("app").await;

    let bought = "--product app --email Guest@example.com";
    let printed = succeed(trigger(shop, &format!("purchase {bought} --name Gus"))).await;
    let key = &shop.keys("guest@example.com").await[0];
    assert!(printed.contains(&format!("{licence}  delivered  {key}")), "{printed}");
    let page = "/checkout/done?session_id=cs_test_";
    assert_eq!(printed.split_once(page).unwrap().1.trim().len(), 58);
    let purchases = shop.list("/purchases?customer_id=guest@example.com").await;
    assert_eq!(pluck(&purchases, "/customer_name"), ["Gus"]);
    let printed = succeed(trigger(shop, &format!("refund {bought}"))).await;
    assert!(printed.contains("active -> canceled (refund)"), "{printed}");
    assert!(!shop.is_valid(key).await);

    // Each provider has its own id for the buyer, and the newest sale is still the one continued.
    let mut sold = Vec::new();
    for provider in ["dodo", "stripe", "dodo"] {
        sold.push(report(trigger(shop, &format!("purchase {bought} --provider {provider}"))).await);
    }
    for sale in sold.iter().rev() {
        let refunded = report(trigger(shop, &format!("refund {bought}"))).await;
        assert_eq!(refunded["purchase"]["id"], sale["purchase"]["id"]);
        assert_eq!(state(&refunded), "canceled refund 0");
    }
}

#[tokio::test]
async fn a_triggered_subscription_outlasts_the_clock_a_restart_and_a_change_of_folder() {
    let (home, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (first, shop) = Running::dev(home.path(), &[]).await;
    shop.licensed("pro").await;
    let step = |shop: &Shop, step: &str, provider: ProviderName| {
        let sale = ["--product", "pro", "--email", "bo@example.com", "--provider"];
        let mut command = bestow(elsewhere.path(), &["trigger", step]);
        command.args(sale).arg(provider.as_str()).env("BESTOW_URL", &shop.file.url);
        command.env("BESTOW_API_KEY", shop.file.api_key.expose());
        command.env("BESTOW_WEBHOOK_SECRET", shop.file.webhook_secret(provider).expose());
        report(command)
    };
    for &provider in ProviderName::ALL {
        let subscribed = step(&shop, "subscribe", provider).await;
        let renewed = step(&shop, "renew", provider).await;
        assert_eq!(period_end(&renewed), period_end(&subscribed).plus_months(1));
        step(&shop, "fail-renewal", provider).await;
    }
    let later = shop.advance(days(400)).await;
    drop(first);
    let (_second, shop) = Running::dev(home.path(), &[]).await;

    for &provider in ProviderName::ALL {
        let renewed = step(&shop, "renew", provider).await;
        assert_eq!(state(&renewed), "active - 1");
        assert!((later.plus(days(27))..later.plus(days(32))).contains(&period_end(&renewed)));
    }
    shop.advance(days(20)).await;
    for &provider in ProviderName::ALL {
        assert_eq!(state(&step(&shop, "refund", provider).await), "canceled refund 0");
    }
    assert_eq!(shop.held().await, [""; 0]);
}

#[tokio::test]
async fn trigger_sends_a_live_stack_nothing() {
    deployed::needs_local("a stack in live mode");
    let requests = Arc::<Mutex<Vec<String>>>::default();
    let seen = Arc::clone(&requests);
    let url = serve(axum::Router::new().fallback(move |uri: axum::http::Uri| async move {
        seen.lock().unwrap().push(uri.to_string());
        axum::Json(json!({ "status": "healthy", "mode": "live" }))
    }))
    .await;
    let folder = tempfile::tempdir().unwrap();
    let words = ["trigger", "purchase", "--product", "app", "--customer", "ada", "--url", &url];
    let mut command = bestow(folder.path(), &words);
    command.env("BESTOW_API_KEY", "key").env("BESTOW_WEBHOOK_SECRET", "whsec_secret");

    assert!(fail(command).await.contains("not a stack in test mode"));
    assert_eq!(*requests.lock().unwrap(), ["/health"]);
}
