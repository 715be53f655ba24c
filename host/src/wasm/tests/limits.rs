//! Fuel, memory, the deadline, and the limits that have no setting.

use std::thread;

use super::interface::Ledger;
use super::odd::{Odd, STAGE, WAITER};
use super::*;
use crate::pipeline::STAGE_STACK;
use crate::pipeline::{Context, Control, Halt};

const HOUR_MS: u64 = 3_600_000;

fn odd(parts: Odd<'_>, limits: Limits) -> Harness {
    harness(&compile(&parts.build()), json!({}), limits)
}

#[test]
fn fuel_stops_an_endless_loop_in_process_and_in_init() {
    let limits = with_fuel(2_000_000);
    let mut stage = probe(limits.clone());
    assert_fails(
        &run(&mut stage, json!([["spin"]])).verdict,
        Reason::OutOfFuel,
        "`fuel` of 2000000",
    );
    assert_refused(start(&PROBE, json!({"init": [["spin"]]}), limits), Reason::OutOfFuel, "`init`");
}

#[test]
fn every_call_gets_its_fuel_afresh() {
    let mut stage = probe(with_fuel(100_000));
    for call in 1..=200 {
        assert_eq!(read(&mut stage, json!(["calls"])), call.to_string());
    }
}

#[test]
fn the_default_fuel_grows_with_the_payload() {
    let process = format!("(loop {} (br 0))", "(drop (i32.const 0))".repeat(1000));
    let mut stage = odd(Odd { process: &process, ..STAGE }, patient());
    assert_fails(&send(&mut stage, "12345").verdict, Reason::OutOfFuel, "of 1000005000");
}

#[test]
fn a_start_function_runs_under_the_limits() {
    let program = compile(&Odd { module: "(func $s (loop (br 0))) (start $s)", ..STAGE }.build());
    assert_refused(start(&program, json!({}), with_fuel(1000)), Reason::OutOfFuel, "`fuel`");
    assert_refused(start(&program, json!({}), with_deadline(20)), Reason::Deadline, "20ms");
}

#[test]
fn the_deadline_stops_loops_sleeps_and_loops_of_host_calls() {
    let forever = |op| json!(["repeat", u64::MAX, [op]]);
    for op in [
        json!(["spin"]),
        json!(["sleep", HOUR_MS]),
        forever(json!(["sleep", 1])),
        forever(json!(["state-get", "k"])),
        forever(json!(["println", "x"])),
    ] {
        let started = start(&PROBE, json!({"init": [op]}), with_deadline(50));
        assert_refused(started, Reason::Deadline, "`deadline` of 50ms");
    }
    let mut stage = probe(with_deadline(200));
    for op in [json!(["spin"]), forever(json!(["flush"]))] {
        assert_fails(&run(&mut stage, json!([op])).verdict, Reason::Deadline, "200ms");
    }
}

#[test]
fn the_deadline_stops_both_ways_of_waiting_in_wasi() {
    for process in [
        "(call $block (call $timer (i64.const -1)))",
        "(i32.store (i32.const 64) (call $timer (i64.const -1)))
         (call $poll (i32.const 64) (i32.const 1) (i32.const 128))",
    ] {
        let mut stage = odd(Odd { process, ..WAITER }, with_deadline(50));
        assert_fails(&send(&mut stage, "").verdict, Reason::Deadline, "50ms");
    }
}

#[test]
fn every_call_gets_its_deadline_afresh() {
    let mut stage = probe(with_deadline(500));
    for _ in 0..12 {
        assert_eq!(run(&mut stage, json!([["sleep", 50]])).verdict, Verdict::Continue);
    }
}

/// The guest's own sleeps start the count, and look at it again afterwards.
#[test]
fn waiting_for_others_does_not_count_against_the_deadline() {
    let (limits, long) = (with_deadline(600), Duration::from_millis(700));
    let slow = move |_: &mut Context<'_>| {
        thread::sleep(long);
        Verdict::Continue
    };
    let first = start(&PROBE, json!({}), limits.clone()).unwrap();
    let mut stages = Harness::of(vec![slot(first), slot(slow)], Env::alone());
    let script = json!([["sleep", 1], ["emit", "x"], ["flush"], ["sleep", 1], ["drop", "done"]]);
    assert_eq!(run(&mut stages, script).verdict, Verdict::drop("done"));

    let script = json!([["sleep", 1], ["state-get", "k"], ["sleep", 1]]);
    assert_eq!(Ledger(Ok(""), long).init(script, limits).err(), None);
}

#[test]
fn slow_reads_of_state_add_up_to_the_deadline() {
    let script = json!([["repeat", 30, [["state-get", "k"]]]]);
    let started = Ledger(Ok(""), Duration::from_millis(50)).init(script, with_deadline(100));
    assert_refused(started, Reason::Deadline, "100ms");
}

#[test]
fn a_halt_interrupts_a_guest_that_spins_or_sleeps() {
    for (op, in_init) in
        [(json!(["spin"]), false), (json!(["sleep", HOUR_MS]), false), (json!(["spin"]), true)]
    {
        let control = Arc::new(Control::default());
        let runtime = Runtime { control: control.clone(), ..RUNTIME.clone() };
        let program = Program::link(&runtime, PROBE.pre.component(), PROBE.sha256()).unwrap();
        let script = json!([["sleep", 1], op]);
        let call = thread::spawn(move || {
            let limits = with_deadline(HOUR_MS);
            match in_init {
                true => start(&program, json!({"init": script}), limits).map(drop).into(),
                false => run(&mut harness(&program, json!({}), limits), script).verdict,
            }
        });
        // Any moment must do. This one usually finds the guest in its last op.
        thread::sleep(Duration::from_millis(100));
        control.halt(Halt::Cancelled);
        assert_eq!(call.join().unwrap(), Failure::halted().into());
    }
}

#[test]
fn memory_is_limited_in_process_and_in_init() {
    let mut stage = probe(with_memory(16));
    assert_eq!(run(&mut stage, json!([["alloc", 8 * MIB]])).verdict, Verdict::Continue);
    let verdict = run(&mut stage, json!([["alloc", 16 * MIB]])).verdict;
    assert_fails(&verdict, Reason::OutOfMemory, "`memory` of 16");
    assert_fails(&send(&mut stage, vec![0; 16 * MIB]).verdict, Reason::OutOfMemory, "`memory`");
    assert_fails(&run(&mut stage, json!([["trap"]])).verdict, Reason::Trap, "unreachable");

    let config = json!({"init": [["alloc", 16 * MIB]]});
    assert_refused(start(&PROBE, config, with_memory(16)), Reason::OutOfMemory, "`init`");
}

#[test]
fn all_memories_and_tables_count_together() {
    let half_mib = ["(memory 7)", "(table 57344 funcref)"];
    for first in half_mib {
        let alone = compile(&Odd { module: first, ..STAGE }.build());
        assert_eq!(start(&alone, json!({}), with_memory(1)).err(), None);
        let three = compile(&Odd { module: &(half_mib.concat() + first), ..STAGE }.build());
        assert_refused(start(&three, json!({}), with_memory(1)), Reason::OutOfMemory, "`memory`");
    }
    let many = compile(&Odd { module: &"(memory 0)".repeat(16), ..STAGE }.build());
    assert_refused(start(&many, json!({}), patient()), Reason::Trap, "memory count too high");
}

#[test]
fn a_refused_grow_is_blamed_only_if_that_call_then_fails() {
    let process = "
        (if (i32.eq (local.get $len) (i32.const 1)) (then unreachable))
        (drop (memory.grow (i32.const 100)))
        (if (local.get $len) (then (i32.store (i32.const 32) (i32.const 2)) (return (i32.const 32))))";
    let mut stage = odd(Odd { process, ..STAGE }, with_memory(1));
    assert_eq!(send(&mut stage, "").verdict, Verdict::Continue);
    assert_fails(&send(&mut stage, "1").verdict, Reason::Trap, "unreachable");
    assert_fails(&send(&mut stage, "answer fail").verdict, Reason::OutOfMemory, "`memory`");
}

#[test]
fn a_stack_overflow_is_a_trap_within_the_stated_stack() {
    LazyLock::force(&PROBE);
    let overflow = || run(&mut probe(patient()), json!([["recurse"]])).verdict;
    let thread = thread::Builder::new().stack_size(STAGE_STACK).spawn(overflow).unwrap();
    assert_fails(&thread.join().unwrap(), Reason::Trap, "overflowed its 1");
}

#[test]
fn what_a_call_hands_over_is_bounded() {
    let mut stage = probe(patient());
    for (op, detail) in [
        (json!(["set-payload-bytes", 16 * MIB + 1]), "`max-message`"),
        (json!(["repeat", 5, [["emit-bytes", 15 * MIB]]]), "without a flush"),
        (json!(["repeat", 5, [["state-set-bytes", "k", 15 * MIB]]]), "without a flush"),
        (json!(["log-bytes", 66 * MIB]), "handed the host over 65"),
    ] {
        let trial = run(&mut stage, json!([op]));
        assert_fails(&trial.verdict, Reason::TooLarge, detail);
        assert!(trial.children.is_empty() && stage.state("k").is_none());
    }
}

#[test]
fn random_bytes_are_bounded() {
    let mut stage = probe(patient());
    assert_ne!(read(&mut stage, json!(["random", 16])), read(&mut stage, json!(["random", 16])));

    let parts = Odd {
        imports: r#"
            (import "wasi:random/random@0.2.0" (instance $r
              (export "get-random-bytes" (func (param "len" u64) (result (list u8))))))
            (core func $get
              (canon lower (func $r "get-random-bytes") (memory $memory) (realloc $realloc)))"#,
        host: r#"(export "get" (func $get))"#,
        module: r#"(import "host" "get" (func $get (param i64 i32)))"#,
        process: "(call $get (i64.const 0x100001) (i32.const 64))",
        ..STAGE
    };
    assert_fails(&send(&mut odd(parts, patient()), "").verdict, Reason::Trap, "limit 1048576");
}

#[test]
fn wasi_resources_are_bounded_and_a_slow_leak_of_them_fails_nothing() {
    let process = "(loop
        (drop (call $timer (i64.const 0)))
        (br_if 0 (local.tee $len (i32.sub (local.get $len) (i32.const 1)))))";
    let mut stage = odd(Odd { process, ..WAITER }, patient());
    assert_fails(&send(&mut stage, [0; 5000]).verdict, Reason::OutOfMemory, "4096 WASI resources");
    for _ in 0..10 {
        assert_eq!(send(&mut stage, [0; 500]).verdict, Verdict::Continue);
    }
}

#[test]
fn handles_to_a_guests_own_resources_are_bounded() {
    let parts = Odd {
        imports: "(type $r (resource (rep i32))) (core func $new (canon resource.new $r))",
        host: r#"(export "new" (func $new))"#,
        module: r#"(import "host" "new" (func $new (param i32) (result i32)))"#,
        process: "(loop (br_if 0 (i32.lt_u (call $new (i32.const 0)) (i32.const 9000))))",
        ..STAGE
    };
    assert_fails(&send(&mut odd(parts, patient()), "").verdict, Reason::Trap, "handle limit");
}
