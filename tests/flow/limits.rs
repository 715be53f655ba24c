use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use stagehost::Subscription;

use super::*;
use crate::support::wait_until;

#[test]
fn a_chain_longer_than_the_nodes_limit_flows_and_keeps_to_it() {
    for (length, limit, setting) in
        [(40, 30, ""), (8, 1, "node.concurrency = 1"), (8, 2, "node.concurrency = 2")]
    {
        let project = Project::empty();
        project.write("in", "x\n".repeat(3));
        let mut config = format!(
            "{setting}\npipelines.p0.from.file = 'in'\npipelines.p{length}.to.file = 'out'\n"
        );
        for n in 0..length {
            config += &format!(
                "pipelines.p{n}.to.pipeline = 'p{}'\npipelines.p{n}.max-children = 7\n",
                n + 1
            );
            config += &format!("pipelines.p{n}.concurrency = {}\n", 1 + n % 2);
        }
        let mut builder = builder(&project, &config);
        let (at_work, most) = (Arc::new(Mutex::new(Vec::new())), Arc::<AtomicUsize>::default());
        for n in 0..length {
            let (at_work, most) = (at_work.clone(), most.clone());
            add(&mut builder, &format!("p{n}"), move |cx| {
                let mut pipelines = at_work.lock();
                pipelines.push(n);
                most.fetch_max(std::collections::BTreeSet::from_iter(&*pipelines).len(), SeqCst);
                drop(pipelines);
                std::thread::yield_now();
                let mut pipelines = at_work.lock();
                let own = pipelines.iter().position(|it| *it == n).unwrap();
                pipelines.remove(own);
                drop(pipelines);
                for _ in 0..if n % (length / 2) == 0 { 9 } else { 0 } {
                    cx.emit("x");
                    cx.flush().unwrap();
                }
                Verdict::Continue
            });
        }
        builder.start().unwrap().finish().wait().unwrap();
        assert_eq!(project.read("out").lines().count(), 300);
        assert!(most.load(SeqCst) <= limit, "{most:?} of {limit}");
    }
}

#[test]
fn a_pipeline_that_is_never_idle_lets_another_have_its_place() {
    let project = Project::empty();
    let mut builder = builder(
        &project,
        "node.concurrency = 1\npipelines.busy.priority = 'critical'\npipelines.other.priority = 'low'",
    );
    let step = Arc::<AtomicUsize>::default();
    let (busy, other) = (step.clone(), step.clone());
    add(&mut builder, "busy", move |cx| {
        busy.store(1, SeqCst);
        while busy.load(SeqCst) == 1 {
            cx.emit("x");
            cx.flush().unwrap();
        }
        Verdict::Continue
    });
    add(&mut builder, "other", move |_| {
        other.store(2, SeqCst);
        Verdict::Continue
    });
    let node = builder.start().unwrap();
    let first = node.emit("busy", Message::new("k", ""));
    let first = std::thread::spawn(|| first.wait());
    wait_until("it is at work", || step.load(SeqCst) == 1);
    node.emit("other", Message::new("k", "")).wait().unwrap();
    first.join().unwrap().unwrap();
}

#[test]
fn at_most_500_released_children_await_a_slow_destination() {
    let project = Project::empty();
    let mut builder = builder(&project, "[pipelines.p]");
    let [released, taken, widest] = [(); 3].map(|()| Arc::<AtomicUsize>::default());
    let (count, confirmed, gap) = (released.clone(), taken.clone(), widest.clone());
    add(&mut builder, "p", move |cx| {
        for _ in 0..3000 {
            gap.fetch_max(count.fetch_add(1, SeqCst) + 1 - confirmed.load(SeqCst), SeqCst);
            cx.emit("x");
            cx.flush().unwrap();
        }
        Verdict::drop("split")
    });
    builder.subscribe(Subscription::new("*").any_version(move |_| {
        wait_until("the stage is held up", || released.load(SeqCst) >= 500);
        taken.fetch_add(1, SeqCst);
    }));
    let node = builder.start().unwrap();
    node.emit("p", Message::new("k", "")).wait().unwrap();
    assert_eq!((node.counts().continued, widest.load(SeqCst)), (3000, 500));
}
