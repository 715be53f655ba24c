//! The live page: its files, and the dead letters that it lists.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value, json};
use tokio::task::spawn_blocking;

use super::Routes;
use crate::connectors::http::server::{Reply, Request, Response};
use crate::ledger::{Browser, Entry, Head, Shelf};
use crate::message::format_timestamp;
use crate::pipeline::{StorageResult, clip};

const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

const SHELL: &str = include_str!("../../../assets/index.html");

macro_rules! files {
    ($($name:literal: $type:expr,)*) => {
        &[$(($name, $type, include_str!(concat!("../../../assets/", $name)))),*]
    };
}

/// They are the same in every node, so they need no token.
const FILES: &[(&str, &str, &str)] = files![
    "client.js": SCRIPT,
    "dom.js": SCRIPT,
    "format.js": SCRIPT,
    "graph.js": SCRIPT,
    "history.js": SCRIPT,
    "icon.svg": "image/svg+xml",
    "layout.js": SCRIPT,
    "letters.js": SCRIPT,
    "main.js": SCRIPT,
    "overview.js": SCRIPT,
    "page.css": "text/css; charset=utf-8",
    "pipeline.js": SCRIPT,
    "plot.js": SCRIPT,
    "wires.js": SCRIPT,
];

const LETTERS_PER_PAGE: u32 = 20;
/// The most bytes that are shown of a payload or a detail.
const MAX_LONG: usize = 16 << 10;
/// The same for a kind, and for each name and value among headers and metadata.
const MAX_SHORT: usize = 1 << 10;
const MAX_PAIRS: usize = 100;

impl Routes {
    pub(super) async fn page(&self, request: &mut Request) -> Result<Response, Reply> {
        request.require_reading()?;
        let path = request.path().to_owned();
        if path == "/" {
            return shell(request);
        }
        if let Some(name) = path.strip_prefix("/page/") {
            let file = FILES.iter().find(|(known, ..)| *known == name);
            let &(_, kind, text) =
                file.ok_or_else(|| Reply::not_found("the page has no such file"))?;
            return Ok(Response::for_browser(kind, text.into()));
        }
        request.require_operator()?;
        let answer = if let Some(number) = path.strip_prefix("/dead-letters/") {
            let absent = || Reply::not_found("there is no dead letter of this number");
            let number = number.parse().map_err(|_| absent())?;
            self.browse(move |browser| letter(browser, number)).await?.ok_or_else(absent)?
        } else {
            let before = request.parsed_parameter("before")?.unwrap_or(i64::MAX);
            let pipeline: Option<String> = request.parsed_parameter("pipeline")?;
            self.browse(move |browser| list(browser, before, pipeline.as_deref())).await?
        };
        Ok(Response::for_browser("application/json", format!("{answer}\n")))
    }

    async fn browse<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Browser) -> StorageResult<T> + Send + 'static,
    ) -> Result<T, Reply> {
        let ledger = self.0.ledger().ok_or_else(Reply::stopping)?;
        let answer = spawn_blocking(move || {
            let browser = ledger.browser().map_err(|error| error.to_string())?;
            read(&browser).map_err(|error| error.to_string())
        });
        answer.await.map_err(|_| Reply::stopping())?.map_err(|error| {
            tracing::warn!("cannot read the dead letters: {error}");
            Reply::unreadable_ledger()
        })
    }
}

/// A browser opens the page with no token, every time, so that is not a failed attempt.
fn shell(request: &mut Request) -> Result<Response, Reply> {
    if request.client().is_none() {
        return Ok(Response::sign_in(HTML, SHELL.into()));
    }
    request.require_operator()?;
    Ok(Response::for_browser(HTML, SHELL.into()))
}

fn list(browser: &Browser, before: i64, pipeline: Option<&str>) -> StorageResult<Value> {
    let mut letters = browser.newest_dead_letters(before, pipeline, LETTERS_PER_PAGE + 1)?;
    let has_more = letters.len() > LETTERS_PER_PAGE as usize;
    letters.truncate(LETTERS_PER_PAGE as usize);
    let next = letters.last().filter(|_| has_more).map(|(head, _)| head.number);
    let letters = letters.iter().map(|(head, detail)| outline(head, detail));
    Ok(json!({ "letters": Value::from_iter(letters), "next": next }))
}

fn letter(browser: &Browser, number: i64) -> StorageResult<Option<Value>> {
    let shelf = Shelf::DeadLetters;
    let Some(head) = browser.heads(shelf, number..=number)?.pop() else { return Ok(None) };
    Ok(browser.entry(shelf, head)?.as_ref().map(whole))
}

fn outline(head: &Head, detail: &str) -> Value {
    json!({
        "number": head.number,
        "time": format_timestamp(head.time),
        "pipeline": head.pipeline,
        "id": head.id,
        "kind": clip(&head.kind, MAX_SHORT),
        "stage": head.stage,
        "destination": head.destination,
        "reason": head.reason,
        "detail": clip(detail, MAX_LONG),
    })
}

fn whole(entry: &Entry) -> Value {
    let mut letter = outline(&entry.head, &entry.detail);
    match entry.message() {
        Ok(message) => {
            letter["from"] = clip(message.from_id(), MAX_SHORT).into();
            letter["verified"] = message.verified().into();
            letter["headers"] = pairs(message.headers());
            letter["metadata"] = pairs(message.metadata());
            letter["payload"] = start_of(message.payload());
        }
        Err(why) => letter["damaged"] = clip(&why, MAX_SHORT).into(),
    }
    letter
}

fn pairs<'p>(all: impl Iterator<Item = (&'p str, &'p str)>) -> Value {
    let short = |(name, value)| (clip(name, MAX_SHORT).into(), clip(value, MAX_SHORT).into());
    Map::from_iter(all.take(MAX_PAIRS).map(short)).into()
}

fn start_of(payload: &[u8]) -> Value {
    let (bytes, cut) = (payload.len(), payload.len() > MAX_LONG);
    match str::from_utf8(payload) {
        Ok(text) => json!({ "bytes": bytes, "cut": cut, "text": clip(text, MAX_LONG) }),
        Err(_) => {
            let start = BASE64_STANDARD.encode(&payload[..bytes.min(MAX_LONG)]);
            json!({ "bytes": bytes, "cut": cut, "base64": start })
        }
    }
}
