//! Fingerprints, floating seats and when a machine was last seen.

use std::collections::BTreeSet;

use crate::harness::process::{fail, succeed};
use crate::harness::*;
use crate::pages::Browser;

fn time(value: &Value) -> Timestamp {
    Timestamp::parse(&text(value)).unwrap()
}

#[tokio::test]
async fn one_fingerprint_gets_one_activation_in_a_race_and_at_the_limit() {
    let shop = Shop::open().await;
    let app = shop.sell_app(json!({ "activations_limit": 1 })).await;

    let machines = join_all((0..12).map(|_| app.machine("board-1"))).await;

    assert_eq!(BTreeSet::from_iter(pluck(&machines, "/license_key_instance_id")).len(), 1);
    assert_eq!(app.machine("board-1").await, machines[0]);
    app.activate("board-2").await.refused(422, "LICENSE_KEY_LIMIT_REACHED");
    app.activate(" ").await.refused(422, "fingerprint");
    app.activate(&"x".repeat(257)).await.refused(422, "fingerprint");
    assert_eq!(app.validate(json!({ "fingerprint": "board-1" })).await["activations_used"], 1);

    app.call("deactivate", machines[0].clone()).await.ok();
    assert_eq!(app.code(json!({ "fingerprint": "board-1" })).await, "not_activated");
    app.activate("board-2").await.ok();
}

#[tokio::test]
async fn an_activation_and_its_token_do_not_work_on_another_machine() {
    let shop = Shop::open().await;
    let app = shop.sell_app(json!({})).await;
    let machine = app.machine("board-1").await;
    let copied = with(machine.clone(), json!({ "fingerprint": "board-2" }));
    let unbound = app.call("activate", json!({ "name": "laptop" })).await.ok();
    let token = async |fields| text(&app.call("token", fields).await.ok()["token"]);
    let bound = token(machine).await;
    let unbound = token(json!({ "license_key_instance_id": unbound["id"] })).await;
    let verify = |token, flag, value| shop.command(&["license", "verify", token, flag, value]);

    assert_eq!(app.code(copied.clone()).await, "not_activated");
    app.call("token", copied).await.refused(403, "license_key_instance_id");
    succeed(verify(&bound, "--fingerprint", "board-1")).await;
    assert!(fail(verify(&bound, "--fingerprint", "board-2")).await.contains("another machine"));
    assert!(fail(verify(&unbound, "--fingerprint", "board-1")).await.contains("no machine"));
    assert!(fail(verify(&bound, "--product", "studio")).await.contains("another product"));
}

#[tokio::test]
async fn only_a_fingerprints_hash_is_stored_and_erasure_removes_that() {
    let shop = Shop::open().await;
    let app = shop.sell_app(json!({ "activations_limit": 1 })).await;
    let machine = app.machine("board-1").await;
    let hash = text(&app.claims(machine.clone()).await["fingerprint_sha256"]);
    let is_stored = async |part: &str| json!(shop.scan(None).await).to_string().contains(part);
    assert!(is_stored(&hash).await && !is_stored("board-1").await);

    shop.delete("/customers/ada").await.ok();

    assert_eq!(app.machine("board-1").await, machine);
    let claims = app.claims(with(machine, json!({ "fingerprint": "board-1" }))).await;
    assert_eq!(claims["fingerprint_sha256"], hash);
    assert!(!is_stored(&hash).await);
}

#[tokio::test]
async fn a_lease_lasts_while_it_is_renewed_and_then_frees_its_place() {
    let shop = Shop::open().await;
    let app = shop.sell_app(json!({ "activations_limit": 1, "lease_seconds": 600 })).await;
    let first = app.machine("a").await;

    let renewed_at = shop.advance(MINUTE * 6).await;
    let lease_end = time(&app.call("heartbeat", first.clone()).await.ok()["lease_expires_at"]);
    assert!(lease_end.since(renewed_at) > MINUTE * 9);
    assert_eq!(app.claims(first.clone()).await["exp"], lease_end.seconds());
    shop.advance(MINUTE * 6).await;
    assert_eq!(app.code(first.clone()).await, "valid");
    app.activate("b").await.refused(422, "LICENSE_KEY_LIMIT_REACHED");

    shop.advance(MINUTE * 6).await;
    assert_eq!(app.code(first.clone()).await, "lease_ended");
    assert_eq!(shop.list("/license_keys").await[0]["instances_count"], 0);
    app.call("token", first.clone()).await.refused(403, "LEASE_ENDED");
    let rivals = join_all(["b", "c", "d", "e"].map(|it| app.activate(it))).await;
    let won: Vec<_> = rivals.iter().filter(|reply| reply.status == 201).collect();
    assert_eq!(won.len(), 1);
    app.call("heartbeat", first.clone()).await.refused(422, "LICENSE_KEY_LIMIT_REACHED");

    let second = json!({ "license_key_instance_id": won[0].body["id"] });
    app.call("deactivate", second.clone()).await.ok();
    app.call("heartbeat", second).await.refused(403, "license_key_instance_id");
    assert_eq!(app.call("heartbeat", first.clone()).await.ok()["code"], "valid");
    shop.dodo(dodo_refund(now(), "pay_1")).await;
    app.call("heartbeat", first).await.refused(403, "INACTIVE_LICENSE_KEY");
}

#[tokio::test]
async fn the_api_and_the_console_show_when_a_machine_was_last_seen() {
    let shop = Shop::open().await;
    let app = shop.sell_app(json!({})).await;
    let machine = app.machine("a").await;
    let seen = async || {
        app.validate(machine.clone()).await;
        time(&shop.list("/license_key_instances").await[0]["last_seen_at"])
    };
    let activated_at = seen().await;

    shop.advance(MINUTE * 30).await;
    assert_eq!(seen().await, activated_at);
    shop.advance(DAY).await;
    let seen_at = seen().await;

    assert!(seen_at.since(activated_at) > DAY);
    let console = Browser::signed_in(&shop, shop.file.api_key.expose()).await;
    let page = console.page("/console/customer?id=ada").await;
    assert!(page.split_once("last seen").unwrap().1.contains(&seen_at.to_rfc3339_seconds()));
}
