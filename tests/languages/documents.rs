//! `examples/documents`, as it is shipped. The cases of its two stages run here too, so that
//! each is built and compiled once.

use std::fs;
use std::ops::Range;

use serde_json::{Value, json};

use super::suite::{build, succeed};
use crate::support::{Project, Signal, json_lines, repo};

const STAGES: [&str; 2] = ["split", "batch"];

fn document(segments: Range<u32>) -> String {
    format!("{}\n", json!({ "segments": Vec::from_iter(segments) }))
}

fn batch(segments: Range<u32>) -> Value {
    json!(Vec::from_iter(segments))
}

#[test]
fn segments_leave_when_full_on_time_and_at_the_end_and_outlast_a_kill() {
    let project = Project::empty();
    for name in STAGES {
        build(&project, &format!("guest-stages/{name}"));
        project.write(&format!("{name}/stage.wasm"), fs::read(project.path("stage.wasm")).unwrap());
        fs::remove_dir_all(project.path("source")).unwrap();
    }
    let shipped = |name| fs::read_to_string(repo("examples/documents").join(name)).unwrap();
    let config = shipped("stagehost.toml").replace("../../guest-stages/", "");
    project.write("stagehost.toml", &config);
    // Compiling can take longer than a test waits for a line.
    succeed(&project, &["run"]);

    let mut node = project.start();
    node.send(shipped("sample.jsonl"));
    let segments = |text: String| {
        json_lines(&text).iter().map(|it| it.as_array().unwrap().len()).sum::<usize>()
    };
    node.wait_for("the timer lets the sample go", || {
        let out = node.stdout();
        out.ends_with('\n') && segments(out) == 5
    });
    assert_eq!(node.finish().expect(0).stdout(), project.read("data/batches.jsonl"));

    // From here on, no timer can come between.
    project.write("stagehost.toml", config.replace(r#""5s""#, r#""1h""#));
    fs::remove_file(project.path("data/batches.jsonl")).unwrap();
    let mut node = project.start();
    node.send(document(0..70) + &document(70..130));
    let is_split = |outcome: &&Value| outcome["reason"] == "split";
    node.wait_for("both are safe", || project.outcomes().iter().filter(is_split).count() == 2);
    node.signal(Signal::KILL);
    assert_eq!(json_lines(&node.wait().stdout()), [batch(0..100)]);

    let ended = project.run(document(130..250)).expect(0);
    let all = [batch(0..100), batch(100..200), batch(200..250)];
    assert_eq!(json_lines(&ended.stdout()), all[1..]);
    assert_eq!(json_lines(&project.read("data/batches.jsonl")), all);

    for name in STAGES {
        let cases = repo(&format!("guest-stages/{name}/cases.toml"));
        succeed(
            &project,
            &["test", cases.to_str().unwrap(), "--wasm", &format!("{name}/stage.wasm")],
        );
    }
}
