//! The machines that use a key, and the places that they hold under its limit.

use std::time::Duration;

use rand::Rng;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{LicenseKey, key_fingerprint};
use crate::grants::Grant;
use crate::ids::{InstanceId, LicenseKeyId, ProductId, SeatId, derived_token};
use crate::is_default;
use crate::refusal::{Refusal, check_name};
use crate::secret::Secret;
use crate::time::{HOUR, Timestamp, days};

pub const MIN_LEASE_SECONDS: u32 = 60;
pub const MAX_LEASE_SECONDS: u32 = 30 * 86_400;
/// A key's leases are in its seat's item, which every heartbeat writes.
pub const MAX_LEASES: u32 = 500;
/// How old `last_seen_at` gets before a check writes it again.
const LAST_SEEN_INTERVAL: Duration = HOUR;
/// How long after its lease has ended a heartbeat can still bring an activation back.
const ENDED_LEASE_KEPT_DAYS: u32 = 30;

/// The SHA-256, in hex, of the text by which an app identifies a machine. Apps compute it too, to
/// check an offline token.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MachineFingerprint(String);

impl MachineFingerprint {
    pub fn of(text: &str) -> Result<Self, Refusal> {
        check_name("fingerprint", text)?;
        Ok(Self(Sha256::digest(text).iter().map(|byte| format!("{byte:02x}")).collect()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// What an app says when it calls a public licence route.
#[derive(Debug, Clone)]
pub struct LicenseRequest {
    pub key: Secret,
    pub instance: Option<InstanceId>,
    pub fingerprint: Option<MachineFingerprint>,
    /// The product that the key must be for: its own id, or one of its `provider_ids`.
    pub product: Option<ProductId>,
}

impl LicenseRequest {
    pub fn new(key: &Secret, instance: Option<&InstanceId>) -> Self {
        Self { key: key.clone(), instance: instance.cloned(), fingerprint: None, product: None }
    }

    /// The activation that it asks about, if any.
    pub fn instance_id(&self) -> Option<InstanceId> {
        self.instance.clone().or_else(|| self.id_from_fingerprint())
    }

    /// The id for a new activation.
    pub fn new_instance_id(&self, seat: &SeatId, rng: &mut dyn Rng) -> InstanceId {
        self.id_from_fingerprint().unwrap_or_else(|| seat.new_instance_id(rng))
    }

    /// It follows from the key and the machine alone, so parallel activations meet at one item.
    fn id_from_fingerprint(&self) -> Option<InstanceId> {
        let machine = self.fingerprint.as_ref()?.as_str();
        let token = derived_token(&["activation", &key_fingerprint(&self.key), machine]);
        InstanceId::new(format!("lki_{token}")).ok()
    }

    /// False if it gives a fingerprint that `instance` was not activated with.
    pub fn is_from(&self, instance: &Instance) -> bool {
        // The id still shows the machine after an erasure has removed the stored fingerprint.
        self.fingerprint.is_none()
            || self.fingerprint == instance.fingerprint
            || self.id_from_fingerprint().as_ref() == Some(&instance.id)
    }
}

/// One activation of a key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Instance {
    pub id: InstanceId,
    pub license_key_id: LicenseKeyId,
    pub name: String,
    pub created_at: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub fingerprint: Option<MachineFingerprint>,
    /// Absent if it holds its place until it is deactivated.
    #[serde(default, skip_serializing_if = "is_default")]
    pub lease_expires_at: Option<Timestamp>,
    /// Absent until it is seen again after its activation.
    #[serde(default, skip_serializing_if = "is_default")]
    seen_at: Option<Timestamp>,
}

impl Instance {
    /// Whether it was made while one customer had the key. `grants` are all theirs with that key.
    pub fn was_made_under(&self, grants: &[&Grant]) -> bool {
        grants.iter().any(|grant| {
            // A key works again a moment before the grant that restores it is made.
            let next = grants.iter().find(|it| it.previous_grant_id.as_ref() == Some(&grant.id));
            let revoked_at = grant.revoked.map(|(at, _)| at);
            let stopped_at = revoked_at.filter(|_| grant.fallback_until().is_none());
            let end = next.map(|next| next.created_at).or(stopped_at);
            (grant.created_at..=end.unwrap_or(Timestamp::MAX)).contains(&self.created_at)
        })
    }

    /// Up to an hour behind.
    pub fn last_seen_at(&self) -> Timestamp {
        self.seen_at.unwrap_or(self.created_at)
    }

    /// Returns whether it has changed.
    pub fn note_seen(&mut self, now: Timestamp) -> bool {
        let is_stale = now.since(self.last_seen_at()) >= LAST_SEEN_INTERVAL;
        if is_stale {
            self.seen_at = Some(now);
        }
        is_stale
    }

    pub fn has_lease_ended(&self, now: Timestamp) -> bool {
        self.lease_expires_at.is_some_and(|end| end <= now)
    }

    /// When its item may be deleted.
    pub fn kept_until(&self) -> Option<Timestamp> {
        self.lease_expires_at.map(|end| end.plus(days(ENDED_LEASE_KEPT_DAYS)))
    }
}

impl LicenseKey {
    /// The activations without a lease, and the leases that have not ended.
    pub fn activations_in_use(&self, now: Timestamp) -> u32 {
        let leased = self.leases.iter().filter(|&&end| end > now).count();
        self.activations_used.saturating_add(u32::try_from(leased).unwrap_or(u32::MAX))
    }

    /// Its own limit, or [`MAX_LEASES`] for a floating key that has none as low.
    pub fn effective_limit(&self) -> Option<u32> {
        self.activations_limit.into_iter().chain(self.lease_seconds.map(|_| MAX_LEASES)).min()
    }

    pub fn add_activation(
        &mut self,
        id: InstanceId,
        name: &str,
        fingerprint: Option<MachineFingerprint>,
        now: Timestamp,
    ) -> Result<Instance, Refusal> {
        self.check_free_place(now)?;
        Ok(Instance {
            id,
            license_key_id: self.id.clone(),
            name: name.to_owned(),
            created_at: now,
            fingerprint,
            lease_expires_at: self.take_place(None, now),
            seen_at: None,
        })
    }

    /// Extends a lease, or takes a free place for one that has ended. An activation that has no
    /// lease keeps its place as it is, and a lease becomes such a one once the terms have no leases.
    pub fn renew_activation(
        &mut self,
        instance: &mut Instance,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        instance.note_seen(now);
        let Some(end) = instance.lease_expires_at else { return Ok(()) };
        let is_running = end > now && self.remove_lease(end);
        if !is_running {
            self.check_free_place(now)?;
        }
        instance.lease_expires_at = self.take_place(Some(end), now);
        if instance.lease_expires_at != Some(end) {
            instance.seen_at = Some(now);
        }
        Ok(())
    }

    pub fn remove_activation(&mut self, instance: &Instance) {
        match instance.lease_expires_at {
            Some(end) => drop(self.remove_lease(end)),
            None => self.deactivate(),
        }
    }

    fn check_free_place(&self, now: Timestamp) -> Result<(), Refusal> {
        let reached = self.effective_limit().filter(|&limit| self.activations_in_use(now) >= limit);
        reached.map_or(Ok(()), |limit| Err(Refusal::ActivationLimit(limit)))
    }

    /// Returns the end of the lease, if the key has leases. It is no earlier than `promised`, which
    /// an offline token may rely on.
    fn take_place(&mut self, promised: Option<Timestamp>, now: Timestamp) -> Option<Timestamp> {
        self.leases.retain(|&end| end > now);
        let Some(seconds) = self.lease_seconds else {
            self.activations_used = self.activations_used.saturating_add(1);
            return None;
        };
        let end = Timestamp::from_seconds(now.seconds() + i64::from(seconds));
        let end = end.max(promised.unwrap_or_default());
        self.leases.push(end);
        self.leases.sort_unstable();
        Some(end)
    }

    /// Returns whether there was one with this end.
    fn remove_lease(&mut self, end: Timestamp) -> bool {
        let position = self.leases.iter().position(|&it| it == end);
        position.map(|position| self.leases.remove(position)).is_some()
    }
}
