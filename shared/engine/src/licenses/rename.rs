//! Renaming an activation, at the merchant's request or to erase its customer.

use bestow_domain::ids::InstanceId;
use bestow_domain::licenses::Instance;
use bestow_domain::refusal::{Refusal, check_name};
use bestow_store::Key;

use crate::retry::FAST_RETRY;
use crate::{Engine, Result};

impl Engine {
    pub async fn rename_activation(&self, id: &InstanceId, name: String) -> Result<Instance> {
        check_name("name", &name)?;
        let renamed = self.edit_activation(id, |instance| instance.name.clone_from(&name)).await?;
        Ok(renamed.ok_or_else(|| Refusal::not_found("activation", id))?)
    }

    /// Removes what identifies the machine. The activation goes on working.
    pub(crate) async fn erase_activation(&self, id: &InstanceId, name: &str) -> Result<()> {
        let erase = |it: &mut Instance| (it.name, it.fingerprint) = (name.to_owned(), None);
        self.edit_activation(id, erase).await.map(drop)
    }

    /// The machine's own heartbeats and checks write the same item, so this may need several tries.
    async fn edit_activation(
        &self,
        id: &InstanceId,
        edit: impl Fn(&mut Instance),
    ) -> Result<Option<Instance>> {
        let attempt = || async {
            let Some(mut stored) = self.store.get::<Instance>(&Key::instance(id)).await? else {
                return Ok(None);
            };
            edit(&mut stored.value);
            self.store.put(&stored.value, stored.guard(), self.now()).await?;
            Ok(Some(stored.value))
        };
        FAST_RETRY.retry(attempt).await
    }
}
