//! Keeping the customer's item small however many packs they hold. It has the next few of each
//! product, and the sum of the rest, which are stored as items of their own.

use serde::{Deserialize, Serialize};

use super::Pack;
use super::amount::add;
use crate::customers::Customer;
use crate::ids::LogId;
use crate::is_default;
use crate::time::Timestamp;

/// Of one product. With more than this, the rest are stored.
const MAX_KEPT: usize = 24;
/// With fewer than this, more are loaded.
const MIN_KEPT: usize = 8;
/// Packs on a purchase's later lines are never stored, so that one transaction can end them all.
const MAX_STORED_LINE: u16 = 16;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredPack {
    pub log: LogId,
    pub pack: Pack,
}

/// The stored packs of one product and feature.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackGroup {
    /// None of them is to be spent before this one. Its `remaining` is that of them all.
    pub first: Pack,
    /// When the last of them expires, or later.
    pub last_expiry: Timestamp,
    /// Spent, and not yet taken off their items. It falls on them in order.
    #[serde(default, skip_serializing_if = "is_default")]
    owed: u64,
}

impl PackGroup {
    fn has(&self, pack: &Pack) -> bool {
        is_same_group(&self.first, pack)
    }

    pub(super) fn take(&mut self, units: u64) {
        self.first.remaining = self.first.remaining.saturating_sub(units);
        self.owed = add(self.owed, units);
    }
}

fn is_same_group(a: &Pack, b: &Pack) -> bool {
    a.product == b.product && a.feature == b.feature
}

impl Customer {
    fn kept_ahead_of(&self, group: &PackGroup) -> usize {
        self.packs.iter().filter(|it| group.has(it) && it.rank() <= group.first.rank()).count()
    }

    /// A group whose items or sum are out of date. They must be loaded before either is relied on.
    pub fn outdated_packs(&self, now: Timestamp) -> Option<&PackGroup> {
        self.usage.stored_packs.iter().find(|it| it.owed > 0 || !it.first.serves(None, now))
    }

    /// Whether a group's sum may include packs that have expired.
    pub fn has_expired_stored_packs(&self, now: Timestamp) -> bool {
        self.usage.stored_packs.iter().any(|group| !group.first.serves(None, now))
    }

    pub fn packs_to_load(&self, now: Timestamp) -> Option<&PackGroup> {
        let is_low = |group: &&PackGroup| self.kept_ahead_of(group) < MIN_KEPT;
        self.outdated_packs(now).or_else(|| self.usage.stored_packs.iter().find(is_low))
    }

    /// Takes a group's first items, in order. Returns how many of them are to be deleted. `is_all`
    /// says that no item follows them; otherwise the last is only looked at.
    pub fn load_packs(
        &mut self,
        like: &Pack,
        items: &[Pack],
        is_all: bool,
        now: Timestamp,
    ) -> usize {
        let Some(mut group) = self.usage.stored_packs.extract_if(.., |it| it.has(like)).next()
        else {
            return 0;
        };
        let (mut kept, mut taken) = (self.kept_ahead_of(&group), 0);
        for item in items.iter().take(items.len().saturating_sub((!is_all).into())) {
            if kept >= MAX_KEPT && group.owed == 0 && item.serves(None, now) {
                break;
            }
            let spent = item.remaining.min(group.owed);
            let pack = Pack { remaining: item.remaining - spent, ..item.clone() };
            group.owed -= spent;
            group.first.remaining = group.first.remaining.saturating_sub(pack.remaining);
            taken += 1;
            if pack.remaining > 0 && pack.serves(None, now) {
                self.packs.push(pack);
                kept += 1;
            }
        }
        if let Some(next) = items.get(taken) {
            group.first = Pack { remaining: group.first.remaining, ..next.clone() };
            self.usage.stored_packs.push(group);
        }
        taken
    }

    /// Takes one item out of its group, which must not be [outdated](Self::outdated_packs).
    pub fn load_pack(&mut self, pack: Pack) {
        for group in self.usage.stored_packs.iter_mut().filter(|group| group.has(&pack)) {
            group.first.remaining = group.first.remaining.saturating_sub(pack.remaining);
        }
        self.usage.stored_packs.retain(|group| group.first.remaining > 0 || group.owed > 0);
        self.packs.push(pack);
    }

    /// Takes off up to `room` of the packs that are to be spent last, for storing.
    pub fn unload_packs(&mut self, room: usize) -> Vec<Pack> {
        if self.packs.len() <= MAX_KEPT && self.usage.stored_packs.is_empty() {
            return Vec::new();
        }
        self.packs.sort_by_key(Pack::rank);
        let (mut unloaded, mut index) = (Vec::new(), self.packs.len());
        while unloaded.len() < room
            && let Some(next) = index.checked_sub(1)
        {
            index = next;
            let Some((pack, earlier)) = self.packs.get(..=index).and_then(<[_]>::split_last) else {
                break;
            };
            let group = self.usage.stored_packs.iter_mut().find(|group| group.has(pack));
            let ahead = earlier.iter().filter(|it| is_same_group(it, pack)).take(MAX_KEPT).count();
            let is_late = group.as_ref().is_some_and(|group| pack.rank() > group.first.rank());
            // What a group owes must not fall on a pack that joined it afterwards.
            let can_join = group.as_ref().is_none_or(|group| group.owed == 0);
            if !(can_join && pack.line < MAX_STORED_LINE && (is_late || ahead == MAX_KEPT)) {
                continue;
            }
            let (pack, (expiry, _)) = (pack.clone(), pack.rank());
            match group {
                Some(group) => {
                    let remaining = add(group.first.remaining, pack.remaining);
                    let first = if is_late { &group.first } else { &pack };
                    group.first = Pack { remaining, ..first.clone() };
                    group.last_expiry = group.last_expiry.max(expiry);
                }
                None => {
                    let group = PackGroup { first: pack.clone(), last_expiry: expiry, owed: 0 };
                    self.usage.stored_packs.push(group);
                }
            }
            self.packs.remove(index);
            unloaded.push(pack);
        }
        unloaded
    }
}
