//! Mailing a sign-in link.

use bestow_domain::ids::AddressId;
use bestow_domain::mail::{EmailAddress, MailError, MailFailure, MailKind};
use bestow_domain::migrations::Migration;
use bestow_domain::purchases::Purchase;
use bestow_domain::sessions::{MAX_SIGN_IN_MAILS, SignInLink, SignInRequests};
use bestow_domain::time::HOUR;
use bestow_store::{Guard, Key, Stored};

use crate::retry::FAST_RETRY;
use crate::{Engine, Result};

impl Engine {
    /// Does the same for every address, and leaves it to a worker to find out whether it is a
    /// buyer's. So neither the reply nor its timing tells.
    pub async fn request_sign_in(&self, address: &EmailAddress) -> Result<()> {
        let id = address.id();
        let attempt = || async {
            let stored = self.store.get::<SignInRequests>(&Key::sign_in_requests(&id)).await?;
            let guard = Guard::as_read(stored.as_ref());
            let mut requests =
                stored.map_or_else(|| SignInRequests::new(id.clone()), |it| it.value);
            if requests.add(self.now()) {
                self.store.put(&requests, guard, self.now()).await?;
            }
            Ok(())
        };
        FAST_RETRY.retry(attempt).await
    }

    /// Answers the address's newest request, if an attempt is due.
    pub async fn send_sign_in_link(&self, address: &AddressId) -> Result<()> {
        let stored = self.store.get::<SignInRequests>(&Key::sign_in_requests(address)).await?;
        let Some(mut requests) = stored else { return Ok(()) };
        let Some(attempts) = requests.value.begin(self.now()) else { return Ok(()) };
        if !self.save_requests(&mut requests).await? {
            return Ok(());
        }

        // Read first: were it to finish between the two reads, a purchase could be missed.
        let is_migrating = self.is_migrating(Migration::ListAddresses).await?;
        let is_answered = match self.newest_purchase_of(address).await? {
            Some(purchase) => {
                let outcome = self.mail_link(&purchase).await?;
                let failure = |error| attempts.failure(MailKind::SignIn, error, self.now());
                match outcome.as_ref().map_err(failure) {
                    Ok(()) => self.note_sign_in_mail(&purchase, None).await?,
                    Err(None) => {}
                    Err(raised) => self.note_sign_in_mail(&purchase, raised).await?,
                }
                outcome.is_ok()
            }
            None => !is_migrating,
        };
        if is_answered || attempts.is_last(MailKind::SignIn, self.now()) {
            requests.value.attempts = None;
            self.save_requests(&mut requests).await?;
        }
        Ok(())
    }

    /// Returns false if another worker, or a newer request, has got there first.
    async fn save_requests(&self, requests: &mut Stored<SignInRequests>) -> Result<bool> {
        let rev = self.write_once(|it| it.put(&requests.value, requests.guard())).await?;
        Ok(rev.map(|rev| requests.rev = rev).is_some())
    }

    /// It goes to the address as the purchase has it, never as it was typed into the form.
    async fn mail_link(&self, purchase: &Purchase) -> Result<Result<(), MailError>> {
        let Some(to) = purchase.address() else { return Ok(Ok(())) };
        let now = self.now();
        let hour = now.seconds().unsigned_abs() / HOUR.as_secs();
        if self.store.count_use(&format!("sign_in_mails#{hour}"), now).await? > MAX_SIGN_IN_MAILS {
            let cause = format!("over {MAX_SIGN_IN_MAILS} sign-in links were asked for this hour");
            return Ok(Err(MailError::Unavailable(cause)));
        }
        let (link, token) = SignInLink::generate(to.id(), now, &mut rand::rng());
        self.store.put(&link, Guard::Absent, now).await?;
        let url = format!("{}/portal/sign-in/{}", self.config.public_url, token.expose());
        let message = bestow_mail::sign_in(to, &self.settings().await?.branding, url);
        Ok(self.send_mail(&message).await)
    }

    async fn note_sign_in_mail(&self, read: &Purchase, failure: Option<MailFailure>) -> Result<()> {
        let note = |purchase: &mut Purchase| purchase.note_sign_in_mail(failure.clone());
        let mut noted = read.clone();
        note(&mut noted);
        if noted != *read {
            self.note_on_purchase(&read.id, note).await?;
        }
        Ok(())
    }
}
