//! `lineage = true`, and the command `lineage`.

mod completion;
mod keeping;
mod trees;

use serde_json::Value;

use crate::support::{Project, json_lines};

/// A node with lineage everywhere, whose pipeline `p` reads stdin. `rest` begins within `p`.
fn node(rest: &str) -> Project {
    Project::new(&format!(
        "[node]\nname = 'edge'\nwatch = false\nlineage = true\n[pipelines.p]\nfrom = 'stdin'\n{rest}\n"
    ))
}

/// A stage that runs `script`, with `keys` in its entry.
fn probe(pipeline: &str, name: &str, script: &str, keys: &str) -> String {
    format!(
        "\n[[pipelines.{pipeline}.stages]]\nname = '{name}'\nwasm = 'probe.wasm'\n\
         config.process = {script}\n{keys}\n"
    )
}

/// The id with which the oldest trip in the ledger began.
fn first_id(project: &Project) -> Option<String> {
    let ledger = rusqlite::Connection::open(project.path("data/ledger.db")).unwrap();
    let sql = "SELECT lower(hex(id)) FROM lineage_trips ORDER BY tree, trip LIMIT 1";
    ledger.query_one(sql, [], |row| row.get(0)).ok()
}

#[track_caller]
fn lineage(project: &Project, id: &str) -> Vec<Value> {
    json_lines(&project.call(&["lineage", id, "--json"]).expect(0).stdout())
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// A tree's status, or a trip's parent, pipeline and origin with the state of each stage.
fn outline(line: &Value) -> String {
    let Some(stages) = line["stages"].as_array() else {
        assert_eq!(line["complete"], line["status"] == "complete");
        return text(&line["status"]).into();
    };
    let stages = stages.iter().map(|it| format!(" {}={}", text(&it["stage"]), text(&it["state"])));
    let (pipeline, via) = (text(&line["pipeline"]), text(&line["via"]));
    format!(
        "{} {pipeline} {via}:{}",
        line["parent"].as_u64().unwrap_or(0),
        String::from_iter(stages)
    )
}

/// Of the oldest tree, and empty if there is none.
#[track_caller]
fn first_tree(project: &Project) -> Vec<String> {
    first_id(project).iter().flat_map(|id| lineage(project, id)).map(|it| outline(&it)).collect()
}
