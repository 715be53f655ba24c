//! What the page is made from.

use std::fs;

use serde_json::{Value, json};

use super::{APP, OPERATOR, PIPELINES, serve};
use crate::support::repo;
use crate::support::sender::post;

const FAILING: &str = "from = 'http'
    stages = [{ name = 's', wasm = 'probe.wasm', config.process = [['fail', 'no']] }]";

#[test]
fn only_an_operator_learns_anything() {
    let served = serve(PIPELINES);
    served.feed("p", r#"[["fail", "no"]]"#);
    for path in ["/", "/dead-letters", "/dead-letters/1"] {
        let tokens = [None, Some("wrong"), Some(APP), Some(OPERATOR)];
        assert_eq!(tokens.map(|it| served.get_as(path, it).status), [401, 401, 403, 200], "{path}");
        assert_eq!(post(served.at, path, &[], "").status, 405);
    }
    let shell = fs::read_to_string(repo("host/assets/index.html")).unwrap();
    assert_eq!(served.get_as("/", None).body, shell);
    assert_eq!(served.get_as("/page/absent.js", None).status, 404);
}

#[test]
fn opening_the_page_is_no_failed_attempt_but_a_wrong_token_is() {
    let served = serve(&format!("failed-auth.max = 2\n{PIPELINES}"));
    assert_eq!([None; 5].map(|it| served.get_as("/", it).status), [401; 5]);
    let wrong =
        ["/dead-letters", "/", "/dead-letters"].map(|it| served.get_as(it, Some("wrong")).status);
    assert_eq!(wrong, [401, 401, 429]);
}

#[test]
fn every_answer_has_the_guards() {
    let served = serve(PIPELINES);
    for (path, token) in [("/", None), ("/page/main.js", None), ("/dead-letters", Some(OPERATOR))] {
        let head = served.get_as(path, token).head;
        for guard in [
            "content-security-policy: default-src 'none'; script-src 'self';",
            "frame-ancestors 'none'",
            "x-content-type-options: nosniff",
            "cache-control: no-store",
        ] {
            assert!(head.contains(guard), "{path} lacks {guard}: {head}");
        }
    }
}

#[test]
fn dead_letters_come_newest_first_in_pages() {
    let served = serve(&format!("[pipelines.a]\n{FAILING}\n[pipelines.b]\n{FAILING}"));
    (1..=25).for_each(|n| drop(served.feed(if n % 10 == 0 { "b" } else { "a" }, "x")));
    let page = |query: &str| {
        let page = served.get_as(&format!("/dead-letters{query}"), Some(OPERATOR)).json();
        let letters = page["letters"].as_array().unwrap();
        assert!(letters.iter().all(|it| it["detail"] == "no" && it["stage"] == "s"), "{page}");
        json!([Value::from_iter(letters.iter().map(|it| it["number"].clone())), page["next"]])
    };
    assert_eq!(page(""), json!([Vec::from_iter((6..=25).rev()), 6]));
    assert_eq!(page("?before=6"), json!([[5, 4, 3, 2, 1], null]));
    assert_eq!(page("?before=21")[1], Value::Null);
    assert_eq!(page("?pipeline=b"), json!([[20, 10], null]));
    assert_eq!(
        served.get_as("/dead-letters?before=x", Some(OPERATOR)).verdict(),
        "400 bad_request"
    );
    for absent in ["26", "x", "99999999999999999999"] {
        assert_eq!(served.get_as(&format!("/dead-letters/{absent}"), Some(OPERATOR)).status, 404);
    }
}

#[test]
fn a_dead_letter_shows_the_start_of_any_payload() {
    let served = serve(&format!("[pipelines.a]\n{FAILING}"));
    served.feed("a", "€".repeat(100_000));
    served.feed("a", [0xff, 0]);
    let letter = |number| served.get_as(&format!("/dead-letters/{number}"), Some(OPERATOR)).json();
    let start = json!({ "bytes": 300_000, "cut": true, "text": "€".repeat(16_384 / 3) });
    assert_eq!(letter(1)["payload"], start);
    assert_eq!(letter(2)["payload"], json!({ "bytes": 2, "cut": false, "base64": "/wA=" }));
    assert_eq!(
        (&letter(2)["from"], &letter(2)["reason"]),
        (&json!("harbour"), &json!("stage_error"))
    );
}
