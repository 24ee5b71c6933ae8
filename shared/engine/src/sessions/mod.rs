//! Signing in to the portal and the console. Cookies and the merchant's links are signed, not
//! stored. A mailed link, which works once, and a console's sign-out are stored.

use std::time::Duration;

use axum::http::HeaderMap;
use axum::http::header::COOKIE;
use bestow_domain::api_keys::ApiKey;
use bestow_domain::ids::{AddressId, ApiKeyId, AuthRequestId, CustomerId};
use bestow_domain::sessions::SignInLink;
use bestow_domain::time::{HOUR, Timestamp};
use bestow_store::records::SignOut;
use bestow_store::{Guard, Key, Record, Stored, Transaction};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Engine, Result};

/// A kind of signed token. One kind is never accepted as another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TokenKind {
    PortalLink,
    ConsoleLink,
    Customer,
    Console,
    /// A buyer who has shown that an address is theirs.
    Address,
}

/// Who is signed in to the portal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Buyer {
    /// By the merchant's link. They see all that the customer has.
    Customer(CustomerId),
    /// By a mailed link. They see only the purchases made with the address.
    Address(AddressId),
}

impl TokenKind {
    fn name(self) -> &'static str {
        match self {
            Self::PortalLink => "portal link",
            Self::ConsoleLink => "console link",
            Self::Customer => "bestow_customer",
            Self::Console => "bestow_console",
            Self::Address => "address",
        }
    }

    /// A buyer has one cookie, so that signing in one way ends the other.
    fn cookie(self) -> &'static str {
        if self == Self::Address { Self::Customer.name() } else { self.name() }
    }

    fn cookie_lifetime(self) -> Duration {
        if self == Self::Console { HOUR * 8 } else { HOUR }
    }
}

/// What a valid cookie says.
struct Session<T> {
    who: T,
    expires_at: Timestamp,
    /// What the session's forms must carry.
    form_token: String,
}

impl Engine {
    async fn sign_token<T: Serialize>(
        &self,
        kind: TokenKind,
        claims: &T,
        until: Timestamp,
    ) -> Result<String> {
        Ok(self.vault().await?.sign(kind.name(), &(claims, until)))
    }

    /// Its claims, and when it expires.
    async fn open_token<T: DeserializeOwned>(
        &self,
        kind: TokenKind,
        token: &str,
    ) -> Result<Option<(T, Timestamp)>> {
        let signed: Option<(T, Timestamp)> = self.vault().await?.verify(kind.name(), token);
        Ok(signed.filter(|(_, until)| *until > self.now()))
    }

    pub async fn read_token<T: DeserializeOwned>(
        &self,
        kind: TokenKind,
        token: &str,
    ) -> Result<Option<T>> {
        Ok(self.open_token(kind, token).await?.map(|(claims, _)| claims))
    }

    /// Signs the customer in, and leads on to `consent` if there is one.
    pub async fn portal_link(
        &self,
        customer: &CustomerId,
        consent: Option<&AuthRequestId>,
        until: Timestamp,
    ) -> Result<String> {
        let customer = self.resolve_customer_id(customer).await?;
        Ok(format!(
            "{}/portal/enter/{}",
            self.config.public_url,
            self.sign_token(TokenKind::PortalLink, &(customer, consent), until).await?
        ))
    }

    pub async fn console_link(&self, key: &ApiKeyId) -> Result<String> {
        Ok(format!(
            "{}/console/enter/{}",
            self.config.public_url,
            self.sign_token(TokenKind::ConsoleLink, key, self.now().plus(HOUR)).await?
        ))
    }

    /// Over https the prefix keeps a neighbouring host from planting the cookie.
    fn cookie_name(&self, kind: TokenKind) -> (String, &'static str) {
        match self.config.public_url.starts_with("https://") {
            true => (format!("__Host-{}", kind.cookie()), "; Secure"),
            false => (kind.cookie().to_owned(), ""),
        }
    }

    /// A `Set-Cookie` value that signs in as `claims`, or with none signs out.
    pub async fn cookie<T: Serialize>(
        &self,
        kind: TokenKind,
        claims: Option<&T>,
    ) -> Result<String> {
        let (value, lifetime) = match claims {
            Some(claims) => (
                self.sign_token(kind, claims, self.now().plus(kind.cookie_lifetime())).await?,
                kind.cookie_lifetime(),
            ),
            None => (String::new(), Duration::ZERO),
        };
        let (name, secure) = self.cookie_name(kind);
        Ok(format!(
            "{name}={value}; Path=/; Max-Age={}; HttpOnly; SameSite=Lax{secure}",
            lifetime.as_secs()
        ))
    }

    async fn session<T: DeserializeOwned>(
        &self,
        kind: TokenKind,
        headers: &HeaderMap,
    ) -> Result<Option<Session<T>>> {
        let (name, _) = self.cookie_name(kind);
        let cookies = headers
            .get_all(COOKIE)
            .iter()
            .filter_map(|line| line.to_str().ok())
            .flat_map(|line| line.split(';'));
        let Some((_, value)) = cookies
            .filter_map(|cookie| cookie.trim().split_once('='))
            .find(|(found, _)| *found == name)
        else {
            return Ok(None);
        };
        let form_token = self.vault().await?.derive("form", value).expose().to_owned();
        let verified = self.open_token(kind, value).await?;
        Ok(verified.map(|(who, expires_at)| Session { who, expires_at, form_token }))
    }

    /// Who is signed in, and the token that their forms must carry.
    pub async fn customer_session(
        &self,
        headers: &HeaderMap,
    ) -> Result<Option<(CustomerId, String)>> {
        Ok(self.session(TokenKind::Customer, headers).await?.map(|it| (it.who, it.form_token)))
    }

    /// Who is signed in either way, and the token that their forms must carry.
    pub async fn buyer_session(&self, headers: &HeaderMap) -> Result<Option<(Buyer, String)>> {
        if let Some((customer, token)) = self.customer_session(headers).await? {
            return Ok(Some((Buyer::Customer(customer), token)));
        }
        let session = self.session(TokenKind::Address, headers).await?;
        Ok(session.map(|it| (Buyer::Address(it.who), it.form_token)))
    }

    /// Whether a mailed link can still be used. Asking does not spend it.
    pub async fn is_sign_in_link(&self, token: &str) -> Result<bool> {
        Ok(self.sign_in_link(token).await?.is_some())
    }

    /// Of several callers with one link, one gets its address.
    pub async fn spend_sign_in_link(&self, token: &str) -> Result<Option<AddressId>> {
        let Some(link) = self.sign_in_link(token).await? else { return Ok(None) };
        let delete = |transaction: &mut Transaction| {
            transaction.delete(link.key(), link.guard());
            Ok(link.address.clone())
        };
        self.write_once(delete).await
    }

    async fn sign_in_link(&self, token: &str) -> Result<Option<Stored<SignInLink>>> {
        let key = Key::sign_in_link(&SignInLink::fingerprint_of(token));
        Ok(self.store.get::<SignInLink>(&key).await?.filter(|link| link.expires_at > self.now()))
    }

    /// Reads the table on every request, so a sign-out or the key's revocation ends it at once.
    pub async fn console_session(&self, headers: &HeaderMap) -> Result<Option<(ApiKey, String)>> {
        let Some(session) = self.session::<ApiKeyId>(TokenKind::Console, headers).await? else {
            return Ok(None);
        };
        let (api_key, sign_out) =
            (Key::api_key(&session.who), Key::sign_out(&session.who, session.expires_at));
        let found = self.store.get_many([api_key.clone(), sign_out.clone()]).await?;
        let key = found.get::<ApiKey>(&api_key)?;
        let key = key.filter(|key| key.revoked_at.is_none() && !found.contains(&sign_out));
        Ok(key.map(|key| (key.value, session.form_token)))
    }

    /// No copy of the request's cookie works afterwards. The key's other sessions go on.
    pub async fn end_console_session(&self, headers: &HeaderMap) -> Result<()> {
        if let Some(session) = self.session(TokenKind::Console, headers).await? {
            let sign_out = SignOut { api_key: session.who, expires_at: session.expires_at };
            self.store.put(&sign_out, Guard::None, self.now()).await?;
        }
        Ok(())
    }
}
