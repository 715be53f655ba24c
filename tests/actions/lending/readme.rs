//! The commands of the example's README print what it says.

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use super::service::{copy_of_example, warm_cache};
use crate::support::Process;

/// The test is in a copy of that folder, which has the stage.
const DONE_ALREADY: [&str; 2] = ["cd examples/lending", "stagehost build ."];

#[test]
fn it_works_as_written() {
    let project = copy_of_example();
    warm_cache(&project);
    let free = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [node, bank] = free.map(|it| it.local_addr().unwrap().port().to_string());
    let moved = |name| project.read(name).replace(":8080", &format!(":{node}"));
    for name in ["least.toml", "stagehost.toml"] {
        project.write(name, moved(name));
    }
    let readme = moved("README.md")
        .replace(":8081", &format!(":{bank}"))
        .replace(" 8081", &format!(" {bank}"));

    let mut script = String::from("set -e\ntrap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n");
    let mut expected = Vec::new();
    for block in readme.split("```").skip(1).step_by(2) {
        let (language, lines) = block.split_once('\n').unwrap();
        for line in lines.lines().filter(|line| !DONE_ALREADY.contains(line)) {
            match line.strip_prefix("$ ").or((language == "sh").then_some(line)) {
                Some(command) => script += &format!("{command}\n"),
                None => expected.push(line),
            }
            if line.ends_with(" &") {
                let port = if line.contains("bank.py") { &bank } else { &node };
                script += &format!(
                    "until (: </dev/tcp/127.0.0.1/{port}) 2>/dev/null; do kill -0 $!; sleep 0.05; done\n"
                );
            }
        }
    }
    let programs = Path::new(env!("CARGO_BIN_EXE_stagehost")).parent().unwrap();
    let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("bash");
    shell
        .args(["-c", &script])
        .current_dir(project.path(""))
        .env("PATH", path)
        .env("no_proxy", "127.0.0.1");
    assert!(expected.len() > 20, "{script}");
    assert_eq!(Process::spawn(shell).finish().expect(0).lines(), expected);
}
