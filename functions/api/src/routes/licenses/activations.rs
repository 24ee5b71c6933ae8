//! Activations. The public routes take the licence key as the credential, and ignore `Authorization`.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use bestow_domain::ids::{CustomerId, InstanceId, LicenseKeyId, ProductId};
use bestow_domain::licenses::{Instance, LicenseRequest, MachineFingerprint};
use bestow_domain::refusal::Refusal;
use bestow_domain::secret::Secret;
use bestow_domain::time::Timestamp;
use bestow_domain::view::ValidationView;
use bestow_engine::{Activation, ActivationFilter};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::extract::{Body, Id, Params, Viewer};
use crate::paging::{Items, Paging, items};
use crate::{Api, Result};

fn request(
    key: Secret,
    instance: Option<InstanceId>,
    fingerprint: Option<String>,
    product: Option<ProductId>,
) -> Result<LicenseRequest, Refusal> {
    let fingerprint = fingerprint.as_deref().map(MachineFingerprint::of).transpose()?;
    Ok(LicenseRequest { key, instance, fingerprint, product })
}

#[derive(Deserialize, JsonSchema)]
pub struct ActivateIn {
    license_key: Secret,
    name: String,
    /// Up to 256 characters that identify the machine. The same ones get the same activation.
    fingerprint: Option<String>,
    /// The product that the key must be for: its own id, or one of its `provider_ids`.
    product_id: Option<ProductId>,
}

#[derive(Serialize, JsonSchema)]
pub struct InstanceOut {
    id: InstanceId,
    business_id: String,
    license_key_id: LicenseKeyId,
    name: String,
    created_at: String,
    /// When the machine last called, up to an hour behind.
    last_seen_at: String,
    /// Null if it holds its place until it is deactivated.
    lease_expires_at: Option<String>,
}

impl InstanceOut {
    fn new(instance: Instance, viewer: &Viewer) -> Self {
        Self {
            last_seen_at: instance.last_seen_at().to_rfc3339_seconds(),
            lease_expires_at: instance.lease_expires_at.map(Timestamp::to_rfc3339_seconds),
            id: instance.id,
            business_id: viewer.business.id.clone(),
            license_key_id: instance.license_key_id,
            name: instance.name,
            created_at: instance.created_at.to_rfc3339_seconds(),
        }
    }
}

#[derive(Serialize, JsonSchema)]
pub struct ActivationOut {
    #[serde(flatten)]
    instance: InstanceOut,
    customer: CustomerOut,
    product: ProductOut,
}

#[derive(Serialize, JsonSchema)]
struct CustomerOut {
    customer_id: CustomerId,
    email: String,
    name: String,
}

#[derive(Serialize, JsonSchema)]
struct ProductOut {
    product_id: ProductId,
    name: Option<String>,
}

pub async fn activate(
    State(api): State<Api>,
    viewer: Viewer,
    Body(body): Body<ActivateIn>,
) -> Result<(StatusCode, Json<ActivationOut>)> {
    let request = request(body.license_key, None, body.fingerprint, body.product_id)?;
    let Activation { instance, seat, purchase } =
        api.activate_machine(&request, &body.name).await?;
    let product_id = purchase.key_product(&seat, api.now()).clone();
    let line = purchase.lines.iter().find(|line| line.product == product_id);
    let contact = purchase.contact().cloned().unwrap_or_default();
    let activation = ActivationOut {
        instance: InstanceOut::new(instance, &viewer),
        customer: CustomerOut {
            customer_id: seat.grant.customer_id,
            email: contact.email,
            name: contact.name,
        },
        product: ProductOut { product_id, name: line.map(|line| line.plan.name.clone()) },
    };
    Ok((StatusCode::CREATED, Json(activation)))
}

#[derive(Deserialize, JsonSchema)]
pub struct ValidateIn {
    license_key: Secret,
    /// Without this or a `fingerprint`, only the key is checked.
    license_key_instance_id: Option<String>,
    /// The one that the machine was activated with.
    fingerprint: Option<String>,
    /// The product that the key must be for: its own id, or one of its `provider_ids`.
    product_id: Option<ProductId>,
}

pub async fn validate(
    State(api): State<Api>,
    Body(body): Body<ValidateIn>,
) -> Result<Json<ValidationView>> {
    // A malformed id is answered like any other that names no activation.
    let parse = |id| InstanceId::new(id).or_else(|_| InstanceId::new("malformed")).ok();
    let instance = body.license_key_instance_id.and_then(parse);
    let request = request(body.license_key, instance, body.fingerprint, body.product_id)?;
    Ok(Json(ValidationView::new(api.validate_license(&request).await?, api.now())))
}

#[derive(Deserialize, JsonSchema)]
pub struct InstanceIn {
    license_key: Secret,
    license_key_instance_id: String,
}

fn instance_id(text: &str) -> Result<InstanceId, Refusal> {
    InstanceId::new(text).map_err(|_| Refusal::UnknownInstance)
}

#[derive(Deserialize, JsonSchema)]
pub struct MachineIn {
    license_key: Secret,
    license_key_instance_id: String,
    /// The one that the machine was activated with.
    fingerprint: Option<String>,
    /// The product that the key must be for: its own id, or one of its `provider_ids`.
    product_id: Option<ProductId>,
}

impl MachineIn {
    pub fn request(self) -> Result<LicenseRequest, Refusal> {
        let instance = instance_id(&self.license_key_instance_id)?;
        request(self.license_key, Some(instance), self.fingerprint, self.product_id)
    }
}

pub async fn heartbeat(
    State(api): State<Api>,
    Body(body): Body<MachineIn>,
) -> Result<Json<ValidationView>> {
    let validation = api.heartbeat(&body.request()?).await?;
    Ok(Json(ValidationView::new(validation, api.now())))
}

pub async fn deactivate(State(api): State<Api>, Body(body): Body<InstanceIn>) -> Result<()> {
    Ok(api.deactivate(&body.license_key, &instance_id(&body.license_key_instance_id)?).await?)
}

pub async fn list(
    State(api): State<Api>,
    viewer: Viewer,
    Paging(page): Paging,
    Params(filter): Params<ActivationFilter>,
) -> Result<Json<Items<InstanceOut>>> {
    Ok(items(api.list_activations(&filter, &page).await?, |it| InstanceOut::new(it, &viewer)))
}

pub async fn read(
    State(api): State<Api>,
    viewer: Viewer,
    Id(id): Id<InstanceId>,
) -> Result<Json<InstanceOut>> {
    Ok(Json(InstanceOut::new(api.instance(&id).await?.value, &viewer)))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct InstancePatch {
    name: String,
}

pub async fn rename(
    State(api): State<Api>,
    viewer: Viewer,
    Id(id): Id<InstanceId>,
    Body(patch): Body<InstancePatch>,
) -> Result<Json<InstanceOut>> {
    Ok(Json(InstanceOut::new(api.rename_activation(&id, patch.name).await?, &viewer)))
}
