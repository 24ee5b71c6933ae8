//! Which migrations have been started.

use bestow_domain::migrations::Migrations;

use crate::{Key, Record};

impl Record for Migrations {
    const KIND: &str = "migrations";

    fn key(&self) -> Key {
        Key::migrations()
    }
}
