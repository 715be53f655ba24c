use std::task::{Context as Task, Waker};

use super::*;
use crate::support::wait_until;

#[test]
fn a_full_queue_serves_higher_first_and_low_does_not_starve() {
    let project = Project::empty();
    project.write("in", "normal\n".repeat(10_000));
    let mut builder = builder(&project, "pipelines.p.from.file = 'in'");
    let (seen, open) = (Seen::default(), Arc::new(Mutex::new(false)));
    let (order, opened) = (seen.clone(), open.clone());
    add(&mut builder, "p", move |cx| {
        order.lock().push(text(cx));
        wait_until("the others are queued", || *opened.lock());
        Verdict::Continue
    });
    let node = builder.start().unwrap();
    wait_until("it is held up", || seen.lock().len() == 1);
    let mut callers = Vec::new();
    for priority in ["low", "high", "critical"].repeat(5) {
        let mut caller =
            Box::pin(node.emit("p", Message::new("k", priority).with_meta("priority", priority)));
        assert!(caller.as_mut().poll(&mut Task::from_waker(Waker::noop())).is_pending());
        callers.push(caller);
    }
    *open.lock() = true;
    node.finish().wait().unwrap();
    let seen = seen.lock();
    assert_eq!(seen[1..12], [&["critical"; 5][..], &["high"; 5], &["normal"]].concat());
    assert_eq!(seen[..100].iter().filter(|it| *it == "low").count(), 5);
}

#[test]
fn the_outbox_sends_by_the_priority_that_a_pipeline_or_a_stage_has_set() {
    let project = node(
        "[pipelines.p]\nfrom = 'stdin'\nto.file = 'out/lines'\npriority = 'low'\n\
         stages = [{ name = 's', wasm = 'probe.wasm', config.process = [\
         ['if-payload', 'alarm', [['set-meta', 'priority', 'critical']]], \
         ['if-payload', 'odd', [['set-meta', 'priority', 'urgent']]]] }]",
    );
    project.write("out", "in the way");
    let mut node = project.start();
    node.send("1\n2\nodd\nalarm 1\n3\nalarm 2\n");
    node.wait_for("all wait", || project.query("SELECT count(*) FROM outbox") == 6);
    node.stop();
    std::fs::remove_file(project.path("out")).unwrap();
    project.run("").expect(0);
    assert_eq!(project.read("out/lines"), "alarm 1\nalarm 2\nodd\n1\n2\n3\n");
}
