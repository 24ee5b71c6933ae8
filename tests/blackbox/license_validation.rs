//! What `validate` tells an app, and which product a key opens.

use crate::harness::*;
use crate::pages::Browser;

#[tokio::test]
async fn validate_gives_the_facts_and_a_reason_but_names_nobody() {
    let shop = Shop::open().await;
    let licence = shop.entitlement("license_key", json!({ "activations_limit": 2 })).await;
    shop.product("pro", &[&licence, &shop.flag("sync").await], json!({})).await;
    let set = async |status| {
        shop.dodo(dodo_subscription(now(), "sub_1", "lovelace", "pro", status)).await;
    };
    set("active").await;
    let app = shop.app_of("lovelace").await;
    let machine = app.machine("a").await;

    let answer = app.validate(machine.clone()).await;

    let expected = json!({
        "valid": true, "code": "valid", "product_id": "pro", "entitlement_id": licence,
        "features": ["sync"], "expires_at": null, "activations_used": 1, "activations_limit": 2,
        "updates_until": null, "lease_expires_at": null, "server_time": answer["server_time"],
    });
    assert_eq!(answer, expected);
    assert!(Timestamp::parse(&text(&answer["server_time"])).is_some());
    let claims = app.claims(machine.clone()).await;
    for (name, value) in expected.as_object().unwrap().iter().filter(|it| it.0 != "server_time") {
        assert_eq!(claims.get(name), Some(value), "{name}");
    }

    assert_eq!(shop.app_with("no such key").code(json!({})).await, "not_found");
    for id in ["lki_other", ""] {
        assert_eq!(app.code(json!({ "license_key_instance_id": id })).await, "not_activated");
    }
    set("on_hold").await;
    assert_eq!(app.code(machine.clone()).await, "payment_overdue");
    set("cancelled").await;
    assert_eq!(app.code(machine.clone()).await, "expired");
    let purchase = text(&shop.list("/purchases").await[0]["id"]);
    shop.delete(&format!("/purchases/{purchase}")).await.ok();
    assert_eq!(app.code(machine).await, "revoked");
}

#[tokio::test]
async fn tiers_that_share_a_licence_keep_its_key_and_machines_through_an_upgrade() {
    let shop = Shop::open().await;
    let licence = shop.entitlement("license_key", json!({ "activations_limit": 1 })).await;
    shop.product("basic", &[&licence], json!({})).await;
    let priced = json!({ "provider_ids": ["pdt_pro"] });
    shop.product("pro", &[&licence, &shop.flag("sync").await], priced).await;
    shop.dodo(dodo_subscription(now(), "sub_1", "ada", "basic", "active")).await;
    let app = shop.app_of("ada").await;
    let as_pro = json!({ "name": "laptop", "product_id": "pro" });
    app.call("activate", as_pro).await.refused(403, "WRONG_PRODUCT");
    let machine = app.machine("a").await;
    let asking = |product: &str| with(machine.clone(), json!({ "product_id": product }));
    let codes = async || join_all(["basic", "pro", "pdt_pro"].map(|it| app.code(asking(it)))).await;
    assert_eq!(codes().await, ["valid", "wrong_product", "wrong_product"]);
    app.call("token", asking("pro")).await.refused(403, "WRONG_PRODUCT");

    shop.dodo(dodo_subscription(now(), "sub_1", "ada", "pdt_pro", "active")).await;

    assert_eq!(codes().await, ["wrong_product", "valid", "valid"]);
    assert_eq!(app.validate(machine.clone()).await["features"], json!(["sync"]));
    assert_eq!(app.claims(machine).await["product_id"], "pro");
}

#[tokio::test]
async fn an_imported_key_opens_only_its_own_product() {
    let shop = Shop::open().await;
    shop.licensed("lite").await;
    shop.licensed("studio").await;
    let row = json!({ "key": "OLD-1", "customer_id": "eve", "product_id": "lite" });
    shop.post("/license_keys", row).await.ok();
    let app = shop.app_with("OLD-1");

    for (product, code) in [("lite", "valid"), ("studio", "wrong_product"), ("x", "wrong_product")]
    {
        assert_eq!(app.code(json!({ "product_id": product })).await, code);
    }
    app.call("activate", json!({ "name": "laptop", "product_id": "lite" })).await.ok();
}

#[tokio::test]
async fn leases_and_fallback_are_set_by_the_file_the_console_and_either_dialect() {
    let shop = Shop::open().await;
    let terms = async |id: &str| {
        let config = &shop.get(&format!("/entitlements/{id}")).await.ok()["integration_config"];
        json!([config["lease_seconds"], config["perpetual_fallback"]])
    };
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("catalog.toml");
    let apply = |config: &str| {
        let table = "[entitlements.seat]\nname = 'Seat'\ntype = 'license_key'";
        std::fs::write(&file, format!("{table}\nconfig = {{ {config} }}")).unwrap();
        shop.command(&["apply", "--yes", file.to_str().unwrap()])
    };

    for (config, cause) in [
        ("lease_seconds = 59", "lease_seconds: must be from 60"),
        ("lease_seconds = 60, activations_limit = 501", "activations_limit: must be from 1 to 500"),
        ("perpetual_fallback = 'yes'", "perpetual_fallback"),
    ] {
        let complaint = process::fail(apply(config)).await;
        assert!(complaint.contains(cause), "{complaint}");
    }
    process::succeed(apply("lease_seconds = 600, perpetual_fallback = true")).await;
    assert_eq!(terms("seat").await, json!([600, true]));

    let edit = |config| json!({ "integration_config": config });
    shop.patch("/dodo/entitlements/seat", edit(json!({ "lease_seconds": 90 }))).await.ok();
    assert_eq!(terms("seat").await, json!([90, true]));
    shop.patch("/entitlements/seat", edit(json!({}))).await.ok();
    assert_eq!(terms("seat").await, json!([null, null]));

    let console = Browser::signed_in(&shop, shop.file.api_key.expose()).await;
    let token = console.get("/console/catalog").await.form_token();
    let fields = [
        ("name", "Floating"),
        ("type", "license_key"),
        ("lease_seconds", "300"),
        ("perpetual_fallback", "true"),
        ("token", &token),
    ];
    assert_eq!(console.submit("/console/do/save-entitlement", &fields).await.status, 303);
    let page = console.page("/console/catalog").await;
    assert!(page.contains("leases of 300 seconds") && page.contains("Perpetual fallback"));
}
