//! OpenFeature's remote evaluation protocol.

use reqwest::RequestBuilder;

use crate::harness::*;
use crate::overrides::{check, shop_with_plans, spend};

const FLAGS: &str = "/ofrep/v1/evaluate/flags";
const UNLIMITED: u64 = (1 << 53) - 1;

fn about(customer: &str) -> Value {
    json!({ "context": { "targetingKey": customer, "plan": "pro", "export": true } })
}

async fn evaluate(shop: &Shop, customer: &str, key: &str) -> Value {
    shop.post(&format!("{FLAGS}/{key}"), about(customer)).await.ok()
}

#[tokio::test]
async fn each_key_has_one_type_for_every_customer_and_evaluating_spends_nothing() {
    let shop = shop_with_plans().await;
    shop.entitlement("limit", json!({ "feature_id": "seats", "value": 5 })).await;
    shop.gift("ada", "pro").await;
    shop.put("/customers/ada/overrides/seats", json!({ "set": "unlimited" })).await.ok();
    spend(&shop, "ada", 40).await;
    spend(&shop, "bo", 100).await;
    let keys = [
        "credits",
        "credits.remaining",
        "export",
        "projects",
        "projects.remaining",
        "seats",
        "seats.remaining",
    ];
    for (customer, values) in [
        ("ada", json!([true, 960, true, 50, 50, UNLIMITED, UNLIMITED])),
        ("bo", json!([false, 0, false, 3, 3, 0, 0])),
        ("stranger", json!([true, 100, false, 3, 3, 0, 0])),
    ] {
        let flags = join_all(keys.map(|key| evaluate(&shop, customer, key))).await;
        assert_eq!(Value::from_iter(flags.iter().map(|it| it["value"].clone())), values);
        for flag in &flags {
            assert!(flag["reason"] == "TARGETING_MATCH" && flag["variant"].is_string(), "{flag}");
            let mut metadata = flag["metadata"].as_object().unwrap().values();
            assert!(metadata.all(|it| it.is_boolean() || it.is_string() || it.is_u64()), "{flag}");
        }
        assert_eq!(shop.post(FLAGS, about(customer)).await.ok(), json!({ "flags": flags }));
    }
    let (flag, checked) =
        (evaluate(&shop, "ada", "credits").await, check(&shop, "ada", "credits").await);
    assert_eq!(checked["used"], 40);
    for field in ["reason", "limit", "used", "remaining", "resets_at"] {
        assert_eq!(flag["metadata"][field], checked[field], "{field}");
    }
    assert_eq!(evaluate(&shop, "ada", "seats").await["metadata"]["unlimited"], true);
}

#[tokio::test]
async fn a_features_own_id_comes_before_anothers_remainder() {
    let shop = shop_with_plans().await;
    shop.flag("credits.remaining").await;

    let flag = evaluate(&shop, "ada", "credits.remaining").await;

    assert_eq!(flag["value"], false);
    assert_eq!(shop.post(FLAGS, about("ada")).await.ok()["flags"][1], flag);
}

#[tokio::test]
async fn the_etag_holds_until_the_reply_changes() {
    let shop = shop_with_plans().await;
    shop.post("/v1/trials", json!({ "subject_ref": "ada", "product_code": "pro" })).await.ok();
    let poll = async |customer, tag: &str| {
        let request = shop.client.request(Method::POST, &format!("{FLAGS}?flagConfigEtag=1"));
        let reply = Reply::of(request.header("if-none-match", tag).json(&about(customer))).await;
        assert_eq!(reply.status == 304, reply.body == "");
        (reply.status, reply.headers["etag"].to_str().unwrap().to_owned())
    };
    let (_, tag) = poll("ada", "\"old\"").await;

    assert_eq!(poll("ada", &tag).await, (304, tag.clone()));
    assert_eq!(poll("ada", &format!("\"old\", W/{tag}")).await.0, 304);
    assert_eq!(poll("bo", &tag).await.0, 200);
    spend(&shop, "ada", 1).await;
    let (status, tag) = poll("ada", &tag).await;
    assert_eq!(status, 200);
    shop.advance(days(15)).await;
    assert_eq!(poll("ada", &tag).await.0, 200);
}

#[tokio::test]
async fn errors_are_in_the_protocols_format() {
    let shop = shop_with_plans().await;
    let ada = about("ada").to_string();
    for (key, body, status, code) in [
        (Some("export"), "{", 400, "PARSE_ERROR"),
        (Some("export"), "{}", 400, "TARGETING_KEY_MISSING"),
        (Some("export"), r#"{"context": {"targetingKey": 7}}"#, 400, "INVALID_CONTEXT"),
        (Some("export"), r#"{"context": {"targetingKey": "\n"}}"#, 400, "INVALID_CONTEXT"),
        (Some("export.remaining"), &ada, 404, "FLAG_NOT_FOUND"),
        (Some("no/such"), &ada, 404, "FLAG_NOT_FOUND"),
        (None, r#"{"context": {"targetingKey": ""}}"#, 400, "TARGETING_KEY_MISSING"),
        (None, r#"{"context": "ada"}"#, 400, "INVALID_CONTEXT"),
    ] {
        let path = key.map_or(FLAGS.to_owned(), |key| format!("{FLAGS}/{key}"));
        let reply = Reply::of(shop.client.request(Method::POST, &path).body(body.to_owned())).await;
        assert_eq!((reply.status, &*text(&reply.body["errorCode"])), (status, code), "{body}");
        assert_eq!(reply.body.get("key").map(text).as_deref(), key);
        assert!(reply.body["errorDetails"].is_string());
    }
}

#[tokio::test]
async fn only_these_routes_take_the_key_as_x_api_key() {
    let shop = Shop::open().await;
    let (runtime, delegation) =
        (shop.api_key("runtime").await.1, shop.api_key("delegation").await.1);
    let request = |path, key: &str| -> RequestBuilder {
        shop.anonymous(Method::POST, path).header("x-api-key", key).json(&about("ada"))
    };
    for (path, key, status) in [
        (FLAGS, &*runtime, 200),
        (FLAGS, &delegation, 403),
        (FLAGS, "guess", 401),
        ("/v1/access/check", &runtime, 401),
    ] {
        assert_eq!(Reply::of(request(path, key)).await.status, status, "{path}");
    }
}
