//! Spending, reserving and refunding an allowance under faults, with no unit lost or made.

use super::workload::{Buyer, Run};
use crate::harness::*;

/// Half is an allowance and half a pack, so that spends cross from one to the other.
pub const CREDITS: u64 = 200;

#[derive(Debug, Clone, Copy)]
pub enum Use {
    /// This many at once, which is what opens a customer's queue.
    Burst(usize),
    ReserveAndSettle,
    ConsumeAndRefund,
}

/// What a buyer's requests have been told.
#[derive(Debug, Default)]
pub struct Tally {
    used: u64,
    events: usize,
}

pub async fn stock(shop: &Shop) {
    let terms = json!({ "feature_id": "credits", "value": CREDITS / 2, "every": "never", "send_events": true });
    let allowance = shop.entitlement("allowance", terms).await;
    let pack = json!({ "kind": "usage_pack", "units": CREDITS / 2, "feature_id": "credits" });
    shop.product("credits", &[&allowance], pack).await;
}

impl Run {
    /// Returns the spend's path, unless there were too few credits.
    async fn take(&self, buyer: &Buyer, how: &str, units: u64) -> Option<String> {
        let body = json!({ "subject_ref": buyer.id, "feature_id": "credits", "units": units });
        let reply =
            self.call(Method::POST, &format!("/v1/usage/{how}"), &unique("use"), body).await;
        if reply.status == 409 {
            reply.refused(409, "insufficient_usage");
            return None;
        }
        Some(format!("/v1/usage/{}", text(&reply.ok()["id"])))
    }

    /// Sends it twice, as a caller does who is unsure of the first.
    async fn amend(&self, path: String, units: u64) {
        let key = unique("amend");
        let send = |_| async {
            self.call(Method::POST, &path, &key, json!({ "units": units })).await.ok()
        };
        join_all((0..2).map(send)).await;
    }

    pub async fn use_credits(&self, buyer: &Buyer, how: Use) {
        let count = |units| {
            let mut tally = buyer.credits.lock().unwrap();
            (tally.used, tally.events) = (tally.used + units, tally.events + 1);
        };
        match how {
            Use::Burst(callers) => {
                let spends = join_all((0..callers).map(|_| self.take(buyer, "consume", 13))).await;
                spends.into_iter().flatten().for_each(|_| count(13));
            }
            Use::ReserveAndSettle => {
                let Some(spend) = self.take(buyer, "reserve", 30).await else { return };
                self.amend(format!("{spend}/settle"), 17).await;
                count(17);
            }
            Use::ConsumeAndRefund => {
                let Some(spend) = self.take(buyer, "consume", 25).await else { return };
                self.amend(format!("{spend}/refund"), 20).await;
                count(5);
            }
        }
    }
}

pub async fn check(shop: &Shop, buyer: &Buyer, events: &[Value]) {
    let found = shop.check_feature(&buyer.id, "credits").await;
    let figure = |name: &str| found[name].as_u64().unwrap();
    let tally = buyer.credits.lock().unwrap();
    assert_eq!((figure("used"), figure("reserved")), (tally.used, 0), "{found}");
    // Only a settlement that came after its reservation had expired can have run over.
    assert_eq!(figure("remaining") + tally.used, CREDITS + figure("overage"), "{found}");
    assert!(figure("overage") <= 2 * 17, "{found}");
    let is_spend = |event: &&Value| {
        let data = &event["data"];
        event["type"] == "usage.consumed"
            && data["subject_ref"] == *buyer.id
            && data["feature_id"] == "credits"
    };
    assert_eq!(events.iter().filter(is_spend).count(), tally.events, "the spends of {}", buyer.id);
}
