//! Headless Chromium, driven over its DevTools pipe.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Process, repo, wait_until};

pub struct Browser {
    chromium: Process,
    session: Value,
    calls: u64,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let profile = tempfile::tempdir().unwrap();
        let mut command = Command::new(repo("scripts/chromium"));
        command.arg(profile.path());
        let chromium = Process::spawn(command);
        let mut browser = Self { chromium, session: Value::Null, calls: 0, _profile: profile };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let tab = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = browser.call("Target.attachToTarget", tab)["sessionId"].take();
        for domain in ["Network", "Runtime", "Log", "Page"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.resize(1400);
        browser.go(url);
        browser
    }

    /// Loads the page afresh.
    pub fn go(&mut self, url: &str) {
        let loads = self.events("Page.loadEventFired").len();
        self.call("Page.navigate", json!({ "url": url }));
        self.chromium.wait_for("it loads", || self.events("Page.loadEventFired").len() > loads);
    }

    pub fn resize(&mut self, width: u32) {
        let size =
            json!({ "width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", size);
    }

    #[track_caller]
    pub fn eval(&mut self, script: &str) -> Value {
        let script = json!({ "expression": script, "returnByValue": true, "awaitPromise": true });
        let mut answer = self.call("Runtime.evaluate", script);
        assert!(answer["exceptionDetails"].is_null(), "{answer}");
        answer["result"]["value"].take()
    }

    /// The text of each element that matches and is shown.
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        let texts = format!("{all}.filter(it => it.checkVisibility()).map(it => it.textContent)");
        serde_json::from_value(self.eval(&texts)).unwrap()
    }

    #[track_caller]
    pub fn wait_for(&mut self, selector: &str, text: &str) {
        wait_until(&format!("{selector} shows {text:?}"), || {
            self.texts(selector).iter().any(|it| it.contains(text))
        });
    }

    /// As one does with the keyboard: it goes to the element, types, and presses Enter.
    #[track_caller]
    pub fn enter(&mut self, selector: &str, text: &str) {
        self.wait_for(selector, "");
        self.eval(&format!("document.querySelector({}).focus()", json!(selector)));
        if !text.is_empty() {
            self.call("Input.insertText", json!({ "text": text }));
        }
        let key =
            json!({ "type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r" });
        self.call("Input.dispatchKeyEvent", key);
    }

    /// The URL of each request that the page has made.
    pub fn requests(&self) -> Vec<String> {
        let requests = self.events("Network.requestWillBeSent");
        requests.iter().map(|it| it["request"]["url"].as_str().unwrap().into()).collect()
    }

    /// Uncaught errors, and whatever the page's policy had to block.
    pub fn faults(&self) -> Vec<Value> {
        let mut logged = self.events("Log.entryAdded");
        logged.retain(|it| it["entry"]["level"] == "error" && it["entry"]["source"] != "network");
        [logged, self.events("Runtime.exceptionThrown")].concat()
    }

    fn events(&self, method: &str) -> Vec<Value> {
        let start = format!("{{\"method\":\"{method}\"");
        self.heard(&start).into_iter().map(|mut it| it["params"].take()).collect()
    }

    fn heard(&self, start: &str) -> Vec<Value> {
        let all = self.chromium.stdout();
        let whole = all.split_inclusive('\0').filter_map(|it| it.strip_suffix('\0'));
        let wanted = whole.filter(|it| it.starts_with(start));
        wanted.map(|it| serde_json::from_str(it).unwrap()).collect()
    }

    #[track_caller]
    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut call = json!({ "id": self.calls, "method": method, "params": params });
        if !self.session.is_null() {
            call["sessionId"] = self.session.clone();
        }
        self.chromium.send(format!("{call}\0"));
        let start = format!("{{\"id\":{},", self.calls);
        self.chromium.wait_for(method, || !self.heard(&start).is_empty());
        let mut answer = self.heard(&start).remove(0);
        assert!(answer["error"].is_null(), "{method}: {answer}");
        answer["result"].take()
    }
}
