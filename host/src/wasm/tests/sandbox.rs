//! A stage harms only the message in hand, and reaches nothing outside.

use super::interface::Ledger;
use super::odd::{Odd, STAGE};
use super::*;
use crate::pipeline::Context;

#[test]
fn only_the_message_that_traps_fails_and_the_next_gets_a_fresh_instance() {
    let mut stage = probe(patient());
    assert_eq!(read(&mut stage, json!(["calls"])), "1");
    for (op, detail) in [
        (json!(["trap"]), "unreachable"),
        (json!(["panic", "oh no"]), "oh no"),
        (json!(["exit", 1]), "exited with status 1"),
        (json!(["exit"]), "exited with status 0"),
    ] {
        assert_eq!(read(&mut stage, json!(["calls"])), "2");
        assert_fails(&run(&mut stage, json!([op])).verdict, Reason::Trap, detail);
        assert_eq!(read(&mut stage, json!(["calls"])), "1");
    }
}

#[test]
fn a_fresh_instances_failed_init_fails_that_message_only() {
    // This `init` takes a log level from the state, and so fails while there is none.
    let init = json!([["state-get", "level"], ["log", "$last", "started"]]);
    let first = Ledger(Ok("trace"), Duration::ZERO).init(init, patient()).unwrap();
    let mend = |cx: &mut Context<'_>| {
        if cx.payload() == b"mend" {
            cx.state_set("level", "trace", None);
        }
        Verdict::Continue
    };
    let mut stages = Harness::of(vec![slot(mend), slot(first)], Env::alone());
    run(&mut stages, json!([["trap"]]));
    assert_fails(&send(&mut stages, "").verdict, Reason::StageError, "in `init`: no log level");
    assert_eq!(send(&mut stages, "mend").verdict, Verdict::Continue);
}

#[test]
fn a_trap_names_its_functions_if_the_file_does() {
    let parts = Odd { module: "(func $parse unreachable)", process: "(call $parse)", ..STAGE };
    let mut stage = harness(&compile(&parts.build()), json!({}), patient());
    assert_fails(&send(&mut stage, "").verdict, Reason::Trap, "in `parse`");
}

#[test]
fn an_answer_that_breaks_the_abi_is_a_trap() {
    for process in [
        "(return (i32.const -4))",
        "(i32.store (i32.const 0) (i32.const 9))",
        "(i32.store (i32.const 0) (i32.const 1)) (i64.store (i32.const 4) (i64.const -1))",
    ] {
        let mut stage = harness(&compile(&Odd { process, ..STAGE }.build()), json!({}), patient());
        assert_fails(&send(&mut stage, "").verdict, Reason::Trap, "");
    }
}

/// So little memory that a leak of two bytes a call would be reported.
#[test]
fn a_million_calls_fit_in_the_memory_of_the_first() {
    let lines = logged(Level::WARN, || {
        let mut stage = start(&NOOP, json!({}), with_memory(2)).unwrap();
        Env::alone().aside(&seat(), None, |cx| {
            cx.set_payload([b'x'; 200]);
            assert!((0..1_000_000).all(|_| stage.process(cx) == Verdict::Continue));
        });
    });
    assert_eq!(lines, [""; 0]);
}

/// Each call writes state first, so that none can be saved by running it again.
#[test]
fn a_leaking_instance_is_replaced_before_a_message_fails() {
    for leak in [100_000, MIB, 5 * MIB, 9 * MIB, 14 * MIB] {
        let mut stage = probe(with_memory(32));
        let calls = 100 * MIB / leak;
        let lines = logged(Level::WARN, || {
            for _ in 0..calls {
                let trial = run(&mut stage, json!([["count", "n"], ["leak", leak]]));
                assert_eq!(trial.verdict, Verdict::Continue, "leaking {leak}");
            }
        });
        assert_eq!(stage.state("n"), Some(calls.to_string().into()));
        assert!(matches!(&lines[..], [line] if line.contains("keeps growing")), "{lines:?}");
    }
}

#[test]
fn a_large_working_set_keeps_its_instance() {
    let held_from_init = (json!({"init": [["leak", 26 * MIB]]}), MIB);
    for (config, each_call) in [held_from_init, (json!({}), 28 * MIB)] {
        let mut stage = harness(&PROBE, config, with_memory(32));
        for _ in 0..10 {
            run(&mut stage, json!([]));
            assert_eq!(run(&mut stage, json!([["alloc", each_call]])).verdict, Verdict::Continue);
        }
        assert_eq!(read(&mut stage, json!(["calls"])), "21");
    }
}

#[test]
fn a_call_starved_by_earlier_ones_runs_again_only_if_it_has_not_acted() {
    let leak = json!(["leak", 20 * MIB]);
    let mut stage = probe(with_memory(32));
    run(&mut stage, json!([leak]));
    let trial = run(&mut stage, json!([["state-get", "k"], leak, ["calls"], ["emit", "$last"]]));
    assert_eq!((&trial.verdict, payloads(&trial.children)), (&Verdict::Continue, vec!["1"]));

    for deed in
        [json!(["emit", "x"]), json!(["count", "n"]), json!(["warn", "w"]), json!(["flush"])]
    {
        run(&mut stage, json!([leak]));
        assert_fails(
            &run(&mut stage, json!([deed, leak])).verdict,
            Reason::OutOfMemory,
            "`memory`",
        );
    }
}

#[test]
fn wasi_has_no_files_sockets_environment_or_arguments() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml");
    let seen: Value = read(&mut probe(patient()), json!(["wasi", file])).parse().unwrap();
    let nothing = json!({
        "env": [], "args": [], "read-dir": false, "read-file": false, "tcp": false, "udp": false
    });
    assert_eq!(seen, nothing);
}
