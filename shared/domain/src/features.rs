//! What the catalog says of a feature, kept so that a check can read it by the feature's id.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::catalog::{Integration, Plan, Product};
use crate::ids::{EntitlementId, FeatureId, ProductId};
use crate::is_default;
use crate::refusal::Refusal;
use crate::time::Timestamp;
use crate::usage::{AllowanceTerms, Amount, BaseTerms, Every};

/// A feature lists no more entitlements than this, and no more packs. Any number may name it, but
/// a list that fills is never shortened, so the feature then keeps its kind for good.
pub const MAX_LISTED: usize = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum FeatureKind {
    Flag,
    Limit,
    Allowance,
}

impl FeatureKind {
    pub fn of(integration: &Integration) -> Option<Self> {
        match integration {
            Integration::FeatureFlag(_) => Some(Self::Flag),
            Integration::Limit(_) => Some(Self::Limit),
            Integration::Allowance(_) => Some(Self::Allowance),
            _ => None,
        }
    }

    /// With its article.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Flag => "a flag",
            Self::Limit => "a limit",
            Self::Allowance => "an allowance",
        }
    }
}

/// It stays when the last entitlement that names it has gone, since purchases may still give it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Feature {
    pub id: FeatureId,
    pub kind: FeatureKind,
    /// While an entitlement or a pack names it, its kind cannot change.
    #[serde(default, skip_serializing_if = "is_default")]
    pub entitlements: BTreeSet<EntitlementId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub packs: BTreeSet<ProductId>,
    /// Those of the allowance that was saved last. They give a window and events to a customer who
    /// has only packs or an override.
    #[serde(default, skip_serializing_if = "is_default")]
    pub terms: Option<AllowanceTerms>,
    pub created_at: Timestamp,
}

fn add<T: Ord + Clone>(list: &mut BTreeSet<T>, id: &T) {
    if list.len() < MAX_LISTED {
        list.insert(id.clone());
    }
}

fn remove<T: Ord>(list: &mut BTreeSet<T>, id: &T) {
    if list.len() < MAX_LISTED {
        list.remove(id);
    }
}

impl Feature {
    pub fn new(id: FeatureId, kind: FeatureKind, created_at: Timestamp) -> Self {
        let (entitlements, packs) = Default::default();
        Self { id, kind, entitlements, packs, terms: None, created_at }
    }

    pub(crate) fn add_entitlement(&mut self, id: &EntitlementId) {
        add(&mut self.entitlements, id);
    }

    pub(crate) fn remove_entitlement(&mut self, id: &EntitlementId) {
        remove(&mut self.entitlements, id);
    }

    pub(crate) fn add_pack(&mut self, id: &ProductId) {
        add(&mut self.packs, id);
    }

    pub(crate) fn remove_pack(&mut self, id: &ProductId) {
        remove(&mut self.packs, id);
    }

    /// What keeps it from changing its kind, as part of a sentence.
    pub(crate) fn holder(&self) -> Option<String> {
        if self.entitlements.len().max(self.packs.len()) >= MAX_LISTED {
            return Some(format!("which {MAX_LISTED} or more entitlements or packs have named"));
        }
        let entitlement = self.entitlements.first().map(|id| format!("in the entitlement {id}"));
        entitlement.or_else(|| self.packs.first().map(|id| format!("in the pack {id}")))
    }
}

/// The product that applies to every id with no live plan, as the catalog now has it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefaultProduct {
    pub product: Option<(Product, Plan)>,
}

impl DefaultProduct {
    pub fn id(&self) -> Option<&ProductId> {
        self.product.as_ref().map(|(product, _)| &product.id)
    }

    fn integrations(&self) -> impl Iterator<Item = &Integration> {
        self.product.iter().flat_map(|(_, plan)| plan.entitlements.values())
    }

    pub fn flags(&self) -> impl Iterator<Item = &FeatureId> {
        self.integrations().filter_map(Integration::feature)
    }

    pub fn metered_features(&self) -> impl Iterator<Item = &FeatureId> {
        self.integrations().filter_map(Integration::metered_feature)
    }
}

/// One feature as the catalog offers it to a customer who has bought nothing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offering {
    pub feature: FeatureId,
    /// `None` if the catalog does not know it.
    pub kind: Option<FeatureKind>,
    pub is_default_flag: bool,
    pub default_limit: Option<Amount>,
    pub base: BaseTerms,
}

impl Offering {
    pub fn new(id: &FeatureId, feature: Option<&Feature>, default: &DefaultProduct) -> Self {
        let given = || default.integrations().filter(|it| it.feature_id() == Some(id));
        let base = match given().find_map(Integration::allowance) {
            Some(terms) => BaseTerms { terms: terms.clone(), is_default: true },
            None => {
                let mut terms = AllowanceTerms::new(id.clone(), Amount::default(), Every::Never);
                if let Some(known) = feature.and_then(|feature| feature.terms.as_ref()) {
                    (terms.every, terms.send_events) = (known.every, known.send_events);
                    terms.thresholds.clone_from(&known.thresholds);
                }
                BaseTerms { terms, is_default: false }
            }
        };
        Self {
            feature: id.clone(),
            kind: feature.map(|feature| feature.kind),
            is_default_flag: given().any(|it| it.feature().is_some()),
            default_limit: given().filter_map(Integration::limit).map(|terms| terms.value).max(),
            base,
        }
    }

    pub fn known_kind(&self) -> Result<FeatureKind, Refusal> {
        let problem = || format!("no entitlement or pack has the feature {}", self.feature);
        self.kind.ok_or_else(|| Refusal::invalid("feature_id", problem()))
    }

    pub fn require(&self, wanted: FeatureKind) -> Result<(), Refusal> {
        match self.known_kind()? {
            kind if kind == wanted => Ok(()),
            kind => Err(Refusal::invalid(
                "feature_id",
                format!(
                    "{} is {}, and this takes {}",
                    self.feature,
                    kind.describe(),
                    wanted.describe()
                ),
            )),
        }
    }
}
