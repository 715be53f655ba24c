use serde_json::json;

use super::{command, probe};
use crate::support::{Ended, Process, Project, json_lines};

fn feed(project: &Project, args: &[&str], input: impl AsRef<[u8]>) -> Ended {
    let mut process = Process::spawn(command(project, args));
    process.send(input);
    process.finish()
}

#[test]
fn each_line_is_answered_as_it_comes() {
    let project = probe("");
    let args = ["--stdin", "--set", r#"closing=[["emit", "last"]]"#];
    let mut process = Process::spawn(command(&project, &args));
    process.send(r#"[["set-payload","new"],["emit","c","k"],["warn","w"],["println","said"]]"#);
    process.send("\r\n \n");
    process.wait_for_output("log info: said");
    process.send(r#"[["drop","no"]]"#);
    process.finish().expect(0).printed(
        "1: continue\n  payload new\n  child c\n    kind \"k\"\n  warning w\n  log info: said\n\
         3: drop: no\nclosing tick: continue\n  child last\nstage: most fuel ",
    );
}

#[test]
fn a_report_in_json_cannot_steer_the_terminal() {
    let script = r#"[["drop", "a\u009b\u202e"]]"#;
    let project =
        probe(&format!("[[case]]\nname = 'c'\npayload = '{script}'\nexpect.verdict = 'continue'"));
    for (args, status) in [(&["--json"][..], 1), (&["--json", "--stdin"], 0)] {
        let ended = feed(&project, args, script).expect(status).printed(r"a\u009b\u202e");
        assert!(ended.bytes.is_ascii(), "{ended:?}");
    }
}

#[test]
fn a_wasm_file_alone_is_tried_with_the_config_that_is_set() {
    let project = Project::new("");
    let args = ["threshold.wasm", "--set", "field=/t", "--set", "min=20"];
    let ended = feed(&project, &args, "\u{feff}{\"t\": 3}\n{\"t\": 30}\n").expect(0);
    ended.printed("1: drop").printed("2: continue\nstage: most fuel");
    feed(&project, &args[..1], "").expect(2).logged("--set KEY=VALUE");
}

#[test]
fn lines_of_any_bytes_and_size_are_reported_in_json() {
    let input = [&b"\xff\n"[..], &vec![b'x'; 17 << 20], b"\nend"].concat();
    let lines = json_lines(&feed(&probe(""), &["stage.wasm", "--json"], input).expect(0).stdout());
    assert_eq!(lines[0]["message"]["payload-base64"], "/w==");
    assert_eq!(lines[1]["reason"], "too_large");
    assert!(lines[1]["detail"].as_str().unwrap().contains(&(17 << 20).to_string()));
    assert_eq!((&lines[2]["line"], &lines[2]["message"]["payload"]), (&json!(3), &json!("end")));
    assert_eq!(lines[3]["closing"], true);
    assert!(lines[4]["usage"][0]["fuel"]["used"].as_u64() > Some(0));
}
