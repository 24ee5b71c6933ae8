//! Mail to buyers: where it can go, and when it is tried again.

mod address;
mod attempts;

pub use address::{EmailAddress, InvalidAddress};
pub use attempts::{Attempts, MailError, MailFailure, MailKind};
