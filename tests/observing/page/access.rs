//! Signing in, and losing the node.

use super::{APP, Browser, OPERATOR, PIPELINES, Served, serve};
use crate::support::wait_until;

/// Three of the page's own periods, by its own clock: there is no event for a request not made.
const THREE_POLLS: &str = "new Promise(done => setTimeout(done, 3000))";

fn polls(browser: &Browser) -> usize {
    browser.requests().iter().filter(|url| url.ends_with("/status")).count()
}

#[test]
fn the_form_lets_an_operator_in_and_tries_a_wrong_token_once() {
    let served = serve(PIPELINES);
    let mut browser = Browser::open(&served.url());
    browser.enter("#token", "wrong");
    browser.wait_for("#refusal", "does not know this token");
    browser.enter("#token", APP);
    browser.wait_for("#refusal", "operate");
    browser.eval(THREE_POLLS);
    assert_eq!(polls(&browser), 2);
    assert_eq!(browser.eval("sessionStorage.length"), 0);

    browser.enter("#token", OPERATOR);
    browser.wait_for("#node", "harbour");
    browser.go(&served.url());
    browser.wait_for("#graph", "probe");

    browser.enter("#sign-out", "");
    browser.wait_for("#token", "");
    assert_eq!(browser.eval("sessionStorage.length"), 0);
    assert_eq!(browser.eval("/harbour|probe/.test(document.documentElement.outerHTML)"), false);
    assert!(browser.faults().is_empty(), "{:?}", browser.faults());
}

#[test]
fn a_token_leaves_the_address_and_is_given_up_once_revoked() {
    let served = serve(PIPELINES);
    let mut browser = served.signed_in();
    assert_eq!(browser.eval("location.href"), served.url());
    served.project.edit(OPERATOR, "another");
    served.project.reload();
    browser.wait_for("#refusal", "does not know this token");
    let before = polls(&browser);
    browser.eval(THREE_POLLS);
    assert_eq!(polls(&browser), before);
}

#[test]
fn it_says_when_the_node_is_away_and_when_it_has_restarted() {
    let served = serve(PIPELINES);
    let mut browser = served.signed_in();
    wait_until("it has run a while", || served.project.status()["uptime_secs"].as_u64() > Some(2));
    assert!(browser.texts("#notices li").is_empty());
    served.project.edit("127.0.0.1:0", &served.at.to_string());
    let Served { node, project, .. } = served;
    node.stop().expect(0);
    browser.wait_for("#state", "away");
    browser.wait_for("#notices", "does not answer");
    let _served = Served::start(project);
    browser.wait_for("#notices", "restarted");
    browser.wait_for("#state", "ready");
    assert!(browser.faults().is_empty(), "{:?}", browser.faults());
}
