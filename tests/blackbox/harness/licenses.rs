//! The public licence routes, as an app calls them.

use super::*;

/// A copy of an app that has been given a key.
pub struct App<'a> {
    shop: &'a Shop,
    pub key: String,
}

impl App<'_> {
    /// Posts the key and `fields` to `/licenses/<route>`, with no API key.
    pub async fn call(&self, route: &str, fields: Value) -> Reply {
        let request = self.shop.anonymous(Method::POST, &format!("/licenses/{route}"));
        Reply::of(request.json(&with(json!({ "license_key": self.key }), fields))).await
    }

    pub async fn activate(&self, fingerprint: &str) -> Reply {
        self.call("activate", json!({ "name": "laptop", "fingerprint": fingerprint })).await
    }

    /// Activates, and returns the fields that name the activation.
    pub async fn machine(&self, fingerprint: &str) -> Value {
        json!({ "license_key_instance_id": self.activate(fingerprint).await.ok()["id"] })
    }

    pub async fn validate(&self, fields: Value) -> Value {
        self.call("validate", fields).await.ok()
    }

    pub async fn code(&self, fields: Value) -> String {
        let answer = self.validate(fields).await;
        assert_eq!(answer["valid"], answer["code"] == "valid");
        text(&answer["code"])
    }

    /// The claims of a new offline token.
    pub async fn claims(&self, fields: Value) -> Value {
        let token = text(&self.call("token", fields).await.ok()["token"]);
        let claims = bestow_engine::jwt::decode(token.split('.').nth(1).unwrap()).unwrap();
        serde_json::from_slice(&claims).unwrap()
    }
}

impl Shop {
    pub fn app_with(&self, key: &str) -> App<'_> {
        App { shop: self, key: key.to_owned() }
    }

    /// With the customer's first live key.
    pub async fn app_of(&self, customer: &str) -> App<'_> {
        let grants = self.live_grants(customer).await;
        self.app_with(grants.iter().find_map(|it| it["license_key"]["key"].as_str()).unwrap())
    }

    /// Sells `ada` the product `app`, which has a licence of this config.
    pub async fn sell_app(&self, config: Value) -> App<'_> {
        let licence = self.entitlement("license_key", config).await;
        self.product("app", &[&licence], json!({})).await;
        self.dodo(dodo_payment(now(), "pay_1", "ada", "app", 1)).await;
        self.app_of("ada").await
    }
}
