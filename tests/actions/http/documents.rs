//! The OpenAPI document, and provenance.

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{ADA, BOT, EVE, Served, action, config, header, place, serve};
use crate::support::{Project, guest};

/// Whether `value` fits the schema of this name in an OpenAPI document.
fn fits(document: &Value, name: &str, value: &Value) -> bool {
    let reference = format!("#/components/schemas/{name}");
    let schema = json!({ "$ref": reference, "components": document["components"] });
    jsonschema::is_valid(&schema, value)
}

#[test]
fn the_document_has_the_actions_that_a_tenant_may_run_now() {
    let served = serve(&(action("bank.pay") + "description = 'Pays a bill.'"));
    let actions = |token| {
        let document = served.get("/openapi.json", &[token]).json();
        let paths = document["paths"].as_object().unwrap().keys();
        Vec::from_iter(paths.filter_map(|path| Some(path.strip_prefix("/invoke/")?.to_owned())))
    };
    assert_eq!(served.get("/openapi.json", &[]).status, 401);
    assert_eq!((actions(ADA).len(), actions(EVE)), (2, vec!["shop.run".into()]));
    assert!(!served.get("/openapi.json", &[EVE]).body.contains("bank"));
    let document = served.get("/openapi.json", &[ADA]).json();
    assert_eq!(document["paths"]["/invoke/bank.pay"]["post"]["description"], "Pays a bill.");

    served.project.write("stagehost.toml", config(&action("shop.new")));
    served.project.reload();
    assert!(
        actions(EVE).contains(&"shop.new".into()) && !actions(ADA).contains(&"bank.pay".into())
    );
}

#[test]
fn the_document_describes_real_answers() {
    let served = serve("");
    let mut document = served.get("/openapi.json", &[ADA]).json();
    document["components"]["schemas"]["Invocation"]["additionalProperties"] = false.into();
    for (token, body) in
        [(ADA, r#"[["emit", "{}", "sold"]]"#), (BOT, r#"[["trap"]]"#), ("a: b", "")]
    {
        let answer = served.invoke("shop.run", &[token], body);
        let responses = &document["paths"]["/invoke/shop.run"]["post"]["responses"];
        let reference = responses[answer.status.to_string()]["$ref"].as_str().unwrap();
        assert!(document.pointer(&reference[1..]).is_some());
        assert!(fits(&document, "Invocation", &answer.json()), "{answer:?}");
    }
}

#[test]
fn a_schema_means_the_same_within_the_document() {
    let schema = |digits| {
        json!({
            "$id": "https://example.com/order.json",
            "properties": {
                "default": { "$ref": "#/$defs/a%20count" },
                "anchored": { "$ref": "#count" },
                "inner": { "$ref": "parts/inner.json" },
                "next": { "$ref": "#" },
                "literal": { "const": { "$ref": "#" } },
            },
            "$defs": {
                "a count": { "$anchor": "count", "maximum": digits },
                "inner": { "$id": "parts/inner.json", "$ref": "#/$defs/own", "$defs": { "own": { "type": "string" } } },
            },
        })
    };
    let rest = action("shop.few")
        + "validate = 'few.json'"
        + &action("shop.many")
        + "validate = 'many.json'";
    let project = Project::new(&config(&rest));
    project.write("few.json", schema(9).to_string());
    project.write("many.json", schema(99).to_string());
    let served = Served::start(project);
    let document = served.get("/openapi.json", &[ADA]).json();
    for (parameters, expected) in [
        (
            json!({ "default": 9, "anchored": 9, "inner": "a", "literal": { "$ref": "#" } }),
            [true, true],
        ),
        (json!({ "default": 10 }), [false, true]),
        (json!({ "next": { "anchored": 10 } }), [false, true]),
        (json!({ "inner": 1 }), [false, false]),
    ] {
        let kinds = ["shop.few", "shop.many"];
        let taken =
            kinds.map(|kind| served.invoke(kind, &[ADA], &parameters.to_string()).status == 200);
        let described =
            kinds.map(|kind| fits(&document, &format!("{kind}.parameters"), &parameters));
        assert_eq!((taken, described), (expected, expected), "{parameters}");
    }
}

#[test]
fn provenance_says_who_ran_what_on_which_input() {
    let served = serve(&(action("shop.quiet") + "provenance = 'none'"));
    let script = r#"[["emit", "one", "sold"], ["set-payload", "done"]]"#;
    let answer = served.invoke("shop.run", &[BOT], script);
    let got = served.get(&(place(&answer) + "/provenance"), &[ADA]);
    assert_eq!(header(&got, "content-type"), Some("application/ld+json"));
    let document = got.json();
    let graph = document["@graph"].as_array().unwrap();
    let follow = |link: &Value| graph.iter().find(|it| it["@id"] == link["@id"]).unwrap();
    let hash = |bytes: &[u8]| json!(hex::encode(Sha256::digest(bytes)));

    let id = json!({ "@id": format!("urn:stagehost:{}", answer.json()["id"].as_str().unwrap()) });
    let activity = follow(&id);
    assert_eq!(activity["prov:endedAtTime"]["@value"], answer.json()["ended"]);
    let client = follow(&activity["prov:wasAssociatedWith"][0]);
    assert_eq!(
        (&client["rdfs:label"], &client["@type"][1]),
        (&json!("bot"), &json!("prov:SoftwareAgent"))
    );
    assert_eq!(follow(&client["prov:actedOnBehalfOf"])["rdfs:label"], "acme");
    let used =
        activity["prov:used"].as_array().unwrap().iter().map(|it| follow(it)["sha256"].clone());
    let file = std::fs::read(guest("probe")).unwrap();
    assert_eq!(Vec::from_iter(used), [hash(script.as_bytes()), hash(&file)]);
    let made =
        graph.iter().filter(|it| it["prov:wasGeneratedBy"] == id).map(|it| it["sha256"].clone());
    assert_eq!(Vec::from_iter(made), [hash(b"done"), hash(b"one")]);

    let quiet = served.invoke("shop.quiet", &[ADA], "");
    assert_eq!(served.get(&(place(&quiet) + "/provenance"), &[ADA]).status, 404);
}

#[test]
fn a_schema_in_several_files_is_whole_within_the_document() {
    let project =
        Project::new(&config(&(action("shop.plant") + "validate = 'schemas/plant.json'")));
    project.write(
        "schemas/plant.json",
        r#"{"properties": {"tree": {"$ref": "../parts.json#/$defs/tree"}}}"#,
    );
    let tree = json!({ "type": "array", "items": { "$ref": "#/$defs/tree" } });
    project.write("parts.json", json!({ "$defs": { "tree": tree } }).to_string());
    let served = Served::start(project);
    let document = served.get("/openapi.json", &[ADA]).json();
    assert!(!document.to_string().contains("file:"));
    let body = &document["paths"]["/invoke/shop.plant"]["post"]["requestBody"];
    let reference = body["content"]["application/json"]["schema"]["$ref"].as_str().unwrap();
    let name = reference.rsplit('/').next().unwrap();
    assert!(fits(&document, name, &json!({ "tree": [[[]]] })));
    assert!(!fits(&document, name, &json!({ "tree": [[[1]]] })));
}
