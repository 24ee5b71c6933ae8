//! Whether what is sold gives anything, and whether platforms can still deliver it.

use std::collections::BTreeSet;

use super::{CheckError, Finding, Observed, Severity, some_of};
use crate::catalog::{Entitlement, Product, ProductKind};
use crate::files::FileSet;
use crate::ids::EntitlementId;
use crate::platforms::{PlatformError, Remedy};

#[derive(Debug, Clone, Default)]
pub struct CatalogContents {
    pub products: Vec<Product>,
    /// Deleted ones included.
    pub entitlements: Vec<Entitlement>,
    /// Whether a limit left some out.
    pub is_partial: bool,
}

/// A platform's answer about its credentials, or about one target.
#[derive(Debug, Clone)]
pub struct PlatformCheck {
    pub platform: String,
    /// The entitlements that depend on it.
    pub entitlements: Vec<EntitlementId>,
    pub is_of_credentials: bool,
    /// `None` inside means that the platform accepted it.
    pub refusal: Observed<Option<PlatformError>>,
}

pub(super) fn check(catalog: &CatalogContents) -> Vec<Finding> {
    let (deleted, live): (Vec<_>, Vec<_>) =
        catalog.entitlements.iter().partition(|it| it.deleted_at.is_some());
    let deleted = deleted.into_iter().map(|it| &it.id).collect();
    let mut findings: Vec<_> =
        catalog.products.iter().filter_map(|it| check_product(it, &deleted)).collect();
    for Entitlement { id, integration, .. } in live {
        if integration.files().is_some_and(is_empty) {
            let is_sold = catalog.products.iter().any(|product| product.entitlements.contains(id));
            let cause =
                format!("{id} has no file, link or instructions, so its buyers get nothing.");
            let mend = "Upload a file to it with `bestow files`, or set its external_url.";
            findings.push(Finding::new(
                Severity::problem_if(is_sold),
                "files_empty",
                id,
                cause,
                mend,
            ));
        }
    }
    if catalog.is_partial {
        findings.push(Finding::check_incomplete("catalog", "products or entitlements"));
    }
    findings
}

fn is_empty(set: &FileSet) -> bool {
    set.files.is_empty()
        && set.external_url.is_none()
        && set.instructions.as_ref().is_none_or(|text| text.trim().is_empty())
}

fn check_product(product: &Product, deleted: &BTreeSet<&EntitlementId>) -> Option<Finding> {
    let id = &product.id;
    if product.entitlements.is_empty() && product.units.is_none() {
        if product.is_default {
            let cause = format!("{id} is the default product, and gives nothing.");
            let mend = "Add a flag, a limit or an allowance to it.";
            return Some(Finding::new(Severity::Warning, "product_gives_nothing", id, cause, mend));
        }
        // A plan or a pass may be sold for the access check alone.
        let is_timed =
            matches!(product.kind, Some(ProductKind::Subscription | ProductKind::TimePass));
        let cause = format!("{id} has no entitlements and no units, so its buyers get no grant.");
        let mend = "Add an entitlement to it, and resync it if it has been bought. If your app only checks access, a feature flag will do.";
        let severity = Severity::problem_if(!is_timed);
        return Some(Finding::new(severity, "product_gives_nothing", id, cause, mend));
    }
    let gone: Vec<_> = product.entitlements.iter().filter(|id| deleted.contains(id)).collect();
    (!gone.is_empty()).then(|| {
        let is_all = gone.len() == product.entitlements.len() && product.units.is_none();
        let result = if is_all { "get nothing" } else { "do not get them" };
        let who = if product.is_default { "customers with no plan" } else { "new buyers" };
        let cause =
            format!("{id} names deleted entitlements, so {who} {result}: {}.", some_of(gone));
        let mend = "Replace or remove them in the product's entitlements.";
        Finding::new(Severity::problem_if(is_all), "entitlement_deleted", id, cause, mend)
    })
}

pub(super) fn check_platforms(checks: &[PlatformCheck]) -> Vec<Finding> {
    checks.iter().filter_map(check_platform).collect()
}

fn check_platform(check: &PlatformCheck) -> Option<Finding> {
    let (platform, ids) = (&check.platform, some_of(&check.entitlements));
    let what = match check.is_of_credentials {
        true => format!("the credentials for {platform}"),
        false => format!("the target of {ids}"),
    };
    let message = match &check.refusal {
        Ok(None) => return None,
        Ok(Some(PlatformError { remedy: Remedy::Retry(_), message, .. })) => {
            return Some(CheckError::Failed(message.clone()).finding(platform, &what));
        }
        Ok(Some(error)) => &error.message,
        Err(error) => return Some(error.finding(platform, &what)),
    };
    let (code, cause, mend) = match check.is_of_credentials {
        true => (
            "platform_credentials_refused",
            format!("The credentials for {platform} do not work: {message}."),
            format!("Set them again with PUT /platforms/{platform}."),
        ),
        false => (
            "platform_target_refused",
            format!("{ids} cannot be delivered: {message}."),
            "Mend it on the platform, or change the entitlement's integration_config.".to_owned(),
        ),
    };
    let severity = Severity::problem_if(!check.entitlements.is_empty());
    Some(Finding::new(severity, code, platform, cause, mend))
}
