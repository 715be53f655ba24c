//! Actions over HTTP.

mod access;
mod answers;
mod documents;

use crate::support::sender::Answer;
use crate::support::{Project, Served};

const ADA: &str = "authorization: Bearer ada-token";
const BOT: &str = "authorization: Bearer bot-token";
const EVE: &str = "authorization: Bearer eve-token";
const WRONG: &str = "authorization: Bearer guess";

/// `ada` and `bot` are of one tenant, and `eve` of another. `shop.run` runs its parameters as a
/// script, or else answers with them. `rest` begins within `[http]`.
fn config(rest: &str) -> String {
    format!(
        "node = {{ name = 'core', max-message = '4KiB' }}
        tenants = {{ acme.namespaces = ['shop', 'bank'], other.namespaces = ['shop'] }}
        [clients]
        ada = {{ token = 'ada-token', tenant = 'acme' }}
        bot = {{ token = 'bot-token', tenant = 'acme', actor-type = 'agent' }}
        eve = {{ token = 'eve-token', tenant = 'other' }}
        [pipelines.'shop.run']
        base = 'invoke'
        invoke.wasm = 'probe.wasm'
        events = ['sold']
        [http]
        listen = '127.0.0.1:0'
        {rest}"
    )
}

/// The start of one more action, whose handler is like that of `shop.run`.
fn action(kind: &str) -> String {
    format!("\n[pipelines.'{kind}']\nbase = 'invoke'\ninvoke.wasm = 'probe.wasm'\n")
}

fn serve(rest: &str) -> Served {
    Served::start(Project::new(&config(rest)))
}

impl Served {
    #[track_caller]
    fn invoke(&self, kind: &str, headers: &[&str], body: &str) -> Answer {
        self.post(&format!("/invoke/{kind}"), headers, body)
    }
}

/// As in `422 failed sold_out`.
#[track_caller]
fn gist(answer: &Answer) -> String {
    let json = answer.json();
    let words = ["status", "reason"].into_iter().filter_map(|key| json[key].as_str());
    words.fold(answer.status.to_string(), |all, word| format!("{all} {word}"))
}

fn header<'a>(answer: &'a Answer, name: &str) -> Option<&'a str> {
    answer.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

/// Where it can be looked up.
#[track_caller]
fn place(answer: &Answer) -> String {
    format!("/invocations/{}", answer.json()["id"].as_str().unwrap())
}
