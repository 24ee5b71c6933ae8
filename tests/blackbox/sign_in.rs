//! Coming back by a mailed link.

use bestow_domain::sessions::MAX_SIGN_IN_MAILS;

use crate::harness::process::succeed;
use crate::harness::*;
use crate::pages::Browser;

const ADA: &str = "ada@example.com";

/// With receipts off, so that all mail is sign-in links.
async fn shop_with_a_sale() -> Shop {
    let shop = Shop::open().await;
    shop.patch("/settings", json!({ "send_receipts": false })).await.ok();
    shop.licensed("app").await;
    shop.buy("1", "ada", "Ada@Example.com", "app").await;
    shop
}

#[tokio::test]
async fn every_address_gets_the_same_answer_and_only_a_buyer_a_link_that_works_once() {
    let shop = shop_with_a_sale().await;

    let (buyer, stranger) =
        (shop.ask_for_link(" ADA@example.COM").await, shop.ask_for_link("bo@example.com").await);

    assert_eq!((buyer.status, &buyer.body), (200, &stranger.body));
    let [mail] = &shop.sent_mail().await[..] else { panic!("not one mail") };
    assert_eq!(mail.to, "Ada@Example.com");
    let link = mail.link("/portal/sign-in/");
    for _ in 0..2 {
        let opened = shop.open_page(&link).await;
        assert!(
            !opened.headers.contains_key("set-cookie") && text(&opened.ok()).contains("<button")
        );
    }
    let spend = || shop.anonymous(Method::POST, &link);
    assert_eq!(Reply::of(spend().header("sec-fetch-site", "cross-site")).await.status, 403);
    let replies = join_all((0..4).map(|_| Reply::of(spend()))).await;
    let mut statuses: Vec<_> = replies.iter().map(|reply| reply.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [303, 401, 401, 401]);
    assert!(text(&shop.open_page(&link).await.body).contains(r#"name="email""#));
    assert_eq!(shop.ask_for_link("ada@example.com, bo@example.com").await.status, 400);
}

#[tokio::test]
async fn an_address_shows_its_own_purchases_and_none_of_the_id_that_it_named() {
    let shop = shop_with_a_sale().await;
    shop.dodo(with(
        dodo_payment(now(), "pay_1", "another_id", "app", 1),
        json!({ "data": { "customer": { "email": ADA } } }),
    ))
    .await;
    shop.buy("2", "ada", "eve@example.com", "app").await;
    let (keys, dodo_key) = (shop.keys("ada").await, shop.keys("another_id").await.remove(0));
    let activation = json!({ "license_key": keys[0], "name": "laptop" });
    let instance = text(&shop.post("/licenses/activate", activation).await.ok()["id"]);

    let (ada, eve) =
        (Browser::by_mail(&shop, ADA).await, Browser::by_mail(&shop, "eve@example.com").await);

    let shows = |page: String| [&keys[0], &dodo_key, &keys[1]].map(|key| page.contains(key));
    assert_eq!(shows(ada.page("/portal/account").await), [true, true, false]);
    assert_eq!(shows(eve.page("/portal/account").await), [false, false, true]);
    assert_eq!(ada.get("/portal").await.headers["location"], "/portal/account");
    let adas = text(&shop.list("/purchases?customer_id=ada").await[1]["id"]);
    assert_eq!(shows(eve.page(&format!("/portal/account?purchase={adas}")).await), [false; 3]);
    let grant = text(&shop.grants("ada").await[0]["id"]);
    for (browser, status) in [(&eve, 404), (&ada, 303)] {
        let token = browser.get("/portal/account").await.form_token();
        let fields = [("grant", &*grant), ("instance", &instance), ("token", &token)];
        assert_eq!(browser.submit("/portal/free", &fields).await.status, status);
        // An address cannot approve an agent for the customer whom its checkout named.
        let fields = [("req", "areq_1"), ("decision", "approve"), ("token", &token)];
        assert_eq!(browser.submit("/consent", &fields).await.status, 401);
    }

    shop.post(&format!("/purchases/{adas}/transfer"), json!({ "customer_id": "bo" })).await.ok();
    assert_eq!(shows(ada.page("/portal/account").await), [false, true, false]);
}

#[tokio::test]
async fn many_purchases_and_many_keys_are_paged() {
    let shop = shop_with_a_sale().await;
    for index in 0..11 {
        let quantity = if index == 10 { 26 } else { 1 };
        shop.dodo(dodo_payment(now(), &format!("pay_{index}"), "ada", "app", quantity)).await;
    }
    let all = || async { Some(shop.keys("ada").await).filter(|keys| keys.len() == 37) };
    let keys = eventually("every key", all).await;
    let ada = Browser::by_mail(&shop, ADA).await;

    let mut pages = ada.page("/portal/account").await;
    for link in links(&pages, "/portal/account?") {
        pages += &ada.page(&link).await;
    }

    assert!(keys.iter().all(|key| pages.matches(key).count() == 1));
}

#[tokio::test]
async fn links_expire_and_are_limited_for_each_address_and_overall() {
    let shop = shop_with_a_sale().await;
    let ask = async || {
        shop.ask_for_link(ADA).await.ok();
        shop.sent_mail().await.len()
    };

    let mut sent = Vec::new();
    for _ in 0..6 {
        sent.push(ask().await);
    }
    assert_eq!(sent, [1, 2, 3, 4, 5, 5]);
    let link = shop.mail().await[0].link("/portal/sign-in/");
    shop.advance(MINUTE * 30).await;
    assert_eq!(Reply::of(shop.anonymous(Method::POST, &link)).await.status, 401);

    // To the start of an hour, so that all that follows is counted in one.
    let into_hour = shop.advance(HOUR).await.seconds().unsigned_abs() % HOUR.as_secs();
    let now = shop.advance(HOUR - std::time::Duration::from_secs(into_hour)).await;
    assert_eq!(ask().await, 6);
    let hour = format!("sign_in_mails#{}", now.seconds() / 3_600);
    let items = shop.scan(None).await;
    let mut counter = items.into_iter().find(|it| text(&it["pk"]["S"]).ends_with(&hour)).unwrap();
    counter["used"]["N"] = MAX_SIGN_IN_MAILS.to_string().into();
    shop.put_item(counter).await;
    shop.ask_for_link(ADA).await.ok();
    eventually("the limit to be raised", || async {
        shop.advance(MINUTE * 4).await;
        (shop.held().await == ["mail_failed"]).then_some(())
    })
    .await;
    assert_eq!(shop.mail().await.len(), 6);
}

#[tokio::test]
async fn erasure_removes_the_address() {
    let shop = shop_with_a_sale().await;
    let ada = Browser::by_mail(&shop, ADA).await;
    let key = shop.keys("ada").await.remove(0);

    shop.delete("/customers/ada").await.ok();

    assert!(!ada.page("/portal/account").await.contains(&key));
    shop.ask_for_link(ADA).await.ok();
    assert_eq!(shop.sent_mail().await.len(), 1);
    let items = json!(shop.scan(None).await).to_string().to_lowercase();
    assert!(!items.contains(ADA) && !items.contains("address_entry"));
}

#[tokio::test]
async fn purchases_that_the_release_stored_are_found_by_address_and_get_no_receipt() {
    let shop = Shop::open().await;
    deployed::needs_local("the test clock");
    let lines = include_str!("../released/items.jsonl").lines();
    let is_of_purchase = |item: &Value| text(&item["pk"]["S"]).starts_with("purchase#");
    let items: Vec<Value> =
        lines.map(|line| line.parse().unwrap()).filter(is_of_purchase).collect();
    let mut addresses = std::collections::BTreeSet::new();
    for item in items {
        let doc: Value = text(&item["doc"]["S"]).parse().unwrap();
        let email = doc["facts"]["contact"][1]["email"].as_str();
        // The sample has only some of the seats, so only a purchase without any is whole.
        if item["kind"]["S"] == "purchase" && doc["transferred_to"].is_null() && email.is_some() {
            addresses.extend(email.map(str::to_owned));
            let mut doc = doc.clone();
            doc.as_object_mut().unwrap().retain(|name, _| name != "seat_edits" && name != "due");
            let mut item = with(item, json!({ "doc": { "S": doc.to_string() } }));
            item.as_object_mut()
                .unwrap()
                .retain(|name, _| !name.starts_with("due") && name != "wake");
            shop.put_item(item).await;
        }
    }
    let marker = json!({ "Key": { "pk": { "S": "migrations" }, "sk": { "S": "#" } } });
    shop.dynamodb("DeleteItem", marker).await.ok();

    // The sweep starts it, as on AWS.
    shop.advance(std::time::Duration::ZERO).await;
    let is_listed = |item: &Value| item["kind"]["S"] == "address_entry";
    eventually("the migration", || async { shop.scan(None).await.into_iter().find(is_listed) })
        .await;

    assert!(!addresses.is_empty());
    for address in &addresses {
        let page =
            Browser::by_mail(&shop, &address.to_uppercase()).await.page("/portal/account").await;
        assert!(page.contains(address) && page.contains(r#"class="purchase""#), "{page}");
    }
    assert!(shop.sent_mail().await.iter().all(|mail| mail.subject.starts_with("Sign in")));
}

#[tokio::test]
async fn the_portal_shows_a_key_on_fallback_and_when_each_machine_was_last_seen() {
    let shop = Shop::open().await;
    let licence = shop.entitlement("license_key", json!({ "perpetual_fallback": true })).await;
    shop.product("app", &[&licence], json!({})).await;
    let trigger = async |step| {
        succeed(shop.command(&["trigger", step, "--product", "app", "--customer", "ada"])).await
    };
    trigger("subscribe").await;
    let key = shop.keys("ada").await.remove(0);
    let machine = json!({ "license_key": key, "fingerprint": "board" });
    shop.post("/licenses/activate", with(machine.clone(), json!({ "name": "laptop" }))).await.ok();
    let seen = shop.advance(days(3)).await.to_rfc3339_seconds();
    shop.post("/licenses/validate", machine).await.ok();
    trigger("cancel").await;
    shop.advance(days(40)).await;
    shop.revocation("ada").await;

    let address = text(&shop.list("/purchases").await[0]["customer_email"]);
    let page = Browser::by_mail(&shop, &address).await.page("/portal/account").await;

    assert!(page.contains(&key) && page.contains("still works"), "{page}");
    let (day, _) = seen.split_once('T').unwrap();
    assert!(page.contains(&format!(r#"Last seen <time datetime="{day}"#)), "{page}");
}
