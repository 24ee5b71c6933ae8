//! A whole number of units, or no limit at all.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{Error, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::catalog::MAX_UNITS;
use crate::refusal::{Refusal, check_range};

/// The largest number that every JSON reader keeps exact. Sums stop here.
pub const MAX_EXACT: u64 = (1 << 53) - 1;
const UNLIMITED: &str = "unlimited";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Amount {
    Units(u64),
    Unlimited,
}

impl Default for Amount {
    fn default() -> Self {
        Self::Units(0)
    }
}

pub(super) fn add(a: u64, b: u64) -> u64 {
    a.saturating_add(b).min(MAX_EXACT)
}

pub(super) fn sum(units: impl IntoIterator<Item = u64>) -> u64 {
    units.into_iter().fold(0, add)
}

impl Amount {
    /// `None` if it is unlimited.
    pub fn units(self) -> Option<u64> {
        if let Self::Units(units) = self { Some(units) } else { None }
    }

    pub fn check(self, field: &'static str) -> Result<(), Refusal> {
        self.units().map_or(Ok(()), |units| check_range(field, units, 0, MAX_UNITS).map(drop))
    }

    pub fn plus(self, other: Self) -> Self {
        self.units().zip(other.units()).map_or(Self::Unlimited, |(a, b)| Self::Units(add(a, b)))
    }

    /// It stops at 0.
    pub fn minus(self, units: u64) -> Self {
        self.units().map_or(self, |own| Self::Units(own.saturating_sub(units)))
    }

    pub fn times(self, count: u32) -> Self {
        let times = |units: u64| Self::Units(units.saturating_mul(count.into()).min(MAX_EXACT));
        self.units().map_or(self, times)
    }

    /// As much of `wanted` as it covers.
    pub fn up_to(self, wanted: u64) -> u64 {
        self.units().map_or(wanted, |units| units.min(wanted))
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Units(units) => units.fmt(f),
            Self::Unlimited => f.write_str(UNLIMITED),
        }
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Units(units) => serializer.serialize_u64(*units),
            Self::Unlimited => serializer.serialize_str(UNLIMITED),
        }
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AmountVisitor)
    }
}

struct AmountVisitor;

impl Visitor<'_> for AmountVisitor {
    type Value = Amount;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a whole number from 0 to {MAX_UNITS}, or \"{UNLIMITED}\"")
    }

    fn visit_u64<E: Error>(self, units: u64) -> Result<Amount, E> {
        Ok(Amount::Units(units))
    }

    fn visit_i64<E: Error>(self, units: i64) -> Result<Amount, E> {
        let negative = |_| E::invalid_value(Unexpected::Signed(units), &self);
        u64::try_from(units).map(Amount::Units).map_err(negative)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Amount, E> {
        match text {
            UNLIMITED => Ok(Amount::Unlimited),
            _ => Err(E::invalid_value(Unexpected::Other("other text"), &self)),
        }
    }
}

impl JsonSchema for Amount {
    fn schema_name() -> Cow<'static, str> {
        "Amount".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "anyOf": [
            { "type": "integer", "minimum": 0, "maximum": MAX_UNITS },
            { "type": "string", "const": UNLIMITED },
        ] })
    }
}
