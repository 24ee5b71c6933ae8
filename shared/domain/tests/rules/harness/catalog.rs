//! What the shop sells when a row begins.

use bestow_domain::catalog::ProductKind::{OneTime, Subscription, TimePass, UsagePack};
use bestow_domain::catalog::{Catalog, Entitlement, Integration, Product};
use bestow_domain::licenses::{Fulfillment, LicenseTerms};
use bestow_domain::platforms::{Flow, Target};
use bestow_domain::purchases::MAX_PLAN_BYTES;

use super::{day, id};

pub fn catalog() -> Catalog {
    let manual = LicenseTerms { fulfillment: Fulfillment::Manual, ..LicenseTerms::default() };
    let entitlements = [
        ("key", Integration::LicenseKey(LicenseTerms::default())),
        ("manual_key", Integration::LicenseKey(manual)),
        ("reports", Integration::FeatureFlag(id("reports"))),
        ("sso", Integration::FeatureFlag(id("sso"))),
        ("member", on_platform(Flow::Consent, "server", "member")),
        ("vip", on_platform(Flow::Consent, "server", "vip")),
        // A purchase has room for one copy of it.
        ("bulky", on_platform(Flow::Redirect, &"x".repeat(MAX_PLAN_BYTES / 2), "")),
    ];
    let pack = |name, entitlements| Product {
        kind: Some(UsagePack),
        units: Some(100),
        ..product(name, entitlements)
    };
    let products = [
        Product { provider_ids: vec![id("price_basic")], ..product("basic", &["key"]) },
        product("plus", &["key", "sso"]),
        product("addon", &["sso"]),
        product("bespoke", &["manual_key"]),
        product("club", &["member"]),
        product("vip_club", &["member", "vip"]),
        Product { kind: Some(TimePass), duration_days: Some(7), ..product("week", &["reports"]) },
        Product { kind: Some(TimePass), duration_days: Some(7), ..product("a_pass", &["key"]) },
        Product { kind: Some(Subscription), ..product("monthly", &["sso"]) },
        Product { kind: Some(OneTime), ..product("ebook", &["reports"]) },
        Product { kind: Some(OneTime), instalments: Some(3), ..product("course", &["key"]) },
        Product { kind: Some(OneTime), instalments: Some(20), ..product("degree", &["key"]) },
        pack("pack", &["key", "reports"]),
        Product { duration_days: Some(30), ..pack("month_pack", &[]) },
    ];

    let entitlements = entitlements.map(|(name, gives)| (id(name), entitlement(name, gives)));
    let mut catalog = Catalog { entitlements: entitlements.into(), ..Catalog::default() };
    products.iter().for_each(|product| save(&mut catalog, product));
    catalog
}

pub fn save(catalog: &mut Catalog, product: &Product) {
    product.check().unwrap();
    let names = product.references().into_iter();
    catalog.products.extend(names.map(|name| (name, Some(product.clone()))));
}

pub fn product(name: &str, entitlements: &[&str]) -> Product {
    let entitlements = entitlements.iter().map(|name| id(name)).collect();
    Product { entitlements, ..Product::new(id(name), day(0)) }
}

pub fn entitlement(name: &str, integration: Integration) -> Entitlement {
    Entitlement {
        id: id(name),
        name: name.into(),
        description: None,
        integration,
        activation_message: None,
        metadata: Default::default(),
        created_at: day(0),
        updated_at: day(0),
        deleted_at: None,
    }
}

fn on_platform(flow: Flow, resource: &str, part: &str) -> Integration {
    let (platform, resource, part) = ("chat".into(), resource.into(), part.into());
    Integration::Platform(Target { platform, flow, resource, part, config: Default::default() })
}
