//! Reading and showing an entitlement's `integration_config`.

use bestow_domain::catalog::{Entitlement, Integration, IntegrationType};
use bestow_domain::files::{FileSet, MAX_FILES};
use bestow_domain::ids::{FeatureId, FileId};
use bestow_domain::licenses::{
    Fulfillment, Interval, LicenseTerms, MAX_LEASE_SECONDS, MIN_LEASE_SECONDS,
};
use bestow_domain::platforms::Flow;
use bestow_domain::refusal::{Refusal, check_depth};
use bestow_domain::view::{DeliveryView, Dialect};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::metered_config::{AllowanceConfig, LimitConfig};
use crate::extract::{Viewer, parse_field};
use crate::{Api, Result};

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LicenseConfig {
    activations_limit: Option<u32>,
    duration_count: Option<u32>,
    duration_interval: Option<Interval>,
    activation_message: Option<String>,
    fulfillment_mode: Option<Fulfillment>,
    /// Makes seats float: an activation holds its place for this long after its last heartbeat.
    /// `activations_limit` can then be 500 at most.
    #[schemars(range(min = MIN_LEASE_SECONDS, max = MAX_LEASE_SECONDS))]
    #[serde(skip_serializing_if = "Option::is_none")]
    lease_seconds: Option<u32>,
    /// A subscription's key goes on working after it, with updates until the last paid period's end.
    #[serde(skip_serializing_if = "Option::is_none")]
    perpetual_fallback: Option<bool>,
}

/// Fills in the terms that Dodo's client does not know, so that its edits keep them.
pub fn keep_unnamed_terms(config: &mut Map<String, Value>, stored: &Integration) {
    if let Some(terms) = stored.license_terms() {
        config.entry("lease_seconds").or_insert(terms.lease_seconds.into());
        config.entry("perpetual_fallback").or_insert(terms.perpetual_fallback.into());
    }
    let limit = stored.limit().map(|terms| json!(LimitConfig::from(terms)));
    let allowance = stored.allowance().map(|terms| json!(AllowanceConfig::from(terms)));
    if let Some(Value::Object(terms)) = limit.or(allowance) {
        // The client was shown a flag, and sends a flag's config back.
        config.remove("feature_type");
        for (name, value) in terms {
            config.entry(name).or_insert(value);
        }
    }
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum FeatureType {
    #[default]
    Boolean,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FeatureConfig {
    feature_id: FeatureId,
    #[serde(default)]
    feature_type: FeatureType,
}

/// An `integration_config`, whose shape follows from the `integration_type` beside it.
#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub enum IntegrationConfig {
    License(LicenseConfig),
    Feature(FeatureConfig),
    Limit(LimitConfig),
    Allowance(AllowanceConfig),
    Files { digital_files: DeliveryView },
    Platform(Map<String, Value>),
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct FilesConfig {
    digital_file_ids: Option<Vec<FileId>>,
    legacy_file_ids: Option<Vec<FileId>>,
    instructions: Option<String>,
    external_url: Option<String>,
}

impl IntegrationConfig {
    pub fn of(entitlement: &Entitlement, viewer: &Viewer) -> Self {
        let flag = |id: &FeatureId| {
            Self::Feature(FeatureConfig {
                feature_id: id.clone(),
                feature_type: FeatureType::Boolean,
            })
        };
        let is_dodo = viewer.dialect == Dialect::Dodo;
        match &entitlement.integration {
            Integration::Limit(terms) if is_dodo => flag(&terms.feature),
            Integration::Allowance(terms) if is_dodo => flag(&terms.feature),
            Integration::Platform(target) => {
                // If the buyer is only redirected, the config has the link that they paid for.
                let is_link = bestow_platforms::find(&target.platform)
                    .is_none_or(|it| it.about().flow == Flow::Redirect);
                let is_hidden = is_link && viewer.signer.is_none();
                Self::Platform(if is_hidden { Map::new() } else { target.config.clone() })
            }
            Integration::DigitalFiles(set) => Self::Files {
                digital_files: DeliveryView::new(set, viewer.signer.is_some(), |file| {
                    viewer.signer.as_ref()?.file_url(file)
                }),
            },
            Integration::LicenseKey(terms) => Self::License(LicenseConfig {
                activations_limit: terms.activations_limit,
                duration_count: terms.duration.map(|(count, _)| count),
                duration_interval: terms.duration.map(|(_, interval)| interval),
                activation_message: entitlement.activation_message.clone(),
                fulfillment_mode: Some(terms.fulfillment),
                lease_seconds: terms.lease_seconds,
                perpetual_fallback: terms.perpetual_fallback.then_some(true),
            }),
            Integration::Limit(terms) => Self::Limit(terms.into()),
            Integration::Allowance(terms) => Self::Allowance(terms.into()),
            Integration::FeatureFlag(id) => flag(id),
        }
    }
}

/// The integration, and its activation message if it has one.
pub async fn read_config(
    api: &Api,
    kind: IntegrationType,
    config: Map<String, Value>,
) -> Result<(Integration, Option<String>)> {
    const PATH: &str = "integration_config";
    check_depth(PATH, &config.clone().into())?;
    match kind {
        IntegrationType::Platform(name) if bestow_platforms::find(&name).is_some() => {
            Ok((Integration::Platform(api.target(&name, config).await?), None))
        }
        IntegrationType::Platform(_) => {
            let platforms = bestow_platforms::ALL.map(|platform| platform.about().name).join(", ");
            Err(Refusal::invalid(
                "integration_type",
                format!("must be license_key, feature_flag, limit, allowance, digital_files, {platforms}"),
            )
            .into())
        }
        IntegrationType::DigitalFiles => {
            let config: FilesConfig = parse_field(PATH, &config.into())?;
            let ids: Vec<_> = config
                .digital_file_ids
                .into_iter()
                .chain(config.legacy_file_ids)
                .flatten()
                .take(MAX_FILES + 1)
                .collect();
            let set = FileSet {
                files: api.uploaded_files(&ids).await?,
                instructions: config.instructions,
                external_url: config.external_url,
            };
            Ok((Integration::DigitalFiles(set), None))
        }
        IntegrationType::FeatureFlag => Ok((
            Integration::FeatureFlag(
                parse_field::<FeatureConfig>(PATH, &config.into())?.feature_id,
            ),
            None,
        )),
        IntegrationType::Limit => {
            Ok((Integration::Limit(parse_field::<LimitConfig>(PATH, &config.into())?.into()), None))
        }
        IntegrationType::Allowance => {
            let config: AllowanceConfig = parse_field(PATH, &config.into())?;
            Ok((Integration::Allowance(config.into()), None))
        }
        IntegrationType::LicenseKey => {
            let config: LicenseConfig = parse_field(PATH, &config.into())?;
            if config.duration_count.is_some() != config.duration_interval.is_some() {
                return Err(Refusal::invalid(
                    PATH,
                    "duration_count and duration_interval go together",
                )
                .into());
            }
            let terms = LicenseTerms {
                activations_limit: config.activations_limit,
                duration: config.duration_count.zip(config.duration_interval),
                fulfillment: config.fulfillment_mode.unwrap_or_default(),
                lease_seconds: config.lease_seconds,
                perpetual_fallback: config.perpetual_fallback.unwrap_or_default(),
            };
            Ok((Integration::LicenseKey(terms), config.activation_message))
        }
    }
}
