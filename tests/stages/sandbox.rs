//! A stage harms only the message in hand.

use serde_json::json;

use super::{lines, node, probe};
use crate::support::{Project, Signal, json_lines};

const UNLIMITED: &str = "fuel = 9_000_000_000_000_000_000\ndeadline = '1d'";

fn probed(keys: &str) -> Project {
    node("edge", "plain", &format!("to = 'stdout'{}", probe("my-stage", keys)))
}

#[test]
fn a_fault_fails_its_message_discards_its_work_and_ends_its_instance() {
    let faults = [
        (json!(["trap"]), "trap"),
        (json!(["panic", "oh no"]), "trap"),
        (json!(["recurse"]), "trap"),
        (json!(["exit"]), "trap"),
        (json!(["spin"]), "out_of_fuel"),
        (json!(["alloc", 1 << 30]), "out_of_memory"),
        (json!(["sleep", 3_600_000]), "deadline"),
        (json!(["set-payload-bytes", 2 << 20]), "too_large"),
    ];
    let project = probed("fuel = 50_000_000\nmemory = '32MiB'\ndeadline = '2s'");
    project.edit("[node]", "[node]\nmax-message = '1MiB'");
    let good = json!([
        ["calls"],
        ["set-payload", "$last"],
        ["count", "n"],
        ["set-payload", "$payload $last"]
    ]);
    let mut input = vec![good.clone()];
    for (fault, _) in &faults {
        input.extend([json!([["count", "n"], ["emit", "lost"], fault]), good.clone()]);
    }
    let printed = project.run(lines(&input)).expect(3).lines();
    assert_eq!(printed, Vec::from_iter((1..=9).map(|count| format!("1 {count}"))));
    let failed: Vec<_> = project.outcomes().into_iter().skip(1).step_by(2).collect();
    assert_eq!(Vec::from_iter(failed.iter().map(|o| o["reason"].clone())), faults.map(|f| f.1));
    assert!(failed[1]["detail"].as_str().unwrap().contains("oh no"), "{}", failed[1]);
}

#[test]
fn what_was_flushed_stands_after_a_trap() {
    let project = probed("");
    let script = r#"[["emit", "kept"], ["flush"], ["emit", "lost"], ["trap"]]"#;
    assert_eq!(project.run(script).expect(3).lines(), ["kept"]);
}

#[test]
fn an_endless_loop_is_stopped_by_fuel_or_by_the_deadline() {
    let by_deadline = UNLIMITED.replace("1d", "1s");
    for (limits, reason) in [("deadline = '1d'", "out_of_fuel"), (by_deadline.as_str(), "deadline")]
    {
        let project = probed(limits);
        assert_eq!(project.run("a\n[[\"spin\"]]\nb").expect(3).lines(), ["a", "b"]);
        assert_eq!(project.reasons(), ["continue", reason, "continue"]);
        let project = probed(&format!("{limits}\nconfig.init = [['spin']]"));
        project.run("a").expect(2).logged("`my-stage`").logged(reason);
    }
}

#[test]
fn ctrl_c_stops_an_endless_init() {
    let init = "config.init = [['println', 'spinning'], ['spin']]";
    let project = probed(&format!("{UNLIMITED}\n{init}"));
    let run = project.spawn();
    run.wait_for_log("spinning");
    run.signal(Signal::INT);
    run.wait().expect(0);
}

#[test]
fn ctrl_c_stops_an_endless_call_after_the_drain_or_when_repeated() {
    for (drain, repeated) in [("100ms", false), ("1d", true)] {
        let project = probed(UNLIMITED);
        project.edit("[node]", &format!("[node]\ndrain = '{drain}'"));
        let mut run = project.start();
        run.send("[[\"println\", \"spinning\"], [\"spin\"]]\n");
        run.wait_for_log("spinning");
        run.signal(Signal::INT);
        if repeated {
            run.wait_for_log("draining");
            // One that follows the first at once counts as its echo.
            let drained = std::time::Instant::now();
            crate::support::wait_until("the echo is over", || drained.elapsed().as_millis() > 30);
            run.signal(Signal::INT);
        }
        assert_eq!(run.wait().expect(0).stdout(), "");
        assert_eq!(project.query("SELECT count(*) FROM dead_letters"), 0);
    }
}

#[test]
fn a_stage_that_leaks_fails_no_message() {
    let project = probed("memory = '32MiB'\nconfig.process = [['count', 'n'], ['leak', 1048576]]");
    assert_eq!(project.run("x\n".repeat(200)).expect(0).lines().len(), 200);
}

#[test]
fn a_stage_has_no_files_sockets_environment_or_arguments() {
    let ended = probed("").run(r#"[["wasi", "stagehost.toml"], ["set-payload", "$last"]]"#);
    let nothing = json!({
        "env": [], "args": [], "read-dir": false, "read-file": false, "tcp": false, "udp": false,
    });
    assert_eq!(json_lines(&ended.expect(0).stdout()), [nothing]);
}

#[test]
fn what_a_stage_prints_goes_to_the_log_under_its_name() {
    let script = r#"[["println", "one"], ["eprintln", "two"], ["log", "error", "three\nforged"]]"#;
    let ended = probed("").run(script).expect(0);
    assert_eq!(ended.lines(), [script]);
    for (level, text) in [("INFO", " one"), ("WARN", " two"), ("ERROR", "forged")] {
        let fits = |line: &str| [level, text, "my-stage"].iter().all(|part| line.contains(part));
        assert!(ended.log.lines().any(fits), "no {text}:\n{}", ended.log);
    }
}

#[test]
fn state_lasts_and_is_private_unless_it_is_shared() {
    let count = "config.process = [['count', 'n'], ['set-payload', '$payload $last']]";
    let shared = format!("state = 'both'\n{count}");
    let project = probed(&[count, &probe("b", &shared), &probe("c", &shared)].concat());
    assert_eq!(project.run("x").expect(0).lines(), ["x 1 1 2"]);
    assert_eq!(project.run("x").expect(0).lines(), ["x 2 3 4"]);
}

#[test]
fn ticks_come_while_it_idles_and_a_closing_one_when_the_inputs_end() {
    let project = probed(
        "tick = '10ms'
        config.tick = [['emit', 'tick']]
        config.closing = [['emit', 'closing']]",
    );
    let run = project.start();
    run.lines(2);
    let printed = run.finish().expect(0).lines();
    let (last, earlier) = printed.split_last().unwrap();
    assert!(last == "closing" && earlier.iter().all(|line| line == "tick"), "{printed:?}");
    project.edit("tick = '10ms'", "");
    assert_eq!(project.run("x").expect(0).lines(), ["x", "closing"]);
}
