//! A grant, with its key, files and links.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Dialect, ViewContext};
use crate::catalog::IntegrationType;
use crate::files::{DOWNLOAD_VALID_FOR, File, FileSet};
use crate::grants::{Grant, GrantStatus, RevocationReason};
use crate::ids::FileId;
use crate::ids::{
    CustomerId, EntitlementId, FeatureId, GrantId, LicenseKeyId, ProductId, ProviderId, PurchaseId,
};
use crate::licenses::LicenseKey;
use crate::metadata::Metadata;
use crate::platforms::Flow;
use crate::providers::Contact;
use crate::secret::Secret;
use crate::time::Timestamp;

#[derive(Debug, Serialize, JsonSchema)]
pub struct GrantView {
    id: GrantId,
    business_id: String,
    brand_id: String,
    entitlement_id: EntitlementId,
    customer_id: CustomerId,
    purchase_id: Option<PurchaseId>,
    product_id: ProductId,
    external_id: Option<String>,
    payment_id: Option<ProviderId>,
    subscription_id: Option<ProviderId>,
    previous_grant_id: Option<GrantId>,
    status: &'static str,
    integration_type: IntegrationType,
    license_key: Option<KeyView>,
    digital_product_delivery: Option<DeliveryView>,
    feature: Option<FeatureView>,
    delivered_at: Option<String>,
    revoked_at: Option<String>,
    revocation_reason: Option<RevocationReason>,
    error_code: Option<String>,
    error_message: Option<String>,
    oauth_url: Option<String>,
    oauth_expires_at: Option<String>,
    /// A Telegram invitation or a Framer link, while the grant is delivered.
    access_url: Option<String>,
    metadata: Metadata,
    created_at: String,
    updated_at: String,
    /// Only in events.
    #[serde(flatten)]
    pub(super) contact: Option<ContactView>,
    /// Only in webhooks of the `dodo` format.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) payload_type: Option<&'static str>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub(super) struct ContactView {
    customer_email: Option<String>,
    customer_name: Option<String>,
}

impl ContactView {
    pub(super) fn new(contact: Option<&Contact>) -> Self {
        let given = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
        Self {
            customer_email: contact.and_then(|contact| given(&contact.email)),
            customer_name: contact.and_then(|contact| given(&contact.name)),
        }
    }
}

#[derive(Debug, Serialize, JsonSchema)]
struct KeyView {
    id: LicenseKeyId,
    key: Secret,
    status: KeyStatus,
    expires_at: Option<String>,
    activations_used: u32,
    activations_limit: Option<u32>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct DeliveryView {
    files: Vec<FileView>,
    instructions: Option<String>,
    external_url: Option<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
struct FileView {
    file_id: FileId,
    filename: String,
    content_type: String,
    file_size: Option<u64>,
    /// Empty, with an `expires_in` of 0, if the reader may not download it.
    download_url: String,
    expires_in: u64,
}

impl DeliveryView {
    pub fn new(set: &FileSet, shows_links: bool, sign: impl Fn(&File) -> Option<String>) -> Self {
        let view = |file: &File| {
            let url = sign(file);
            FileView {
                file_id: file.id.clone(),
                filename: file.filename.clone(),
                content_type: file.content_type.clone(),
                file_size: file.size,
                expires_in: url.as_ref().map_or(0, |_| DOWNLOAD_VALID_FOR.as_secs()),
                download_url: url.unwrap_or_default(),
            }
        };
        Self {
            files: set.files.iter().map(view).collect(),
            instructions: set.instructions.clone(),
            external_url: set.external_url.clone().filter(|_| shows_links),
        }
    }
}

#[derive(Debug, Serialize, JsonSchema)]
struct FeatureView {
    feature_id: FeatureId,
    feature_type: &'static str,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum KeyStatus {
    Active,
    Expired,
    Disabled,
}

impl KeyStatus {
    pub fn of(grant: &Grant, key: &LicenseKey, now: Timestamp) -> Self {
        let was_expired = key.imported_end == Some(RevocationReason::Expired) && !key.is_disabled;
        if was_expired && key.is_expired(now) {
            Self::Expired
        } else if !grant.is_live() && grant.fallback_until().is_none() {
            Self::Disabled
        } else if key.is_expired(now) {
            Self::Expired
        } else {
            Self::Active
        }
    }
}

impl GrantView {
    pub fn new(grant: &Grant, context: ViewContext<'_>) -> Self {
        let (standard, dodo) = match grant.status {
            GrantStatus::Pending => ("pending", "Pending"),
            GrantStatus::Delivered => ("delivered", "Delivered"),
            GrantStatus::Failed => ("failed", "Failed"),
            GrantStatus::Revoked => ("revoked", "Revoked"),
        };
        let is_delivered = grant.status == GrantStatus::Delivered;
        Self {
            id: grant.id.clone(),
            business_id: context.business.id.clone(),
            brand_id: context.business.brand_id.clone(),
            entitlement_id: grant.entitlement_id.clone(),
            customer_id: grant.customer_id.clone(),
            purchase_id: grant.id.seat().map(|seat| seat.purchase),
            product_id: grant.product_id.clone(),
            external_id: external_id(grant),
            payment_id: grant.payment_id.clone(),
            subscription_id: grant.subscription_id.clone(),
            previous_grant_id: grant.previous_grant_id.clone(),
            status: if context.spelling == Dialect::Dodo { dodo } else { standard },
            integration_type: grant.integration_type.spelled(context.spelling),
            license_key: grant.license_key.as_ref().map(|key| KeyView {
                id: key.id.clone(),
                key: context.reveal(&key.key),
                status: KeyStatus::of(grant, key, context.now),
                expires_at: key.expires_at.map(Timestamp::to_rfc3339_seconds),
                activations_used: key.activations_in_use(context.now),
                activations_limit: key.activations_limit,
            }),
            digital_product_delivery: grant.files.as_ref().filter(|_| is_delivered).map(|set| {
                DeliveryView::new(set, context.links.is_some(), |file| {
                    context.links?.download_url(grant, file)
                })
            }),
            feature: grant.feature.clone().map(|feature_id| FeatureView {
                feature_id,
                feature_type: match grant.integration_type.spelled(context.spelling) {
                    IntegrationType::Limit => "limit",
                    IntegrationType::Allowance => "allowance",
                    _ => "boolean",
                },
            }),
            delivered_at: grant.delivered_at.map(Timestamp::to_rfc3339_seconds),
            revoked_at: grant.revoked.map(|(at, _)| at.to_rfc3339_seconds()),
            revocation_reason: grant.revoked.map(|(_, reason)| reason),
            error_code: grant.error.as_ref().map(|(code, _)| code.clone()),
            error_message: grant.error.as_ref().map(|(_, message)| message.clone()),
            oauth_url: context
                .links
                .zip(grant.consent_until)
                .map(|(links, until)| links.consent_url(grant, until)),
            oauth_expires_at: grant.consent_until.map(Timestamp::to_rfc3339_seconds),
            access_url: context.links.filter(|_| is_delivered).and_then(|links| {
                match grant.flow? {
                    Flow::Redirect => Some(links.redirect_url(grant)),
                    Flow::Consent | Flow::Invite => {
                        grant.access_url.as_ref().map(|url| url.expose().to_owned())
                    }
                }
            }),
            metadata: grant.metadata.clone(),
            created_at: grant.created_at.to_rfc3339_seconds(),
            updated_at: grant.updated_at().to_rfc3339_seconds(),
            contact: None,
            payload_type: None,
        }
    }
}

/// The key's id for a licence outside a subscription, and `None` while a licence awaits its key.
/// Otherwise the id of the subscription or the payment.
fn external_id(grant: &Grant) -> Option<String> {
    let bought = grant.subscription_id.as_ref().or(grant.payment_id.as_ref());
    match (&grant.integration_type, &grant.license_key) {
        (IntegrationType::LicenseKey, None) => None,
        (_, Some(key)) if grant.subscription_id.is_none() => Some(key.id.to_string()),
        _ => bought.map(ToString::to_string),
    }
}
