//! An address that mail can be sent to.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ids::AddressId;

const MAX_BYTES: usize = 254;
const MAX_LOCAL_BYTES: usize = 64;
const LOCAL_SYMBOLS: &str = ".!#$%&'*+-/=?^_`{|}~";

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected one e-mail address such as ada@example.com, with only ASCII before the @")]
pub struct InvalidAddress;

/// One bare address in ASCII, so it is safe in a header. Its `Debug` shows nothing.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", extend("format" = "email"))]
pub struct EmailAddress(String);

impl EmailAddress {
    /// A domain in another script becomes Punycode.
    pub fn parse(text: &str) -> Result<Self, InvalidAddress> {
        let text = Some(text.trim()).filter(|text| text.len() <= MAX_BYTES);
        let (local, domain) = text.and_then(|text| text.split_once('@')).ok_or(InvalidAddress)?;
        let domain = match domain.is_ascii() {
            true => domain.to_owned(),
            false => idna::domain_to_ascii(domain).map_err(|_| InvalidAddress)?,
        };
        let is_local = (1..=MAX_LOCAL_BYTES).contains(&local.len())
            && local.chars().all(|c| c.is_ascii_alphanumeric() || LOCAL_SYMBOLS.contains(c));
        let is_label = |label: &str| {
            !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        };
        let address = format!("{local}@{domain}");
        let is_domain = domain.contains('.') && domain.split('.').all(is_label);
        let is_valid = is_local && is_domain && address.len() <= MAX_BYTES;
        if is_valid { Ok(Self(address)) } else { Err(InvalidAddress) }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn id(&self) -> AddressId {
        AddressId::derive(&self.0.to_ascii_lowercase())
    }
}

impl TryFrom<String> for EmailAddress {
    type Error = InvalidAddress;

    fn try_from(text: String) -> Result<Self, InvalidAddress> {
        Self::parse(&text)
    }
}

impl fmt::Debug for EmailAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EmailAddress(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(text: &str) -> Option<AddressId> {
        EmailAddress::parse(text).ok().map(|address| address.id())
    }

    #[test]
    fn letter_case_and_script_do_not_change_the_id() {
        assert!(id("ada@example.com").is_some());
        assert_eq!(id(" Ada@EXAMPLE.com\n"), id("ada@example.com"));
        assert_eq!(id("ada@BÜCHER.example"), id("ada@xn--bcher-kva.example"));
        assert_ne!(id("ada+shop@example.com"), id("ada@example.com"));
    }

    #[test]
    fn anything_but_one_bare_address_is_refused() {
        let long = format!("{}@example.com", "a".repeat(65));
        for text in [
            "",
            "ada",
            "@example.com",
            "ada@",
            "ada@example",
            "ada@example..com",
            "ada@example.com, bo@example.com",
            "ada@example.com\r\nBcc: bo@example.com",
            "Ada <ada@example.com>",
            // The Kelvin sign, whose lower case is k.
            "\u{212a}ate@example.com",
            &long,
        ] {
            assert_eq!(id(text), None, "{text:?}");
        }
    }
}
