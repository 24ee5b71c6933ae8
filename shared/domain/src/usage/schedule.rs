//! When an allowance's windows begin. A window includes its start and not its end, in UTC.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Every;
use crate::time::{DAY, HOUR, Timestamp, days};

/// 5 January 1970.
const FIRST_MONDAY: i64 = 4 * 86_400;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Step {
    Seconds(u64),
    Months(u32),
    Never,
}

/// Every boundary is counted from the anchor, never from the boundary before it. So an anchor on 31
/// January gives 28 February and then 31 March.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    anchor: Timestamp,
    step: Step,
}

impl Schedule {
    /// With no billing period to follow, `period` is a month.
    pub fn new(every: Every, anchor: Timestamp) -> Self {
        let step = match every {
            Every::Hour => Step::Seconds(HOUR.as_secs()),
            Every::Day => Step::Seconds(DAY.as_secs()),
            Every::Week => Step::Seconds(days(7).as_secs()),
            Every::Month | Every::Period => Step::Months(1),
            Every::Year => Step::Months(12),
            Every::Never => Step::Never,
        };
        Self { anchor: Timestamp::from_seconds(anchor.seconds()), step }
    }

    /// Weeks begin on Monday.
    pub fn calendar(every: Every) -> Self {
        let anchor = if every == Every::Week { FIRST_MONDAY } else { 0 };
        Self::new(every, Timestamp::from_seconds(anchor))
    }

    /// One window is this billing period, and the others are like it.
    pub fn of_period(start: Timestamp, end: Timestamp) -> Self {
        let [start, end] = [start, end].map(|at| Timestamp::from_seconds(at.seconds()));
        let months = u32::try_from(end.months_since(start)).unwrap_or(0);
        // One of the two may have been cut short by its month, and the other then has the true day.
        let (anchor, step) = match months {
            1.. if start.plus_months(months) == end => (start, Step::Months(months)),
            1.. if end.minus_months(months) == start => (end, Step::Months(months)),
            _ => (start, Step::Seconds(end.since(start).as_secs().max(1))),
        };
        Self { anchor, step }
    }

    pub fn anchor(self) -> Timestamp {
        self.anchor
    }

    /// The start of a window. The one that begins at the anchor has the number 0.
    pub(super) fn start_of(self, number: i64) -> Timestamp {
        let count = number.unsigned_abs();
        match self.step {
            Step::Never if number > 0 => Timestamp::MAX,
            Step::Never => Timestamp::default(),
            Step::Seconds(seconds) => {
                let span = Duration::from_secs(seconds.saturating_mul(count));
                if number < 0 { self.anchor.minus(span) } else { self.anchor.plus(span) }
            }
            Step::Months(months) => {
                let months = u32::try_from(count).unwrap_or(u32::MAX).saturating_mul(months);
                match number < 0 {
                    true => self.anchor.minus_months(months),
                    false => self.anchor.plus_months(months),
                }
            }
        }
    }

    pub(super) fn number_at(self, at: Timestamp) -> i64 {
        match self.step {
            Step::Never => 0,
            Step::Seconds(seconds) => (at.seconds() - self.anchor.seconds())
                .div_euclid(i64::try_from(seconds.max(1)).unwrap_or(i64::MAX)),
            Step::Months(months) => {
                let number = at.months_since(self.anchor).div_euclid(months.max(1).into());
                number - i64::from(self.start_of(number) > at)
            }
        }
    }

    /// The start and end of the window that `at` is in. One that never ends has [`Timestamp::MAX`].
    pub fn window_at(self, at: Timestamp) -> (Timestamp, Timestamp) {
        let number = self.number_at(at);
        (self.start_of(number), self.start_of(number + 1))
    }
}
