//! Spans, as a collector on loopback gets them.

mod exporting;
mod following;
mod trees;

use serde_json::Value;

use crate::support::web::Web;
use crate::support::{Project, wait_until};

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const CALLER: &str = "b7ad6b7169203331";

fn traceparent(flags: &str) -> String {
    format!("traceparent: 00-{TRACE}-{CALLER}-{flags}")
}

/// `rest` begins within `[traces]`.
fn config(node: &str, collector: &Web, rest: &str) -> String {
    format!("node.name = '{node}'\n[traces]\notlp = '{}'\n{rest}", collector.origin)
}

fn project(collector: &Web, rest: &str) -> Project {
    Project::new(&config("edge", collector, rest))
}

/// As it was sent, and with the `resource` of its request.
#[derive(Clone, Debug)]
struct Span(Value);

impl Span {
    fn field(&self, name: &str) -> &str {
        self.0[name].as_str().unwrap_or_default()
    }

    fn get(&self, key: &str) -> Option<&str> {
        let lists = [&self.0, &self.0["resource"]].map(|it| it["attributes"].as_array().unwrap());
        let pair = lists.into_iter().flatten().find(|pair| pair["key"] == key)?;
        pair["value"]["stringValue"].as_str()
    }

    fn times(&self) -> [u64; 2] {
        ["startTimeUnixNano", "endTimeUnixNano"].map(|name| self.field(name).parse().unwrap())
    }

    fn traceparent(&self) -> String {
        format!("00-{}-{}-01", self.field("traceId"), self.field("spanId"))
    }

    fn is_under(&self, other: &Self) -> bool {
        self.field("traceId") == other.field("traceId")
            && self.field("parentSpanId") == other.field("spanId")
    }

    /// Its name, then any reason and `!` for an error, then what hangs under it.
    fn tree(&self, all: &[Self]) -> String {
        let mut text = self.field("name").to_owned();
        text.extend(self.get("stagehost.reason").map(|reason| format!(":{reason}")));
        text.extend((self.0["status"]["code"] == 2).then_some('!'));
        let under = all.iter().filter(|it| it.is_under(self)).map(|it| it.tree(all));
        match Vec::from_iter(under).join(" ") {
            under if under.is_empty() => text,
            under => format!("{text}({under})"),
        }
    }
}

/// In the order of their starts.
fn spans(collector: &Web) -> Vec<Span> {
    let mut all = Vec::new();
    for request in collector.received().iter().filter(|it| it.target() == "/v1/traces") {
        let body: Value = serde_json::from_slice(&request.body).unwrap();
        let of_node = &body["resourceSpans"][0];
        for mut span in of_node["scopeSpans"][0]["spans"].as_array().unwrap().clone() {
            span["resource"] = of_node["resource"].clone();
            all.push(Span(span));
        }
    }
    all.sort_by_key(Span::times);
    all
}

fn named(all: &[Span], name: &str) -> Vec<Span> {
    all.iter().filter(|span| span.field("name") == name).cloned().collect()
}

#[track_caller]
fn only(all: &[Span], name: &str) -> Span {
    let [span] = <[Span; 1]>::try_from(named(all, name)).unwrap();
    span
}

#[track_caller]
fn wait_for_spans(collector: &Web, name: &str, count: usize) {
    wait_until("the spans have come", || named(&spans(collector), name).len() >= count);
}

/// One for each span whose parent is not among them.
fn trees(all: &[Span]) -> Vec<String> {
    let roots = all.iter().filter(|span| !all.iter().any(|other| span.is_under(other)));
    roots.map(|root| root.tree(all)).collect()
}
