//! A file cannot be appended to while a file stands where its folder should be.

use std::fs;

use super::node;
use crate::support::{Project, Signal};

fn blocked(settings: &str) -> Project {
    let project = node(&format!("to = [{{ file = 'out/lines' }}, 'stdout']\n{settings}"));
    project.write("out", "in the way");
    project
}

#[test]
fn each_strategy_has_its_end_for_a_destination_that_is_down() {
    for (setting, status, letters) in [
        ("on-error = 'dead-letter'", 3, 2),
        ("on-error = 'drop'", 0, 0),
        ("on-error = 'log'", 0, 0),
        ("retry.attempts = 1", 3, 2),
        ("retry = { attempts = 3, backoff = '1ms' }", 3, 2),
    ] {
        let project = blocked(setting);
        assert_eq!(project.run("a\nb\n").expect(status).lines(), ["a", "b"], "{setting}");
        assert_eq!(project.reasons(), ["unreachable"; 2], "{setting}");
        let sql = "SELECT count(*) FROM dead_letters WHERE destination = 'file:out/lines'";
        assert_eq!(project.query(sql), letters, "{setting}");
    }
    blocked("on-error = 'panic'").run("a\n").expect(1).logged("unreachable");
}

#[test]
fn attempts_survive_a_kill_and_those_behind_keep_theirs() {
    let project = blocked("retry = { attempts = 3, backoff = '1h' }");
    let attempts = || project.query("SELECT coalesce(sum(attempts), 0) FROM outbox");
    let mut node = project.start();
    node.send("a\nb\nc\n");
    node.wait_for("all wait", || project.query("SELECT count(*) FROM outbox") == 3);
    assert_eq!(attempts(), 1);
    node.signal(Signal::KILL);
    node.wait();

    let node = project.start();
    node.wait_for("it is tried again", || attempts() == 2);
    node.stop().expect(0).logged("3 messages wait in the ledger");

    // The third try is the last of `a`, and `b` then has its first.
    let node = project.start();
    node.wait_for("it is given up", || project.query("SELECT count(*) FROM dead_letters") == 1);
    node.wait_for("the next is tried", || attempts() == 1);
    node.stop();

    fs::remove_file(project.path("out")).unwrap();
    project.edit("1h", "1ms");
    project.run("d\n").expect(0);
    assert_eq!(project.read("out/lines"), "b\nc\nd\n");
}
