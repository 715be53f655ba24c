//! Each shape of stage, in Wasm. `library/shapes.rs` has the native ones.

use super::*;

fn with_stage(from: &str, settings: &str) -> Project {
    node(&format!(
        "[pipelines.p]\n{from}\nto = 'stdout'\n[[pipelines.p.stages]]\nname = 's'\nwasm = 'probe.wasm'\n{settings}"
    ))
}

/// Counts its messages in state, and lets the count go when it closes.
const COUNTER: &str = "config.process = [['count', 'n'], ['drop', 'held']]
    config.closing = [['state-get', 'n'], ['emit', '$last']]";

#[test]
fn stages_transform_accumulate_sink_and_observe() {
    for (settings, out, log) in [
        ("config.process = [['set-payload', '<$payload>']]", "<a> <b>", ""),
        (
            "config.process = [['repeat', 2, [['emit', '$payload']]], ['drop', 'split']]",
            "a a b b",
            "",
        ),
        (COUNTER, "2", ""),
        ("config.process = [['log', 'info', 'took $payload'], ['drop', 'sunk']]", "", "took b"),
        ("config.process = [['log', 'info', 'saw $payload']]", "a b", "saw b"),
    ] {
        let ended = with_stage("from = 'stdin'", settings).run("a\nb\n").expect(0).logged(log);
        assert_eq!(ended.lines().join(" "), out, "{settings}");
    }
}

#[test]
fn a_stage_generates_on_its_tick_with_no_input() {
    let project = with_stage("", "tick = '1ms'\nconfig.tick = [['count', 'n'], ['emit', '$last']]");
    let running = project.start();
    assert_eq!(running.lines(3)[..3], ["1", "2", "3"]);
    running.stop().expect(0);
}

#[test]
fn flushed_children_leave_while_the_stage_still_runs() {
    let settings =
        "deadline = '1h'\nconfig.process = [['emit', 'early'], ['flush'], ['sleep', 3000000]]";
    let project = with_stage("from = 'stdin'", settings);
    let mut running = project.start();
    running.send("a\n");
    assert_eq!(running.lines(1), ["early"]);
}

#[test]
fn the_end_never_overtakes_data_through_branches_that_merge() {
    // Named so that the order of names is against the flow.
    let project = node(&format!(
        "pipelines.z = {{ from = 'stdin', to = [{{ pipeline = 'y' }}, {{ pipeline = 'x' }}, {{ pipeline = 'a' }}] }}
        pipelines.y = {{ to = {{ pipeline = 'a' }}, stages = [{{ name = 's', wasm = 'probe.wasm', config.closing = [['sleep', 50], ['emit', 'late']] }}] }}
        pipelines.x = {{ to = {{ pipeline = 'y' }}, stages = [{{ name = 's', wasm = 'probe.wasm', config.closing = [['sleep', 50], ['emit', 'late']] }}] }}
        [pipelines.a]\nto = 'stdout'\n[[pipelines.a.stages]]\nname = 's'\nwasm = 'probe.wasm'\n{COUNTER}"
    ));
    assert_eq!(project.run("m\n".repeat(1000)).expect(0).lines(), ["3002"]);
}
