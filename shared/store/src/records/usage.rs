//! Spends, stored packs, and the items that count against limits.

use bestow_domain::ids::{FeatureId, LogId};
use bestow_domain::time::Timestamp;
use bestow_domain::usage::{Spend, StoredPack};
use serde::{Deserialize, Serialize};

use crate::{Key, List, Placement, Record};

impl Record for Spend {
    const KIND: &str = "spend";

    fn key(&self) -> Key {
        Key::spend(&self.token)
    }

    /// Only a reservation names its customer, so only it is listed for erasure.
    fn placement(&self) -> Placement {
        let list = self.reservation.as_ref().map(|_| List::CustomerReservations(self.log.clone()));
        Placement {
            expires_at: Some(self.kept_until()),
            ..Placement::listed(self.at, &self.token, list)
        }
    }
}

impl Record for StoredPack {
    const KIND: &str = "stored_pack";

    fn key(&self) -> Key {
        Key::stored_pack(&self.log, &self.pack)
    }
}

/// One thing, such as a project, that a customer has acquired.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CountedItem {
    pub log: LogId,
    pub feature: FeatureId,
    pub item: String,
    pub acquired_at: Timestamp,
}

impl Record for CountedItem {
    const KIND: &str = "counted_item";

    fn key(&self) -> Key {
        Key::counted_item(&self.log, &self.feature, &self.item)
    }
}
