//! The receipt, and the contact in grant events.

use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use bestow::stack::StackFile;

use crate::harness::process::{Running, bestow};
use crate::harness::stripe::{Layout, altered, event, subscription_checkout};
use crate::harness::*;
use crate::pages::Browser;

const ADA: &str = "ada@example.com";

#[tokio::test]
async fn a_purchase_gets_one_receipt_with_its_key_instructions_and_way_back() {
    let shop = Shop::open().await;
    let branding = json!({ "seller_name": "Ink & Co", "support_email": "help@example.com", "accent_color": "#ffdd00" });
    shop.patch("/settings", branding).await.ok();
    let key = shop.entitlement("license_key", json!({ "activation_message": "Paste it." })).await;
    shop.product("app", &[&key], json!({ "name": "Inkwell" })).await;

    join_all((0..3).map(|_| shop.buy("1", "ada", ADA, "app"))).await;

    let [mail] = &shop.sent_mail().await[..] else { panic!("not one mail") };
    let key = shop.keys("ada").await.remove(0);
    assert_eq!((&*mail.to, &*mail.subject), (ADA, "Your purchase: Inkwell"));
    for part in [&key, "Paste it.", "help@example.com", &format!("{}/portal", shop.file.url)] {
        assert!(mail.text.contains(part) && mail.html.contains(part), "{part}: {mail:?}");
    }
    assert!(mail.html.contains("Ink &amp; Co") && mail.html.contains("#ffdd00"));
    assert!(text(&shop.open_page(&mail.link("/checkout/purchase/")).await.ok()).contains(&key));
    assert_eq!(shop.list("/purchases").await[0]["receipt"]["status"], "sent");
    let grant = shop.events("entitlement_grant.delivered").await.remove(0);
    assert_eq!((&grant["customer_email"], &grant["customer_name"]), (&json!(ADA), &json!("Ada")));
}

#[tokio::test]
async fn a_buyers_name_stays_text_in_pages_and_mail() {
    let shop = Shop::open().await;
    shop.licensed("app").await;
    let details = json!({ "email": ADA, "name": "<a href=\"//x\">Eve</a>\r\nBcc: bo@example.com" });
    let checkout = stripe_checkout(now(), "1", "ada", "app");

    shop.stripe(altered(checkout, json!({ "customer_details": details }))).await;

    let mail = shop.sent_mail().await.remove(0);
    let page = text(&shop.open_page("/checkout/done?session_id=cs_1").await.ok());
    for html in [&mail.html, &page] {
        assert!(html.contains("&lt;a href=&quot;//x&quot;&gt;Eve") && !html.contains("Eve</a>"));
    }
    assert!(mail.text.starts_with("Hello <a href=\"//x\">Eve</a> Bcc: bo@example.com,\n"));
    assert!(!mail.subject.contains("Eve"));
}

#[tokio::test]
async fn only_a_new_sale_gets_a_receipt_and_only_while_they_are_on() {
    deployed::needs_local("one cache of the settings");
    let shop = Shop::open().await;
    shop.sell_plans_and_pack().await;
    let contact = json!({ "customer_email": ADA, "customer_details": { "email": ADA } });
    let subscription =
        |id, status| Layout::New.subscription(id, "pro", status, now().plus(days(30)));
    let renew = async |id: &str, owner| {
        let invoice = Layout::New.invoice(id, owner, "pro", Some(now().plus(days(60))));
        shop.pay_invoice(&with(invoice, contact.clone())).await;
    };
    let checkout = with(subscription_checkout("new", "ada"), contact.clone());
    shop.stripe(event("customer.subscription.created", now(), &subscription("new", "active")))
        .await;
    shop.stripe(event("checkout.session.completed", now(), &checkout)).await;
    assert!(shop.sent_mail().await[0].text.contains("follows your subscription"));

    renew("2", "new").await;
    shop.stripe(event("customer.subscription.updated", now(), &subscription("old", "active")))
        .await;
    renew("3", "old").await;
    shop.gift(ADA, "basic").await;
    let import = json!({ "key": "OLD-KEY-0001", "customer_id": ADA, "product_id": "basic" });
    shop.post("/license_keys", import).await.ok();
    shop.post("/products/pro/resync", json!({})).await.ok();
    shop.patch("/settings", json!({ "send_receipts": false })).await.ok();
    shop.buy("off", "bo", "bo@example.com", "pack").await;
    shop.patch("/settings", json!({ "send_receipts": true })).await.ok();
    shop.buy("off", "bo", "bo@example.com", "pack").await;

    assert!(shop.has_access("cus_old").await && shop.has_access("bo").await);
    assert_eq!(shop.sent_mail().await.len(), 1);
}

#[tokio::test]
async fn ten_keys_are_linked_to_and_not_listed() {
    let shop = Shop::open().await;
    shop.licensed("app").await;

    shop.dodo(dodo_payment(now(), "pay_1", "ada", "app", 40)).await;

    let mail = eventually("the receipt", || async { shop.mail().await.pop() }).await;
    let page = text(&shop.open_page(&mail.link("/checkout/purchase/")).await.ok());
    let keys = shop.keys("ada").await;
    assert_eq!(keys.len(), 40);
    assert!(keys.iter().all(|key| page.contains(key) && !mail.text.contains(key)));
}

#[tokio::test]
async fn the_merchant_sends_it_again_to_a_corrected_address_which_ends_the_first_link() {
    let shop = Shop::open().await;
    shop.licensed("app").await;
    shop.buy("1", "ada", "typo@example.com", "app").await;
    let first = shop.sent_mail().await.remove(0).link("/checkout/purchase/");
    let id = text(&shop.list("/purchases").await[0]["id"]);
    let path = format!("/purchases/{id}/receipt");

    shop.post(&path, json!({ "email": "ada" })).await.refused(422, "email");
    shop.post(&path, json!({})).await.ok();
    assert_eq!(shop.sent_mail().await.len(), 2);
    let console = Browser::signed_in(&shop, shop.file.api_key.expose()).await;
    let token = console.get("/console/customer?id=ada").await.form_token();
    let fields = [("id", &*id), ("email", ADA), ("token", &token)];
    assert_eq!(console.submit("/console/do/send-receipt", &fields).await.status, 303);

    assert_eq!(shop.sent_mail().await[2].to, ADA);
    assert_eq!(shop.open_page(&first).await.status, 303);
    assert_eq!(pluck(&shop.list(&format!("/search?query={ADA}")).await, "/id"), [&*id]);
    shop.stripe(stripe_refund(now(), "1")).await;
    shop.post(&path, json!({})).await.refused(409, "no access");
}

#[tokio::test]
async fn caught_mail_is_for_admins_only_and_outlasts_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let (running, shop) = Running::dev(folder.path(), &[]).await;
    shop.licensed("app").await;
    shop.dodo(dodo_payment(now(), "pay_1", "ada", "app", 1)).await;
    eventually("the receipt", || async { shop.mail().await.pop() }).await;
    drop(running);

    let (_running, shop) = Running::dev(folder.path(), &[]).await;

    let (key, reader) = (shop.keys("ada").await.remove(0), shop.api_key("read").await.1);
    let list = || shop.anonymous(Method::GET, "/_dev/mail");
    assert_eq!(Reply::of(list()).await.status, 401);
    assert_eq!(Reply::of(list().bearer_auth(&reader)).await.status, 403);
    assert!(!Browser::signed_in(&shop, &reader).await.page("/console/mail").await.contains(&key));
    let admin = Browser::signed_in(&shop, shop.file.api_key.expose()).await;
    let page = admin.page("/console/mail").await;
    assert!(
        page.contains(&key) && admin.page(&links(&page, "/console/mail/")[0]).await.contains(&key)
    );
}

#[tokio::test]
async fn a_failed_mail_blocks_nothing_and_is_retried_then_raised_without_the_address() {
    deployed::needs_local("a stack of its own");
    let (status, requests) = (Arc::new(Mutex::new(503)), Arc::new(Mutex::new(Vec::new())));
    let state = (Arc::clone(&status), Arc::clone(&requests));
    let send = move |headers: HeaderMap, body: String| async move {
        let status = StatusCode::from_u16(*state.0.lock().unwrap()).unwrap();
        state.1.lock().unwrap().push((headers, body.parse::<Value>().unwrap()));
        let message = format!("Email address is not verified: {}", ADA.to_uppercase());
        (
            status,
            [("x-amzn-errortype", "MessageRejected:")],
            json!({ "message": message }).to_string(),
        )
    };
    let ses = serve(axum::Router::new().route("/v2/email/outbound-emails", post(send))).await;
    let folder = tempfile::tempdir().unwrap();
    let mut command = bestow(folder.path(), &["dev", "--port", "0"]);
    command.env("BESTOW_SES_BASE", ses);
    let running = Running::start(command);
    running.line_with("ready at").await;
    let shop = Shop::at(StackFile::read(&folder.path().join(".bestow")).unwrap());
    shop.patch("/settings", json!({ "seller_name": "Tinte & Söhne" })).await.ok();
    shop.licensed("app").await;
    let purchase = async || shop.list("/purchases").await.remove(0);

    shop.buy("1", "ada", ADA, "app").await;
    running.line_with("a mail was not accepted").await;
    assert!(shop.has_access("ada").await && shop.held().await.is_empty());

    *status.lock().unwrap() = 400;
    shop.advance(MINUTE * 2).await;
    let raised = || async { purchase().await["attention"]["message"].as_str().map(str::to_owned) };
    let message = eventually("attention", raised).await;
    assert!(message.contains("MessageRejected Email address is not verified"), "{message}");
    assert!(!message.to_lowercase().contains(ADA));
    assert_eq!(shop.stripe(stripe_checkout(now(), "1", "ada", "app")).await, "applied");

    *status.lock().unwrap() = 200;
    shop.advance(HOUR).await;
    eventually("the receipt", || async { shop.held().await.is_empty().then_some(()) }).await;
    assert_eq!(purchase().await["receipt"]["status"], "sent");
    let requests = requests.lock().unwrap();
    let [_, _, (headers, body)] = &requests[..] else { panic!("{} attempts", requests.len()) };
    assert!(headers["authorization"].to_str().unwrap().contains("/us-east-1/ses/aws4_request"));
    assert_eq!(
        body["FromEmailAddress"],
        "=?UTF-8?B?VGludGUgJiBTw7ZobmU=?= <shop@bestow.localhost>"
    );
}
