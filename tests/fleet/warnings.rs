//! What `check` says of things that each node has to itself.

use crate::support::Project;

const PROBE: &str = "name = 's', wasm = 'probe.wasm'";

/// The warnings about sharing, for a pipeline `p` that reads `filter`.
fn warnings(filter: &str, rest: &str) -> Vec<String> {
    let project = Project::new(&format!(
        "node.name = 'n'\nbrokers.b.url = 'mqtt://127.0.0.1:1'\n\
         [pipelines.p]\nfrom = {{ mqtt = '{filter}' }}\n{rest}\n"
    ));
    let log = project.call(&["check"]).expect(0).log;
    log.lines().filter(|line| line.contains("with a shared input")).map(String::from).collect()
}

#[track_caller]
fn assert_warns(rest: &str, expected: &[&str]) {
    let found = warnings("$share/g/in", rest);
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for text in expected {
        assert!(found.iter().any(|line| line.contains(text)), "no {text:?} in {found:#?}");
    }
    assert_eq!(warnings("in", rest), [""; 0]);
}

#[test]
fn built_ins_that_remember_are_warned_of() {
    let receive = "base = 'receive'\ndedupe = 'none'\n";
    assert_warns(receive, &[]);
    assert_warns("base = 'receive'", &["set `dedupe = { shared = true }`"]);
    for (setting, text) in [
        ("rate-limit = { max = 5, over = 'wait' }", "divide `max` among the nodes, or partition"),
        ("store = { once-per-content-key = true }", "`once-per-content-key` holds only"),
        ("verify = { self-attesting = '/key' }", "list the senders in `[peers]`"),
        ("concurrency = 2\norder-by = '{from}'", "`order-by` keeps order only"),
    ] {
        assert_warns(&format!("{receive}{setting}"), &[text]);
    }
}

#[test]
fn a_stage_with_state_is_warned_of_once_even_downstream() {
    for keys in ["", ", state = 'totals'", ", tick = '1s'"] {
        let rest =
            format!("to = {{ pipeline = 'q' }}\n[pipelines.q]\nstages = [{{ {PROBE}{keys} }}]");
        assert_warns(&rest, &["stage `s` has its own state on each node"]);
    }
    let stateless = "{ name = 't', wasm = 'threshold.wasm', config = { field = '', min = 0 } }";
    assert_warns(&format!("stages = [{stateless}]"), &[]);
}

#[test]
fn a_setting_that_would_discard_the_backlog_is_warned_of() {
    for setting in ["on-error = 'log'", "on-error = 'drop'"] {
        assert_warns(&format!("{setting}\nto.mqtt = 'out'"), &["whole backlog"]);
        assert_warns(&format!("{setting}\nto = 'stdout'"), &[]);
    }
}

#[test]
fn what_stays_on_one_node_after_its_acknowledgement_is_warned_of() {
    assert_warns("retry.attempts = 2", &["into dead letters"]);
    assert_warns("on-error = 'dead-letter'", &["into dead letters"]);
    assert_warns("errors-to = 'q'\n[pipelines.q]\nto = 'stdout'", &["a failure is acknowledged"]);
    let gossip = "base = 'emit'\ngossip = true";
    assert_warns(gossip, &["gossip is acknowledged before it has spread"]);
    let stage = format!("stages = [{{ {PROBE}, state = 'totals' }}]");
    assert_warns(
        &format!("{stage}\nto = {{ pipeline = 'q' }}\n[pipelines.q]\n{stage}"),
        &["own state", "own state", "because the state `totals` is shared"],
    );
}
