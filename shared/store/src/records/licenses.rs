//! Licence keys' lookups and activations.

use bestow_domain::ids::SeatId;
use bestow_domain::licenses::Instance;
use serde::{Deserialize, Serialize};

use crate::{Key, List, Placement, Record};

/// Finds a licence key's seat, and keeps the key unique.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct KeyLookup {
    pub fingerprint: String,
    pub seat: SeatId,
}

impl Record for KeyLookup {
    const KIND: &str = "key_lookup";

    fn key(&self) -> Key {
        Key::key_lookup(&self.fingerprint)
    }
}

impl Record for Instance {
    const KIND: &str = "instance";

    fn key(&self) -> Key {
        Key::instance(&self.id)
    }

    fn placement(&self) -> Placement {
        let lists = [List::KeyInstances(self.license_key_id.clone()), List::Instances];
        Placement {
            expires_at: self.kept_until(),
            ..Placement::listed(self.created_at, &self.id, lists)
        }
    }
}
