//! `validate`, and the reading of parameters.

use serde_json::{Value, json};
use stagehost::{Config, Node, Status};

use super::judged::*;
use crate::support::{Project, wait_until};

const FROM_FILE: &str = "validate = 'schemas/pay.json'";

fn with_schema(schema: impl ToString) -> Project {
    project(&paying(FROM_FILE), &[("schemas/pay.json", &schema.to_string())])
}

/// The pointer at fault, or `None` if the parameters fit.
#[track_caller]
fn fault(node: &Node, parameters: impl ToString) -> Option<String> {
    let invocation = pay(node, parameters);
    if invocation.status() == Status::Completed {
        return None;
    }
    assert_eq!(invocation.status(), Status::ValidationFailed);
    assert_eq!(
        (invocation.stage(), invocation.reason()),
        (Some("validate"), Some("validation_failed"))
    );
    assert!(invocation.result().is_none() && invocation.detail().unwrap().len() < 1200);
    Some(answer(&invocation)["path"].as_str().unwrap().into())
}

#[test]
fn a_mismatch_points_at_the_value_at_fault() {
    let project = with_schema(json!({
        "type": "object",
        "required": ["amount"],
        "additionalProperties": false,
        "properties": {
            "amount": { "type": "integer", "maximum": 100 },
            "email": { "format": "email" },
            "day": { "format": "date" },
            "lines": { "items": { "required": ["a/b~"] }, "uniqueItems": true },
            "tags": { "propertyNames": { "pattern": "^[a-z]+$" } },
            "either": { "oneOf": [{ "type": "integer" }, { "minimum": 5 }] },
        },
    }));
    let node = start(&project);
    for (parameters, path) in [
        (r#"{"amount":100,"email":"a@b.example","day":"2024-02-29","either":1}"#, None),
        (r#"{"amount":101}"#, Some("/amount")),
        ("{}", Some("/amount")),
        ("[]", Some("")),
        (r#"{"amount":1,"admin":true}"#, Some("/admin")),
        (r#"{"amount":1,"email":"nobody"}"#, Some("/email")),
        (r#"{"amount":1,"day":"2023-02-29"}"#, Some("/day")),
        (r#"{"amount":1,"lines":[{"a/b~":1},{}]}"#, Some("/lines/1/a~1b~0")),
        (r#"{"amount":1,"lines":[{"a/b~":1,"c":2},{"c":2.0,"a/b~":1}]}"#, Some("/lines")),
        (r#"{"amount":1,"lines":[9007199254740992,9007199254740993,"1",1,[1]]}"#, None),
        (r#"{"amount":1,"tags":{"ok":1,"Not":1}}"#, Some("/tags/Not")),
        (r#"{"amount":1,"either":7}"#, Some("/either")),
    ] {
        assert_eq!(fault(&node, parameters).as_deref(), path, "{parameters}");
    }
    let detail = pay(&node, r#"{"amount":123456}"#).detail().map(String::from);
    assert_eq!(detail.unwrap(), "`/amount`: the value is greater than the maximum of 100");
}

#[test]
fn a_schema_may_be_inline_or_spread_over_files() {
    let inline =
        "validate.schema = { required = ['sum'], properties.sum.'$ref' = 'a [b]/money.json' }";
    let money = "\u{feff}{\"$ref\": \"../common.json#/$defs/count\"}";
    let common = r#"{"$defs": {"count": {"anyOf": [{"type": "integer"}, {"type": "null"}]}}}"#;
    let inline = inline.replace("a [b]", "a%20%5Bb%5D");
    let files = [("a [b]/money.json", money), ("common.json", common)];
    for (settings, fits, unfit, path) in [
        (&*inline, r#"{"sum":1}"#, r#"{"sum":"1"}"#, "/sum"),
        ("validate = 'a [b]/money.json'", "1", "1.5", ""),
    ] {
        let project = project(&paying(settings), &files);
        let node = start(&project);
        assert_eq!((fault(&node, fits), fault(&node, unfit)), (None, Some(path.into())));
    }
}

#[test]
fn parameters_that_parsers_disagree_on_are_malformed() {
    let project = with_schema(true);
    let node = start(&project);
    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    for (parameters, why) in [
        (r#"{"amount":1,"amount":9}"#, r#"the key "amount" twice"#),
        (r#"{"a":[{"b":1,"\u0062":2}]}"#, r#"the key "b" twice"#),
        (r#"{"$serde_json::private::RawValue":"{\"amount\":9}"}"#, "reserved"),
        (r#"{"a":"\ud800"}"#, "not JSON"),
        (r#"{"a":1e999}"#, "not JSON"),
        ("{} {}", "not JSON"),
        ("amount=1", "not JSON"),
        (&nested(65), "nested over 64 deep"),
        (&nested(100_000), "nested over 64 deep"),
        (&format!("[{}0]", "0,".repeat(250_000)), "over 250000 values"),
    ] {
        let refused = pay(&node, parameters);
        assert_eq!(
            (refused.status(), refused.reason()),
            (Status::ValidationFailed, Some("malformed"))
        );
        assert!(refused.detail().unwrap().contains(why), "{:?}", refused.detail());
    }
    assert_eq!(fault(&node, nested(64)), None);
    assert_eq!(fault(&node, r#"[{"a":1},{"a":{"a":1}}]"#), None);
}

/// Done in the plain way, the first two would outlast any machine, and the third take minutes.
#[test]
fn no_parameters_make_the_check_endless_or_the_answer_large() {
    let branch =
        |key| json!({ "type": "array", "items": { "$ref": "#/$defs/tree" }, "title": key });
    let project = with_schema(json!({
        "$defs": { "tree": { "anyOf": [branch("a"), branch("b"), { "type": "integer" }] } },
        "properties": {
            "tree": { "$ref": "#/$defs/tree" },
            "word": { "pattern": "^(a+)+$" },
            "set": { "uniqueItems": true },
            "closed": { "additionalProperties": false },
        },
    }));
    let node = start(&project);
    let tree = (0..60).fold(json!("leaf"), |inner, _| json!([inner]));
    assert_eq!(fault(&node, json!({ "tree": tree })).unwrap(), "/tree");
    assert_eq!(fault(&node, json!({ "word": "a".repeat(100_000) + "!" })).unwrap(), "/word");
    let shape = |n: u32| {
        Value::from_iter((0..13).map(|bit| if n >> bit & 1 == 0 { json!([]) } else { json!([[]]) }))
    };
    assert_eq!(fault(&node, json!({ "set": Value::from_iter((0..1 << 13).map(shape)) })), None);
    assert_eq!(fault(&node, json!({ "closed": { "é".repeat(100_000): 1 } })).unwrap(), "/closed");
}

#[test]
fn branches_count_as_evaluated_and_may_be_referred_to() {
    let either = json!([{ "properties": { "a": {} }, "required": ["a"] }, { "required": ["b"] }]);
    let closed = with_schema(json!({ "anyOf": either, "unevaluatedProperties": false }));
    assert_eq!(fault(&start(&closed), r#"{"a":1,"c":1}"#).unwrap(), "/c");

    let old = "http://json-schema.org/draft-04/schema#";
    let old = with_schema(json!({ "$schema": old, "properties": { "x": { "anyOf": either } } }));
    assert_eq!(fault(&start(&old), r#"{"x":{}}"#).unwrap(), "/x");

    let into =
        with_schema(json!({ "anyOf": either, "properties": { "b": { "$ref": "#/anyOf/0" } } }));
    let node = start(&into);
    assert_eq!(fault(&node, r#"{"b":{"a":1}}"#), None);
    assert!(fault(&node, r#"{"b":{}}"#).is_some());
}

#[test]
fn a_wrong_schema_is_a_config_error() {
    for (schema, why) in [
        ("{\n  \"type\": object\n}", "line 2 column 11"),
        (r#"{"properties": {"a": {"type": "int"}}}"#, "`/properties/a/type`"),
        (r#"{"$ref": "http://127.0.0.1:1/s.json"}"#, "no schema is fetched"),
        (r#"{"$ref": "gone.json"}"#, "gone.json: cannot read it"),
        (r##"{"$ref": "#/$defs/gone"}"##, "/$defs/gone"),
        (r#"{"pattern": "^(?=a)"}"#, "look-around"),
    ] {
        assert_refused(&with_schema(schema), &["stagehost.toml:8:12: ", "schemas/pay.json: ", why]);
    }
    assert_refused(&project(&paying(FROM_FILE), &[]), &["pay.json: cannot read it"]);
    assert_refused(&project(&paying("validate.schema.type = 7"), &[]), &[":8:", "`/type`"]);
    assert_refused(&project(&paying("validate.schemas = {}"), &[]), &["did you mean `schema`"]);
    let misspelt = with_schema(json!({ "properties": { "a": { "format": "emial" } } }));
    assert_warned(&misspelt, "`/properties/a/format` is not known");
}

#[test]
fn files_are_watched_even_while_they_are_wrong() {
    let project = with_schema(json!({ "maximum": 1 }));
    let mut builder = builder(load(&project));
    builder.watch(true);
    let node = builder.start().unwrap();
    project.write("schemas/pay.json", r#"{"maximum": 2}"#);
    wait_until("the change is noticed", || fault(&node, 2).is_none());

    project.write("schemas/pay.json", r#"{"$ref": "new.json"}"#);
    assert!(node.reload().wait().unwrap_err().to_string().contains("new.json"));
    assert_eq!((fault(&node, 2), fault(&node, 3)), (None, Some(String::new())));
    project.write("schemas/new.json", r#"{"maximum": 3}"#);
    wait_until("the missing file is noticed", || fault(&node, 3).is_none());
}

#[test]
fn a_config_from_text_reloads_its_schemas() {
    let project = with_schema(false);
    let config = Config::parse(&paying(FROM_FILE), project.path("")).unwrap();
    let node = builder(config).start().unwrap();
    assert!(node.reload().wait().unwrap().changed.is_empty() && fault(&node, 1).is_some());
    project.write("schemas/pay.json", "true");
    assert_eq!(node.reload().wait().unwrap().changed, ["pay"]);
    assert_eq!(fault(&node, 1), None);
}
