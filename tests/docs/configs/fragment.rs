//! Makes a whole config of a fragment. Nothing that the fragment says is changed.

use std::fs;

use toml::{Table, Value};

use super::found;
use crate::docs::page::Block;
use crate::support::repo;

pub const KEY: &str = "iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w=";
const ACTION: &str = "base = 'invoke'\ninvoke.wasm = 'handler.wasm'";

pub fn is_cases(block: &Block) -> bool {
    block.text.contains("[[case]]")
}

pub fn completed(block: &Block) -> Result<String, String> {
    let mut config: Table = block.text.parse().map_err(|why| format!("{why}"))?;
    let is_named = config.get("node").is_some_and(|node| node.get("name").is_some());
    if is_cases(block) || (is_named && config.contains_key("pipelines")) {
        return Ok(block.text.clone());
    }
    if !block.text.lines().any(|line| line.starts_with('[')) {
        config = in_a_pipeline(config, block);
    }
    let readings = config.get("pipelines").and_then(|all| all.get("readings"));
    if readings.is_some_and(|it| it.get("from").is_none()) {
        fill(&mut config, &fs::read_to_string(repo("examples/quickstart/stagehost.toml")).unwrap());
    } else {
        config.entry("pipelines").or_insert_with(|| table("p = {}").into());
        for action in found(r#"\baction = "([^"]+)""#, &block.text) {
            fill(&mut config, &format!("[pipelines.'{action}']\n{ACTION}"));
        }
        for pipeline in found(r#"\{ pipeline = "([^"]+)""#, &block.text) {
            fill(&mut config, &format!("[pipelines.'{pipeline}']"));
        }
        let pipelines = config["pipelines"].as_table_mut().ok_or("`pipelines` is no table")?;
        pipelines.iter_mut().filter_map(|(_, it)| it.as_table_mut()).for_each(give_a_way_in);
    }
    let so_far = config.to_string();
    let mut add = |section: &str, when: &[&str], text: &str| {
        if !config.contains_key(section) && when.iter().any(|it| so_far.contains(it)) {
            fill(&mut config, text);
        }
    };
    add("brokers", &["mqtt ="], "brokers.site.url = 'mqtt://127.0.0.1:1883'");
    add("http", &["\"http\"", "\"mesh\""], "http.listen = '127.0.0.1:8080'");
    add("clients", &["\"http\"", "\"invoke\""], "clients.app.token = '${APP_TOKEN}'");
    add(
        "peers",
        &["\"mesh\""],
        &format!("peers.core = {{ key = '{KEY}', url = 'http://127.0.0.1:8081' }}"),
    );
    fill(&mut config, "node.name = 'edge'");
    Ok(config.to_string())
}

fn in_a_pipeline(mut keys: Table, block: &Block) -> Table {
    if block.has("stage") {
        fill(&mut keys, "name = 'mine'\nwasm = 'mine.wasm'");
        keys = Table::from_iter([("stages".into(), vec![keys].into())]);
    } else if block.has("action") {
        fill(&mut keys, ACTION);
    }
    Table::from_iter([("pipelines".into(), Table::from_iter([("p".into(), keys.into())]).into())])
}

fn give_a_way_in(pipeline: &mut Table) {
    let is_action = pipeline.get("base").is_some_and(|base| base.as_str() == Some("invoke"));
    if !is_action && !pipeline.contains_key("adapters") {
        fill(pipeline, "from.interval = '1s'");
    } else if !pipeline.contains_key("invoke") {
        fill(pipeline, ACTION);
    }
}

fn table(text: &str) -> Table {
    text.parse().unwrap()
}

/// Adds what `defaults` has and `config` lacks.
fn fill(config: &mut Table, defaults: &str) {
    lay_over(config, table(defaults));
}

fn lay_over(top: &mut Table, below: Table) {
    for (key, below) in below {
        match (top.get_mut(&key), below) {
            (None, below) => drop(top.insert(key, below)),
            (Some(Value::Table(top)), Value::Table(below)) if key != "from" => lay_over(top, below),
            (Some(Value::Array(top)), Value::Array(below)) if key == "stages" => {
                for entry in below {
                    match top.iter_mut().find(|it| it.get("name") == entry.get("name")) {
                        Some(Value::Table(same)) => lay_over(same, entry.try_into().unwrap()),
                        _ => top.insert(0, entry),
                    }
                }
            }
            _ => {}
        }
    }
}
