//! Retries of stages.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use stagehost::{Config, Context, Failure, Message, Node, Reason, Stage, Subscription, Verdict};

use super::{FAILS_ON_BAD, node};
use crate::support::{Project, Signal, json_lines, wait_until};

const PARKED: &str = "SELECT count(*) FROM outbox WHERE destination = '@s'";

type Seen = Arc<Mutex<Vec<String>>>;

fn text(message: &Message) -> String {
    String::from_utf8_lossy(message.payload()).into()
}

/// Fails each payload as often as it holds `mark`.
fn flaky(mark: char) -> impl Stage {
    let mut tries = HashMap::<String, usize>::new();
    move |cx: &mut Context<'_>| {
        let tries = tries.entry(text(cx)).or_default();
        *tries += 1;
        if *tries <= text(cx).matches(mark).count() {
            Verdict::fail("not yet")
        } else {
            Verdict::Continue
        }
    }
}

/// Splits at spaces, and says when it is closed.
struct Split;

impl Stage for Split {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        text(cx).split(' ').for_each(|word| cx.emit(word));
        Verdict::drop("split")
    }

    fn tick(&mut self, cx: &mut Context<'_>, _: bool) -> Result<(), Failure> {
        cx.emit("end!?");
        Ok(())
    }
}

fn splitting(project: &Project, settings: &str) -> (Node, Seen) {
    let config = format!("node.name = 'edge'\n{settings}");
    let mut builder = Node::builder(Config::parse(&config, project.path("")).unwrap());
    let mut pipeline = builder.pipeline("p").unwrap();
    pipeline.insert_before("notify", "split", Split).unwrap();
    pipeline.insert_before("notify", "first", flaky('!')).unwrap();
    pipeline.insert_before("notify", "second", flaky('?')).unwrap();
    let seen = Seen::default();
    let got = seen.clone();
    builder.subscribe(Subscription::new("*").any_version(move |it| got.lock().push(text(it))));
    (builder.start().unwrap(), seen)
}

#[test]
fn a_retry_holds_back_siblings_later_inputs_and_the_end() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut word =
        |n| format!("{n}{}", ["", "", "", "!", "??", "!!?", "!!!", "???"][random.usize(..8)]);
    let words: Vec<_> = (0..120).map(&mut word).collect();
    let project = Project::empty();
    let (node, seen) = splitting(&project, "pipelines.p.retry = { attempts = 3, backoff = '1ms' }");
    for input in words.chunks(4) {
        node.emit("p", Message::new("k", input.join(" "))).wait().unwrap();
    }
    let counts = node.finish().wait().unwrap().counts;
    let hopeless = |word: &String| word.ends_with("!!!") || word.ends_with("???");
    let (lost, mut through): (Vec<_>, Vec<_>) = words.into_iter().partition(hopeless);
    through.push("end!?".into());
    assert_eq!(*seen.lock(), through);
    let expected = [through.len(), 30, lost.len(), lost.len()].map(|count| count as u64);
    assert_eq!([counts.continued, counts.dropped, counts.failed, counts.dead_letters], expected);
}

#[test]
fn a_waiting_caller_is_told_the_failure_and_that_it_is_kept() {
    let project = Project::empty();
    let (node, seen) = splitting(&project, "pipelines.p.retry.backoff = '1h'");
    for payload in ["a!", "b"] {
        let outcome = node.emit("p", Message::new("k", payload)).wait().unwrap();
        let told = (outcome.stage(), outcome.verdict().reason(), outcome.kept());
        assert_eq!(told, (Some("first"), Some("stage_error"), true));
    }
    assert!(seen.lock().is_empty());
}

#[test]
fn retries_free_a_ledger_that_they_have_filled() {
    let project = Project::empty();
    let config = "node = { name = 'edge', max-ledger = '512KiB' }\n\
        pipelines.p.retry = { attempts = 1000000, backoff = '5ms', max-backoff = '5ms' }";
    let mut builder = Node::builder(Config::parse(config, project.path("")).unwrap());
    let mended = Arc::new(Mutex::new(false));
    let works = mended.clone();
    let stage = move |_: &mut Context<'_>| {
        if *works.lock() { Verdict::Continue } else { Verdict::fail("no") }
    };
    builder.pipeline("p").unwrap().insert_before("notify", "s", stage).unwrap();
    let node = builder.start().unwrap();
    let send = || node.emit("p", Message::new("k", [b'x'; 20_000])).wait().unwrap();
    let kept = (0..100).take_while(|_| send().kept()).count();
    assert!((10..40).contains(&kept), "{kept}");
    assert_eq!(send().verdict().reason(), Some(Reason::LedgerFull.as_str()));
    *mended.lock() = true;
    wait_until("it takes messages again", || *send().verdict() == Verdict::Continue);
    assert!(node.finish().wait().unwrap().counts.continued > kept as u64);
}

#[test]
fn a_retry_survives_a_kill_and_resumes_at_its_stage_with_its_id() {
    let counter = "[[pipelines.p.stages]]\nname = 'n'\nwasm = 'probe.wasm'\nafter = 'id'\n\
        config.process = [['count', 'n'], ['set-header', 'n', '$last']]";
    let project = node(&format!(
        "base = 'emit'\ntransport = 'stdout'\nretry.backoff = '1h'\n{counter}\n{FAILS_ON_BAD}\nbefore = 'sign'"
    ));
    let mut node = project.start();
    node.send("bad\ngood\n");
    node.wait_for("both wait", || project.query(PARKED) == 2);
    node.signal(Signal::KILL);
    let killed = node.wait();
    assert_eq!(killed.stdout(), "");

    let node = project.start();
    node.wait_for("it is tried again", || project.query("SELECT max(attempts) FROM outbox") == 2);
    project.edit("'if-payload', 'bad'", "'if-payload', 'worse'");
    node.stop().expect(0).logged("2 messages wait in the ledger");

    let sent = json_lines(&project.run("new\n").expect(0).stdout());
    let told: Vec<_> =
        sent.iter().map(|it| format!("{} {}", it["payload"], it["headers"]["n"])).collect();
    assert_eq!(told, [r#""bad" "1""#, r#""good" "2""#, r#""new" "3""#]);
    assert!(killed.log.contains(sent[0]["id"].as_str().unwrap()), "{}", killed.log);
    assert_eq!(project.reasons(), ["continue"; 3]);
}

#[test]
fn those_that_wait_for_a_removed_stage_become_dead_letters() {
    let project = node(&format!("to = 'stdout'\nretry.backoff = '1h'\n{FAILS_ON_BAD}"));
    let mut node = project.start();
    node.send("bad\ngood\n");
    node.wait_for("both wait", || project.query(PARKED) == 2);
    project.edit(FAILS_ON_BAD, "");
    project.reload();
    node.send("new\n");
    assert_eq!(node.finish().expect(3).lines(), ["new"]);
    let sql = "SELECT count(*) FROM dead_letters WHERE stage = 's' AND destination IS NULL";
    assert_eq!((project.query(sql), project.query(PARKED)), (2, 0));
}

#[test]
fn a_stranger_cannot_hold_up_a_pipeline_with_retries() {
    let project = node(&format!(
        "base = 'receive'\nretry.backoff = '1h'\nto = 'stdout'\n{FAILS_ON_BAD}\nbefore = 'verify'"
    ));
    project.write(
        "emit.toml",
        "node.name = 'edge'\npipelines.p = { base = 'emit', from = 'stdin', transport = 'stdout' }",
    );
    let mut sender = crate::support::Process::spawn(project.command(&["run", "-c", "emit.toml"]));
    sender.send("bad\ngood\n");
    assert_eq!(project.run(sender.finish().bytes).expect(3).lines(), ["good"]);
}

/// Another pipeline pauses on the ledger that the retries have filled, and they need it to go on.
#[test]
fn a_paused_pipeline_does_not_hold_up_the_retries_that_would_free_the_ledger() {
    let counts = "{ name = 'n', wasm = 'probe.wasm', config.process = [['count', 'n']]";
    for (way, state) in [("to.pipeline = 'other'", ""), ("", ", state = 'shared'")] {
        let project = Project::new(&format!(
            "node = {{ name = 'edge', max-ledger = '512KiB' }}\n\
             [pipelines.other]\nfrom.interval = '20ms'\nstages = [{counts}{state} }}]\n\
             [pipelines.p]\nfrom = 'stdin'\n{way}\nretry = {{ attempts = 1000000, max-backoff = '20ms' }}\n\
             stages = [{{ name = 's', wasm = 'probe.wasm', config.process = [['fail', 'no']]{state} }}]"
        ));
        let mut node = project.start();
        node.send(format!("{}\n", "x".repeat(20_000)).repeat(40));
        let paused =
            |line: &str| line.contains("inputs are paused") && line.contains("pipeline=other");
        node.wait_for("the other pauses", || node.log().lines().any(paused));
        project.edit("['fail', 'no']", "");
        let done = || project.outcomes().iter().filter(|it| it["pipeline"] == "p").count();
        node.wait_for("all are through", || done() == 40);
    }
}
