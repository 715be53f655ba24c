//! What an operator sees.

use std::fs;

use serde_json::json;

use super::{PIPELINES, serve};
use crate::support::web::{Web, whole};
use crate::support::{guest, wait_until};

const MARKUP: &str = "<img src=/x onerror=ran=1><script>ran=1</script></pre><marquee>&amp;";

#[test]
fn the_graph_has_rates_versions_and_the_slow_stage() {
    let served = serve(PIPELINES);
    let mut browser = served.signed_in();
    assert_eq!(browser.texts("#graph .pipeline .name"), ["p", "q"]);
    assert_eq!(browser.texts("#graph .end text"), ["file:out.jsonl", "http"]);
    wait_until("all three edges have a rate", || {
        served.feed("p", r#"[["sleep", 20]]"#);
        let rates = browser.texts("#graph .edge.flowing text");
        let is_rate = |it: &String| it.trim_end_matches("/s").parse().is_ok_and(|n: f64| n <= 60.0);
        rates.len() == 3 && rates.iter().all(is_rate)
    });
    browser.wait_for("#graph .stage.slowest", "probe");
    browser.wait_for("#tiles", "p / probe");
    let status = served.project.status();
    let sha256 = status["pipelines"]["p"]["stages"][0]["sha256"].as_str().unwrap();
    browser.wait_for("#pipeline table", &format!("probe.wasm {}", &sha256[..12]));
    browser.wait_for("#pipeline .plot path.line", "");
    wait_until("the rates fall to nothing", || browser.texts("#graph .edge.flowing").is_empty());

    browser.enter("[data-pipeline=q]", "");
    browser.wait_for("#pipeline h2", "q");
    served.project.edit("[pipelines.q]", "[pipelines.added]\nfrom = 'http'\n[pipelines.q]");
    served.project.reload();
    browser.wait_for("#graph .pipeline .name", "added");
    assert_eq!(browser.eval("document.activeElement.dataset.pipeline"), "q");
    assert!(browser.faults().is_empty(), "{:?}", browser.faults());
}

#[test]
fn markup_is_shown_as_text() {
    let shadowed = "wasm = 'probe.wasm', shadow = 'noop.wasm'";
    let served = serve(PIPELINES);
    served.project.write("noop.wasm", fs::read(guest("noop")).unwrap());
    served.project.edit("wasm = 'probe.wasm'", shadowed);
    served.project.reload();
    let mut browser = served.signed_in();
    let failing = json!([["fail", format!("{MARKUP}\u{202e}\u{1b}")]]).to_string();
    served.feed("p", json!([["drop", MARKUP]]).to_string());
    served.feed("p", &failing);

    browser.wait_for("#pipeline .reasons", MARKUP);
    browser.wait_for("#pipeline .sample", MARKUP);
    browser.wait_for("#notices", "disagreed on 2 of 2");
    browser.wait_for("#letters td", MARKUP);
    browser.enter("[data-letter='1']", "");
    browser.wait_for("#letter .detail", &format!("{MARKUP}\\u{{202e}}\\u{{1b}}"));
    assert_eq!(browser.texts("#letter .payload"), [failing.replace('\u{202e}', "\\u{202e}")]);

    assert_eq!(browser.eval("typeof ran"), "undefined");
    assert_eq!(
        browser.eval("document.querySelectorAll('body script, marquee, [onerror]').length"),
        0
    );
    let ours = ["", "page/", "status", "dead-letters"].map(|path| served.url() + path);
    for url in browser.requests() {
        assert!(url == ours[0] || ours[1..].iter().any(|it| url.starts_with(it)), "{url}");
    }
    assert!(browser.faults().is_empty(), "{:?}", browser.faults());
    let refused = "try { document.body.innerHTML = '<b>' } catch (error) { error.name }";
    assert_eq!(browser.eval(refused), "TypeError");
}

#[test]
fn it_tells_of_a_destination_that_is_down_and_pages_through_dead_letters() {
    let web = Web::start();
    web.answer(|_| whole("503 Down", ""));
    let partner = format!("name = 'partner', url = '{}'", web.url("/in"));
    let served = serve(&PIPELINES.replace("file = 'out.jsonl'", &partner));
    let mut browser = served.signed_in();
    served.feed("p", "[]");
    browser.wait_for("#notices", "partner is down, with 1 waiting");
    browser.wait_for("#graph .end.down", "partner");
    web.answer(|_| whole("200 OK", ""));
    wait_until("the notice goes", || browser.texts("#notices li").is_empty());

    (0..22).for_each(|_| drop(served.feed("p", r#"[["fail", "no"]]"#)));
    browser.wait_for("#letters button", "#22");
    browser.enter("[data-page=older]", "");
    wait_until("the oldest are listed", || browser.texts("[data-letter]") == ["#2", "#1"]);
    served.project.call(&["dlq", "delete", "--all"]).expect(0);
    browser.wait_for("#letters", "No dead letters");
}

#[test]
fn thirty_pipelines_do_not_overlap_or_widen_the_page() {
    let pipeline = |n: usize| {
        let fed = [n + 1, n + 3, n + 4].into_iter().filter(|to| to / 10 == n / 10 && n % 3 != 1);
        let to: String = fed.map(|to| format!(", {{ pipeline = 'p{to}' }}")).collect();
        format!("[pipelines.p{n}]\nfrom = 'http'\nto = ['stdout'{to}]\n")
    };
    let served = serve(&(0..30).map(pipeline).collect::<String>());
    let mut browser = served.signed_in();
    assert_eq!(browser.texts("#graph .pipeline").len(), 30);
    let overlaps = "{
        const all = [...document.querySelectorAll('#graph .box')].map(it => it.getBoundingClientRect());
        const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
        [all.length, all.filter(a => all.some(b => a !== b && meet(a, b))).length]
    }";
    for width in [1400, 380] {
        browser.resize(width);
        assert_eq!(browser.eval(overlaps), json!([90, 0]));
        assert_eq!(browser.eval("document.documentElement.scrollWidth <= innerWidth"), true);
    }
    browser.enter("#find", "p29");
    wait_until("only its group is left", || {
        let names = browser.texts("#graph .pipeline .name");
        names.contains(&"p29".into()) && names.len() <= 10
    });
}
