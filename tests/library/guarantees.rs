//! Guarantees 1 and 3: one counted outcome each, and nothing durable hides what was not taken.

use stagehost::{Context, Message, Node, NodeBuilder, Verdict};

use super::{Seen, builder, emit, text};
use crate::support::{Project, wait_until};

const SELF_RECEIVE: &str = "pipelines.out.base = 'emit'\n[pipelines.in]\nbase = 'receive'\n";

fn envelope(node: &Node, payload: &str) -> Vec<u8> {
    emit(node, "out", payload).message().to_envelope()
}

fn receive(node: &Node, envelope: &[u8]) -> (String, bool) {
    let outcome = node.receive("in", envelope).wait().unwrap();
    (outcome.verdict().reason().unwrap_or("continue").into(), outcome.kept())
}

/// Counts in its state, and notes the count that it found.
fn count_after(builder: &mut NodeBuilder, pipeline: &str, anchor: &str) -> Seen {
    let seen = Seen::default();
    let found = seen.clone();
    let count = move |cx: &mut Context| {
        let count = cx.state_get("n").map_or(0, |n| n[0]);
        found.note(count.to_string());
        cx.state_set("n", [count + 1], None);
        Verdict::Continue
    };
    builder.pipeline(pipeline).unwrap().insert_after(anchor, "count", count).unwrap();
    seen
}

#[test]
fn every_message_and_child_ends_in_one_outcome() {
    let (project, outcomes) = (Project::empty(), Seen::default());
    let config =
        "pipelines.p.to = [{ file = 'a' }, { file = 'b/{/x}' }, { pipeline = 'q' }]\n[pipelines.q]";
    let mut builder = builder(&project, config);
    let split = |cx: &mut Context| {
        text(cx).split(' ').for_each(|word| cx.emit(word));
        Verdict::drop("split")
    };
    let judge = |cx: &mut Context| {
        if cx.payload() == b"bad" { Verdict::fail("bad") } else { Verdict::Continue }
    };
    builder.pipeline("p").unwrap().add("split", split).unwrap().add("judge", judge).unwrap();
    let noted = outcomes.clone();
    builder.on_outcome(move |outcome| {
        let (stage, reason) =
            (outcome.stage().unwrap_or("-"), outcome.verdict().reason().unwrap_or("-"));
        noted.note(format!("{} {} {stage} {reason}", outcome.pipeline(), text(outcome.message())));
    });
    let node = builder.start().unwrap();
    let told = emit(&node, "p", r#"{"x":1} bad {}"#);
    assert_eq!(
        (told.stage(), told.kept()),
        (Some("judge"), true),
        "the caller hears of the first failure"
    );
    let expected = [
        r#"q {"x":1} - -"#,
        "q {} - -",
        r#"p {"x":1} - -"#,
        "p bad judge stage_error",
        "p {} notify bad_template",
        r#"p {"x":1} bad {} split split"#,
    ];
    let sorted = |mut list: Vec<String>| {
        list.sort();
        list
    };
    assert_eq!(sorted(outcomes.take()), sorted(expected.map(String::from).into()));
    assert_eq!(project.query("SELECT count(*) FROM dead_letters"), 2);
}

#[test]
fn a_copy_that_waits_is_counted_once_it_has_left() {
    let project = Project::empty();
    // A folder stands where each file should be.
    ["a", "b"].iter().for_each(|name| project.write(&format!("{name}/in-the-way"), ""));
    let node =
        builder(&project, "pipelines.p.to = [{ file = 'a' }, { file = 'b' }]").start().unwrap();
    for payload in ["1", "2", "3"] {
        let told = emit(&node, "p", payload);
        assert_eq!((told.verdict().reason(), told.kept()), (Some("unreachable"), true));
    }
    std::fs::remove_dir_all(project.path("a")).unwrap();
    wait_until("the first file is written", || project.read("a") == "1\n2\n3\n");
    assert_eq!(node.counts(), Default::default());
    std::fs::remove_dir_all(project.path("b")).unwrap();
    let counts = node.finish().wait().unwrap().counts;
    assert_eq!((counts.continued, counts.failed, project.read("b")), (3, 0, "1\n2\n3\n".into()));
}

#[test]
fn a_rate_limited_message_leaves_no_mark_and_no_state() {
    let project = Project::empty();
    let mut limited =
        builder(&project, &format!("{SELF_RECEIVE}rate-limit = {{ max = 1, window = '1h' }}"));
    let counts = count_after(&mut limited, "in", "dedupe");
    let node = limited.start().unwrap();
    let (first, second) = (envelope(&node, "1"), envelope(&node, "2"));
    let reasons = [&first, &second, &second].map(|envelope| receive(&node, envelope).0);
    assert_eq!(reasons, ["continue", "rate_limited", "rate_limited"]);
    assert_eq!(counts.take(), ["0", "1", "1"]);
    drop(node);

    let node = builder(&project, SELF_RECEIVE).start().unwrap();
    assert_eq!(
        [&first, &second].map(|envelope| receive(&node, envelope).0),
        ["duplicate_id", "continue"]
    );
}

#[test]
fn a_refused_message_leaves_nothing_and_a_dead_letter_keeps_what_earlier_stages_wrote() {
    for (on_error, kept, again, counts_found, stored) in [
        ("drop", false, "stage_error", &["0", "0"][..], 0),
        ("dead-letter", true, "duplicate_id", &["0"], 2),
    ] {
        let project = Project::empty();
        let mut builder =
            builder(&project, &format!("{SELF_RECEIVE}store = {{}}\non-error = '{on_error}'"));
        let counts = count_after(&mut builder, "in", "dedupe");
        let child = |cx: &mut Context| {
            cx.emit("child");
            cx.flush().into()
        };
        let fail = |cx: &mut Context| {
            if cx.payload() == b"child" { Verdict::Continue } else { Verdict::fail("no") }
        };
        builder
            .pipeline("in")
            .unwrap()
            .insert_after("count", "child", child)
            .unwrap()
            .add("fail", fail)
            .unwrap();
        let node = builder.start().unwrap();
        let message = envelope(&node, "1");
        assert_eq!(receive(&node, &message), ("stage_error".into(), kept));
        assert_eq!(receive(&node, &message).0, again);
        assert_eq!(counts.take(), counts_found);
        assert_eq!(project.query("SELECT count(*) FROM messages"), stored);
    }
}

#[test]
fn a_full_ledger_refuses_the_caller_and_hides_nothing() {
    let project = Project::empty();
    let config = format!("{SELF_RECEIVE}store = {{ priority = 0 }}\nto = [{{ file = 'out' }}]");
    let node = builder(&project, &format!("node.max-ledger = '256KiB'\n{config}")).start().unwrap();
    let mut sent = (0..100).map(|_| envelope(&node, &"x".repeat(20_000)));
    let refused =
        sent.find(|envelope| receive(&node, envelope) == ("ledger_full".into(), false)).unwrap();
    let stored = project.query("SELECT count(*) FROM messages");
    assert!(stored > 0);
    assert_eq!(project.read("out").lines().count() as i64, stored, "what was refused was not sent");
    drop(node);

    let node = builder(&project, &config).start().unwrap();
    assert_eq!(receive(&node, &refused).0, "continue");
}

#[test]
fn a_full_ledger_prunes_by_priority_and_goes_on() {
    let project = Project::empty();
    let pipeline = |name, priority| {
        format!("pipelines.{name} = {{ base = 'emit', store.priority = {priority} }}\n")
    };
    let config =
        format!("node.max-ledger = '1MiB'\n{}{}", pipeline("vital", 1), pipeline("chatter", 4));
    let node = builder(&project, &config).start().unwrap();
    for name in ["vital"; 10].into_iter().chain(["chatter"; 100]) {
        let outcome = node.emit(name, Message::new("k", "x".repeat(20_000))).wait().unwrap();
        assert_eq!(outcome.verdict(), &Verdict::Continue);
    }
    assert_eq!(project.query("SELECT count(*) FROM messages WHERE priority = 1"), 10);
    assert!((1..50).contains(&project.query("SELECT count(*) FROM messages WHERE priority = 4")));
}

#[test]
fn pipelines_that_share_state_lose_no_update_even_when_one_feeds_the_other() {
    let stage = |pipeline| {
        format!(
            "[[pipelines.{pipeline}.stages]]\nname = 's'\nwasm = 'probe.wasm'\nstate = 'one'\n\
            config.process = [['count', 'n'], ['set-payload', '$last']]\n"
        )
    };
    let project = Project::new(&format!(
        "node.name = 'edge'\n[pipelines.a]\nfrom = 'stdin'\nto = [{{ file = 'out' }}, {{ pipeline = 'b' }}]\n{}\
        [pipelines.b]\nfrom = {{ file = 'in' }}\nto = {{ file = 'out' }}\n{}",
        stage("a"),
        stage("b")
    ));
    project.write("in", "x\n".repeat(3000));
    project.run("x\n".repeat(3000)).expect(0);
    let mut counts: Vec<u32> =
        project.read("out").lines().map(|line| line.parse().unwrap()).collect();
    counts.sort_unstable();
    assert!(counts.into_iter().eq(1..=9000));
}

#[test]
fn copies_between_pipelines_that_share_state_cannot_fill_the_ledger_and_wedge_it() {
    let stage = "stages = [{ name = 's', wasm = 'probe.wasm', state = 'one', config.process = [['count', 'n']] }]";
    let project = Project::new(&format!(
        "node = {{ name = 'edge', max-ledger = '256KiB' }}\n\
        [pipelines.a]\nfrom = 'stdin'\nto = {{ pipeline = 'b' }}\n{stage}\n[pipelines.b]\nto = 'stdout'\n{stage}"
    ));
    let input = format!("{}\n", "x".repeat(200)).repeat(5000);
    assert!(project.run(&input).expect(0).stdout() == input);
}

#[test]
fn a_caller_is_refused_while_inputs_are_paused_and_served_once_there_is_room() {
    let project = Project::empty();
    project.write("out/in-the-way", "");
    project.write("in", format!("{}\n", "x".repeat(5000)).repeat(200));
    let config = "node.max-ledger = '256KiB'\npipelines.p = { from.file = 'in', to.file = 'out' }\n\
        pipelines.feeder.to.pipeline = 'p'";
    let node = builder(&project, config).start().unwrap();
    let answer = |pipeline| emit(&node, pipeline, "call").verdict().reason().map(String::from);
    wait_until("the ledger is full", || answer("p").as_deref() == Some("ledger_full"));
    std::fs::remove_dir_all(project.path("out")).unwrap();
    wait_until("all is out", || {
        project.read("out").lines().filter(|line| *line != "call").count() == 200
    });
    wait_until("a caller is served", || answer("feeder").is_none() && answer("p").is_none());
}

#[test]
fn what_waits_for_a_removed_destination_ends_as_counted_dead_letters() {
    let project =
        Project::new("node.name = 'edge'\npipelines.p = { from = 'stdin', to.file = 'out' }");
    project.write("out/in-the-way", "");
    let mut node = project.start();
    node.send("1\n2\n3\n");
    wait_until("they wait", || project.query("SELECT count(*) FROM outbox") == 3);
    node.stop().expect(0);
    project.write(
        "stagehost.toml",
        "node.name = 'edge'\npipelines.p = { from = 'stdin', to = 'stdout' }",
    );
    project.run("").expect(3).logged("now dead letters");
    assert_eq!(project.reasons(), ["unreachable"; 3]);
}
