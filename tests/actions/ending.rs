//! Whatever is recorded ends: after a stop, a reload or a full ledger.

use std::sync::mpsc;
use std::time::Duration;

use stagehost::{Config, Context, Error, Node, Status, Verdict};

use super::{act, acting, answer, config_of, counter, ended, gist};
use crate::support::{Project, wait_until};

/// A node with one invocation whose handler waits to be let go, and that invocation's id.
fn held(project: &Project) -> (Node, String, mpsc::Sender<()>) {
    let (release, released) = mpsc::channel();
    let handler = move |cx: &mut Context| {
        let _ = released.recv();
        counter(cx)
    };
    let node = acting(project, "", handler).start().unwrap();
    let pending = answer(&node, act("app", "").with_wait(Duration::ZERO));
    assert_eq!((pending.status(), pending.result()), (Status::Pending, None));
    (node, pending.id().unwrap(), release)
}

/// Leaves one invocation pending in the ledger.
fn interrupted(project: &Project) -> String {
    let (node, id, release) = held(project);
    assert!(node.shutdown(Duration::from_millis(1)).wait().unwrap().timed_out);
    drop((release, node));
    // The handler's thread holds the folder until it returns.
    wait_until("the folder to be free", || {
        std::fs::File::open(project.path("data/lock")).is_ok_and(|lock| lock.try_lock().is_ok())
    });
    assert_eq!(project.query("SELECT count(*) FROM invocations WHERE status = 'pending'"), 1);
    id
}

#[test]
fn a_node_that_ends_first_finishes_what_it_has_recorded() {
    let project = Project::empty();
    let (node, _, release) = held(&project);
    std::thread::scope(|scope| {
        scope.spawn(|| node.finish().wait().unwrap());
        wait_until("the node to refuse actions", || {
            matches!(node.invoke(stagehost::Action::new("none", "")).wait(), Err(Error::Stopped))
        });
        drop(release);
    });
    assert_eq!(project.query("SELECT count(*) FROM invocations WHERE status = 'completed'"), 1);
}

#[test]
fn the_next_run_goes_on_with_what_is_pending() {
    let project = Project::empty();
    let id = interrupted(&project);
    let node = acting(&project, "", counter).start().unwrap();
    assert_eq!(ended(&node, &id), "1");
    assert_eq!(gist(&answer(&node, act("app", ""))), "2");
}

#[test]
fn one_whose_action_is_gone_fails() {
    let project = Project::empty();
    let id = interrupted(&project);
    let mut builder = Node::builder(config_of(&project, "").unwrap());
    let (tell, told) = std::sync::mpsc::channel();
    builder.on_outcome(move |outcome| tell.send(outcome.clone()).unwrap());
    let node = builder.start().unwrap();
    assert_eq!(ended(&node, &id), "input: action_removed");
    assert_eq!(node.finish().wait().unwrap().counts.failed, 1);
    let outcome = told.try_recv().expect("the listener has heard of it");
    assert_eq!(outcome.message().meta("host.invocation"), Some(id.as_str()));
}

#[test]
fn a_full_ledger_refuses_new_ones_and_leaves_none_pending() {
    let project = Project::empty();
    let text = "node = { name = 'edge', max-ledger = '1MiB' }\nclients.app.token = 't'\npipelines.act.base = 'invoke'";
    let mut builder = Node::builder(Config::parse(text, project.path("")).unwrap());
    builder
        .pipeline("act")
        .unwrap()
        .replace("invoke", "invoke", |_: &mut Context| Verdict::Continue)
        .unwrap();
    let node = builder.start().unwrap();
    let parameters = "x".repeat(50_000);
    let answers = (0..100).map(|_| answer(&node, act("app", &parameters)));
    let (done, refused): (Vec<_>, Vec<_>) =
        answers.partition(|it| it.status() == Status::Completed);
    assert!(done.len() > 2 && refused.len() > 50, "{} were taken", done.len());
    assert!(refused.iter().all(|it| it.reason() == Some("ledger_full") && it.id().is_none()));
    assert_eq!(project.query("SELECT count(*) FROM invocations"), done.len() as i64);
    assert_eq!(project.query("SELECT count(*) FROM invocations WHERE status = 'pending'"), 0);
}

#[test]
fn a_record_goes_after_its_time_with_its_key() {
    let project = Project::empty();
    let node = acting(&project, "record.keep = '1ms'", counter).start().unwrap();
    let keyed = || answer(&node, act("app", "").with_idempotency_key("k"));
    let id = keyed().id().unwrap();
    wait_until("the record to go", || node.invocation(&id).unwrap().is_none());
    assert_eq!(gist(&keyed()), "2");
    assert_eq!(project.query("SELECT invocations FROM costs"), 2);
}

#[test]
fn an_action_that_is_renamed_under_load_applies_each_invocation_once() {
    let config = |name: &str| {
        format!(
            "node.name = 'edge'\nclients.app.token = 't'\n[pipelines.{name}]\nbase = 'invoke'\nkind = 'act'\n\
             invoke = {{ wasm = 'probe.wasm', state = 's', config.process = [['count', 'n'], ['set-payload', '$last']] }}"
        )
    };
    let project = Project::new(&config("p0"));
    let node =
        Node::builder(Config::load(project.path("stagehost.toml")).unwrap()).start().unwrap();
    let mut counts: Vec<usize> = std::thread::scope(|scope| {
        let calls = || {
            Vec::from_iter(
                (0..100).map(|_| gist(&answer(&node, act("app", ""))).parse::<usize>().unwrap()),
            )
        };
        let callers: Vec<_> = (0..8).map(|_| scope.spawn(calls)).collect();
        for round in (1..).take_while(|_| callers.iter().any(|caller| !caller.is_finished())) {
            project.write("stagehost.toml", config(&format!("p{round}")));
            node.reload().wait().unwrap();
        }
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    });
    counts.sort();
    assert_eq!(counts, Vec::from_iter(1..=800));
}
