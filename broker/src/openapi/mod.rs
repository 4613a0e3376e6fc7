//! `GET /openapi.json`. The TOML files here describe the routes, with bodies in the notation of [`shape`].

mod shape;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::Deserialize;
use serde_json::{Map, Value, json};
use tillwire_protocols::http::Response;

use self::shape::schema;

const FILES: [&str; 4] = [
    include_str!("admin.toml"),
    include_str!("backend.toml"),
    include_str!("cashless.toml"),
    include_str!("clients.toml"),
];

/// Each scheme's name, its kind, and what it is.
const CREDENTIALS: [(&str, &str, &str); 9] = [
    ("admin", "bearer", "The admin token"),
    ("metrics", "bearer", "The setting metrics.token"),
    ("service", "bearer", "A tenant's key of the role service"),
    ("device", "bearer", "A tenant's key of the role device, a colon, and the device's UUID"),
    ("terminalClient", "basic", "A terminal's clientId and clientSecret"),
    ("terminal", "bearer", "A terminal's OAuth token"),
    ("page", "bearer", "A browser's access token"),
    ("till", "basic", "A cashless reader's username and password"),
    ("reader", "bearer", "A cashless reader's readerKey"),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    shapes: BTreeMap<String, String>,
    groups: Vec<Group>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Group {
    tag: String,
    /// Any one of these opens its routes.
    credentials: Vec<String>,
    error: String,
    /// Whether wrong credentials get no body.
    #[serde(default)]
    has_bare_401: bool,
    /// Whether the admin API has its routes under `/api/v1` too, under each tenant.
    #[serde(default)]
    for_admin: bool,
    /// By method and path.
    routes: BTreeMap<String, Route>,
}

/// An answer is a shape, after its media type and a space unless it is JSON. An empty one has no body.
#[derive(Deserialize)]
struct Route {
    summary: String,
    credentials: Option<Vec<String>>,
    query: Option<String>,
    body: Option<String>,
    #[serde(flatten)]
    answers: BTreeMap<String, String>,
}

pub fn document() -> Response {
    static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| build().to_string().into());
    Response::bytes(200, "application/json", TEXT.clone())
}

fn build() -> Value {
    let (mut schemas, mut paths) = (Map::new(), json!({}));
    for File { shapes, groups } in FILES.map(|text| toml::from_str(text).expect("a test reads these files")) {
        schemas.extend(shapes.into_iter().map(|(name, shape)| (name, schema(&shape))));
        for group in &groups {
            for (call, route) in &group.routes {
                let (method, path) = call.split_once(' ').expect("a route is a method and a path");
                let credentials = route.credentials.as_ref().unwrap_or(&group.credentials);
                let mut add = |path: &str, tag: &str, credentials: &[String]| {
                    paths[path][method.to_lowercase()] =
                        route.operation((method, path), tag, credentials, group)
                };
                add(path, &group.tag, credentials);
                if let Some(rest) = path.strip_prefix("/api/v1").filter(|_| group.for_admin) {
                    add(&format!("/admin/v1/tenants/{{tenant}}{rest}"), "Admin", &["admin".to_owned()]);
                }
            }
        }
    }
    let scheme = |(name, scheme, description): (&str, &str, &str)| {
        (name.to_owned(), json!({ "type": "http", "scheme": scheme, "description": description }))
    };
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Tillwire", "version": env!("CARGO_PKG_VERSION"), "license": { "name": "MIT", "identifier": "MIT" },
            "description": "Every REST route. A later release may add members to an answer.",
        },
        "paths": paths,
        "components": { "schemas": schemas, "securitySchemes": Map::from_iter(CREDENTIALS.map(scheme)) },
    })
}

impl Route {
    fn operation(
        &self,
        (method, path): (&str, &str),
        tag: &str,
        credentials: &[String],
        group: &Group,
    ) -> Value {
        let in_path = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
        let mut parameters: Vec<Value> = in_path
            .map(|name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }))
            .collect();
        let query = self.query.as_deref().map(schema).unwrap_or_default();
        for (name, schema) in query["properties"].as_object().into_iter().flatten() {
            let is_required = query["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
            parameters
                .push(json!({ "name": name, "in": "query", "required": is_required, "schema": schema }));
        }
        // A fault of HTTP itself is a problem document on every route.
        let mut failure =
            json!({ "description": "The request has failed", "content": content(&group.error) });
        failure["content"]["application/problem+json"] = json!({ "schema": schema("Problem") });
        let mut responses = json!({ "default": failure });
        if group.has_bare_401 {
            responses["401"] = json!({ "description": "Unauthorized" });
        }
        for (status, shape) in &self.answers {
            let title = status.parse().ok().and_then(|status| ureq::http::StatusCode::from_u16(status).ok());
            responses[status] = json!({ "description": title.expect("it is a status").canonical_reason() });
            if !shape.is_empty() {
                responses[status]["content"] = content(shape);
            }
        }
        let words = path.split(|it: char| !it.is_alphanumeric()).filter(|word| !word.is_empty());
        let mut operation = json!({
            "operationId": words.fold(method.to_lowercase(), |id, word| id + "_" + word),
            "tags": [tag], "summary": self.summary, "parameters": parameters, "responses": responses,
            "security": credentials.iter().map(|name| json!({ name: [] })).collect::<Value>(),
        });
        if let Some(body) = &self.body {
            operation["requestBody"] = json!({ "required": true, "content": content(body) });
        }
        operation
    }
}

fn content(answer: &str) -> Value {
    let typed = answer.split_once(' ').filter(|(first, _)| first.contains('/'));
    let (media_type, shape) = typed.unwrap_or(("application/json", answer));
    json!({ media_type: { "schema": schema(shape) } })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_that_is_named_is_defined() {
        let document = build();
        let text = document.to_string();
        let names: Vec<_> =
            text.split("#/components/schemas/").skip(1).filter_map(|rest| rest.split('"').next()).collect();
        assert!(names.len() > 100);
        names.iter().for_each(|name| assert!(document["components"]["schemas"][name].is_object(), "{name}"));
    }
}
