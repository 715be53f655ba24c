//! What every language must pass.

use std::path::Path;
use std::process::{Command, Output};
use std::{env, fs};

use crate::support::{Project, repo};

/// The binary, with the toolchains that `scripts/setup` installs after those on PATH.
pub fn stagehost(project: &Project, args: &[&str]) -> Command {
    let tools = ["target/tools/python/bin", "target/tools/js/node_modules/.bin"].map(repo);
    let path = env::var_os("PATH").unwrap();
    let mut command = project.command(args);
    command.env("PATH", env::join_paths(env::split_paths(&path).chain(tools)).unwrap());
    command
        .env("STAGEHOST_CACHE", project.path("data"))
        .env("CARGO_TARGET_DIR", repo("target/stages"));
    command
}

/// With no limit on time, since a cold toolchain can take minutes.
#[track_caller]
pub fn succeed(project: &Project, args: &[&str]) -> String {
    let Output { status, stdout, stderr } = stagehost(project, args).output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "stagehost {args:?}:\n{stdout}\n{stderr}");
    stdout.into()
}

/// Builds a stage of the repository, and leaves it as the project's `stage.wasm`.
pub fn build(project: &Project, source: &str) {
    let source = repo(source);
    if source.join("Cargo.toml").exists() {
        // These are members of the workspace, which `scripts/build-guests` has built.
        let name = source.file_name().unwrap().to_str().unwrap().replace("rust", "conformance");
        project.write("stage.wasm", fs::read(crate::support::guest(&name)).unwrap());
    } else {
        copy(&source, &project.path("source"));
        succeed(project, &["build", "source"]);
        fs::rename(project.path("source/stage.wasm"), project.path("stage.wasm")).unwrap();
    }
}

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-R").arg(from).arg(to).status().unwrap().success());
}

pub fn three_commands(language: &str) {
    let project = Project::empty();
    succeed(&project, &["new", "my stäge", "--lang", language]);
    assert!(succeed(&project, &["build", "my stäge"]).contains(language));
    succeed(&project, &["test", "my stäge"]);
}

pub fn ready_made(name: &str) {
    let project = Project::empty();
    build(&project, &format!("guest-stages/{name}"));
    let cases = repo(&format!("guest-stages/{name}/cases.toml"));
    succeed(&project, &["test", cases.to_str().unwrap(), "--wasm", "stage.wasm"]);
}

pub fn conformance(language: &str, source: &str) {
    let project = Project::empty();
    build(&project, &format!("tests/conformance/{language}"));
    // First, so that the data folder is the node's own and the rest share its compile cache.
    survives(&project);
    let cases = repo("tests/conformance/cases.toml");
    succeed(&project, &["test", cases.to_str().unwrap(), "--wasm", "stage.wasm"]);
    project.write("cases.toml", format!(
        "config.greeting = ''\n\
         [[case]]\nname = 'line'\npayload = 'x'\nmeta.op = 'throw'\nexpect = {{ verdict = 'fail', detail = '{source}:' }}\n\
         [[case]]\nname = 'absent'\npayload = ''\nmeta.op = 'read'\n{ALL_ABSENT}"
    ));
    succeed(&project, &["test"]);
}

/// TOML has no null, so this is JSON text.
const ALL_ABSENT: &str = r#"expect.json = '''{"has-id": false, "kind": "test", "version": 1, "from-id": "test",
    "to-id": null, "content-key": null, "in-reply-to": null, "verified": false, "signed": false,
    "signed-bytes": 53, "timely": true, "headers": {}, "metadata": {"op": "read"}, "header": null,
    "chill": null}'''"#;

/// 300,000 messages on default limits, with no failure, and no growth in the last third.
/// JavaScript's heap takes the first two to reach its size.
fn survives(project: &Project) {
    project.write(
        "stagehost.toml",
        "node.name = 'edge'\n[pipelines.p]\nfrom = 'stdin'\nto = 'stdout'\n\
         stages = [{ name = 's', wasm = 'stage.wasm', config = { greeting = 'hi', min = 99 } }]",
    );
    // Compiling can take longer than a test waits for a line.
    succeed(project, &["run"]);
    let reading = |n| {
        format!(
            r#"{{"device":"sensor-{n}","temperature":{n},"tags":["a","b"],"note":"{:x<120}"}}"#,
            ""
        )
    };
    let hundred: String = (0..100).map(|n| reading(n) + "\n").collect();
    let mut node = crate::support::Process::spawn(project.command(&["run"]));
    let memory = [1, 2, 3].map(|third| {
        // Little at a time, so that the host's own queues stay small.
        for thousand in 1..=100 {
            node.send(hundred.repeat(10));
            node.lines((third - 1) * 1000 + thousand * 10);
        }
        node.kilobytes()
    });
    // The closing tick adds a child.
    let ended = node.finish().expect(0).logged("3001 continue, 297000 drop, 0 fail");
    assert!(!ended.log.contains("keeps growing"), "{}", ended.log);
    assert!(memory[2] < memory[1] + 12_000, "its memory in kB: {memory:?}");
}
