//! Has the real program check each block of TOML.

mod fragment;

use std::fs;

use regex::Regex;
use toml::{Table, Value};

pub use fragment::completed;

use super::page::Block;
use super::{Faults, Page};
use crate::support::nats::Nats;
use crate::support::{Authority, Process, Project, repo};

pub fn check(page: &Page) -> Faults {
    let configs = page.blocks_in("toml").filter(|block| !is_cargos(block));
    configs.filter_map(|block| take(page, block).err().map(|why| block.fault(why))).collect()
}

pub fn is_cargos(block: &Block) -> bool {
    block.text.contains("[dependencies]")
}

fn take(page: &Page, block: &Block) -> Result<(), String> {
    let project = Project::empty();
    project.call(&["init", "."]).expect(0);
    let mut text = completed(block)?;
    for given in &page.blocks {
        if let Some(file) = given.value("file=").filter(|_| given.language != "toml") {
            project.write(file, &given.text);
        }
    }
    if fragment::is_cases(block) {
        fs::copy(project.path("stages/threshold.wasm"), project.path("threshold.wasm")).unwrap();
        project.write("cases.toml", &text);
        return call(&project, &text, &["test"]);
    }
    write_stand_ins(&project, &text);
    let stored = found(r#"(?:wasm|shadow) = "nats:([^"]+)""#, &text);
    // `check` would ask the page's own servers for those stages.
    let server = (!stored.is_empty()).then(Nats::start);
    if let Some(server) = &server {
        let mut config: Table = text.parse().unwrap();
        for (_, broker) in config["brokers"].as_table_mut().unwrap() {
            broker["url"] = Value::from(server.url());
        }
        text = config.to_string();
    }
    project.write("stagehost.toml", &text);
    project.write("stored.wasm", any_stage());
    for name in stored {
        call(&project, &text, &["publish", "stored.wasm", "--name", &name])?;
    }
    call(&project, &text, &["check"])
}

fn call(project: &Project, text: &str, args: &[&str]) -> Result<(), String> {
    let mut command = project.command(args);
    command.env("STAGEHOST_CACHE", project.path("cache"));
    for name in found(r"\$\{(\w+)\}", text) {
        let value = match name.rsplit('_').next() {
            Some("KEY") => fragment::KEY.into(),
            _ if name == "NATS_URL" => "nats://127.0.0.1:4222".into(),
            _ => name.to_lowercase(),
        };
        command.env(name, value);
    }
    match Process::spawn(command).finish() {
        ended if ended.status == Some(0) => Ok(()),
        ended => Err(format!("{}{}as:\n{text}", ended.stdout(), ended.log)),
    }
}

/// For each file that the config names and the project lacks.
fn write_stand_ins(project: &Project, text: &str) {
    let (cert, key) = Authority::new("manual").issue("manual");
    for file in found(r#""([\w/.-]+\.(?:wasm|cedar|json|pem|key))""#, text) {
        let content = match file.rsplit('.').next().unwrap() {
            _ if project.path(&file).exists() || file.starts_with('/') => continue,
            "wasm" => any_stage(),
            "cedar" => "permit (principal, action, resource);".into(),
            "json" => "{}".into(),
            "pem" => cert.clone().into(),
            _ => key.clone().into(),
        };
        project.write(&file, content);
    }
}

/// A stage that takes any config and has a tick. Its answer is at address 0, where all is zero.
fn any_stage() -> Vec<u8> {
    let mut module = wat::parse_str(
        r#"(module (memory (export "memory") 1)
        (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32) i32.const 16)
        (func (export "stagehost:stage/stage@1.0.0#init") (param i32 i32) (result i32) i32.const 0)
        (func (export "stagehost:stage/stage@1.0.0#process") (param i32 i32) (result i32) i32.const 0)
        (func (export "stagehost:stage/timer@1.0.0#tick") (param i32) (result i32) i32.const 0))"#,
    )
    .unwrap();
    let mut wit = wit_parser::Resolve::new();
    let package = wit.push_str("stage.wit", &fs::read_to_string(repo("wit/stage.wit")).unwrap());
    let world = wit.select_world(&[package.unwrap()], Some("timed-plugin")).unwrap();
    let encoding = wit_component::StringEncoding::UTF8;
    wit_component::embed_component_metadata(&mut module, &wit, world, encoding).unwrap();
    module
}

/// The first group of each match.
pub fn found(pattern: &str, text: &str) -> Vec<String> {
    Regex::new(pattern).unwrap().captures_iter(text).map(|it| it[1].into()).collect()
}
