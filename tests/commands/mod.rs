//! The command line and the config file, through the real binary.

mod check;
mod config_errors;
mod help;
mod lines;
mod placing;
mod progress;
mod run;
mod saved;
mod schema;
mod start;
mod test;
mod unit;

use serde_json::Value;

use crate::support::Project;

/// A node with `rest` in and after the table of its pipeline `p`.
fn node(rest: &str) -> Project {
    Project::new(&format!("[node]\nname = 'edge'\n[pipelines.p]\n{rest}\n"))
}

/// What `check --json` answers.
#[track_caller]
fn checked(project: &Project, status: i32) -> Value {
    serde_json::from_slice(&project.call(&["check", "--json"]).expect(status).bytes).unwrap()
}

/// The config must have one error for each `#! WORDS` in it, on that line and with those
/// words, and no other.
#[track_caller]
pub fn assert_errors(project: &Project) {
    let config = project.read("stagehost.toml");
    let marks =
        config.lines().zip(1..).flat_map(|(text, at)| text.split("#! ").skip(1).zip([at; 4]));
    let expected: Vec<(&str, u64)> = marks.collect();
    let report = checked(project, 2);
    let errors = report["errors"].as_array().unwrap();
    let fits = |(error, (words, line)): (&Value, &(&str, u64))| {
        error["line"] == *line && error["message"].as_str().unwrap().contains(words.trim())
    };
    assert!(
        errors.len() == expected.len() && errors.iter().zip(&expected).all(fits),
        "{config}\n{}",
        project.call(&["check"]).log
    );
}
