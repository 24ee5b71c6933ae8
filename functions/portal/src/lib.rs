//! The pages that people see. They are rendered here, run no script, and load nothing from any
//! other host but the seller's logo.

mod api_client;
mod buyer;
mod connect;
mod consent;
mod console;
mod page;
mod reference;
mod usage;
mod widgets;

use std::sync::Arc;

use axum::Router;
use axum::extract::FromRef;
use axum::middleware::map_response;
use bestow_engine::Engine;
use bestow_runtime::http;
use bestow_runtime::secrets::StackSecret;

#[derive(Clone)]
struct Portal {
    engine: Arc<Engine>,
    /// Called in-process, by the console's forms and the API reference.
    api: Router,
    first_key: Arc<StackSecret>,
}

impl FromRef<Portal> for Arc<Engine> {
    fn from_ref(portal: &Portal) -> Self {
        Arc::clone(&portal.engine)
    }
}

pub fn router(engine: Arc<Engine>, api: Router, first_key: Arc<StackSecret>) -> Router {
    let parts = [
        buyer::routes(),
        connect::routes(),
        consent::routes(),
        console::routes(),
        page::routes(),
        reference::routes(),
    ];
    let routes = parts.into_iter().fold(Router::new(), Router::merge);
    http::finish(routes.with_state(Portal { engine, api, first_key }))
        .layer(map_response(page::add_security_headers))
}
