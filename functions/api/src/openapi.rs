//! The OpenAPI document. A route's parameters, body and reply come from its handler's signature.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::multipart::MultipartRejection;
use axum::extract::{Multipart, State};
use axum::http::{HeaderMap, StatusCode};
use bestow_domain::api_keys::Scope;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use crate::extract::{Actor, Body, Id, Params, Viewer};
use crate::filters::{CUSTOMER, IN_QUERY, PathCustomer, SUBJECTS};
use crate::idempotency::IdSeed;
use crate::paging::{PageParams, Paging};
use crate::route_table::{Access, Conventions, RouteTable};
use crate::routes::openfeature::Tagged;
use crate::routes::openfeature::errors::EvaluationError;

const FILTER_RULES: &str = "A list refuses an empty filter, a near miss such as `customerId` or \
    `user_id`, and a customer or product that it cannot be filtered by. It ignores other unknown \
    parameters.";

/// One method of one path.
pub type Operation = Map<String, Value>;

pub fn document(table: &RouteTable, public_url: &str) -> Value {
    let mut paths = BTreeMap::<String, BTreeMap<String, Operation>>::new();
    let mut groups = Vec::new();
    for route in &table.routes {
        let group = if route.is_dodo() { "Dodo's spelling" } else { route.group };
        groups.extend(Some(route.group).filter(|group| !groups.contains(group)));
        let mut operation = Operation::from_iter([
            ("summary".into(), json!(route.summary)),
            ("tags".into(), json!([group])),
        ]);
        let path = route.path.replace("{*", "{");
        for name in path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}')) {
            add_parameter(
                &mut operation,
                "path",
                name,
                true,
                json!({ "type": "string", "minLength": 1 }),
            );
        }
        (route.describe)(&mut operation);
        add_other_names(&mut operation);
        if let Access::Key(scopes) = route.access {
            operation.insert("security".into(), json!([{ "apiKey": [] }]));
            operation.insert("x-scopes".into(), json!([&[Scope::Admin], scopes].concat()));
        }
        if route.conventions == Conventions::OpenFeature {
            follow_openfeature(&mut operation);
        }
        paths.entry(path).or_default().insert(route.method.as_str().to_lowercase(), operation);
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Bestow", "description": FILTER_RULES, "version": env!("CARGO_PKG_VERSION") },
        "servers": [{ "url": public_url }],
        "tags": groups.iter().map(|name| json!({ "name": name })).collect::<Vec<_>>(),
        "paths": paths,
        "components": {
            "securitySchemes": {
                "apiKey": { "type": "http", "scheme": "bearer" },
                "apiKeyHeader": { "type": "apiKey", "in": "header", "name": "X-API-Key" },
            },
            "schemas": {
                "Error": { "type": "object", "required": ["code", "message"], "properties": { "code": { "type": "string" }, "message": { "type": "string" } } },
                "Event": reply_schema::<bestow_webhooks::envelope::StandardEnvelope>(),
            },
        },
    })
}

fn schema<T: JsonSchema>(settings: SchemaSettings) -> Value {
    let settings =
        settings.with(|settings| (settings.inline_subschemas, settings.meta_schema) = (true, None));
    settings.into_generator().into_root_schema_for::<T>().to_value()
}

fn reply_schema<T: JsonSchema>() -> Value {
    schema::<T>(SchemaSettings::draft2020_12().for_serialize())
}

fn add_parameter(
    operation: &mut Operation,
    location: &str,
    name: &str,
    is_required: bool,
    schema: Value,
) {
    if let Value::Array(parameters) = operation.entry("parameters").or_insert(json!([])) {
        if parameters.iter().any(|it| is_parameter(it, location, name)) {
            return;
        }
        parameters.push(
            json!({ "name": name, "in": location, "required": is_required, "schema": schema }),
        );
    }
}

fn is_parameter(parameter: &Value, location: &str, name: &str) -> bool {
    parameter.get("in").is_some_and(|it| it == location)
        && parameter.get("name").is_some_and(|it| it == name)
}

fn id_schema(description: &str) -> Value {
    json!({ "type": "string", "minLength": 1, "description": description })
}

/// Lists the customer and the product under each name that they may be given.
fn add_other_names(operation: &mut Operation) {
    for names in SUBJECTS.map(|subject| subject.names) {
        let parameters = operation.get("parameters").and_then(Value::as_array);
        let is_taken = |name: &&&str| {
            parameters.into_iter().flatten().any(|it| is_parameter(it, "query", name))
        };
        let Some(own) = names.iter().find(is_taken) else { continue };
        for name in names {
            let schema = id_schema(&format!("Another name for `{own}`."));
            add_parameter(operation, "query", name, false, schema);
        }
    }
}

/// An argument or the result of a handler, which adds what it knows to the operation.
pub trait DescribePart {
    fn describe(_: &mut Operation) {}

    /// The names of the query parameters that it reads.
    fn query_names() -> Vec<String> {
        Vec::new()
    }
}

impl DescribePart for PathCustomer {
    fn describe(operation: &mut Operation) {
        let description = format!(
            "The customer, if the path has `{IN_QUERY}` in their place. Any id is safe here."
        );
        for name in Self::query_names() {
            add_parameter(operation, "query", &name, false, id_schema(&description));
        }
    }

    fn query_names() -> Vec<String> {
        CUSTOMER.names.iter().take(1).map(ToString::to_string).collect()
    }
}

impl<S> DescribePart for State<S> {}
impl<T> DescribePart for Id<T> {}
impl DescribePart for Actor {}
impl DescribePart for Viewer {}
impl DescribePart for IdSeed {}
impl DescribePart for HeaderMap {}

impl<T: JsonSchema> DescribePart for Body<T> {
    fn describe(operation: &mut Operation) {
        let schema = schema::<T>(SchemaSettings::draft2020_12());
        let is_required = schema.get("required").is_some();
        operation.insert("requestBody".into(), json!({ "required": is_required, "content": { "application/json": { "schema": schema } } }));
    }
}

impl DescribePart for Result<Multipart, MultipartRejection> {
    fn describe(operation: &mut Operation) {
        let fields = json!({ "file": { "type": "string", "format": "binary" }, "filename": { "type": "string" } });
        let schema = json!({ "type": "object", "properties": fields, "required": ["file"] });
        operation.insert(
            "requestBody".into(),
            json!({ "required": true, "content": { "multipart/form-data": { "schema": schema } } }),
        );
    }
}

impl<T: JsonSchema> DescribePart for Params<T> {
    fn describe(operation: &mut Operation) {
        let schema = schema::<T>(SchemaSettings::draft2020_12());
        let required =
            schema.get("required").and_then(Value::as_array).cloned().unwrap_or_default();
        for (name, field) in
            schema.get("properties").and_then(Value::as_object).into_iter().flatten()
        {
            add_parameter(operation, "query", name, required.contains(&json!(name)), field.clone());
        }
    }

    fn query_names() -> Vec<String> {
        let schema = schema::<T>(SchemaSettings::draft2020_12());
        let fields = schema.get("properties").and_then(Value::as_object);
        fields.into_iter().flat_map(Map::keys).cloned().collect()
    }
}

impl DescribePart for Paging {
    fn describe(operation: &mut Operation) {
        Params::<PageParams>::describe(operation);
    }
}

fn add_responses(operation: &mut Operation, content: Option<Value>) {
    let success = json!({ "description": "Success", "content": content.unwrap_or(json!({})) });
    set_response(operation, "2XX", success);
    set_error(operation, json!({ "$ref": "#/components/schemas/Error" }));
}

fn set_response(operation: &mut Operation, status: &str, response: Value) {
    if let Value::Object(responses) = operation.entry("responses").or_insert(json!({})) {
        responses.insert(status.into(), response);
    }
}

fn set_error(operation: &mut Operation, schema: Value) {
    let error = json!({ "description": "An error that names its cause", "content": { "application/json": { "schema": schema } } });
    set_response(operation, "default", error);
}

fn follow_openfeature(operation: &mut Operation) {
    operation.insert("security".into(), json!([{ "apiKey": [] }, { "apiKeyHeader": [] }]));
    set_error(operation, reply_schema::<EvaluationError>());
}

impl<T: JsonSchema> DescribePart for crate::Result<Tagged<T>> {
    fn describe(operation: &mut Operation) {
        crate::Result::<Json<T>>::describe(operation);
        let tag = json!({ "type": "string", "description": "The `ETag` of an earlier reply." });
        add_parameter(operation, "header", "If-None-Match", false, tag);
        set_response(operation, "304", json!({ "description": "The reply has not changed" }));
    }
}

impl<T: JsonSchema> DescribePart for crate::Result<Json<T>> {
    fn describe(operation: &mut Operation) {
        add_responses(
            operation,
            Some(json!({ "application/json": { "schema": reply_schema::<T>() } })),
        );
    }
}

impl<T: JsonSchema> DescribePart for crate::Result<(StatusCode, Json<T>)> {
    fn describe(operation: &mut Operation) {
        crate::Result::<Json<T>>::describe(operation);
    }
}

impl DescribePart for crate::Result<()> {
    fn describe(operation: &mut Operation) {
        add_responses(operation, None);
    }
}

impl DescribePart for crate::Result<StatusCode> {
    fn describe(operation: &mut Operation) {
        add_responses(operation, None);
    }
}

/// A handler whose arguments and result are each a [`DescribePart`].
pub trait DescribeHandler<Arguments> {
    fn describe(operation: &mut Operation);
    fn query_names() -> Vec<String>;
}

macro_rules! impl_describe_handler {
    ($($($argument:ident)+;)+) => {$(
        impl<F, Reply, $($argument: DescribePart),+> DescribeHandler<($($argument,)+)> for F
        where
            F: Fn($($argument),+) -> Reply,
            Reply: Future<Output: DescribePart>,
        {
            fn describe(operation: &mut Operation) {
                $($argument::describe(operation);)+
                Reply::Output::describe(operation);
            }

            fn query_names() -> Vec<String> {
                [$($argument::query_names()),+].concat()
            }
        }
    )+};
}

impl_describe_handler! { A; A B; A B C; A B C D; A B C D E; }
