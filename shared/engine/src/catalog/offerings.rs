//! Reading what the catalog says of features, within a read that is made anyway.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bestow_domain::features::{DefaultProduct, Feature, FeatureKind, Offering};
use bestow_domain::ids::FeatureId;
use bestow_store::{Found, Key};

use crate::Result;

const TRUSTED_FOR: Duration = Duration::from_secs(10);
const MAX_CACHED: usize = 2_000;

#[derive(Default)]
struct Entries {
    /// Only those that exist, so that a new one works at once.
    features: BTreeMap<FeatureId, (Instant, Arc<Feature>)>,
    default: Option<(Instant, Arc<DefaultProduct>)>,
    cleared_at: Option<Instant>,
}

/// What was read recently. Without it, every check would read the same few items.
#[derive(Default)]
pub(crate) struct Offerings(Mutex<Entries>);

fn fresh<T>(entry: Option<&(Instant, Arc<T>)>) -> Option<Arc<T>> {
    entry.filter(|(at, _)| at.elapsed() < TRUSTED_FOR).map(|(_, value)| Arc::clone(value))
}

impl Offerings {
    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For whoever has just changed a feature or the default product.
    pub fn clear(&self) {
        *self.entries() = Entries { cleared_at: Some(Instant::now()), ..Entries::default() };
    }

    pub fn begin<'a>(&self, ids: impl IntoIterator<Item = &'a FeatureId>) -> OfferingLookup<'_> {
        let entries = self.entries();
        let features = ids.into_iter().map(|id| (id.clone(), fresh(entries.features.get(id))));
        OfferingLookup {
            cache: self,
            began: Instant::now(),
            features: features.collect(),
            default: fresh(entries.default.as_ref()),
        }
    }
}

pub(crate) struct OfferingLookup<'a> {
    cache: &'a Offerings,
    began: Instant,
    features: Vec<(FeatureId, Option<Arc<Feature>>)>,
    default: Option<Arc<DefaultProduct>>,
}

impl OfferingLookup<'_> {
    /// What must be read before [`Self::finish`].
    pub fn keys(&self) -> Vec<Key> {
        let unread = self.features.iter().filter(|(_, cached)| cached.is_none());
        let default = self.default.is_none().then(Key::default_product);
        unread.map(|(id, _)| Key::feature(id)).chain(default).collect()
    }

    pub fn may_have_allowance(&self) -> bool {
        let mut kinds = self.features.iter().map(|(_, cached)| cached.as_ref().map(|it| it.kind));
        kinds.any(|kind| kind.is_none_or(|kind| kind == FeatureKind::Allowance))
    }

    /// The offerings are in the order of their ids.
    pub fn finish(self, found: &Found) -> Result<(Arc<DefaultProduct>, Vec<Offering>)> {
        let mut entries = self.cache.entries();
        // A read that began before a change may have missed it.
        let is_current = entries.cleared_at.is_none_or(|at| at < self.began);
        if entries.features.len() >= MAX_CACHED {
            entries.features.clear();
        }
        let default = match self.default {
            Some(cached) => cached,
            None => {
                let stored = found.get::<DefaultProduct>(&Key::default_product())?;
                let default = Arc::new(stored.map(|it| it.value).unwrap_or_default());
                if is_current {
                    entries.default = Some((self.began, Arc::clone(&default)));
                }
                default
            }
        };
        let mut offerings = Vec::new();
        for (id, mut feature) in self.features {
            if feature.is_none() {
                feature = found.get::<Feature>(&Key::feature(&id))?.map(|it| Arc::new(it.value));
                let read = feature.clone().filter(|_| is_current);
                entries.features.extend(read.map(|read| (id.clone(), (self.began, read))));
            }
            offerings.push(Offering::new(&id, feature.as_deref(), &default));
        }
        Ok((default, offerings))
    }

    /// For a look-up of one feature.
    pub fn finish_one(self, found: &Found) -> Result<Option<Offering>> {
        Ok(self.finish(found)?.1.pop())
    }
}
