//! Entitlements, products and features.

use std::collections::BTreeMap;

use bestow_domain::catalog::{Entitlement, Product};
use bestow_domain::features::{DefaultProduct, Feature};
use bestow_domain::ids::ProviderId;
use bestow_domain::refusal::check_depth;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{Key, List, Placement, Record};

impl Record for Entitlement {
    const KIND: &str = "entitlement";

    fn key(&self) -> Key {
        Key::entitlement(&self.id)
    }

    fn placement(&self) -> Placement {
        Placement::listed(self.created_at, &self.id, [List::Entitlements])
    }
}

impl Record for Feature {
    const KIND: &str = "feature";

    fn key(&self) -> Key {
        Key::feature(&self.id)
    }

    fn placement(&self) -> Placement {
        Placement::listed(self.created_at, &self.id, [List::Features])
    }
}

impl Record for DefaultProduct {
    const KIND: &str = "default_product";

    fn key(&self) -> Key {
        Key::default_product()
    }
}

/// A product is stored whole under each of its references, so an event finds it in one read.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ProductCopy {
    pub reference: ProviderId,
    pub product: Product,
}

impl Record for ProductCopy {
    const KIND: &str = "product";

    fn key(&self) -> Key {
        Key::product(&self.reference)
    }

    fn placement(&self) -> Placement {
        let is_original = self.reference == self.product.id.as_reference();
        Placement::listed(
            self.product.created_at,
            &self.product.id,
            is_original.then_some(List::Products),
        )
    }

    /// Leaves out each field of the listing that cannot be read, such as a deeply nested price.
    fn recover(document: &str) -> Option<Self> {
        fn fields(json: &str) -> Option<BTreeMap<String, &RawValue>> {
            serde_json::from_str(json).ok()
        }

        let copy = fields(document)?;
        let mut rest = fields(copy.get("product")?.get())?;
        let listing = fields(rest.remove("listing")?.get())?;
        let mut product: Product =
            serde_json::from_str(&serde_json::to_string(&rest).ok()?).ok()?;
        product.listing.extend(listing.into_iter().filter_map(|(name, json)| {
            let value = serde_json::from_str(json.get()).ok()?;
            check_depth("listing", &value).is_ok().then_some((name, value))
        }));
        Some(Self { reference: serde_json::from_str(copy.get("reference")?.get()).ok()?, product })
    }
}
