//! One card for each thing that a buyer was given: a key, files, or access on a platform.

use bestow_domain::catalog::{Entitlement, IntegrationType};
use bestow_domain::grants::{Grant, GrantStatus, RevocationReason, Seat};
use bestow_domain::licenses::LicenseKey;
use bestow_domain::platforms::Flow;
use bestow_domain::purchases::{CheckoutState, Purchase};
use bestow_domain::time::Timestamp;
use bestow_domain::view::Links;
use bestow_engine::{ActivationFilter, Engine, Order, Page, Signer};
use futures_util::future::try_join_all;
use maud::{Markup, html};

use super::amounts;
use crate::page::Result;
use crate::widgets::{badge, comma_list, date, file_size, form, hidden, time};

#[derive(Clone, Copy)]
pub enum Viewer<'a> {
    /// They may also free machines and switch accounts.
    SignedIn { form_token: &'a str },
    /// They have a link to one purchase, at this path.
    Link { path: &'a str },
}

pub struct Cards<'a> {
    engine: &'a Engine,
    viewer: Viewer<'a>,
    signer: Signer,
}

/// What was bought, and whether it gives access.
pub fn purchase_heading(purchase: &Purchase, now: Timestamp) -> Markup {
    let products = comma_list(purchase.shown_lines(now).iter().map(|line| match line.quantity {
        1 => line.plan.name.clone(),
        count => format!("{} × {count}", line.plan.name),
    }));
    let status = match purchase.checkout_state(now) {
        CheckoutState::Ready => "active",
        CheckoutState::Waiting | CheckoutState::PaymentPending => "pending",
        CheckoutState::Ended if purchase.is_overdue() => "overdue",
        CheckoutState::Ended => "ended",
    };
    html! { div.purchase {
        h2 { bdi { @if products.is_empty() { "Your order" } @else { (products) } } " " (badge(status)) }
        small {
            (date(purchase.created_at))
            @if let Some(end) = purchase.trial_ends_at { " · trial until " (date(end)) }
        }
    } }
}

fn why_ended(reason: Option<RevocationReason>) -> &'static str {
    use RevocationReason as Reason;
    match reason {
        Some(Reason::SubscriptionCancelled) => "The subscription was cancelled.",
        Some(Reason::SubscriptionOnHold) => "A payment is overdue. Access returns once it is paid.",
        Some(Reason::SubscriptionPaused) => "The subscription is paused.",
        Some(Reason::SubscriptionExpired) => "The subscription has ended.",
        Some(Reason::PlanChanged) => "Your plan no longer includes this.",
        Some(Reason::Refund) => "The payment was refunded.",
        Some(Reason::Dispute) => "The payment is disputed.",
        Some(Reason::Manual | Reason::LicenseKeyDisabled) => "The seller has ended this.",
        Some(Reason::PlatformExternal) => "Your account no longer has this access.",
        Some(Reason::Transferred) => "The purchase has passed to someone else.",
        Some(Reason::Duplicate) => "Another record of the same purchase gives this.",
        Some(Reason::Expired) | None => "This has ended.",
    }
}

impl<'a> Cards<'a> {
    pub async fn new(engine: &'a Engine, viewer: Viewer<'a>) -> Result<Self> {
        Ok(Self { engine, viewer, signer: engine.signer().await? })
    }

    /// Takes each seat, and whether it gives access.
    pub async fn of_seats(&self, seats: &[(&Seat, bool)]) -> Result<Vec<Markup>> {
        let ids: Vec<_> = seats.iter().map(|(seat, _)| seat.grant.entitlement_id.clone()).collect();
        let entitlements = self.engine.find_entitlements(&ids).await?;
        let cards = seats.iter().map(|&(seat, is_live)| {
            let entitlement = entitlements.iter().find(|it| it.id == seat.grant.entitlement_id);
            self.card(seat, is_live, entitlement)
        });
        try_join_all(cards.collect::<Vec<_>>()).await
    }

    async fn card(
        &self,
        seat: &Seat,
        is_live: bool,
        entitlement: Option<&Entitlement>,
    ) -> Result<Markup> {
        let grant = &seat.grant;
        let has_expired = |key: &LicenseKey| key.is_expired(self.engine.now());
        let is_overdue = matches!(grant.revoked, Some((_, RevocationReason::SubscriptionOnHold)));
        let status = match grant.status {
            GrantStatus::Failed => "failed",
            _ if !is_live && grant.fallback_until().is_some() => "active",
            _ if !is_live && is_overdue => "overdue",
            _ if !is_live => "ended",
            GrantStatus::Pending => "pending",
            _ if grant.license_key.as_ref().is_some_and(has_expired) => "expired",
            _ => "active",
        };
        let body = match grant.status {
            GrantStatus::Failed => {
                html! { p.callout { "This could not be delivered. The seller has been told." } }
            }
            _ if !is_live => self.ended(seat, entitlement).await?,
            GrantStatus::Pending if grant.flow.is_none() => {
                html! { p.muted { "The seller is preparing this." } }
            }
            _ => html! {
                @if let Some(key) = &grant.license_key { (self.licence(grant, key, entitlement).await?) }
                (self.amount(grant).await?) (self.downloads(grant)) (self.platform(seat))
            },
        };
        Ok(html! { section.card {
            h2 { bdi { (entitlement.map_or(grant.product_id.as_str(), |it| &it.name)) } " " (badge(status)) }
            @if let Some(description) = entitlement.and_then(|it| it.description.as_ref()) { p.muted { (description) } }
            (body)
        } })
    }

    async fn ended(&self, seat: &Seat, entitlement: Option<&Entitlement>) -> Result<Markup> {
        let grant = &seat.grant;
        if let Some((key, until)) = grant.license_key.as_ref().zip(grant.fallback_until()) {
            return Ok(html! {
                p { "Your subscription is not running. This key still works with versions released up to " (date(until)) "." }
                (self.licence(grant, key, entitlement).await?)
            });
        }
        if let Viewer::SignedIn { form_token } = self.viewer
            && self.engine.can_reclaim(seat, &grant.customer_id).await?
        {
            return Ok(html! {
                p.muted { "Your account no longer has this access, but your purchase still includes it." }
                (form("/portal/reclaim", form_token, html! { (hidden("grant", grant.id.as_str())) button.primary { "Restore access" } }))
            });
        }
        Ok(html! { p.muted { (why_ended(grant.revoked.map(|(_, reason)| reason))) } })
    }

    /// It is read from the purchase, since a product can give a value of its own.
    async fn amount(&self, grant: &Grant) -> Result<Markup> {
        let is_metered =
            matches!(grant.integration_type, IntegrationType::Limit | IntegrationType::Allowance);
        let Some(seat) = grant.id.seat().filter(|_| is_metered) else { return Ok(html! {}) };
        let purchase = self.engine.purchase(&seat.purchase).await?;
        Ok(amounts::given(&purchase, &grant.entitlement_id, self.engine.now()))
    }

    async fn licence(
        &self,
        grant: &Grant,
        key: &LicenseKey,
        entitlement: Option<&Entitlement>,
    ) -> Result<Markup> {
        Ok(html! {
            p { code.key { (key.key.expose()) } }
            @if let Some(message) = entitlement.and_then(|it| it.activation_message.as_ref()) { p.lines { (message) } }
            p.muted {
                (key.activations_in_use(self.engine.now())) @if let Some(limit) = key.activations_limit { " of " (limit) } " activations in use"
                @if let Some(at) = key.expires_at { " · expires " (time(&at.to_rfc3339_seconds())) }
                @else if grant.is_live() && grant.subscription_id.is_some() { " · follows your subscription" }
            }
            (self.machines(grant, key).await?)
        })
    }

    async fn machines(&self, grant: &Grant, key: &LicenseKey) -> Result<Markup> {
        let Viewer::SignedIn { form_token } = self.viewer else { return Ok(html! {}) };
        let filter = ActivationFilter { license_key_id: Some(key.id.clone()), grant_id: None };
        let page = Page::new(Order::NewestFirst, 100);
        let machines = self.engine.list_activations(&filter, &page).await?;
        Ok(html! { ul.rows { @for machine in &machines.items { li {
            div { bdi { (machine.name) } small {
                "Last seen " (time(&machine.last_seen_at().to_rfc3339_seconds())) " UTC"
                @if machine.has_lease_ended(self.engine.now()) { " · not running" }
            } }
            (form("/portal/free", form_token, html! { (hidden("grant", grant.id.as_str())) (hidden("instance", machine.id.as_str())) button title="Deactivate this machine" { "Free" } }))
        } } } })
    }

    fn downloads(&self, grant: &Grant) -> Markup {
        let base = match self.viewer {
            Viewer::SignedIn { .. } => "/portal",
            Viewer::Link { path } => path,
        };
        html! { @if let Some(set) = &grant.files {
            @if let Some(instructions) = &set.instructions { p.lines { (instructions) } }
            ul.rows {
                @for file in &set.files { li {
                    div { bdi { (file.filename) } small { (file_size(file.size.unwrap_or(0))) } }
                    a.button.primary href={ (base) "/download?grant=" (grant.id) "&file=" (file.id) } { "Download" }
                } }
                @if let Some(url) = &set.external_url { li { div { "More" } a.button href=(url) { "Open" } } }
            }
        } }
    }

    fn platform(&self, seat: &Seat) -> Markup {
        let (grant, is_connected) = (&seat.grant, seat.account.is_some());
        let Some(flow) = grant.flow else { return html! {} };
        let label = match flow {
            Flow::Consent if seat.is_reclaiming => Some("Sign in again"),
            _ if seat.is_reclaiming => None,
            _ if is_connected => Some("Switch account"),
            Flow::Consent => Some("Connect account"),
            Flow::Invite | Flow::Redirect => None,
        };
        let consent_until = grant.consent_until.filter(|&until| until > self.engine.now());
        html! { div.actions {
            @if let Some(account) = &seat.account { span.muted { "Connected as " bdi { (account.name) } } }
            @if flow == Flow::Redirect { a.button.primary href=(self.signer.redirect_url(grant)) { "Open" } }
            @if let Some(url) = &grant.access_url { a.button.primary href=(url.expose()) { "Join" } }
            @if awaits_invitation(seat) { span.muted { "Your invitation is being made." } }
            @if let Some(label) = label { @match (self.viewer, consent_until) {
                (Viewer::SignedIn { form_token }, _) => (form("/portal/connect", form_token, html! { (hidden("grant", grant.id.as_str())) button.primary[!is_connected] { (label) } })),
                (Viewer::Link { .. }, _) if is_connected => {},
                (Viewer::Link { .. }, Some(until)) => a.button.primary href=(self.signer.consent_url(grant, until)) { (label) },
                (Viewer::Link { .. }, None) => a.button href="/portal" { "Sign in to connect an account" },
            } }
        } }
    }
}

pub fn awaits_invitation(seat: &Seat) -> bool {
    let grant = &seat.grant;
    grant.is_live()
        && grant.flow == Some(Flow::Invite)
        && grant.access_url.is_none()
        && seat.account.is_none()
}
