//! Starting a checkout at the provider.

use bestow_domain::ids::{CustomerId, ProductId};
use bestow_providers::{CheckoutSession, NewCheckout};

use crate::{Engine, Error, Result};

pub struct CheckoutRequest {
    pub attempt_id: String,
    pub customer: CustomerId,
    pub product: ProductId,
    pub quantity: u32,
    pub success_url: Option<String>,
    pub cancel_url: Option<String>,
}

impl Engine {
    pub async fn create_checkout(&self, request: &CheckoutRequest) -> Result<CheckoutSession> {
        let (product, provider) =
            (self.product(&request.product).await?, bestow_providers::DEFAULT);
        let (api, to) = self.required_provider_api(provider).await?;
        let settings = self.settings().await?;
        let query = api.session_id_placeholder().map(|id| format!("?session_id={id}"));
        let own_page =
            format!("{}/checkout/done{}", self.config.public_url, query.unwrap_or_default());
        let success_url = request.success_url.as_ref().or(settings.checkout_success_url.as_ref());
        let checkout = NewCheckout {
            attempt_id: &request.attempt_id,
            customer: &request.customer,
            product: &product,
            price: &api.checkout_price(&product)?,
            quantity: request.quantity,
            success_url: success_url.unwrap_or(&own_page),
            cancel_url: request.cancel_url.as_deref().or(settings.checkout_cancel_url.as_deref()),
        };
        api.create_checkout(&to, &checkout).await.map_err(|error| Error::Provider(provider, error))
    }
}
