//! Signing in to the portal by a mailed link.

use std::time::Duration;

use rand::Rng;
use serde::{Deserialize, Serialize};

use crate::ids::{AddressId, fingerprint, random_token};
use crate::mail::Attempts;
use crate::secret::Secret;
use crate::time::{HOUR, Timestamp};

/// The link in a receipt, which opens that purchase only.
pub const RECEIPT_LINK_VALID_FOR: Duration = Duration::from_secs(3 * 86_400);
pub const SIGN_IN_LINK_VALID_FOR: Duration = Duration::from_secs(30 * 60);
/// For one address, in any hour.
pub const MAX_SIGN_IN_REQUESTS: usize = 5;
/// For the whole stack, in each hour of the clock. Only mail to buyers counts.
pub const MAX_SIGN_IN_MAILS: u64 = 500;

/// One address's recent requests for a link. They are stored alike whether or not it is a buyer's,
/// and without the address itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignInRequests {
    pub address: AddressId,
    pub made_at: Vec<Timestamp>,
    /// Set until the newest has been answered.
    pub attempts: Option<Attempts>,
}

impl SignInRequests {
    pub fn new(address: AddressId) -> Self {
        Self { address, made_at: Vec::new(), attempts: None }
    }

    /// Returns false, and queues nothing, if the address is at its limit.
    pub fn add(&mut self, now: Timestamp) -> bool {
        self.made_at.retain(|&at| now.since(at) < HOUR);
        let has_room = self.made_at.len() < MAX_SIGN_IN_REQUESTS;
        if has_room {
            self.made_at.push(now);
            self.attempts = Some(Attempts::new(now));
        }
        has_room
    }

    /// Takes the attempt that is due, if one is.
    pub fn begin(&mut self, now: Timestamp) -> Option<Attempts> {
        let attempts = self.attempts.as_mut()?;
        attempts.begin(now).then_some(*attempts)
    }

    pub fn expires_at(&self) -> Timestamp {
        self.made_at.last().copied().unwrap_or_default().plus(HOUR * 2)
    }
}

/// A mailed link that has not been used. Only its token's hash is stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignInLink {
    pub fingerprint: String,
    pub address: AddressId,
    pub expires_at: Timestamp,
}

impl SignInLink {
    /// Also returns its token, of 130 random bits.
    pub fn generate(address: AddressId, now: Timestamp, rng: &mut dyn Rng) -> (Self, Secret) {
        let token = random_token(rng, 26);
        let (fingerprint, expires_at) =
            (Self::fingerprint_of(&token), now.plus(SIGN_IN_LINK_VALID_FOR));
        (Self { fingerprint, address, expires_at }, Secret::new(token))
    }

    pub fn fingerprint_of(token: &str) -> String {
        fingerprint(&["sign-in", token])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mail::EmailAddress;
    use crate::time::MINUTE;

    #[test]
    fn an_address_gets_five_links_in_any_hour() {
        let mut requests = SignInRequests::new(EmailAddress::parse("a@example.com").unwrap().id());
        let minute = |count: &u32| Timestamp::default().plus(MINUTE * *count);

        let accepted: Vec<_> = (0..70).filter(|count| requests.add(minute(count))).collect();

        assert_eq!(accepted, [0, 1, 2, 3, 4, 60, 61, 62, 63, 64]);
        assert_eq!(requests.made_at.len(), MAX_SIGN_IN_REQUESTS);
    }
}
