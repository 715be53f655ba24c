//! The config's JSON Schema, against the configs that we publish and against `check`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, sync::LazyLock};

use jsonschema::Validator;
use serde_json::{Value, json};

use super::{checked, node};
use crate::support::{Project, repo};

static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_slice(&Project::empty().call(&["schema"]).expect(0).bytes).unwrap()
});

/// To build it also checks the schema against draft 7's own.
static WHOLE: LazyLock<Validator> = LazyLock::new(|| jsonschema::draft7::new(&SCHEMA).unwrap());

fn faults(config: &Value) -> Vec<String> {
    WHOLE.iter_errors(config).map(|error| format!("{}: {error}", error.instance_path())).collect()
}

/// Those under `folder` whose names end so.
fn files(folder: &Path, ending: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| match path.is_dir() {
        true => files(&path, ending),
        false => Vec::from_iter(path.to_str().unwrap().ends_with(ending).then_some(path)),
    });
    found.collect()
}

fn examples() -> Vec<(PathBuf, Value)> {
    let mut paths = files(&repo("examples"), ".toml");
    paths.retain(|path| !path.ends_with("Cargo.toml") && !path.ends_with("cases.toml"));
    assert!(paths.len() >= 10, "{paths:?}");
    let read = |path: &Path| toml::from_str(&fs::read_to_string(path).unwrap()).unwrap();
    paths.into_iter().map(|path| (path.clone(), read(&path))).collect()
}

/// The JSON pointer of every table in `value`.
fn tables(value: &Value, at: &str) -> Vec<String> {
    let inner: Vec<(String, _)> = match value {
        Value::Object(table) => table.iter().map(|(key, it)| (key.clone(), it)).collect(),
        Value::Array(items) => items.iter().zip(0..).map(|(it, n)| (format!("{n}"), it)).collect(),
        _ => Vec::new(),
    };
    let step = |key: &str| format!("{at}/{}", key.replace('~', "~0").replace('/', "~1"));
    let inner = inner.iter().flat_map(|(key, value)| tables(value, &step(key)));
    value.is_object().then(|| at.to_owned()).into_iter().chain(inner).collect()
}

#[test]
fn the_committed_copy_is_current() {
    let printed = Project::empty().call(&["schema"]).expect(0).stdout();
    let committed = fs::read_to_string(repo("packaging/stagehost.schema.json")).unwrap();
    assert!(printed == committed, "run: cargo run -- schema > packaging/stagehost.schema.json");
}

#[test]
fn init_points_editors_to_it() {
    let project = Project::empty();
    project.call(&["init", "."]).expect(0);
    let config = project.read("stagehost.toml");
    let file = config.lines().next().unwrap().strip_prefix("#:schema ").unwrap();
    assert_eq!(serde_json::from_str::<Value>(&project.read(file)).unwrap(), *SCHEMA);
    assert_eq!(faults(&toml::from_str(&config).unwrap()), [""; 0]);
}

#[test]
fn every_key_is_explained_and_no_table_takes_others() {
    let definitions = SCHEMA["definitions"].as_object().unwrap();
    for (name, table) in definitions.iter().chain([(&"the file".into(), &*SCHEMA)]) {
        for (key, setting) in table["properties"].as_object().into_iter().flatten() {
            assert!(setting["description"].is_string(), "`{key}` of {name} has no doc comment");
            assert_eq!(table["additionalProperties"], false, "{name}");
        }
    }
    assert!(!SCHEMA.to_string().contains("\"null\""), "TOML has no null");
}

/// These two tables are read by hand, so no one type says what they hold.
#[test]
fn the_file_and_a_pipeline_have_the_keys_that_check_knows() {
    let tables = [
        (Project::new("zzzzzzzz = 1\nnode.name = 'edge'"), &*SCHEMA),
        (node("from = 'stdin'\nzzzzzzzz = 1"), &SCHEMA["definitions"]["Pipeline"]),
    ];
    for (project, table) in tables {
        let report = checked(&project, 2);
        let message = report["errors"][0]["message"].as_str().unwrap();
        let mut known: BTreeSet<_> = message.split('`').skip(3).step_by(2).collect();
        // `check` knows it only to say that no base has it.
        known.remove("capture");
        let keys = table["properties"].as_object().unwrap().keys();
        assert_eq!(keys.map(String::as_str).collect::<BTreeSet<_>>(), known);
    }
}

#[test]
fn it_takes_every_example_and_refuses_a_misspelt_key_in_any_table() {
    // The user chooses the keys of these.
    let free = ["config", "headers", "header", "meta", "moves", "input", "parameters", "schema"];
    for (path, config) in examples() {
        assert_eq!(faults(&config), [""; 0], "{}", path.display());
        for at in tables(&config, "") {
            let mut wrong = config.clone();
            wrong.pointer_mut(&at).unwrap()["mispelt"] = "x".into();
            let is_free = at.split('/').any(|key| free.contains(&key));
            assert!(is_free || !WHOLE.is_valid(&wrong), "{at} in {}", path.display());
        }
    }
}

#[test]
fn it_takes_every_config_and_excerpt_in_the_docs() {
    let mut lenient = SCHEMA.clone();
    for at in tables(&SCHEMA, "").iter().filter(|at| !at.ends_with("/if") && !at.ends_with("/not"))
    {
        lenient.pointer_mut(at).unwrap().as_object_mut().unwrap().remove("required");
    }
    let lenient = jsonschema::draft7::new(&lenient).unwrap();
    let fits = |part: &Value| {
        if part["node"]["name"].is_string() && part["pipelines"].is_object() {
            return WHOLE.is_valid(part);
        }
        let places = [
            part.clone(),
            json!({ "node": part }),
            json!({ "http": part }),
            json!({ "pipelines": { "p": part } }),
            json!({ "pipelines": { "p": { "stages": [part] } } }),
        ];
        places.iter().any(|config| lenient.is_valid(config))
    };
    assert!(!fits(&json!({ "form": "stdin" })));

    let folders = ["docs", "examples", "guest-stages", "sdk"];
    let pages = folders.into_iter().flat_map(|folder| files(&repo(folder), ".md"));
    let mut count = 0;
    for page in pages.chain([repo("README.md")]) {
        // `new` fills that in.
        let text = fs::read_to_string(&page).unwrap().replace("{{name}}", "my-stage");
        for rest in text.split("```toml").skip(1) {
            let block = rest.split_once('\n').unwrap().1.split("```").next().unwrap();
            // A block that is no document gives alternatives, one to a line.
            let lines = |_| block.lines().map(toml::from_str).collect();
            let parts: Result<Vec<Value>, _> =
                toml::from_str(block).map(|it| vec![it]).or_else(lines);
            for part in parts.unwrap_or_else(|error| panic!("{}: {error}", page.display())) {
                // Test cases and Cargo's manifests are TOML too.
                let others = ["case", "dependencies", "profile", "stagehost-sdk"];
                if others.iter().all(|key| part.get(key).is_none()) {
                    assert!(fits(&part), "{}:\n{block}\n{:#?}", page.display(), faults(&part));
                    count += 1;
                }
            }
        }
    }
    assert!(count >= 40, "only {count} were found");
}

/// Each line has one slip, with the right text and the wrong as `<RIGHT|WRONG>`.
const SLIPS: &str = "
    node.<max-message|max_message> = '1MiB'
    node.drain = <'5s'|5>
    node.personality.chill = <100|101>
    peers.<core|'the core'>.key = 'iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w='
    brokers.b = { url = 'mqtt://127.0.0.1', <keep-alive|keepalive> = '9s' }
    brokers.b = { url = 'mqtt://127.0.0.1', <username|token> = 'x' }
    brokers.b = { url = 'nats://127.0.0.1', <token|client-id> = 'x' }
    brokers.b = { url = ['nats://127.0.0.1'], replicas = <3|6> }
    brokers.b.url = 'nats://127.0.0.1'; pipelines.q.from = { nats = 'a', <ack-wait|ackwait> = '9s' }
    http = { <listen = '127.0.0.1:0', |>timeout = '9s' }
    pipelines.p.base = '<emit|emits>'
    pipelines.p.base = '<${BASE}|$BASE>'
    pipelines.p.to-id = '<${WORD}|a b>'
    pipelines.p.to = '<${OUT}|stdot>'
    pipelines.p.<to|notify> = 'stdout'
    pipelines.p.to = [{ file = 'out', format = '<raw|plain>' }]
    pipelines.p.retry.<attempts|atempts> = 3
    pipelines.p.base = 'emit'; pipelines.p.sign = '<${WORD}|off>'
    pipelines.p.stages = [{ name = 's', builtin = '<dedupe|dedup>' }]
    pipelines.p.stages = { name = 's', builtin = 'dedupe', config.<window|widow> = '1h' }
    pipelines.p.stages = { name = 's', builtin = 'capture', config.<file|path> = 'out' }
    pipelines.p.stages = { <name = 's', |>builtin = 'dedupe' }";

#[test]
fn it_agrees_with_check_on_slips_and_variables() {
    let project = Project::new("");
    for line in SLIPS.lines().skip(1) {
        let [before, right, wrong, after] = line.split(['<', '|', '>']).collect::<Vec<_>>()[..]
        else {
            panic!("{line}")
        };
        for (text, is_right) in [(right, true), (wrong, false)] {
            let line = [before, text, after].concat().replace(';', "\n");
            let config = format!("node.name = 'edge'\npipelines.p.from = 'stdin'\n{line}");
            project.write("stagehost.toml", &config);
            let mut check = project.command(&["check"]);
            check.envs([("BASE", "emit"), ("OUT", "stdout"), ("WORD", "none")]);
            let check = check.output().unwrap();
            assert_eq!(check.status.success(), is_right, "{line}\n{check:?}");
            let faults = faults(&toml::from_str(&config).unwrap());
            assert_eq!(faults.is_empty(), is_right, "{line}\n{faults:#?}");
        }
    }
    assert!(!WHOLE.is_valid(&json!({})) && !WHOLE.is_valid(&json!({ "node": {} })));
}
