//! Taking, renewing and freeing a machine's place. The places are counted on the seat, whose
//! revision guard serialises parallel requests.

use bestow_domain::grants::Seat;
use bestow_domain::ids::InstanceId;
use bestow_domain::licenses::{Instance, LicenseRequest, Validation};
use bestow_domain::purchases::Purchase;
use bestow_domain::refusal::{Refusal, check_name};
use bestow_domain::secret::Secret;
use bestow_store::{Guard, Key, Record, StoreError, Transaction};

use super::validation::License;
use crate::retry::SLOW_RETRY;
use crate::{Engine, Result};

pub struct Activation {
    pub instance: Instance,
    pub seat: Seat,
    pub purchase: Purchase,
}

impl Engine {
    pub async fn activate(&self, key: &Secret, name: &str) -> Result<Activation> {
        self.activate_machine(&LicenseRequest::new(key, None), name).await
    }

    /// A fingerprint that has an activation gets that one, with its lease renewed.
    pub async fn activate_machine(
        &self,
        request: &LicenseRequest,
        name: &str,
    ) -> Result<Activation> {
        check_name("name", name)?;
        let (License { seat, purchase, .. }, instance) =
            SLOW_RETRY.retry(|| self.hold_place(request, Some(name))).await?;
        Ok(Activation { instance, seat: seat.value, purchase })
    }

    /// Renews an activation's lease, if it has one.
    pub async fn heartbeat(&self, request: &LicenseRequest) -> Result<Validation> {
        let (license, instance) = SLOW_RETRY.retry(|| self.hold_place(request, None)).await?;
        let now = self.now();
        Ok(license.validate_key(now).for_machine(Some(&instance), now))
    }

    /// Renews the activation that `request` names. If there is none, it makes one called `new_name`.
    async fn hold_place(
        &self,
        request: &LicenseRequest,
        new_name: Option<&str>,
    ) -> Result<(License, Instance)> {
        let mut license = self.license(request).await?.ok_or(Refusal::UnknownKey)?;
        let now = self.now();
        license.validate_key(now).code.require_valid()?;
        let (seat, read) = (&mut license.seat.value, license.instance.as_ref());
        let key = seat.grant.license_key.as_mut().ok_or(Refusal::UnknownKey)?;
        let key_before = key.clone();
        let outcome = match read.map(|read| read.value.clone()) {
            Some(mut instance) => key.renew_activation(&mut instance, now).map(|()| instance),
            None => {
                let name = new_name.ok_or(Refusal::UnknownInstance)?;
                let id = request.new_instance_id(&seat.id, &mut rand::rng());
                key.add_activation(id, name, request.fingerprint.clone(), now)
            }
        };
        let has_key_changed = *key != key_before;
        let guard = Guard::as_read(read);
        let instance = match outcome {
            Ok(instance) => instance,
            Err(full) => {
                self.check_instance_unchanged(request, &guard).await?;
                return Err(full.into());
            }
        };
        let mut transaction = Transaction::new(now);
        if has_key_changed {
            transaction.put(&license.seat.value, license.seat.guard())?;
        }
        if has_key_changed || read.is_none_or(|read| read.value != instance) {
            transaction.put(&instance, guard)?;
        }
        self.store.commit(transaction).await?;
        Ok((license, instance))
    }

    /// The activation is read before the seat, and the same machine's parallel request may have
    /// taken the last place in between.
    async fn check_instance_unchanged(&self, request: &LicenseRequest, read: &Guard) -> Result<()> {
        let Some(id) = request.instance_id() else { return Ok(()) };
        let stored = self.store.get::<Instance>(&Key::instance(&id)).await?;
        if Guard::as_read(stored.as_ref()) != *read {
            return Err(StoreError::Conflict.into());
        }
        Ok(())
    }

    /// Works on a revoked key too, so that a customer on hold can still free a machine.
    pub async fn deactivate(&self, key: &Secret, instance: &InstanceId) -> Result<()> {
        let request = LicenseRequest::new(key, Some(instance));
        let attempt = || async {
            let License { mut seat, instance, .. } =
                self.license(&request).await?.ok_or(Refusal::UnknownKey)?;
            let instance = instance.ok_or(Refusal::UnknownInstance)?;
            if let Some(held) = &mut seat.value.grant.license_key {
                held.remove_activation(&instance);
            }
            let mut transaction = Transaction::new(self.now());
            transaction.put(&seat.value, seat.guard())?;
            transaction.delete(instance.key(), instance.guard());
            Ok(self.store.commit(transaction).await?)
        };
        SLOW_RETRY.retry(attempt).await
    }
}
