//! A price list with a limit and an allowance, and what an app does with it.

use super::*;

impl Shop {
    /// `free` has 3 projects and 100 credits a month, `pro` 50 and 1,000, and `top_up` 500 credits.
    /// `terms` are added to those of the credits.
    pub async fn sell_credits(&self, terms: Value) {
        let projects =
            self.entitlement("limit", json!({ "feature_id": "projects", "value": 3 })).await;
        let credits = json!({ "feature_id": "credits", "value": 100, "every": "month" });
        let credits = self.entitlement("allowance", with(credits, terms)).await;
        self.product("free", &[&projects, &credits], json!({ "is_default": true })).await;
        let values = [(projects, 50), (credits, 1_000)]
            .map(|(id, value)| json!({ "entitlement_id": id, "value": value }));
        let pro =
            json!({ "entitlements": values, "trial_days": 14, "provider_ids": ["price_pro"] });
        self.product("pro", &[], pro).await;
        let top_up = json!({ "kind": "usage_pack", "units": 500, "feature_id": "credits" });
        self.product("top_up", &[], top_up).await;
    }

    pub async fn check_feature(&self, customer: &str, feature: &str) -> Value {
        self.post("/v1/access/check", json!({ "subject_ref": customer, "feature_id": feature }))
            .await
            .ok()
    }

    /// Used, reserved and remaining.
    pub async fn credits(&self, customer: &str) -> [u64; 3] {
        let reply = self.check_feature(customer, "credits").await;
        ["used", "reserved", "remaining"].map(|name| reply[name].as_u64().unwrap())
    }

    /// `how` is `consume` or `reserve`.
    pub async fn spend_credits(&self, how: &str, key: impl ToString, units: u64) -> Reply {
        let body = json!({ "subject_ref": "ada", "feature_id": "credits", "units": units });
        self.post_once(&format!("/v1/usage/{how}"), &key.to_string(), body).await
    }

    /// `how` is `settle` or `refund`, and `spend` the reply that has its id.
    pub async fn amend(&self, spend: &Value, how: &str, units: u64) -> Reply {
        self.post(&format!("/v1/usage/{}/{how}", text(&spend["id"])), json!({ "units": units }))
            .await
    }
}
