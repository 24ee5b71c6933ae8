//! The filters in a query string. The customer and the product each have several names, and a
//! filter that a route would not apply is refused, so that no list is unfiltered by mistake.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use bestow_domain::ids::CustomerId;
use bestow_runtime::http::ApiError;

use crate::Result;
use crate::extract::{Id, bad_query};

/// In a path, it stands for the customer that the query names.
pub const IN_QUERY: &str = "-";

/// What a list is filtered by under more than one name.
pub struct Subject {
    noun: &'static str,
    pub names: &'static [&'static str],
    /// What else people call it, as [`fold`] spells it.
    near_misses: &'static [&'static str],
}

pub const CUSTOMER: Subject = Subject {
    noun: "customer",
    names: &["customer_id", "subject_ref", "principalId"],
    near_misses: &[
        "buyer",
        "buyerid",
        "clientreferenceid",
        "customer",
        "customeremail",
        "customerids",
        "customerref",
        "customers",
        "email",
        "principal",
        "subject",
        "subjectid",
        "user",
        "useremail",
        "userid",
    ],
};

const PRODUCT: Subject = Subject {
    noun: "product",
    names: &["product_id", "product_code"],
    near_misses: &["price", "priceid", "product", "productids", "products"],
};

pub const SUBJECTS: [&Subject; 2] = [&CUSTOMER, &PRODUCT];

/// They choose a page and filter nothing, so they may be empty or misspelt.
const PAGING: [&str; 6] = ["cursor", "iterator", "limit", "page", "pagenumber", "pagesize"];

/// The name without its letter case, its punctuation and any `[0]` after it.
fn fold(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphabetic).map(|it| it.to_ascii_lowercase()).collect()
}

impl Subject {
    fn is_meant_by(&self, folded: &str) -> bool {
        self.near_misses.contains(&folded) || self.names.iter().any(|name| fold(name) == folded)
    }
}

/// The name under which a route that takes `accepted` reads the parameter `name`.
fn route_name<'a>(name: &str, accepted: &'a [String]) -> Result<Option<&'a str>> {
    let (folded, mut accepted) = (fold(name), accepted.iter().map(String::as_str));
    let (own, is_valid) = match SUBJECTS.iter().find(|subject| subject.is_meant_by(&folded)) {
        Some(Subject { noun, names, .. }) => {
            let own = accepted.find(|own| names.contains(own)).ok_or_else(|| {
                bad_query(format!("{name:.200}: this route cannot be filtered by {noun}"))
            })?;
            (own, names.contains(&name))
        }
        None => match accepted.find(|own| fold(own) == folded) {
            Some(own) if !PAGING.contains(&&*folded) => (own, own == name),
            _ => return Ok(None),
        },
    };
    if is_valid {
        Ok(Some(own))
    } else {
        Err(bad_query(format!("{name:.200}: is not a parameter; use {own}")))
    }
}

/// `query` with each filter once, under the name that the route reads.
fn normalize(query: &str, accepted: &[String]) -> Result<String> {
    let mut normal = form_urlencoded::Serializer::new(String::new());
    let mut filters = Vec::new();
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        let Some(own) = route_name(&name, accepted)? else {
            normal.append_pair(&name, &value);
            continue;
        };
        if value.is_empty() {
            return Err(bad_query(format!("{name}: is empty; give it a value, or leave it out")));
        }
        match filters.iter().find(|(earlier, _, _)| *earlier == own) {
            Some((_, _, earlier)) if *earlier == value => {}
            Some((_, earlier, _)) => {
                return Err(bad_query(format!("{name}: differs from the {earlier} before it")));
            }
            None => {
                normal.append_pair(own, &value);
                filters.push((own, name, value));
            }
        }
    }
    Ok(normal.finish())
}

/// The query string as [`check`] has rewritten it.
#[derive(Clone)]
struct NormalQuery(String);

/// Guards a route whose handler reads the query parameters `accepted`.
pub async fn check(
    State(accepted): State<Arc<[String]>>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let query = normalize(request.uri().query().unwrap_or_default(), &accepted)?;
    request.extensions_mut().insert(NormalQuery(query));
    Ok(next.run(request).await)
}

/// The query's names and values, as a handler should read them.
pub fn pairs(parts: &Parts) -> form_urlencoded::Parse<'_> {
    let normal = parts.extensions.get::<NormalQuery>().map(|query| query.0.as_str());
    form_urlencoded::parse(normal.or(parts.uri.query()).unwrap_or_default().as_bytes())
}

/// The customer that is the path's first id, or that the query names if it is [`IN_QUERY`].
pub struct PathCustomer(pub CustomerId);

impl<S: Send + Sync> FromRequestParts<S> for PathCustomer {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let Id::<Vec<CustomerId>>(ids) = Id::from_request_parts(parts, state).await?;
        let in_path = ids.into_iter().next();
        let in_path = in_path.ok_or_else(|| ApiError::internal("the route has no id"))?;
        match pairs(parts).find(|(name, _)| CUSTOMER.names.contains(&&**name)) {
            Some((name, id)) if in_path.as_str() == IN_QUERY => {
                CustomerId::new(id).map(Self).map_err(|error| bad_query(format!("{name}: {error}")))
            }
            Some((name, id)) if id != in_path.as_str() => Err(bad_query(format!(
                "{name}: differs from the customer in the path; put {IN_QUERY} there"
            ))),
            _ => Ok(Self(in_path)),
        }
    }
}
