//! What the tests of the NATS connector have in common.

use async_nats::jetstream::consumer::Info;
use futures_util::TryStreamExt;
use serde_json::Value;

use crate::support::nats::Nats;
use crate::support::{Process, Project};

/// Prints what comes to `in.>`.
pub const PRINT: &str = "[pipelines.p]\nfrom = { nats = 'in.>' }\nto = 'stdout'\n";

/// `rest` goes on in the table `[node]`, until it opens another.
pub fn config(nats: &Nats, rest: &str) -> String {
    format!(
        "[brokers.bus]\nurl = {}\n[node]\nname = 'node'\nwatch = false\n{rest}\n",
        nats.urls_toml()
    )
}

pub fn project(nats: &Nats, rest: &str) -> Project {
    Project::new(&config(nats, rest))
}

/// The only consumer of `stream`.
pub fn consumer(nats: &Nats, stream: &str) -> Info {
    let mut all = nats.retry("list the consumers", async |js| {
        let stream = js.get_stream(stream).await?;
        Ok::<_, async_nats::Error>(stream.consumers().try_collect::<Vec<_>>().await?)
    });
    assert_eq!(all.len(), 1, "{all:?}");
    all.remove(0)
}

#[track_caller]
pub fn wait_until_all_is_acknowledged(nats: &Nats, node: &Process, stream: &str) {
    node.wait_for("all is acknowledged", || {
        let info = consumer(nats, stream);
        (info.num_pending, info.num_ack_pending) == (0, 0)
    });
}

#[track_caller]
pub fn outcomes(project: &Project, node: &Process, count: usize) -> Vec<Value> {
    node.wait_for(&format!("there are {count} outcomes"), || project.outcomes().len() >= count);
    project.outcomes()
}

/// What `status` says of the connection of pipeline `p` that has this name.
pub fn connection(project: &Project, name: &str) -> Value {
    let status = project.status();
    let mut all = status["pipelines"]["p"]["connections"].as_array().into_iter().flatten();
    all.find(|it| it["name"] == name).cloned().unwrap_or_default()
}

pub fn texts(nats: &Nats, stream: &str) -> Vec<String> {
    nats.read(stream).iter().map(|got| got.text().to_owned()).collect()
}
