//! Reading and saving entitlements.

use bestow_domain::catalog::Entitlement;
use bestow_domain::ids::EntitlementId;
use bestow_domain::refusal::Refusal;
use bestow_store::{Guard, Key, Stored, Transaction};

use crate::retry::FAST_RETRY;
use crate::{Engine, Result};

impl Engine {
    pub async fn entitlement(&self, id: &EntitlementId) -> Result<Stored<Entitlement>> {
        let stored = self.store.get::<Entitlement>(&Key::entitlement(id)).await?;
        Ok(stored
            .filter(|stored| stored.deleted_at.is_none())
            .ok_or_else(|| Refusal::not_found("entitlement", id))?)
    }

    /// Makes every check that saving `new` needs, and returns what is stored under its id.
    pub(super) async fn entitlement_replaced_by(
        &self,
        new: &Entitlement,
    ) -> Result<Option<Stored<Entitlement>>> {
        new.check()?;
        let stored = self.store.get::<Entitlement>(&Key::entitlement(&new.id)).await?;
        if stored.as_ref().is_some_and(|old| old.integration.kind() != new.integration.kind()) {
            return Err(
                Refusal::invalid("integration_type", "cannot change; use another id").into()
            );
        }
        Ok(stored)
    }

    /// Creates or replaces. The type cannot change, since seats and their keys depend on it.
    pub async fn save_entitlement(&self, entitlement: Entitlement) -> Result<Entitlement> {
        let attempt = || async {
            let stored = self.entitlement_replaced_by(&entitlement).await?;
            let saved = Entitlement {
                created_at: stored.as_ref().map_or(entitlement.created_at, |old| old.created_at),
                ..entitlement.clone()
            };
            self.write_entitlement(stored.as_ref(), &saved).await?;
            Ok(saved)
        };
        FAST_RETRY.retry(attempt).await
    }

    pub async fn update_entitlement(
        &self,
        id: &EntitlementId,
        edit: impl Fn(&mut Entitlement) -> Result<(), Refusal>,
    ) -> Result<Entitlement> {
        let attempt = || async {
            let stored = self.entitlement(id).await?;
            let mut saved = stored.value.clone();
            edit(&mut saved)?;
            saved.updated_at = self.now();
            saved.check()?;
            self.write_entitlement(Some(&stored), &saved).await?;
            Ok(saved)
        };
        FAST_RETRY.retry(attempt).await
    }

    async fn write_entitlement(
        &self,
        stored: Option<&Stored<Entitlement>>,
        saved: &Entitlement,
    ) -> Result<()> {
        let mut transaction = Transaction::new(self.now());
        transaction.put(saved, Guard::as_read(stored))?;
        self.register_entitlement(&mut transaction, stored.map(|it| &it.value), saved).await?;
        self.store.commit(transaction).await?;
        self.offerings.clear();
        Ok(())
    }
}
