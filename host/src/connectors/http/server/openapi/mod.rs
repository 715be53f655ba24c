//! The OpenAPI 3.1 document of a node's actions. `common.json` has what is the same for all.

mod embed;

use serde_json::{Map, Value, json};

/// One action, as the document tells of it.
pub(crate) struct Operation<'o> {
    /// Unlike a kind, it is fit to be the name of a component.
    pub pipeline: &'o str,
    pub kind: &'o str,
    pub description: Option<&'o str>,
    pub schema: Option<&'o Value>,
}

pub(crate) fn document<'o>(node: &str, actions: impl Iterator<Item = Operation<'o>>) -> Value {
    let mut document: Value =
        serde_json::from_str(include_str!("common.json")).expect("a test reads it");
    document["info"]["title"] = node.into();
    document["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    let parameters = references(&document, "parameters").into_iter().map(|(_, it)| it);
    let common = json!({
        "parameters": Value::from_iter(parameters),
        "responses": references(&document, "responses"),
    });
    for Operation { pipeline, kind, description, schema } in actions {
        let name = format!("{pipeline}.parameters");
        let place = format!("#/components/schemas/{name}");
        let mut post = common.clone();
        post["operationId"] = kind.into();
        if let Some((namespace, _)) = kind.split_once('.') {
            post["tags"] = json!([namespace]);
        }
        if let Some(description) = description {
            post["description"] = description.into();
        }
        let required = schema.and_then(|schema| schema["required"].get(0)).is_some();
        post["requestBody"] = json!({
            "description": "The parameters. An empty body is `{}`.",
            "required": required,
            "content": { "application/json": { "schema": { "$ref": place } } },
        });
        document["components"]["schemas"][name] =
            schema.map_or(json!({}), |schema| embed::at(&place, schema));
        document["paths"][format!("/invoke/{kind}")] = json!({ "post": post });
    }
    document
}

/// To each component of one sort. Every action takes all the parameters, and has all the responses.
fn references(document: &Value, sort: &str) -> Map<String, Value> {
    let names = document["components"][sort].as_object().into_iter().flat_map(Map::keys);
    let reference = |name| json!({ "$ref": format!("#/components/{sort}/{name}") });
    names.map(|name| (name.clone(), reference(name))).collect()
}
