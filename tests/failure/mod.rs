//! What `on-error` makes of a failure.

mod destinations;
mod stages;

use crate::support::Project;

/// A node whose pipeline `p` reads stdin, with `rest` in and after that pipeline's table.
fn node(rest: &str) -> Project {
    Project::new(&format!("node.name = 'edge'\n[pipelines.p]\nfrom = 'stdin'\n{rest}\n"))
}

const FAILS_ON_BAD: &str = "[[pipelines.p.stages]]\nname = 's'\nwasm = 'probe.wasm'\n\
    config.process = [['log', 'warn', 'saw $payload'], ['if-payload', 'bad', [['fail', 'no good']]]]";

#[test]
fn each_strategy_has_its_end_for_a_stage_that_fails() {
    for (setting, status, out, tries, letters, logged) in [
        ("", 3, "a b", 1, 1, true),
        ("on-error = 'dead-letter'", 3, "a b", 1, 1, true),
        ("on-error = 'drop'", 0, "a b", 1, 0, false),
        ("on-error = 'log'", 0, "a b", 1, 0, true),
        ("on-error = 'panic'", 1, "a", 1, 0, true),
        ("retry = { attempts = 3, backoff = '1ms' }", 3, "a b", 3, 1, true),
        ("on-error = 'retry'\nretry.max-backoff = '1ms'", 3, "a b", 5, 1, true),
    ] {
        let project = node(&format!("to = 'stdout'\n{setting}\n{FAILS_ON_BAD}"));
        let ended = project.run("a\nbad\nb\n").expect(status);
        let seen = (
            ended.lines().join(" "),
            ended.log.matches("saw bad").count(),
            project.query("SELECT count(*) FROM dead_letters"),
            ended.log.contains("no good"),
        );
        assert_eq!(seen, (out.into(), tries, letters, logged), "{setting}\n{}", ended.log);
        assert_eq!(project.query("SELECT count(*) FROM outbox"), 0);
    }
}

#[test]
fn retry_settings_that_cannot_be_meant_are_named() {
    let check = |settings| node(settings).call(&["check"]);
    check("retry.attempts = 0").expect(2).logged("from 1 to");
    check("retry = { backoff = '5s', max-backoff = '1s' }").expect(2).logged("shorter than");
    check("retry = {}\non-error = 'drop'").expect(0).logged("this has no effect");
}
