//! `host.log`, stdout and stderr.

use super::*;
use crate::wasm::log::{LINES_PER_CALL, LINES_PER_WINDOW, MAX_LINE, WINDOW};

fn lines_of(script: Value) -> (Verdict, Vec<String>) {
    let mut verdict = Verdict::Continue;
    let lines = logged(Level::TRACE, || verdict = run(&mut probe(patient()), script).verdict);
    let names = " pipeline=test stage=under-test";
    (verdict, lines.iter().map(|line| line.strip_suffix(names).expect(line).into()).collect())
}

#[test]
fn every_level_and_stream_is_logged_under_the_stages_name() {
    let (_, lines) = lines_of(json!([
        ["log", "trace", "a"],
        ["log", "debug", "b"],
        ["log", "error", "c"],
        ["log", "warn", "d"],
        ["log", "info", "e"],
        ["println", "f\ng"],
        ["eprintln", "h"]
    ]));
    let expected =
        ["TRACE a", "DEBUG b", "ERROR c", "WARN d", "INFO e", "INFO f", "INFO g", "WARN h"];
    assert_eq!(lines, expected);
}

#[test]
fn a_panic_is_in_the_detail_and_not_in_the_log() {
    let (verdict, lines) = lines_of(json!([["log", "error", "earlier"], ["panic", "oh no"]]));
    assert_fails(&verdict, Reason::Trap, "panicked at tests/guests/probe/src/script.rs:");
    assert_fails(&verdict, Reason::Trap, ": oh no");
    assert_eq!(lines, ["ERROR earlier"]);
}

#[test]
fn the_tail_of_stderr_is_in_the_detail_and_the_rest_in_the_log() {
    let (verdict, lines) = lines_of(json!([
        ["eprintln", "first"],
        ["repeat", 62, [["eprintln", "."]]],
        ["eprintln", "Traceback:\nValueError"],
        ["trap"]
    ]));
    assert_fails(&verdict, Reason::Trap, ". | Traceback: | ValueError (");
    assert_eq!(lines, ["WARN first"]);
}

#[test]
fn an_earlier_calls_error_is_not_blamed_for_a_trap() {
    let mut stage = probe(patient());
    run(&mut stage, json!([["log", "error", "earlier"]]));
    let verdict = run(&mut stage, json!([["trap"]])).verdict;
    assert!(!verdict.failure().unwrap().detail().contains("earlier"), "{verdict:?}");
}

#[test]
fn a_line_cannot_forge_another_or_be_endless() {
    let long = "é".repeat(MAX_LINE);
    let (_, lines) = lines_of(json!([
        ["log", "info", "a\nERROR b\u{1b}[2J\u{202e}"],
        ["println", "c\rd\u{61c}\u{200e}\u{200f}"],
        ["log", "info", long],
        ["println", long]
    ]));
    let cut = format!("INFO {}...", &long[..MAX_LINE]);
    let (logged, printed) =
        (r"INFO a\nERROR b\u{1b}[2J\u{202e}", r"INFO c\rd\u{61c}\u{200e}\u{200f}");
    assert_eq!(lines, [logged, printed, &cut, &cut]);
}

#[test]
fn a_call_logs_a_bounded_number_of_lines_and_its_panic_is_still_told() {
    let flood = json!(["repeat", 200, [["log", "info", "x"], ["println", "x"]]]);
    let (verdict, lines) = lines_of(json!([flood, ["panic", "oh no"]]));
    assert_eq!(lines.len(), LINES_PER_CALL as usize + 1);
    assert!(lines.last().unwrap().contains("lines in one call"));
    assert_fails(&verdict, Reason::Trap, "oh no");
}

#[test]
fn the_rate_is_bounded_across_instances_and_hidden_lines_are_free() {
    let mut stage = probe(patient());
    let script = json!([["repeat", 100, [["log", "debug", "x"], ["log", "info", "x"]]], ["trap"]]);
    for _ in 0..2 {
        let lines =
            logged(Level::INFO, || (0..15).for_each(|_| drop(run(&mut stage, script.clone()))));
        let (notice, lines) = lines.split_last().unwrap();
        assert_eq!(lines.len(), LINES_PER_WINDOW as usize);
        assert!(notice.contains("lines in 1s"), "{notice}");
        stage.advance(WINDOW.0);
    }
}
