//! Requests for sign-in links, the links, and the console sessions that were ended early.

use bestow_domain::ids::ApiKeyId;
use bestow_domain::sessions::{SignInLink, SignInRequests};
use bestow_domain::time::{MINUTE, Timestamp};
use bestow_domain::work::Work;
use serde::{Deserialize, Serialize};

use crate::{Key, Placement, Record, Wake};

impl Record for SignInRequests {
    const KIND: &str = "sign_in_requests";

    fn key(&self) -> Key {
        Key::sign_in_requests(&self.address)
    }

    fn placement(&self) -> Placement {
        let (untried, tried) = match self.attempts {
            Some(attempts) if attempts.is_untried() => (true, None),
            attempts => (false, attempts),
        };
        Placement {
            wake: untried.then(|| Wake::Work(Work::SignIn(self.address.clone()))),
            due: tried.map(|attempts| attempts.next_at),
            ..Placement::expiring(self.expires_at())
        }
    }
}

impl Record for SignInLink {
    const KIND: &str = "sign_in_link";

    fn key(&self) -> Key {
        Key::sign_in_link(&self.fingerprint)
    }

    fn placement(&self) -> Placement {
        Placement::expiring(self.expires_at)
    }
}

/// A session is known by what its cookie holds: an API key, and the millisecond when it expires.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignOut {
    pub api_key: ApiKeyId,
    pub expires_at: Timestamp,
}

impl Record for SignOut {
    const KIND: &str = "sign_out";

    fn key(&self) -> Key {
        Key::sign_out(&self.api_key, self.expires_at)
    }

    fn placement(&self) -> Placement {
        Placement::expiring(self.expires_at.plus(MINUTE))
    }
}
