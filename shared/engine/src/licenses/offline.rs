//! Signed tokens that an app can check without a network.

use bestow_domain::ids::{CustomerId, InstanceId, LicenseKeyId};
use bestow_domain::licenses::{LicenseRequest, MachineFingerprint};
use bestow_domain::refusal::Refusal;
use bestow_domain::secret::Secret;
use bestow_domain::time::{Timestamp, days};
use bestow_domain::view::ValidationView;
use bestow_runtime::clock::real_time;
use bestow_runtime::vault::VaultError;
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde::Serialize;
use serde_json::json;

use crate::{Engine, Result, jwt};

#[derive(Serialize)]
struct Claims<'a> {
    iss: &'a str,
    sub: &'a CustomerId,
    iat: i64,
    exp: i64,
    license_key_id: &'a LicenseKeyId,
    license_key_instance_id: &'a InstanceId,
    instance_name: &'a str,
    fingerprint_sha256: Option<&'a MachineFingerprint>,
    #[serde(flatten)]
    validation: ValidationView,
}

impl Engine {
    /// Derived from the master secret, so it lasts as long as the stack's data: apps embed its
    /// public half.
    async fn offline_key(&self) -> Result<Ed25519KeyPair> {
        let seed = jwt::decode(self.vault().await?.derive("offline licences", "1").expose())
            .ok_or(VaultError)?;
        Ok(Ed25519KeyPair::from_seed_unchecked(&seed).map_err(|_| VaultError)?)
    }

    pub async fn offline_public_key(&self) -> Result<Vec<u8>> {
        Ok(self.offline_key().await?.public_key().as_ref().to_vec())
    }

    /// A signed token for one activation, and its expiry.
    pub async fn offline_token(
        &self,
        key: &Secret,
        instance: &InstanceId,
    ) -> Result<(String, Timestamp)> {
        self.offline_token_for(&LicenseRequest::new(key, Some(instance))).await
    }

    /// As [`Self::offline_token`], with a fingerprint and a product to check.
    pub async fn offline_token_for(&self, request: &LicenseRequest) -> Result<(String, Timestamp)> {
        let license = self.license_noting_seen(request).await?.ok_or(Refusal::UnknownKey)?;
        let now = self.now();
        let activation = license.instance.as_ref().ok_or(Refusal::UnknownInstance)?;
        let validation = license.validate_key(now).for_machine(Some(activation), now);
        validation.code.require_valid()?;
        let longest = now.plus(days(self.settings().await?.offline_license_days));
        let ends = [
            license.purchase.offline_until(&license.seat, now),
            validation.expires_at,
            validation.lease_expires_at,
        ];
        let until = ends.into_iter().flatten().fold(longest, Timestamp::min);
        if until <= now {
            return Err(Refusal::WrongState(
                "the paid period is over and its renewal is awaited; validate online".into(),
            )
            .into());
        }
        let claims = json!(Claims {
            iss: &self.config.public_url,
            sub: &license.seat.grant.customer_id,
            iat: real_time().seconds(),
            exp: until.seconds(),
            license_key_id: &activation.license_key_id,
            license_key_instance_id: &activation.id,
            instance_name: &activation.name,
            fingerprint_sha256: activation.fingerprint.as_ref().or(request.fingerprint.as_ref()),
            validation: ValidationView::new(validation, now),
        });
        let pair = self.offline_key().await?;
        let token = jwt::assemble(&json!({ "alg": "EdDSA", "typ": "JWT" }), &claims, |message| {
            Some(pair.sign(message).as_ref().to_vec())
        });
        Ok((token.ok_or(VaultError)?, until))
    }
}
