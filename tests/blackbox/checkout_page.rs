//! The page after checkout.

use crate::files::upload;
use crate::harness::stripe::{Layout, LineKind, altered, event, subscription_checkout};
use crate::harness::*;

async fn done(shop: &Shop, id: &str) -> String {
    text(&shop.open_page(&format!("/checkout/done?session_id=cs_{id}")).await.ok())
}

#[tokio::test]
async fn the_page_waits_then_shows_the_key_and_download_until_the_refund() {
    let shop = Shop::open().await;
    let key = shop.entitlement("license_key", json!({ "activation_message": "Paste it." })).await;
    let files = shop.entitlement("digital_files", json!({ "digital_file_ids": [] })).await;
    upload(&shop, &files, "app.zip", "the app").await.ok();
    shop.product("app", &[&key, &files], json!({})).await;
    let waiting = done(&shop, "1").await;
    assert!(waiting.contains("Waiting") && waiting.contains(r#"http-equiv="refresh""#));

    let unpaid = json!({ "payment_status": "unpaid" });
    let checkout = stripe_checkout(now(), "1", "ada", "app");
    shop.stripe(altered(checkout.clone(), unpaid)).await;
    assert!(done(&shop, "1").await.contains("Payment pending"));
    let paid = "checkout.session.async_payment_succeeded";
    shop.stripe(event(paid, now(), &checkout["data"]["object"])).await;

    let reply = shop.open_page("/checkout/done?session_id=cs_1").await;
    assert_eq!(reply.headers["cache-control"], "no-store");
    assert_eq!(reply.headers["referrer-policy"], "no-referrer");
    assert!(!reply.headers.contains_key("set-cookie"));
    let (ready, grants) = (text(&reply.ok()), shop.live_grants("ada").await);
    let key = grants.iter().find_map(|grant| grant["license_key"]["key"].as_str()).unwrap();
    assert!(ready.contains(key) && ready.contains("Paste it.") && !ready.contains("refresh"));
    let download = links(&ready, "/download").remove(0);
    let file = shop.open_page(&download).await.headers["location"].to_str().unwrap().to_owned();
    assert!(file.contains("app.zip"), "{file}");

    shop.stripe(stripe_refund(now(), "1")).await;
    let ended = done(&shop, "1").await;
    assert!(ended.contains("has ended") && ended.contains("refunded") && !ended.contains(key));
    assert_eq!(shop.open_page(&download).await.status, 404);
}

#[tokio::test]
async fn a_checkout_in_anothers_name_shows_nothing_of_theirs() {
    let shop = Shop::open().await;
    let files = shop.entitlement("digital_files", json!({ "digital_file_ids": [] })).await;
    upload(&shop, &files, "book.pdf", "the book").await.ok();
    let key = shop.licensed("cheap").await;
    shop.product("dear", &[&key, &files], json!({})).await;
    shop.product("sample", &[&files], json!({})).await;
    shop.buy("own", "ada", "ada@example.com", "dear").await;
    let own = done(&shop, "own").await;
    let grants = shop.live_grants("ada").await;
    let key = grants.iter().find_map(|grant| grant["license_key"]["key"].as_str()).unwrap();
    assert!(own.contains(key));

    shop.buy("by_id", "ada", "eve@example.com", "cheap").await;
    shop.buy("by_address", "eve", "ada@example.com", "sample").await;

    for page in [done(&shop, "by_id").await, done(&shop, "by_address").await] {
        assert!(page.contains("is ready") && !page.contains(key) && !page.contains("dear"));
    }
    let eves = links(&done(&shop, "by_address").await, "/download").remove(0);
    let adas = links(&own, "/download").remove(0);
    let crossed =
        format!("{}?{}", eves.split('?').next().unwrap(), adas.split('?').nth(1).unwrap());
    assert_eq!(shop.open_page(&crossed).await.status, 404);
    // Only a checkout's id opens a purchase. The others are on invoices and in dashboards.
    for id in ["pi_own", &text(&shop.list("/purchases").await[2]["id"])] {
        let page = text(&shop.open_page(&format!("/checkout/done?session_id={id}")).await.ok());
        assert!(page.contains("Waiting") && !page.contains(key));
    }
}

#[tokio::test]
async fn after_an_hour_the_page_and_its_downloads_lead_to_the_sign_in_form() {
    let shop = Shop::open().await;
    let files = shop.entitlement("digital_files", json!({ "digital_file_ids": [] })).await;
    upload(&shop, &files, "book.pdf", "the book").await.ok();
    shop.product("book", &[&files], json!({})).await;
    shop.buy("1", "ada", "ada@example.com", "book").await;
    let receipt = shop.sent_mail().await.remove(0).link("/checkout/purchase/");

    shop.advance(MINUTE * 59).await;
    let download = links(&done(&shop, "1").await, "/download").remove(0);
    shop.advance(MINUTE).await;

    let leads_to_form = async |path: &str| {
        let reply = shop.open_page(path).await;
        let form = shop.open_page(reply.headers["location"].to_str().unwrap()).await;
        assert!(text(&form.ok()).contains(r#"name="email""#), "{path}");
    };
    leads_to_form("/checkout/done?session_id=cs_1").await;
    leads_to_form(&download).await;
    assert!(text(&shop.open_page(&receipt).await.ok()).contains("book.pdf"));
    shop.advance(days(3)).await;
    leads_to_form(&receipt).await;
}

#[tokio::test]
async fn a_subscriptions_page_has_the_one_time_items_that_were_billed_with_it() {
    let shop = Shop::open().await;
    shop.sell_plans_and_pack().await;
    let lines = [(LineKind::Period, "pro"), (LineKind::OneTime, "pack")]
        .map(|(kind, plan)| Layout::New.line(kind, plan, 1, 1_000));
    let subscription = Layout::New.subscription("1", "pro", "active", now().plus(days(30)));

    shop.stripe(event("checkout.session.completed", now(), &subscription_checkout("1", "ada")))
        .await;
    shop.stripe(event("customer.subscription.created", now(), &subscription)).await;
    shop.pay_invoice(&Layout::New.bill("1", "1", "subscription_create", &lines)).await;

    let page = done(&shop, "1").await;
    assert!(page.contains(&shop.keys("ada").await[0]), "{page}");
    assert!(page.contains("follows your subscription") && page.contains("<bdi>pack</bdi>"));
}

#[tokio::test]
async fn pages_carry_the_sellers_branding_and_bad_branding_is_refused_by_name() {
    let shop = Shop::open().await;
    for (field, value) in [
        ("seller_name", "Two\nlines"),
        ("support_email", "help"),
        ("logo_url", "http://example.com/logo.png"),
        ("accent_color", "red;}"),
        ("billing_portal_url", "javascript:alert(1)"),
    ] {
        shop.patch("/settings", json!({ field: value })).await.refused(422, field);
    }
    let branding = json!({
        "seller_name": "Ink & Co", "support_email": "help@example.com", "accent_color": "#FD0",
        "logo_url": "https://cdn.example.com/logo.png",
    });
    assert_eq!(shop.patch("/settings", branding).await.ok()["accent_color"], "#ffdd00");

    let reply = shop.open_page("/portal").await;
    let policy = reply.headers["content-security-policy"].to_str().unwrap().to_owned();
    assert!(policy.ends_with("img-src data: https://cdn.example.com"), "{policy}");
    let page = text(&reply.ok());
    assert!(page.contains("Ink &amp; Co") && page.contains("mailto:help@example.com"));
    let styles = text(&shop.open_page(&links(&page, "/accent/")[0]).await.ok());
    assert!(styles.contains("--accent: #ffdd00; --on-accent: #000000"));
}
