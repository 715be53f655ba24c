//! What each release has made must go on working. See the README here.

mod data;
mod formats;
mod programs;

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::web::Web;
use crate::support::{Ended, Process, Project, json_lines, repo};

/// A copy of one release's folder, with what its configs read from the environment.
struct Release {
    project: Project,
    facts: Value,
    env: BTreeMap<String, String>,
    web: Web,
}

fn folders() -> Vec<PathBuf> {
    let entries = fs::read_dir(repo("tests/releases")).unwrap();
    let all: Vec<_> = entries.map(|it| it.unwrap().path()).filter(|it| it.is_dir()).collect();
    assert!(!all.is_empty(), "there is no release");
    all
}

fn releases() -> impl Iterator<Item = Release> {
    folders().into_iter().map(|folder| Release::copy(&folder))
}

impl Release {
    fn copy(folder: &Path) -> Self {
        println!("the fixtures of {}", folder.display());
        let (project, web) = (Project::empty(), Web::start());
        copy_all(folder, &project.path(""));
        // Git keeps no modes.
        fs::set_permissions(project.path("data"), Permissions::from_mode(0o700)).unwrap();
        fs::set_permissions(project.path("data/key"), Permissions::from_mode(0o600)).unwrap();
        let facts: Value = serde_json::from_str(&project.read("facts.json")).unwrap();
        let mut env: BTreeMap<_, _> = serde_json::from_value(facts["env"].clone()).unwrap();
        // All that was down or broken when the data was made is mended.
        let mended = [
            ("WEB", web.origin.as_str()),
            ("MQTT_URL", &web.origin.replace("http", "mqtt")),
            ("FILTER", "new/#"),
            ("WINDOW", "99y"),
            ("FAILS_ON", "nothing"),
            ("GUARDED", "probe"),
            ("STAGEHOST_CACHE", "data"),
        ];
        env.extend(mended.map(|(name, value)| (name.to_owned(), value.to_owned())));
        Self { project, facts, env, web }
    }

    fn spawn(&self, args: &[&str]) -> Process {
        let mut command = self.project.command(args);
        command.envs(&self.env);
        Process::spawn(command)
    }

    #[track_caller]
    fn call(&self, args: &[&str]) -> Ended {
        self.spawn(args).finish().expect(0)
    }

    #[track_caller]
    fn ask(&self, args: &[&str]) -> Vec<Value> {
        json_lines(&self.call(&[args, &["--json"]].concat()).stdout())
    }

    fn envelopes(&self, name: &str) -> String {
        self.project.read(&format!("envelopes/{name}.jsonl"))
    }
}

fn copy_all(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            copy_all(&from, &to);
        } else {
            fs::copy(from, to).unwrap();
        }
    }
}

/// A later version may add fields, and may change none.
#[track_caller]
fn assert_kept(old: &Value, new: &Value, place: &str) {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            for (key, value) in old {
                assert!(new.contains_key(key), "{place} has lost `{key}`");
                assert_kept(value, &new[key], &format!("{place}/{key}"));
            }
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            for (at, value) in old.iter().enumerate() {
                assert_kept(value, &new[at], &format!("{place}/{at}"));
            }
        }
        _ => assert_eq!(old, new, "{place}"),
    }
}
