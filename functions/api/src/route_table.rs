//! A route is declared once: who may call it, what serves it, and how it is described.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::handler::Handler;
use axum::http::Method;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::Response;
use axum::routing::{MethodFilter, MethodRouter, on};
use bestow_domain::api_keys::Scope;
use bestow_domain::view::Dialect;
use bestow_runtime::http::{self, MAX_BODY_BYTES};
use futures_util::future::BoxFuture;

use crate::openapi::{DescribeHandler, Operation};
use crate::routes::delegation::middleware;
use crate::routes::openfeature;
use crate::{Api, auth, cors, filters, idempotency};

/// Who may call a route.
#[derive(Debug, Clone, Copy)]
pub enum Access {
    Public,
    /// A key of scope `admin`, or of one of these.
    Key(&'static [Scope]),
}

pub const PUBLIC: Access = Access::Public;
pub const ADMIN: Access = Access::Key(&[]);
pub const READ: Access = Access::Key(&[Scope::Read]);
pub const RUNTIME: Access = Access::Key(&[Scope::Runtime]);
pub const RUNTIME_OR_READ: Access = Access::Key(&[Scope::Runtime, Scope::Read]);
pub const DELEGATION: Access = Access::Key(&[Scope::Delegation]);

/// How a group of routes is served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Conventions {
    /// A POST that needs an API key has its reply saved under its `Idempotency-Key`.
    Standard,
    /// As `Standard`, and served again under `/dodo` in Dodo's dialect.
    DodoCompatible,
    /// As `DodoCompatible`, and open to browsers on any site.
    DodoCompatibleWithCors,
    /// For routes that only read, or that handle `Idempotency-Key` themselves.
    NoSavedReplies,
    /// Grantex's error format and rate limit, and no saved replies.
    Grantex,
    /// OpenFeature's error format, `X-API-Key` as well as `Authorization`, and no saved replies.
    OpenFeature,
}

/// A handler without its type. Axum's routing code is then compiled once, not once for each route.
type BoxedHandler = Arc<dyn Fn(Request, Api) -> BoxFuture<'static, Response> + Send + Sync>;

#[derive(Clone)]
pub struct Route {
    pub group: &'static str,
    pub method: Method,
    pub path: String,
    pub access: Access,
    pub summary: &'static str,
    pub describe: fn(&mut Operation),
    /// For a route whose filters are checked, the query parameters that it reads.
    query_names: Option<fn() -> Vec<String>>,
    pub conventions: Conventions,
    handler: BoxedHandler,
}

impl Route {
    pub fn is_dodo(&self) -> bool {
        self.path.starts_with("/dodo/")
    }

    /// Wraps the handler in its middleware. The layer added last runs first.
    fn into_service(self, api: Api) -> MethodRouter {
        let filter = MethodFilter::try_from(self.method.clone()).unwrap_or(MethodFilter::GET);
        let handler = Arc::clone(&self.handler);
        let mut service =
            on(filter, move |State(api): State<Api>, request: Request| handler(request, api));
        if let Some(query_names) = self.query_names {
            let accepted = Arc::<[String]>::from(query_names());
            service = service.route_layer(from_fn_with_state(accepted, filters::check));
        }
        if let Access::Key(scopes) = self.access {
            service = match self.conventions {
                Conventions::Grantex => {
                    service.route_layer(from_fn_with_state(api.clone(), middleware::limit_rate))
                }
                Conventions::NoSavedReplies | Conventions::OpenFeature => service,
                _ => service.route_layer(from_fn_with_state(api.clone(), idempotency::run_once)),
            };
            service =
                service.route_layer(from_fn_with_state((api.clone(), scopes), auth::require_key));
        }
        if self.is_dodo() {
            service = service.route_layer(axum::Extension(Dialect::Dodo));
        }
        let service = match self.conventions {
            Conventions::Grantex => service
                .route_layer(from_fn(middleware::refuse_api_key_rotation))
                .route_layer(from_fn(middleware::translate_errors)),
            Conventions::OpenFeature => service
                .route_layer(from_fn(auth::accept_key_header))
                .route_layer(from_fn(openfeature::errors::translate)),
            Conventions::DodoCompatibleWithCors => {
                service.options(cors::preflight).route_layer(from_fn(cors::allow_any_origin))
            }
            _ => service,
        };
        service.with_state(api)
    }
}

/// Both the router and the OpenAPI document are made from it.
pub struct RouteTable {
    pub routes: Vec<Route>,
    group: (&'static str, Conventions),
}

impl RouteTable {
    pub fn new() -> Self {
        Self { routes: Vec::new(), group: ("", Conventions::Standard) }
    }

    /// Applies to the routes added next. `name` is their heading in the API reference.
    pub fn group(&mut self, name: &'static str, conventions: Conventions) {
        self.group = (name, conventions);
    }

    /// `route` is a method and a path.
    pub fn add<H, T, A>(&mut self, route: &str, access: Access, handler: H, summary: &'static str)
    where
        H: Handler<T, Api> + DescribeHandler<A>,
    {
        let handler: BoxedHandler =
            Arc::new(move |request, api| Box::pin(handler.clone().call(request, api)));
        self.add_boxed(route, access, handler, summary, H::describe);
    }

    /// Adds a list, or a route with a customer in its path. [`filters::check`] guards its query.
    pub fn add_filtered<H, T, A>(
        &mut self,
        route: &str,
        access: Access,
        handler: H,
        summary: &'static str,
    ) where
        H: Handler<T, Api> + DescribeHandler<A>,
    {
        let first = self.routes.len();
        self.add(route, access, handler, summary);
        for route in self.routes.iter_mut().skip(first) {
            route.query_names = Some(H::query_names);
        }
    }

    fn add_boxed(
        &mut self,
        route: &str,
        access: Access,
        handler: BoxedHandler,
        summary: &'static str,
        describe: fn(&mut Operation),
    ) {
        let (method, path) = route.split_once(' ').unwrap_or_default();
        let (method, path) = (method.parse().unwrap_or_default(), path.to_owned());
        let (group, conventions) = self.group;
        let route = Route {
            group,
            method,
            path,
            access,
            summary,
            describe,
            query_names: None,
            conventions,
            handler,
        };
        let dodo_copy = matches!(
            conventions,
            Conventions::DodoCompatible | Conventions::DodoCompatibleWithCors
        )
        .then(|| Route { path: format!("/dodo{}", route.path), ..route.clone() });
        self.routes.push(route);
        self.routes.extend(dodo_copy);
    }

    /// A path's routes are put together on its first request. Most instances serve only a few.
    pub fn router(self, api: &Api) -> Router {
        let mut paths = BTreeMap::<_, Vec<_>>::new();
        for route in self.routes {
            paths.entry(route.path.clone()).or_default().push(route);
        }
        paths.into_iter().fold(Router::new(), |router, (path, routes)| {
            let api = api.clone();
            let assemble = move || {
                let methods = routes.into_iter().map(|route| route.into_service(api.clone()));
                let methods = methods.fold(MethodRouter::new(), MethodRouter::merge);
                methods.fallback(http::wrong_method).layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
            };
            router.route_service(&path, http::lazy::<MethodRouter>(assemble))
        })
    }
}
