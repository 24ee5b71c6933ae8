//! Limits, allowances and the default product, in the API, the catalog file and the console.

use crate::catalog_guards::apply;
use crate::harness::process::{fail, succeed};
use crate::harness::*;
use crate::pages::Browser;

const PRICE_LIST: &str = r#"
[entitlements]
projects = { type = "limit", config = { feature_id = "projects", value = 3 } }
credits = { type = "allowance", config = { feature_id = "credits", value = 100, every = "month", thresholds = [90, 50] } }

[products]
free = { is_default = true, entitlements = ["projects", "credits"] }
pro = { trial_days = 14, entitlements = [{ entitlement_id = "projects", value = "unlimited" }, { id = "credits", value = 1000 }] }
more = { is_add_on = true, entitlements = ["projects"] }
top_up = { kind = "usage_pack", units = 500, feature_id = "credits" }
"#;

async fn open() -> Shop {
    let shop = Shop::open().await;
    succeed(apply(&shop, PRICE_LIST, "--yes")).await;
    shop
}

async fn check(shop: &Shop, customer: &str, feature: &str) -> Value {
    let about = json!({ "subject_ref": customer, "feature_id": feature });
    shop.post("/v1/access/check", about).await.ok()
}

fn entitlement(kind: &str, config: Value) -> Value {
    json!({ "name": kind, "integration_type": kind, "integration_config": config })
}

fn limit(feature: &str, value: Value) -> Value {
    entitlement("limit", json!({ "feature_id": feature, "value": value }))
}

async fn product(shop: &Shop, id: &str) -> Value {
    with(shop.get(&format!("/products/{id}")).await.ok(), json!({ "updated_at": "" }))
}

#[tokio::test]
async fn edits_reach_the_default_product_at_once() {
    let shop = open().await;
    assert_eq!(check(&shop, "ada", "projects").await["limit"], 3);

    shop.put("/entitlements/projects", limit("projects", json!(4))).await.ok();
    assert_eq!(check(&shop, "ada", "projects").await["limit"], 4);
    let given =
        json!([{ "entitlement_id": "projects", "value": 5 }, { "entitlement_id": "credits" }]);
    let saved = shop.patch("/products/free", json!({ "entitlements": given })).await.ok();
    assert_eq!((&saved["entitlements"], &saved["is_default"]), (&given, &json!(true)));
    assert_eq!(check(&shop, "ada", "projects").await["limit"], 5);
    shop.delete("/entitlements/projects").await.ok();
    assert_eq!(check(&shop, "ada", "projects").await["reason"], "not_in_plan");
    assert_eq!(check(&shop, "ada", "credits").await["remaining"], 100);
    shop.patch("/products/free", json!({ "is_default": false })).await.ok();
    assert_eq!(check(&shop, "ada", "credits").await["allowed"], false);
}

#[tokio::test]
async fn saves_at_the_same_time_leave_one_default_with_the_last_edit() {
    let shop = open().await;
    for round in 10..15 {
        shop.patch("/products/free", json!({ "is_default": false })).await.ok();
        let body = json!({ "name": "Free", "is_default": true, "entitlements": [{ "entitlement_id": "projects" }] });

        let (first, second, edit) = tokio::join!(
            shop.put("/products/free", body.clone()),
            shop.put("/products/rival", body.clone()),
            shop.put("/entitlements/projects", limit("projects", json!(round))),
        );

        edit.ok();
        let (won, lost) = if first.status == 200 { (first, second) } else { (second, first) };
        let id = text(&won.ok()["id"]);
        lost.refused(409, &format!("{id} is the default product"));
        assert_eq!(check(&shop, "ada", "projects").await["limit"], round);
        shop.patch(&format!("/products/{id}"), json!({ "is_default": false })).await.ok();
    }
}

#[tokio::test]
async fn a_wrong_amount_or_kind_is_refused_by_name() {
    let shop = open().await;
    for wrong in [json!(-1), json!(1.5), json!(1_000_000_000_001_u64), json!(1e30), json!("all")] {
        let given = json!({ "entitlements": [{ "entitlement_id": "credits", "value": wrong }] });
        shop.patch("/products/pro", given).await.refused(422, ".value");
        shop.patch("/products/pro", json!({ "trial_days": wrong }))
            .await
            .refused(422, "trial_days");
        shop.patch("/products/top_up", json!({ "units": wrong })).await.refused(422, "units");
        let saved = shop.post("/entitlements", limit("seats", wrong.clone())).await;
        saved.refused(422, "integration_config.value");
        for field in ["value", "overage", "rollover", "thresholds"] {
            let mut config = json!({ "feature_id": "minutes", "value": 1, "every": "day" });
            config[field] = if field == "thresholds" { json!([wrong]) } else { wrong.clone() };
            let saved = shop.post("/entitlements", entitlement("allowance", config)).await;
            saved.refused(422, &format!("integration_config.{field}"));
        }
    }
    shop.post("/entitlements", limit("credits", json!(1)))
        .await
        .refused(422, "credits is an allowance");
    let pack = json!({ "feature_id": "projects" });
    shop.patch("/products/top_up", pack).await.refused(422, "feature_id: projects is a limit");
}

#[tokio::test]
async fn a_second_run_of_a_file_changes_nothing_however_rollover_is_written() {
    let shop = open().await;
    let ways = ["true", "false", "50", "'unlimited'", "{}", "{ cap = 5 }", "{ windows = 3 }"];
    let line = |(n, way)| {
        let rest = "every = 'day', overage = 0, thresholds = [], send_events = false";
        format!(
            "a{n} = {{ type = 'allowance', config = {{ feature_id = 'a', value = 1, rollover = {way}, {rest} }} }}\n"
        )
    };
    let lines: String = ways.iter().enumerate().map(line).collect();
    let file = PRICE_LIST.replace("[products]", &format!("{lines}[products]"));
    succeed(apply(&shop, &file, "--yes")).await;

    let said = succeed(apply(&shop, &file, "--yes")).await;

    assert!(said.starts_with("0 to change"), "{said}");
    let config = &shop.get("/entitlements/a2").await.ok()["integration_config"];
    assert_eq!(config["rollover"], json!({ "cap": 50, "windows": 1 }));
}

#[tokio::test]
async fn a_file_moves_the_default_either_way_and_is_refused_whole() {
    let shop = open().await;
    let moved = PRICE_LIST.replace("is_default = true", "is_default = false")
        + "basic = { is_default = true, entitlements = [{ id = 'projects', value = 7 }] }";
    succeed(apply(&shop, &moved, "--yes")).await;
    assert_eq!(check(&shop, "ada", "projects").await["limit"], 7);
    succeed(apply(&shop, &format!("{PRICE_LIST}basic = {{}}"), "--yes")).await;
    assert_eq!(check(&shop, "ada", "projects").await["limit"], 3);

    let mistakes = [
        ("entitlements.a", "{ type = 'feature_flag', config.feature_id = 'new' }", ""),
        (
            "entitlements.b",
            "{ type = 'limit', config = { feature_id = 'new', value = 1 } }",
            "new is a flag",
        ),
        (
            "entitlements.c",
            "{ type = 'allowance', config = { feature_id = 'c', value = 1, every = 'day', overage = inf } }",
            "overage",
        ),
        ("products.second", "{ is_default = true }", "free is the default"),
        ("products.flagged", "{ entitlements = [{ id = 'a', value = 1 }] }", "only a limit"),
        ("products.minus", "{ entitlements = [{ id = 'credits', value = -1 }] }", ".value"),
        ("products.endless", "{ entitlements = [{ id = 'credits', value = inf }] }", "value"),
        ("products.typo", "{ entitlements = [{ id = 'credits', valeu = 1 }] }", "valeu"),
    ];
    let file: String = mistakes.map(|(item, fields, _)| format!("{item} = {fields}\n")).concat();
    let said = fail(apply(&shop, &file, "--yes")).await;
    for (item, _, cause) in &mistakes[1..] {
        let names = |line: &str| line.contains(&format!("{item}:")) && line.contains(cause);
        assert!(said.lines().any(names), "{item}: {said}");
    }
    assert_eq!(shop.list("/entitlements").await.len(), 2);
}

#[tokio::test]
async fn a_resync_reports_and_applies_a_value_a_feature_and_an_add_on() {
    let shop = open().await;
    for product in ["pro", "top_up"] {
        shop.gift("ada", product).await;
    }
    shop.gift("bo", "more").await;
    assert_eq!(check(&shop, "ada", "credits").await["remaining"], 1_500);
    assert_eq!(check(&shop, "bo", "projects").await["limit"], 6);
    let given = json!([{ "entitlement_id": "credits", "value": 2_000 }]);

    for (id, edit, list, changed) in [
        ("pro", json!({ "entitlements": given }), "entitlements_changed", "credits"),
        ("top_up", json!({ "feature_id": "minutes" }), "fields_changed", "feature_id"),
        ("more", json!({ "is_add_on": false }), "fields_changed", "is_add_on"),
    ] {
        shop.patch(&format!("/products/{id}"), edit).await.ok();
        let report = shop.post(&format!("/products/{id}/resync"), json!({})).await.ok();
        assert_eq!((&report["purchases"], &report[list]), (&json!(1), &json!([changed])));
    }

    assert_eq!(check(&shop, "ada", "credits").await["remaining"], 2_000);
    assert_eq!(check(&shop, "ada", "minutes").await["remaining"], 500);
    assert_eq!(check(&shop, "bo", "projects").await["limit"], 3);
}

#[tokio::test]
async fn the_console_shows_a_product_and_saves_it_without_loss() {
    let shop = open().await;
    let browser = Browser::signed_in(&shop, shop.file.api_key.expose()).await;
    let page = browser.page("/console/catalog").await;
    for words in
        ["credits (1000)", "projects (unlimited)", "14-day trial", "every month", "50%, 90%"]
    {
        assert!(page.contains(words), "{words}: {page}");
    }
    fn attribute<'a>(tag: &'a str, name: &str) -> Option<&'a str> {
        tag.split_once(&format!(" {name}=\""))?.1.split('"').next()
    }

    let forms: Vec<_> = page.split("action=\"/console/do/save-product\"").skip(1).collect();
    assert_eq!(forms.len(), 4);
    for form in forms {
        let tags = form.split("</form>").next().unwrap().split('<');
        let sent = tags.filter(|tag| !tag.contains("checkbox") || tag.contains(" checked"));
        let field = |tag| match attribute(tag, "name") {
            Some(name) => Some((name, attribute(tag, "value")?)),
            None if tag.contains(" selected") => Some(("kind", attribute(tag, "value")?)),
            None => None,
        };
        let fields: Vec<_> = sent.filter_map(field).collect();
        let id = fields.iter().find(|it| it.0 == "id").unwrap().1;
        let sorted = async || {
            let mut product = product(&shop, id).await;
            product["entitlements"].as_array_mut().unwrap().sort_by_key(Value::to_string);
            product
        };
        let before = sorted().await;
        assert_eq!(browser.submit("/console/do/save-product", &fields).await.status, 303);
        assert_eq!(sorted().await, before);
    }

    let token = browser.get("/console").await.form_token();
    let fields = [
        ("token", &*token),
        ("name", "Minutes"),
        ("type", "allowance"),
        ("feature_id", "minutes"),
        ("value", "unlimited"),
        ("every", "week"),
        ("config", r#"{"send_events": true}"#),
    ];
    assert_eq!(browser.submit("/console/do/save-entitlement", &fields).await.status, 303);
    let page = browser.page("/console/catalog").await;
    assert!(page.contains("unlimited <code>minutes</code> every week"), "{page}");
}

#[tokio::test]
async fn the_commands_cope_with_limits_and_allowances() {
    let shop = open().await;
    let purchase = ["trigger", "purchase", "--product", "pro", "--customer", "ada"];
    let said = succeed(shop.command(&purchase)).await;
    assert!(said.contains("credits  delivered  credits"), "{said}");
    shop.licensed("app").await;
    shop.gift("ada", "app").await;
    let findings = shop.get("/doctor").await.ok().to_string();
    assert!(!findings.contains("free") && !findings.contains("top_up"), "{findings}");

    for format in ["csv", "jsonl"] {
        let export = succeed(shop.command(&["export", "--format", format])).await;
        assert!(export.contains("\"limit\"") && export.contains("\"allowance\""), "{export}");
        let name = format!("grants.{format}");
        std::fs::write(shop.folder.as_ref().unwrap().path().join(&name), export).unwrap();
        let output = process::finish(shop.command(&["import", "keys", &name, "--dry-run"])).await;
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success() && said.contains("Rows skipped: 2"), "{said}");
    }
}

#[tokio::test]
async fn flags_that_the_release_stored_keep_their_feature_and_are_registered() {
    let shop = Shop::open().await;
    deployed::needs_local("the test clock");
    let mut lines = include_str!("../released/items.jsonl").lines();
    let flag = lines.find(|line| {
        line.contains(r#"{\"feature_flag\":\"old\"}"#) && line.contains("entitlement#")
    });
    let id = "ent_c39a2mx0ptdrtvqvk082";
    // More than one page of the migration.
    let ids: Vec<_> = (10..35).map(|n| format!("{id}{n}")).collect();
    for own in &ids {
        shop.put_item(flag.unwrap().replace(id, own).parse().unwrap()).await;
    }
    let marker = json!({ "Key": { "pk": { "S": "migrations" }, "sk": { "S": "#" } } });
    shop.dynamodb("DeleteItem", marker).await.ok();
    shop.post("/entitlements", limit("old", json!(1))).await.refused(422, "old is a flag");
    shop.product("app", &[&ids[0]], json!({})).await;

    // The sweep starts it, though nothing has been bought.
    shop.advance(std::time::Duration::ZERO).await;
    let has_all = |item: &Value| {
        item["kind"]["S"] == "feature" && ids.iter().all(|id| text(&item["doc"]["S"]).contains(id))
    };
    eventually("the migration", || async { shop.scan(None).await.into_iter().find(has_all) }).await;

    assert_eq!(check(&shop, "ada", "old").await["reason"], "not_in_plan");
    shop.gift("ada", "app").await;
    assert_eq!(check(&shop, "ada", "old").await["reason"], "granted");
}
