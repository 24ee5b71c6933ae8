//! Entitlements and products.

mod check;
mod entitlements;
mod list;
mod offerings;
mod product_ids;
mod products;
mod registry;
mod rehearsal;
mod resync;

pub use list::{EntitlementFilter, ProductFilter};
pub(crate) use offerings::Offerings;
pub(crate) use product_ids::ProductIds;
pub use resync::ResyncReport;
