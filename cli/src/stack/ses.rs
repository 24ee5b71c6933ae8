//! The one call of Amazon SES that Bestow makes. Mail is kept in the data folder and goes nowhere.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use axum::extract::Request;
use axum::routing::{get, post};
use axum::{Json, Router};
use bestow_domain::api_keys::{ApiKey, Scope};
use bestow_domain::ids::random_token;
use bestow_domain::refusal::Refusal;
use bestow_domain::secret::Secret;
use bestow_engine::Engine;
use bestow_runtime::http::{ApiError, header, read_body};
use bestow_runtime::secrets::StackSecret;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::folder::Folder;
use crate::client::text;

pub const PREFIX: &str = "/_dev/ses";
pub const SENDER: &str = "shop@bestow.localhost";
const MAX_KEPT: usize = 1_000;

#[derive(Serialize, Deserialize)]
struct Mail {
    id: String,
    from: String,
    to: String,
    reply_to: Option<String>,
    subject: String,
    text: String,
    html: String,
    sent_at: String,
}

pub struct Mailbox {
    folder: Arc<Folder>,
    /// Oldest first.
    caught: Mutex<VecDeque<Mail>>,
}

impl Mailbox {
    pub fn open(folder: Arc<Folder>) -> Result<Self> {
        let caught = folder.read_mail(MAX_KEPT)?;
        Ok(Self { folder, caught: Mutex::new(caught.into()) })
    }

    fn caught(&self) -> MutexGuard<'_, VecDeque<Mail>> {
        self.caught.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn add(&self, mail: Mail) -> Result<()> {
        let mut caught = self.caught();
        self.folder.add_mail(&mail)?;
        caught.push_back(mail);
        if caught.len() > MAX_KEPT {
            caught.pop_front();
        }
        Ok(())
    }
}

/// The routes of SES, and of the list of what it has caught.
pub fn router(engine: Arc<Engine>, first_key: Arc<StackSecret>, mailbox: Mailbox) -> Router {
    let mailbox = Arc::new(mailbox);
    let sending = (Arc::clone(&engine), Arc::clone(&mailbox));
    let send = |request| async move { send(&sending.0, &sending.1, request).await };
    let list = |request| async move {
        require_admin(&engine, &first_key, request).await?;
        Ok::<_, ApiError>(Json(json!({ "items": *mailbox.caught() })))
    };
    Router::new()
        .route(&format!("{PREFIX}/v2/email/outbound-emails"), post(send))
        .route("/_dev/mail", get(list))
}

async fn send(
    engine: &Engine,
    mailbox: &Mailbox,
    request: Request,
) -> Result<Json<Value>, ApiError> {
    let body: Value = serde_json::from_slice(&read_body(request.into_body()).await?)
        .map_err(ApiError::bad_body)?;
    let field = |pointer: &str| match text(&body, pointer) {
        "" => Err(ApiError::bad_body(format!("{pointer} is missing"))),
        value => Ok(value.to_owned()),
    };
    let id = random_token(&mut rand::rng(), 16);
    let mail = Mail {
        id: id.clone(),
        from: field("/FromEmailAddress")?,
        to: field("/Destination/ToAddresses/0")?,
        reply_to: field("/ReplyToAddresses/0").ok(),
        subject: field("/Content/Simple/Subject/Data")?,
        text: field("/Content/Simple/Body/Text/Data")?,
        html: field("/Content/Simple/Body/Html/Data")?,
        sent_at: engine.now().to_rfc3339_seconds(),
    };
    mailbox.add(mail).map_err(ApiError::internal)?;
    Ok(Json(json!({ "MessageId": id })))
}

/// Mail holds keys and links that sign in. The console, which calls in-process, brings its own key.
async fn require_admin(
    engine: &Engine,
    first_key: &StackSecret,
    request: Request,
) -> Result<(), ApiError> {
    let (mut parts, _) = request.into_parts();
    let offered = header(&parts.headers, "authorization").and_then(|it| it.split_once(' '));
    let offered = offered.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let key = match offered.map(|(_, secret)| Secret::new(secret.trim())) {
        Some(secret) => engine.find_api_key(first_key, &secret).await?,
        None => parts.extensions.remove::<ApiKey>(),
    };
    match key.map(|key| key.scope) {
        Some(Scope::Admin) => Ok(()),
        Some(_) => {
            let message = "Authorization: only a key of scope admin may read mail".to_owned();
            Err(Refusal::Forbidden { code: "FORBIDDEN", message }.into())
        }
        None => Err(ApiError::unauthorized("Authorization: send an admin key as `Bearer <key>`")),
    }
}
