//! Nothing half-writes, overwrites or breaks the catalog, and the compatible routes mean what their
//! clients do.

use std::process::Command;

use crate::harness::process::{fail, succeed};
use crate::harness::*;
use crate::pages::Browser;

pub fn apply(shop: &Shop, catalog: &str, flag: &str) -> Command {
    let name = unique("catalog");
    std::fs::write(shop.folder.as_ref().unwrap().path().join(&name), catalog).unwrap();
    shop.command(&["apply", &name, flag])
}

fn nested(levels: usize) -> Value {
    (0..levels).fold(json!(1), |inner, _| json!({ "in": inner }))
}

#[tokio::test]
async fn a_catalog_file_is_refused_whole_with_each_of_its_mistakes() {
    let shop = Shop::open().await;
    let first = "entitlements.old.type = 'license_key'\nentitlements.gone.type = 'license_key'\n\
        products.sold.provider_ids = ['price_sold']";
    succeed(apply(&shop, first, "--yes")).await;
    shop.delete("/entitlements/gone").await.ok();
    let stored = async || (shop.list("/entitlements").await, shop.list("/products").await);
    let before = stored().await;
    let mistakes = [
        ("entitlements.old", "{ type = 'feature_flag', config.feature_id = 'a' }", "cannot change"),
        ("entitlements.gone", "{ type = 'digital_files' }", "cannot change"),
        ("entitlements.typo", "{ type = 'licence_key' }", "must be license_key"),
        ("entitlements.zero", "{ type = 'license_key', config.activations_limit = 0 }", "from 1"),
        ("entitlements.role", "{ type = 'discord', config.guild_id = '1' }", "no credentials"),
        ("products.kind", "{ kind = 'monthly' }", "unknown variant"),
        ("products.pass", "{ kind = 'time_pass' }", "duration_days"),
        ("products.lacks", "{ entitlements = ['nothing'] }", "nothing"),
        ("products.thief", "{ provider_ids = ['price_sold'] }", "the product sold"),
        ("products.price_sold", "{}", "the product sold"),
        ("products.twin", "{ provider_ids = ['price_fine'] }", "the product fine"),
    ];
    let mut catalog = "entitlements.fine.type = 'license_key'\n\
        products.fine = { provider_ids = ['price_fine'], entitlements = ['fine'] }\n"
        .to_owned();
    catalog.extend(mistakes.map(|(item, fields, _)| format!("{item} = {fields}\n")));

    for flag in ["--dry-run", "--yes"] {
        let said = fail(apply(&shop, &catalog, flag)).await;

        for (item, _, cause) in mistakes {
            let names = |line: &str| line.contains(&format!("{item}:")) && line.contains(cause);
            assert!(said.lines().any(names), "{item}: {said}");
        }
        assert!(!said.contains(".fine:"), "{said}");
        assert_eq!(stored().await, before);
    }
}

#[tokio::test]
async fn a_catalog_file_can_swap_provider_ids_between_products() {
    let shop = Shop::open().await;
    let file = |a, b| format!("products.a.provider_ids = {a}\nproducts.b.provider_ids = {b}");
    succeed(apply(&shop, &file("['one', 'kept']", "['two']"), "--yes")).await;
    let swapped = file("['two', 'kept']", "['one']");

    succeed(apply(&shop, &swapped, "--dry-run")).await;
    assert_eq!(shop.get("/products/one").await.ok()["id"], "a");
    succeed(apply(&shop, &swapped, "--yes")).await;

    for (reference, product) in [("one", "b"), ("two", "a"), ("kept", "a")] {
        assert_eq!(shop.get(&format!("/products/{reference}")).await.ok()["id"], product);
    }
}

#[tokio::test]
async fn adding_a_product_in_the_console_leaves_an_existing_one_alone() {
    let shop = Shop::open().await;
    shop.licensed("app").await;
    let before = shop.get("/products/app").await.ok();
    let browser = Browser::signed_in(&shop, shop.file.api_key.expose()).await;
    assert!(browser.page("/console/catalog").await.contains("/console/do/add-product"));
    let token = browser.get("/console").await.form_token();
    let add = async |id| {
        browser.submit("/console/do/add-product", &[("id", id), ("token", &*token)]).await
    };

    let refusal = add("app").await;

    assert!(refusal.status == 409 && text(&refusal.body).contains("exists already"));
    assert_eq!(shop.get("/products/app").await.ok(), before);
    assert_eq!(add("other").await.status, 303);
    shop.get("/products/other").await.ok();
}

#[tokio::test]
async fn json_that_could_not_be_read_back_is_refused() {
    let shop = Shop::open().await;
    let edit = async |body| shop.patch("/dodo/products/app", body).await;

    edit(json!({ "price": nested(32) })).await.ok();
    edit(json!({ "price": nested(33) })).await.refused(422, "price: must be at most 32 levels");
    edit(json!({ "metadata": nested(125) })).await.refused(422, "metadata: must be at most 32");
    // The JSON parser treats this name specially when it comes first, as it does once stored.
    let reserved = r#"{"price": {"a": 1, "$serde_json::private::RawValue": 1}}"#;
    let request = shop.client.request(Method::PATCH, "/dodo/products/app").body(reserved);
    Reply::of(request).await.refused(422, "the product cannot be stored");
    let entitlement =
        json!({ "name": "a", "integration_type": "framer", "integration_config": nested(125) });
    shop.post("/entitlements", entitlement).await.refused(422, "at most 32 levels");

    assert_eq!(shop.get("/dodo/products/app").await.ok()["price"], nested(32));
}

#[test]
fn the_store_refuses_an_item_over_dynamodbs_size() {
    use bestow_store::{Guard, StoreError, Transaction};

    let put = |bytes| {
        let reply = bestow_store::records::Reply {
            key_fingerprint: "key".into(),
            request_fingerprint: "x".repeat(bytes),
            outcome: None,
            expires_at: now(),
        };
        Transaction::new(now()).put(&reply, Guard::None)
    };

    assert!(put(409_000).is_ok());
    assert!(matches!(put(409_600), Err(StoreError::Unstorable { .. })));
}

#[tokio::test]
async fn a_product_that_was_stored_too_deep_loses_only_its_price() {
    let shop = Shop::open().await;
    shop.licensed("app").await;
    let listing = json!({ "price": { "price": 5 }, "description": "Kept" });
    shop.patch("/dodo/products/app", listing).await.ok();
    let items = shop.scan(None).await;
    let mut item = items.into_iter().find(|item| item["kind"]["S"] == "product").unwrap();
    let deep = text(&item["doc"]["S"]).replace(r#"{"price":5}"#, &nested(126).to_string());
    assert!(deep.parse::<Value>().is_err());
    item["doc"]["S"] = deep.into();
    shop.put_item(item).await;

    assert_eq!(pluck(&shop.list("/dodo/products").await, "/description"), ["Kept"]);
    shop.dodo(dodo_payment(now(), "pay_1", "ada", "app", 1)).await;
    assert_eq!(shop.keys("ada").await.len(), 1);
    shop.patch("/dodo/products/app", json!({ "price": { "price": 7 } })).await.ok();
    assert_eq!(shop.get("/dodo/products/app").await.ok()["price"]["price"], 7);
}

#[tokio::test]
async fn a_null_limit_or_expiry_means_none_only_under_dodo() {
    let shop = Shop::open().await;
    let terms = json!({ "activations_limit": 2, "duration_count": 1, "duration_interval": "day" });
    for (product, mode) in [("app", "auto"), ("by_hand", "manual")] {
        let config = with(terms.clone(), json!({ "fulfillment_mode": mode }));
        shop.product(product, &[&shop.entitlement("license_key", config).await], json!({})).await;
    }
    let nulls = json!({ "activations_limit": null, "expires_at": null });

    for (base, given, is_lifted) in
        [("/dodo", &nulls, true), ("/dodo", &json!({}), false), ("", &nulls, false)]
    {
        let customer = unique("cus");
        shop.gift(&customer, "by_hand").await;
        let grant = text(&shop.grants(&customer).await[0]["id"]);
        let supply = with(json!({ "key": unique("KEY") }), given.clone());
        let import = json!({ "key": unique("KEY"), "customer_id": customer, "product_id": "app" });

        let supplied = shop.post(&format!("{base}/grants/{grant}/license-key"), supply).await.ok();
        let imported =
            shop.post(&format!("{base}/license_keys"), with(import, given.clone())).await.ok();

        for key in [&supplied["license_key"], &imported] {
            assert_eq!(key["activations_limit"].is_null(), is_lifted, "{base}: {key}");
            assert_eq!(key["expires_at"].is_null(), is_lifted, "{base}: {key}");
        }
    }
}

#[tokio::test]
async fn grantexs_rotate_key_is_refused_by_name_with_any_key() {
    let shop = Shop::open().await;

    for scope in ["admin", "delegation"] {
        let request = shop
            .anonymous(Method::POST, "/v1/keys/rotate")
            .bearer_auth(shop.api_key(scope).await.1)
            .header("user-agent", "grantex-python/0.7.2");
        Reply::of(request).await.refused(400, "rotate_key");
    }
}
