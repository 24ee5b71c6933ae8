//! Entitlements and products.

pub mod check;
pub mod dodo_products;
pub mod entitlements;
mod integration_config;
mod metered_config;
pub mod products;
