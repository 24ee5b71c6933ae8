//! Licence keys and their activations.

mod activations;
mod import;
mod import_rows;
mod keys;
mod list;
mod offline;
mod rename;
mod validation;

pub use activations::Activation;
pub use import::{Import, ImportedKey};
pub use list::{ActivationFilter, KeyFilter};
