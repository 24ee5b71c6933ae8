//! Instants, with arithmetic that cannot overflow.

use std::time::Duration;

use chrono::{DateTime, Datelike, Months, SecondsFormat, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3_600);
pub const DAY: Duration = Duration::from_secs(86_400);

pub fn days(count: u32) -> Duration {
    DAY.saturating_mul(count)
}

/// Microseconds since 1970, clamped to the years that RFC 3339 can represent.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(from = "i64")]
pub struct Timestamp(i64);

impl From<i64> for Timestamp {
    fn from(micros: i64) -> Self {
        Self::from_micros(micros)
    }
}

impl Timestamp {
    pub const MAX: Self = Self(253_402_300_799_000_000);

    pub fn from_micros(micros: i64) -> Self {
        Self(micros.clamp(0, Self::MAX.0))
    }

    pub fn from_seconds(seconds: i64) -> Self {
        Self::from_micros(seconds.saturating_mul(1_000_000))
    }

    /// Reads RFC 3339.
    pub fn parse(text: &str) -> Option<Self> {
        DateTime::parse_from_rfc3339(text).ok().map(|at| Self::from_micros(at.timestamp_micros()))
    }

    pub fn micros(self) -> i64 {
        self.0
    }

    pub fn seconds(self) -> i64 {
        self.0 / 1_000_000
    }

    pub fn plus(self, span: Duration) -> Self {
        Self::from_micros(self.0.saturating_add(micros_of(span)))
    }

    pub fn minus(self, span: Duration) -> Self {
        Self::from_micros(self.0.saturating_sub(micros_of(span)))
    }

    /// Calendar months: a month after 31 January is the last day of February.
    pub fn plus_months(self, months: u32) -> Self {
        self.utc()
            .checked_add_months(Months::new(months))
            .map_or(Self::MAX, |at| Self::from_micros(at.timestamp_micros()))
    }

    pub fn minus_months(self, months: u32) -> Self {
        let at = self.utc().checked_sub_months(Months::new(months));
        at.map_or(Self(0), |at| Self::from_micros(at.timestamp_micros()))
    }

    /// How many calendar months its month is after that of `earlier`, whatever their days.
    pub fn months_since(self, earlier: Self) -> i64 {
        let month = |at: DateTime<Utc>| i64::from(at.year()) * 12 + i64::from(at.month0());
        month(self.utc()) - month(earlier.utc())
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(u64::try_from(self.0 - earlier.0).unwrap_or(0))
    }

    pub fn to_rfc3339_seconds(self) -> String {
        self.utc().to_rfc3339_opts(SecondsFormat::Secs, true)
    }

    pub fn to_rfc3339_millis(self) -> String {
        self.utc().to_rfc3339_opts(SecondsFormat::Millis, true)
    }

    pub fn to_rfc3339_micros(self) -> String {
        self.utc().to_rfc3339_opts(SecondsFormat::Micros, true)
    }

    fn utc(self) -> DateTime<Utc> {
        DateTime::from_timestamp_micros(self.0).unwrap_or_default()
    }
}

fn micros_of(span: Duration) -> i64 {
    i64::try_from(span.as_micros()).unwrap_or(i64::MAX)
}

/// The earlier of two times, where `None` is never.
pub fn earliest(a: Option<Timestamp>, b: Option<Timestamp>) -> Option<Timestamp> {
    a.into_iter().chain(b).min()
}

/// A time that is RFC 3339 text on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", extend("format" = "date-time"))]
pub struct Rfc3339(pub Timestamp);

impl TryFrom<String> for Rfc3339 {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Timestamp::parse(&text)
            .map(Self)
            .ok_or("expected an RFC 3339 time such as 2027-01-31T09:00:00Z")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extreme_times_saturate() {
        assert_eq!(Timestamp::from_seconds(i64::MAX).to_rfc3339_seconds(), "9999-12-31T23:59:59Z");
        assert_eq!(Timestamp::from_seconds(i64::MIN).micros(), 0);
        assert_eq!(Timestamp::MAX.plus(Duration::MAX), Timestamp::MAX);
        assert_eq!(Timestamp::MAX.plus_months(u32::MAX), Timestamp::MAX);
    }

    #[test]
    fn a_month_after_january_31_is_the_end_of_february() {
        let at = Timestamp::parse("2027-01-31T10:00:00+01:00").unwrap();
        assert_eq!(at.plus_months(1).to_rfc3339_seconds(), "2027-02-28T09:00:00Z");
    }
}
