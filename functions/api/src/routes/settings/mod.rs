//! Reading and changing the settings.

mod providers;

use axum::Json;
use axum::extract::State;
use bestow_domain::branding::{Color, check_seller_name};
use bestow_domain::ids::ProviderId;
use bestow_domain::mail::EmailAddress;
use bestow_domain::refusal::{Refusal, check_range};
use bestow_domain::settings::{Mode, Settings};
use bestow_webhooks::guard::Guard;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::providers::{ProvidersOut, ProvidersPatch};
use crate::extract::{Body, nullable, set_if_given};
use crate::{Api, Result};

/// Secrets are never shown again, only counted.
#[derive(Serialize, JsonSchema)]
pub struct SettingsOut {
    mode: Mode,
    public_url: String,
    business_id: String,
    brand_id: String,
    grace_days: u32,
    lapse_days: u32,
    subject_wait_seconds: u32,
    retention_days: u32,
    offline_license_days: u32,
    auto_consent: bool,
    delegation_depth_limit: u32,
    delegation_rate_limit: u32,
    webhook_allow_list: Vec<String>,
    checkout_success_url: Option<String>,
    checkout_cancel_url: Option<String>,
    /// The template's `MailFrom`. Null means that mail is off.
    mail_from: Option<EmailAddress>,
    send_receipts: bool,
    seller_name: Option<String>,
    support_email: Option<EmailAddress>,
    logo_url: Option<String>,
    accent_color: Option<Color>,
    billing_portal_url: Option<String>,
    #[serde(flatten)]
    providers: ProvidersOut,
}

fn view(api: &Api, settings: &Settings) -> Json<SettingsOut> {
    let (business, url) = (api.business_of(settings), &api.config.public_url);
    let branding = settings.branding.clone();
    Json(SettingsOut {
        mode: business.mode,
        public_url: url.clone(),
        business_id: business.id,
        brand_id: business.brand_id,
        grace_days: settings.grace_days,
        lapse_days: settings.lapse_days,
        subject_wait_seconds: settings.subject_wait_seconds,
        retention_days: settings.retention_days,
        offline_license_days: settings.offline_license_days,
        auto_consent: settings.auto_consent && business.mode == Mode::Test,
        delegation_depth_limit: settings.delegation_depth_limit,
        delegation_rate_limit: settings.delegation_rate_limit,
        webhook_allow_list: settings.webhook_allow_list.clone(),
        checkout_success_url: settings.checkout_success_url.clone(),
        checkout_cancel_url: settings.checkout_cancel_url.clone(),
        mail_from: api.mail_sender().cloned(),
        send_receipts: settings.send_receipts,
        seller_name: branding.seller_name,
        support_email: branding.support_email,
        logo_url: branding.logo_url,
        accent_color: branding.accent_color,
        billing_portal_url: branding.billing_portal_url,
        providers: ProvidersOut::new(settings, url),
    })
}

#[derive(Deserialize, JsonSchema)]
#[schemars(deny_unknown_fields)]
pub struct SettingsPatch {
    business_id: Option<ProviderId>,
    brand_id: Option<ProviderId>,
    grace_days: Option<u32>,
    lapse_days: Option<u32>,
    subject_wait_seconds: Option<u32>,
    retention_days: Option<u32>,
    offline_license_days: Option<u32>,
    auto_consent: Option<bool>,
    delegation_depth_limit: Option<u32>,
    delegation_rate_limit: Option<u32>,
    webhook_allow_list: Option<Vec<String>>,
    #[serde(default, deserialize_with = "nullable")]
    checkout_success_url: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    checkout_cancel_url: Option<Option<String>>,
    send_receipts: Option<bool>,
    #[serde(default, deserialize_with = "nullable")]
    seller_name: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    support_email: Option<Option<EmailAddress>>,
    #[serde(default, deserialize_with = "nullable")]
    logo_url: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    accent_color: Option<Option<Color>>,
    #[serde(default, deserialize_with = "nullable")]
    billing_portal_url: Option<Option<String>>,
    #[serde(flatten)]
    providers: ProvidersPatch,
}

pub fn check_page_url(field: &'static str, url: Option<&String>) -> Result<(), Refusal> {
    let is_page = |text: &String| {
        text.len() <= 2_048
            && url::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
    };
    if url.is_none_or(is_page) {
        Ok(())
    } else {
        Err(Refusal::invalid(field, "must be an http(s) URL of at most 2048 bytes"))
    }
}

impl SettingsPatch {
    fn check(&self) -> Result<(), Refusal> {
        for (field, value, min, max) in [
            ("grace_days", self.grace_days, 0, 365),
            ("lapse_days", self.lapse_days, 1, 3_650),
            ("subject_wait_seconds", self.subject_wait_seconds, 0, 86_400),
            ("delegation_depth_limit", self.delegation_depth_limit, 1, 10),
            // One item counts a key's requests, and takes about a thousand writes a second.
            ("delegation_rate_limit", self.delegation_rate_limit, 1, 60_000),
            ("offline_license_days", self.offline_license_days, 1, 3_650),
            // Events must outlast the three days of retries.
            ("retention_days", self.retention_days, 4, 365),
        ] {
            value.map(|value| check_range(field, value, min, max)).transpose()?;
        }
        let allow_list = self.webhook_allow_list.as_deref().unwrap_or_default();
        if allow_list.len() > 100 || allow_list.iter().any(|entry| entry.len() > 255) {
            return Err(Refusal::invalid(
                "webhook_allow_list",
                "must be at most 100 entries of 255 bytes",
            ));
        }
        Guard::new(allow_list)
            .map_err(|error| Refusal::invalid("webhook_allow_list", error.to_string()))?;
        for (field, url) in [
            ("checkout_success_url", &self.checkout_success_url),
            ("checkout_cancel_url", &self.checkout_cancel_url),
            ("billing_portal_url", &self.billing_portal_url),
            ("logo_url", &self.logo_url),
        ] {
            check_page_url(field, url.as_ref().and_then(Option::as_ref))?;
        }
        if self.logo_url.iter().flatten().any(|url| !url.starts_with("https://")) {
            return Err(Refusal::invalid(
                "logo_url",
                "must be https, or browsers will not show it",
            ));
        }
        self.seller_name.iter().flatten().try_for_each(|name| check_seller_name(name))
    }
}

pub async fn read(State(api): State<Api>) -> Result<Json<SettingsOut>> {
    Ok(view(&api, &*api.fresh_settings().await?))
}

pub async fn update(
    State(api): State<Api>,
    Body(patch): Body<SettingsPatch>,
) -> Result<Json<SettingsOut>> {
    patch.check()?;
    if patch.auto_consent == Some(true) && api.config.mode == Mode::Live {
        return Err(
            Refusal::invalid("auto_consent", "a live stack never approves by itself").into()
        );
    }
    let secrets = patch.providers.seal(api.vault().await?, api.config.mode)?;
    let edit = |settings: &mut Settings| {
        set_if_given(
            &mut settings.business_id,
            &patch.business_id.as_ref().map(|id| Some(id.to_string())),
        );
        set_if_given(
            &mut settings.brand_id,
            &patch.brand_id.as_ref().map(|id| Some(id.to_string())),
        );
        set_if_given(&mut settings.grace_days, &patch.grace_days);
        set_if_given(&mut settings.lapse_days, &patch.lapse_days);
        set_if_given(&mut settings.subject_wait_seconds, &patch.subject_wait_seconds);
        set_if_given(&mut settings.retention_days, &patch.retention_days);
        set_if_given(&mut settings.auto_consent, &patch.auto_consent);
        set_if_given(&mut settings.delegation_depth_limit, &patch.delegation_depth_limit);
        set_if_given(&mut settings.delegation_rate_limit, &patch.delegation_rate_limit);
        set_if_given(&mut settings.offline_license_days, &patch.offline_license_days);
        set_if_given(&mut settings.webhook_allow_list, &patch.webhook_allow_list);
        set_if_given(&mut settings.checkout_success_url, &patch.checkout_success_url);
        set_if_given(&mut settings.checkout_cancel_url, &patch.checkout_cancel_url);
        set_if_given(&mut settings.send_receipts, &patch.send_receipts);
        let branding = &mut settings.branding;
        set_if_given(&mut branding.seller_name, &patch.seller_name);
        set_if_given(&mut branding.support_email, &patch.support_email);
        set_if_given(&mut branding.logo_url, &patch.logo_url);
        set_if_given(&mut branding.accent_color, &patch.accent_color);
        set_if_given(&mut branding.billing_portal_url, &patch.billing_portal_url);
        secrets.apply(settings);
    };
    Ok(view(&api, &*api.update_settings(edit).await?))
}
