//! The merchant's exceptions for one customer.

use crate::harness::*;

/// `free` gives 3 projects and 100 credits a month. `pro` gives 50 and 1,000, and `export`.
pub async fn shop_with_plans() -> Shop {
    let shop = Shop::open().await;
    let projects = shop.entitlement("limit", json!({ "feature_id": "projects", "value": 3 })).await;
    let monthly = json!({ "feature_id": "credits", "value": 100, "every": "month" });
    let credits = shop.entitlement("allowance", monthly).await;
    shop.product("free", &[&projects, &credits], json!({ "is_default": true })).await;
    let entitlements = json!([
        { "entitlement_id": projects, "value": 50 },
        { "entitlement_id": credits, "value": 1000 },
        { "entitlement_id": shop.flag("export").await },
    ]);
    shop.product("pro", &[], json!({ "entitlements": entitlements, "trial_days": 14 })).await;
    shop
}

pub async fn spend(shop: &Shop, customer: &str, units: u64) {
    let body = json!({ "subject_ref": customer, "feature_id": "credits", "units": units });
    shop.post("/v1/usage/consume", body).await.ok();
}

pub async fn check(shop: &Shop, customer: &str, feature: &str) -> Value {
    let body = json!({ "subject_ref": customer, "feature_id": feature });
    shop.post("/v1/access/check", body).await.ok()
}

#[tokio::test]
async fn an_override_raises_or_lowers_until_it_is_removed() {
    let shop = shop_with_plans().await;
    shop.gift("ada", "pro").await;
    for (feature, body, field, changed, usual) in [
        ("projects", json!({ "set": 2 }), "limit", json!(2), json!(50)),
        ("projects", json!({ "add": 5 }), "limit", json!(55), json!(50)),
        ("projects", json!({ "set": "unlimited" }), "unlimited", json!(true), json!(false)),
        ("credits", json!({ "set": 0 }), "allowed", json!(false), json!(true)),
        ("credits", json!({ "add": 7, "note": "Sorry" }), "limit", json!(1007), json!(1000)),
        ("export", json!({ "set": false }), "allowed", json!(false), json!(true)),
    ] {
        let path = format!("/customers/ada/overrides/{feature}");
        let reply = shop.put(&path, body.clone()).await;
        assert_eq!((reply.status, &with(reply.body.clone(), body.clone())), (200, &reply.body));
        assert_eq!(
            shop.get("/v1/customer/access/ada").await.ok()["overrides"],
            json!([reply.body])
        );
        assert_eq!(check(&shop, "ada", feature).await[field], changed, "{body}");
        for _ in 0..2 {
            shop.delete(&path).await.ok();
        }
        assert_eq!(check(&shop, "ada", feature).await[field], usual, "{body}");
    }
}

#[tokio::test]
async fn an_override_ends_by_the_clock_and_takes_its_customer_from_the_query() {
    let shop = shop_with_plans().await;
    let end = now().plus(HOUR).to_rfc3339_seconds();
    for (feature, body) in [
        ("export", json!({ "set": true, "expires_at": end })),
        ("projects", json!({ "add": 1, "ends_at": end })),
    ] {
        let path = format!("/customers/-/overrides/{feature}?customer_id=a%2Fb");
        assert_eq!(shop.put(&path, body).await.ok()["expires_at"], end);
    }
    for (has_export, projects) in [(true, 4), (false, 3)] {
        assert_eq!(check(&shop, "a/b", "export").await["allowed"], has_export);
        assert_eq!(check(&shop, "a/b", "projects").await["limit"], projects);
        shop.advance(HOUR * 2).await;
    }
}

#[tokio::test]
async fn a_bad_override_is_refused_by_its_fields_name() {
    let shop = shop_with_plans().await;
    let (past, future) = ("2020-01-01T00:00:00Z", "2999-01-01T00:00:00Z");
    for (feature, body, cause) in [
        ("projects", json!({}), "exactly one of set and add"),
        ("projects", json!({ "set": 1, "add": 1 }), "exactly one of set and add"),
        ("projects", json!({ "set": -1 }), "set:"),
        ("projects", json!({ "set": 1.5 }), "set:"),
        ("projects", json!({ "set": "many" }), "set:"),
        ("projects", json!({ "set": u64::MAX }), "set:"),
        ("projects", json!({ "set": true }), "set:"),
        ("credits", json!({ "add": -1 }), "add:"),
        ("credits", json!({ "add": 0.5 }), "add:"),
        ("credits", json!({ "add": u64::MAX }), "add:"),
        ("credits", json!({ "add": 1, "expires_at": past }), "expires_at:"),
        ("credits", json!({ "add": 1, "expires_at": future, "ends_at": past }), "ends_at:"),
        ("credits", json!({ "add": 1, "until": future }), "until"),
        ("export", json!({ "set": 1 }), "true or false"),
        ("unheard_of", json!({ "set": true }), "feature_id:"),
    ] {
        shop.put(&format!("/customers/ada/overrides/{feature}"), body).await.refused(422, cause);
    }
    assert_eq!(shop.get("/v1/customer/access/ada").await.ok()["overrides"], json!([]));
}
