//! Keeping the features and the default product in step with the entitlements and products.

use std::collections::BTreeMap;

use crate::catalog::{Catalog, Entitlement, Integration, Plan, Product};
use crate::features::{DefaultProduct, Feature, FeatureKind};
use crate::ids::FeatureId;
use crate::refusal::Refusal;
use crate::time::Timestamp;

/// The default product, and those features that a change names, before or after. It must not be
/// stored after a refusal.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Registry {
    pub features: BTreeMap<FeatureId, Feature>,
    pub default: DefaultProduct,
}

impl Registry {
    /// For an entitlement that is created, edited or deleted.
    pub fn save_entitlement(
        &mut self,
        before: Option<&Entitlement>,
        saved: &Entitlement,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let old = before.and_then(|old| old.integration.feature_id());
        if let Some(feature) = old.and_then(|id| self.features.get_mut(id)) {
            feature.remove_entitlement(&saved.id);
        }
        let live = Some(&saved.integration).filter(|_| saved.deleted_at.is_none());
        if let Some((id, kind)) = live.and_then(|it| it.feature_id().zip(FeatureKind::of(it))) {
            let feature = self.claim("integration_config.feature_id", id, kind, now)?;
            feature.add_entitlement(&saved.id);
            feature.terms = saved.integration.allowance().cloned();
        }
        let default = self.default.product.as_mut();
        let Some((product, plan)) = default.filter(|(it, _)| it.entitlements.contains(&saved.id))
        else {
            return Ok(());
        };
        plan.entitlements.remove(&saved.id);
        let given = live.map(|it| it.with_value(product.values.get(&saved.id).copied()));
        plan.entitlements.extend(given.map(|given| (saved.id.clone(), given)));
        let field = match saved.integration.feature_id() {
            Some(_) => "integration_config.feature_id",
            None => "integration_type",
        };
        check_default_plan(field, product, plan)
    }

    /// `catalog` must have the product's entitlements if it is the default or has values.
    pub fn save_product(
        &mut self,
        before: Option<&Product>,
        saved: &Product,
        catalog: &Catalog,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        catalog.check_values(saved)?;
        let old = before.and_then(|old| old.feature.as_ref());
        if let Some(feature) = old.and_then(|id| self.features.get_mut(id)) {
            feature.remove_pack(&saved.id);
        }
        if let Some(id) = &saved.feature {
            self.claim("feature_id", id, FeatureKind::Allowance, now)?.add_pack(&saved.id);
        }
        if self.default.id() == Some(&saved.id) {
            self.default.product = None;
        }
        if saved.is_default {
            let plan = catalog.plan(saved);
            check_default_plan("entitlements", saved, &plan)?;
            if let Some(present) = self.default.id() {
                return Err(Refusal::WrongState(format!(
                    "is_default: {present} is the default product; set its is_default to false first"
                )));
            }
            self.default.product = Some((saved.clone(), plan));
        }
        Ok(())
    }

    fn claim(
        &mut self,
        field: &'static str,
        id: &FeatureId,
        kind: FeatureKind,
        now: Timestamp,
    ) -> Result<&mut Feature, Refusal> {
        let new = || Feature::new(id.clone(), kind, now);
        let feature = self.features.entry(id.clone()).or_insert_with(new);
        if feature.kind != kind {
            if let Some(holder) = feature.holder() {
                let (is, wanted) = (feature.kind.describe(), kind.describe());
                let problem = format!("{id} is {is}, {holder}, so it cannot be {wanted}");
                return Err(Refusal::invalid(field, problem));
            }
            *feature = Feature::new(id.clone(), kind, feature.created_at);
        }
        Ok(feature)
    }
}

fn check_default_plan(field: &'static str, product: &Product, plan: &Plan) -> Result<(), Refusal> {
    let refuse = |rule: String| {
        Refusal::invalid(field, format!("the default product, {}, {rule}", product.id))
    };
    let mut allowances = BTreeMap::new();
    for (id, integration) in &plan.entitlements {
        if integration.feature_id().is_none() {
            return Err(refuse(format!(
                "can give only flags, limits and allowances, and {id} is of type {}",
                integration.kind().as_str()
            )));
        }
        if let Integration::Allowance(terms) = integration
            && let Some(other) = allowances.insert(&terms.feature, id)
        {
            return Err(refuse(format!(
                "can give only one allowance of {}, and would give {other} and {id}",
                terms.feature
            )));
        }
    }
    Ok(())
}
